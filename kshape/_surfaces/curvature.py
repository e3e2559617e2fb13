"""Each region's most suspect direction, and the curvature along it."""

from collections.abc import Iterator, Sequence
from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import totals
from kshape._surfaces.space import Region, monomials, regions
from kshape._surfaces.strips import curvature_weights

UNITS_PER_TERM = 6  # of a region's quadratic
_DIRECTIONS = {2: 48, 3: 300, 4: 900}
_BULK = 2.5  # standard deviations along each axis, beyond which rows count less
_FAR_INSIDE = 3.0  # a direction with this much evidence for the shape could not have been chosen


class Rows(NamedTuple):
    points: Float[np.ndarray, "rows d"]  # whitened
    y: Float[np.ndarray, " rows"]  # less what the controls add
    mass: Float[np.ndarray, " rows"]
    unit: Int[np.ndarray, " rows"]  # the cluster, or the row's own number
    site: Int[np.ndarray, " rows"]  # the same for rows at one point


class Bend(NamedTuple):
    """The null says that `sign` times this curvature is not negative."""

    region: Region
    sign: int
    direction: Float[np.ndarray, " d"]
    weights: Float[np.ndarray, " some"]  # of the region's rows in that curvature
    residuals: Float[np.ndarray, " some"]  # about its quadratic, with the fit's pull undone
    rivals: Float[np.ndarray, "directions k"]  # unit loadings of those that might have been chosen


@cache
def _directions(dim: int) -> Float[np.ndarray, "directions d"]:
    if dim == 2:
        angles = np.pi * np.arange(_DIRECTIONS[2]) / _DIRECTIONS[2]
        return np.column_stack([np.cos(angles), np.sin(angles)])
    spread = np.random.default_rng(0).standard_normal((_DIRECTIONS[dim], dim))
    return spread / np.linalg.norm(spread, axis=1, keepdims=True)


def _count(labels: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(labels)))


class _Quadratic(NamedTuple):
    squares: Float[np.ndarray, " k"]  # the coefficients of the second degree
    root: Float[np.ndarray, "k k"]  # of their covariance
    residuals: Float[np.ndarray, " rows"]

    def axes(self, dim: int) -> Float[np.ndarray, "d d"]:
        upper = np.zeros((dim, dim))
        upper[np.triu_indices(dim)] = self.squares
        return np.linalg.eigh(upper + upper.T)[1].T


def _quadratic(points: np.ndarray, y: np.ndarray, weight: np.ndarray, unit: np.ndarray) -> _Quadratic | None:
    """The least-squares quadratic, or None if the rows do not determine one."""
    terms = np.vstack([monomials(points, degree) for degree in range(3)])
    weighted = terms * weight
    if np.linalg.cond(gram := weighted @ terms.T) > 1e10:
        return None
    solver, first = np.linalg.inv(gram) @ weighted, 1 + points.shape[1]
    coef = solver @ y
    leverage = np.bincount(unit, np.einsum("kr,kr->r", solver, terms))[unit]
    # A cluster's summed leverage overstates the pull on its own part, and a row's is exact.
    residuals = (y - coef @ terms) / (1 - leverage.clip(max=0.75)) ** 0.5
    scores = solver[first:] * residuals
    if _count(unit) < len(unit):
        scores = np.asarray(totals(scores, unit, unit.max() + 1))
    values, vectors = np.linalg.eigh(scores @ scores.T)
    return _Quadratic(
        coef[first:], vectors * np.sqrt(values.clip(min=1e-14 * values[-1] + 1e-280)), residuals
    )


def _bends_in(region: Region, rows: Rows, signs: Sequence[int]) -> Iterator[Bend]:
    points, y, mass, unit, site = (own[region.rows] for own in rows)
    points, dim = points - points.mean(0), points.shape[1]
    reach = np.sqrt((points * points).sum(1) / np.mean(points * points).clip(min=1e-100))
    weight = mass / np.maximum(reach / _BULK / (dim / 2) ** 0.5, 1.0) ** 3
    units, size = min(_count(unit), _count(site)), np.sqrt(np.mean(points * points))
    is_whole = len(y) == len(rows.y)
    if not size or (units < UNITS_PER_TERM * comb(dim + 2, 2) and not is_whole):
        return
    if (quadratic := _quadratic(points / size, y, weight, unit)) is None:
        return
    directions = np.vstack([_directions(dim), quadratic.axes(dim)])
    along = monomials(directions, 2).T
    errors = np.linalg.norm(along @ quadratic.root, axis=1)
    for sign in signs:
        z = sign * along @ quadratic.squares / errors
        chosen, near = directions[z.argmin()], z < max(z.min(), 0.0) + _FAR_INSIDE
        # Strips are as narrow as the points allow. Few clusters make a wide strip's bias no smaller.
        if (weights := curvature_weights(points / size, weight, chosen, _count(site)) / size**2).any():
            rivals = along[near] @ quadratic.root / errors[near, None]
            yield Bend(region, sign, chosen, weights, quadratic.residuals, rivals)


def regional_bends(rows: Rows, signs: Sequence[int]) -> list[Bend]:
    dim, units = rows.points.shape[1], min(_count(rows.unit), _count(rows.site))
    fewest_rows = UNITS_PER_TERM * comb(dim + 2, 2) * len(rows.y) // units
    return [bend for region in regions(rows.points, fewest_rows) for bend in _bends_in(region, rows, signs)]
