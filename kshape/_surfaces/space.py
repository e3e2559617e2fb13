"""Coordinates in which the regressors are uncorrelated, the regions of them, and polynomials in them."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_LAYER_PRIOR = (0.6, 0.15, 0.1, 0.08, 0.07)  # of regions that hold all rows, a half, a quarter and so on
_SQUASH = 2.5  # standard deviations


class Space(NamedTuple):
    centre: Float[np.ndarray, " d"]
    whitening: Float[np.ndarray, "d d"]

    def of(self, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        return (x - self.centre) @ self.whitening

    def direction(self, whitened: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
        """The same one in the regressors' units, with its largest standardised part positive."""
        own = np.linalg.solve(self.whitening.T, whitened)
        leading = own[np.abs(own * np.linalg.norm(self.whitening, axis=1)).argmax()]
        return own * np.sign(leading)


def make_space(x: Float[np.ndarray, "rows d"]) -> Space:
    """It treats all regressors alike, whatever their order and their units."""
    values, vectors = np.linalg.eigh(np.corrcoef(x.T))
    if values[0] < 1e-8:
        raise ValueError("the regressors are collinear, so they span no surface: leave one out")
    return Space(x.mean(0), (vectors * values**-0.5) @ vectors.T / x.std(0)[:, None])


def monomials(points: Float[np.ndarray, "... d"], degree: int) -> Float[np.ndarray, "terms ..."]:
    """The products of the coordinates that have exactly that degree."""
    columns = np.moveaxis(points, -1, 0)
    terms = {(): np.ones(points.shape[:-1])}
    for own in range(1, degree + 1):
        powers = combinations_with_replacement(range(len(columns)), own)
        terms = {power: terms[power[:-1]] * columns[power[-1]] for power in powers}  # type: ignore[misc, index]
    return np.stack(list(terms.values()))


class Polynomial(NamedTuple):
    """A quadratic, and higher terms that level off in the tails."""

    space: Space
    degree: int
    coef: Float[np.ndarray, " terms"] = np.zeros(0)

    def terms(self, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "terms n"]:
        points = self.space.of(x)
        squashed = np.tanh(points / _SQUASH)
        return np.vstack([monomials(squashed if k > 2 else points, k) for k in range(self.degree + 1)])

    def at(self, axis: int, x: Float[np.ndarray, "n d"], order: int) -> Float[np.ndarray, " n"]:
        """The polynomial's derivative along that regressor, by central differences."""
        if order == 0:
            return self.coef @ self.terms(x)
        step = 1e-3 / np.linalg.norm(self.space.whitening[axis]) * np.eye(x.shape[1])[axis]
        return (self.at(axis, x + step, order - 1) - self.at(axis, x - step, order - 1)) / (2 * step[axis])


class Region(NamedTuple):
    rows: Int[np.ndarray, " some"]
    prior: float


def _halved(cells: list[np.ndarray]) -> list[np.ndarray]:
    """Each at the median of its widest coordinate."""
    ordered = (own[np.argsort(own[:, own.var(0).argmax()])] for own in cells)
    return [half for own in ordered for half in np.array_split(own, 2)]


def regions(points: Float[np.ndarray, "rows d"], fewest_rows: int) -> Iterator[Region]:
    """All rows, and then ever smaller balls, which overlap. Their priors sum to 1."""
    layers = [k for k in range(len(_LAYER_PRIOR)) if k == 0 or len(points) >> k >= fewest_rows]
    prior, cells = np.take(_LAYER_PRIOR, layers) / np.take(_LAYER_PRIOR, layers).sum(), _halved([points])
    yield Region(np.arange(len(points)), prior[0])
    squares = (points * points).sum(1)
    for layer in layers[1:]:
        cells, size = _halved(cells), len(points) >> layer
        for cell in cells:
            distances = squares - 2 * points @ cell.mean(0)
            yield Region(
                np.flatnonzero(distances <= np.partition(distances, size)[size]), prior[layer] / len(cells)
            )
