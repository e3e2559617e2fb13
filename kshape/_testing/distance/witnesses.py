"""The few averages that show how far a curve is from a shape.

A curve is d from "positive" if some average is −d, from "increasing" if some average lies 2d below an earlier
one, and from "convex" if one lies 2d above the chord of two others. It is d from a U if one lies 2d above
both an earlier and a later one. The distance is the largest such d. So a witness is one contrast of the
averages, or for a turn two, of which the smaller counts.
"""

from functools import cache
from itertools import combinations
from math import comb

import numpy as np
from jaxtyping import Float, Int

from kshape._base.linalg import divided_differences
from kshape._testing.hypotheses import Constraint

Places = Int[np.ndarray, "... members"]  # of a witness's runs, in order


def members(constraint: Constraint) -> int:
    return 3 if constraint.turns else constraint.order + 1


def contrast_count(constraint: Constraint, runs: int) -> int:
    """How many different contrasts the witnesses on so many runs hold."""
    return runs * (runs - 1) if constraint.turns else comb(runs, constraint.order + 1)


@cache
def all_places(runs: int, count: int) -> Places:
    return np.array(list(combinations(range(runs), count)), int).reshape(-1, count)


def contrasts_at(
    constraint: Constraint, x: Float[np.ndarray, " runs"], places: Places
) -> Float[np.ndarray, "... parts runs"]:
    """Contrasts that are positive where the averages at `places` break the constraint."""
    picked = [np.eye(len(x))[own] for own in np.moveaxis(places, -1, 0)]
    if constraint.turns:
        parts = [(picked[0] - picked[1]) / 2, (picked[2] - picked[1]) / 2]
    elif constraint.order == 0:
        parts = [-picked[0]]
    elif constraint.order == 1:
        parts = [(picked[0] - picked[1]) / 2]
    else:
        first, middle, last = np.moveaxis(x[places], -1, 0)[..., None]
        along = (middle - first) / (last - first)
        parts = [(picked[1] - (1 - along) * picked[0] - along * picked[2]) / 2]
    return constraint.sign * np.stack(parts, -2)


def _largest_fall(values: Float[np.ndarray, "... runs"]) -> Places:
    falls = np.maximum.accumulate(values, -1)[..., :-1] - values[..., 1:]
    after = falls.argmax(-1)[..., None] + 1
    before = np.where(np.arange(values.shape[-1]) < after, values, -np.inf).argmax(-1)[..., None]
    return np.concatenate([before, after], -1)


def _highest_peak(values: Float[np.ndarray, "... runs"]) -> Places:
    """The one that stands highest above the higher of its two feet."""
    left, right = np.minimum.accumulate(values, -1), np.minimum.accumulate(values[..., ::-1], -1)[..., ::-1]
    peak = (values[..., 1:-1] - np.maximum(left[..., :-2], right[..., 2:])).argmax(-1)[..., None] + 1
    place = np.arange(values.shape[-1])
    feet = [np.where(side, values, np.inf).argmin(-1)[..., None] for side in (place < peak, place > peak)]
    return np.concatenate([feet[0], peak, feet[1]], -1)


def _farthest_above_hull(values: Float[np.ndarray, " runs"], x: Float[np.ndarray, " runs"]) -> Places:
    """The slopes of the lower convex hull are the isotonic regression of the curve's own."""
    from scipy.optimize import isotonic_regression

    steps = np.diff(x)
    corners = isotonic_regression(np.diff(values) / steps, weights=steps).blocks
    above = values - np.interp(x, x[corners], values[corners])
    middle = above[1:-1].argmax() + 1
    return np.array([corners[corners < middle][-1], middle, corners[corners > middle][0]])


def worst_places(constraint: Constraint, x: Float[np.ndarray, " runs"], values: np.ndarray) -> Places:
    """The places of the witness that is largest for these averages."""
    signed = constraint.sign * values
    if constraint.turns:
        return _highest_peak(-signed)
    if constraint.order == 0:
        return signed.argmin(-1)[..., None]
    if constraint.order == 1:
        return _largest_fall(signed)
    return np.apply_along_axis(_farthest_above_hull, -1, signed, x)


def joint_witness(
    constraints: tuple[Constraint, ...],
    x: Float[np.ndarray, " runs"],
    beyond: Float[np.ndarray, "shapes runs"],
) -> Float[np.ndarray, "shapes runs"]:
    """For shapes that are harder to meet together than apart, the dual solution of the linear programme that
    defines the distance. `beyond` holds the averages less each bound. NaN if no curve has all the shapes."""
    from scipy import sparse
    from scipy.optimize import linprog

    blocks = [own.sign * divided_differences((x - x[0]) / np.ptp(x), own.order) for own in constraints]
    blocks = [own / np.abs(own).sum(1, keepdims=True) for own in blocks]
    slack = np.concatenate([block @ own for block, own in zip(blocks, beyond, strict=True)])
    moves, ones = sparse.eye_array(len(x)), np.ones((len(x), 1))
    rows = sparse.block_array([[-sparse.csr_array(np.vstack(blocks)), None], [moves, -ones], [-moves, -ones]])
    limits = np.append(slack / (np.abs(slack).max() or 1.0), np.zeros(2 * len(x)))
    found = linprog(np.append(np.zeros(len(x)), 1.0), rows, limits, bounds=(None, None))
    if not found.success:
        return np.full(beyond.shape, np.nan)
    multipliers = np.split(found.ineqlin.marginals[: len(slack)], np.cumsum(list(map(len, blocks)))[:-1])
    return np.stack([own @ block for own, block in zip(multipliers, blocks, strict=True)])
