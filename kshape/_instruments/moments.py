"""The moment conditions of any curve, and their variance if that curve were the truth.

A curve enters the moments exactly. It enters their variance through its nearest broken line on a few
segments, or a plunge over the last few rows would pass for noise, and excuse any moment.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import grouping, weighted_gram
from kshape._instruments.places import Pieces, Places

CONSTANT = 1  # its place among the terms of a residual, after what they leave of y
_SEGMENTS = 12
_MOST_POCKETS = 8192
_ROUNDING = 1e-13


class Columns(NamedTuple):
    """The residual Σ a_j·(column j) has the moments `sums @ a`, and `coarse @ a` gives their variance."""

    sums: Float[np.ndarray, "functions columns"]
    coarse: Float[np.ndarray, "terms columns"]
    products: Float[np.ndarray, "terms functions functions terms"]

    def of_set(self, size: int, *, has_level: bool) -> "Columns":
        """The moments of the first `size` functions.

        A free level takes up the constant, and the residual's mean.
        """
        functions, coarse = slice(1 - has_level, 1 + size), self.coarse.copy()
        coarse[CONSTANT] *= has_level
        return Columns(
            self.sums[functions], coarse, np.ascontiguousarray(self.products[:, functions, functions])
        )


class Conditions(NamedTuple):
    """Sums over the rows, of each function of the instruments times something."""

    with_y: Float[np.ndarray, " functions"]
    in_places: Float[np.ndarray, "2 places functions"]  # times 1, and times x less the place's mean
    projection: Float[np.ndarray, "terms places"]  # from a curve's values to its broken line
    coarse_y: Float[np.ndarray, " terms"]
    products: Float[np.ndarray, "terms functions functions terms"]

    def of_curves(self, curves: Pieces) -> Columns:
        sums = curves.values @ self.in_places[0] + curves.slopes @ self.in_places[1]
        return Columns(sums.T, self.projection @ curves.values.T, self.products)

    def of_residuals(self, curves: Pieces) -> Columns:
        """The first column is y, and the others are the curves' negatives."""
        sums, coarse, products = self.of_curves(curves)
        return Columns(np.c_[self.with_y, -sums], np.c_[self.coarse_y, -coarse], products)


def _broken_lines(places: Places, x: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "terms places"]]:
    """Orthonormal ones at the rows, and the projection on them."""
    knots, root = places.x[[0, *places.quantiles(_SEGMENTS)]], np.sqrt(places.share)

    def hinges(at: np.ndarray) -> np.ndarray:
        return np.vstack([np.ones(len(at)), at - knots[0], (at - knots[1:, None]).clip(min=0.0)])

    orthonormal, triangle = np.linalg.qr((hinges(places.x) * root).T)
    return np.linalg.inv(triangle).T @ hinges(x), orthonormal.T * root


def _pockets(unit: Int[np.ndarray, " rows"]) -> tuple[Int[np.ndarray, " rows"], int]:
    """Among many units, random ones share a pocket, since the variances of independent terms add up."""
    count = int(unit.max()) + 1
    if count <= _MOST_POCKETS:
        return unit, count
    return np.random.default_rng(0).permutation(count)[unit] % _MOST_POCKETS, _MOST_POCKETS


def _products(weighted: np.ndarray, terms: np.ndarray, residuals: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Over the units, of the sums of each function times each term's residual. The constant takes the terms
    whole, since the mean of the fixed effects is noisy too."""
    (pocket, count), columns = _pockets(unit), np.ascontiguousarray(residuals.T)
    scores = np.hstack(
        [grouping(own, pocket, count) @ (columns if k else terms.T) for k, own in enumerate(weighted)]
    )
    gram = scores.T @ scores
    gram += _ROUNDING * gram.diagonal().mean() * np.eye(len(gram))
    shape = len(weighted), len(residuals)
    return gram.reshape(shape + shape).transpose(1, 0, 2, 3)


def moment_conditions(
    x: Float[np.ndarray, " rows"],
    y: Float[np.ndarray, " rows"],
    places: Places,
    functions: Float[np.ndarray, "functions rows"],
    mass: Float[np.ndarray, " rows"],
    unit: Int[np.ndarray, " rows"],
    partialled: Callable[[np.ndarray], np.ndarray],
    inflation: float,
) -> Conditions:
    """`unit` numbers the independent rows or clusters, and `inflation` undoes the controls' pull."""
    share, (lines, projection) = mass / mass.sum(), _broken_lines(places, x)
    # The first term is what y's own broken line leaves of it, so that small noise keeps its digits.
    fitted = np.linalg.lstsq(weighted_gram(lines.T, share), lines @ (share * y))[0]
    terms = np.vstack([y - fitted @ lines, lines])
    size = max(np.sqrt(terms[0] ** 2 @ share), 1e-6 * np.sqrt(y**2 @ share), 1e-140)
    terms[0] /= size
    weighted, residuals = functions * share, partialled(terms) + (terms @ share)[:, None]
    by_place = [
        grouping(own, places.of_row, len(places.x)) for own in (np.ones(len(x)), x - places.x[places.of_row])
    ]
    by_row = np.ascontiguousarray(weighted.T)
    return Conditions(
        with_y=weighted @ y,
        in_places=np.stack([own @ by_row for own in by_place]),
        projection=np.vstack([np.zeros(len(places.x)), projection]),
        coarse_y=np.append(size, fitted),
        products=inflation * _products(weighted, terms, residuals, unit),
    )
