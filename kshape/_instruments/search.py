"""The least misfit of any curve in a cone.

The misfit is Anderson and Rubin's statistic, with the variance that the curve itself implies. It does not
change when the residual is scaled, so y is one more column with a non-negative coefficient. A coefficient of
zero stands for an infinitely steep curve, which a weak instrument cannot rule out.

The misfit is not convex. It is descended from several starts, by Gauss–Newton steps on Kleibergen's Jacobian.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._instruments.moments import Columns

_MOST_STEPS, _HALVINGS = 200, 6
_SETTLED, _NEGLIGIBLE = 1e-3, 0.01
_DAMPING, _FIRM = 0.3, 30.0  # the weights on a step's size, and on keeping the residual's scale
_STEEP_STARTS, _TRIED_STEEP = 2, 16


class Point(NamedTuple):
    coef: Float[np.ndarray, " columns"]
    misfit: float
    settled: bool = True


def _nonnegative(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls

    sizes = np.linalg.norm(matrix, axis=0).clip(min=1e-150)
    return nnls(matrix / sizes, target, maxiter=50 * matrix.shape[1])[0] / sizes


class Search:
    def __init__(self, columns: Columns) -> None:
        self.sums, self.coarse, self.products = columns
        values, vectors = np.linalg.eigh(np.einsum("pffq->pq", self.products))
        self.sized = (vectors * np.sqrt(values.clip(min=0.0))).T @ self.coarse  # gives a residual's size

    def covariances(self, coef: np.ndarray) -> Float[np.ndarray, "... functions functions terms"]:
        """The covariances of the residual's moments with those of each term."""
        return np.tensordot(coef @ self.coarse.T, self.products, 1)

    def variance(self, coef: np.ndarray) -> Float[np.ndarray, "functions functions"]:
        variance = self.covariances(coef) @ (self.coarse @ coef)
        return variance + (1e-12 * variance.trace() + 1e-290) * np.eye(len(variance))

    def whitening(self, coef: np.ndarray) -> Float[np.ndarray, "functions functions"]:
        return np.linalg.inv(np.linalg.cholesky(self.variance(coef)))

    def at(self, coef: np.ndarray) -> Point:
        if not (size := np.linalg.norm(self.sized @ coef)):
            return Point(coef, np.inf)
        moments = self.sums @ coef / size
        return Point(coef / size, float(moments @ np.linalg.solve(self.variance(coef / size), moments)))

    def best_with_variance_of(self, coef: np.ndarray) -> Point:
        whitened = self.whitening(coef) @ self.sums
        return self.at(np.append(1.0, _nonnegative(whitened[:, 1:], -whitened[:, 0])))

    def step(self, point: Point) -> Point:
        coef, whitening = point.coef, self.whitening(point.coef)
        residual, sized = whitening @ self.sums @ coef, self.sized @ coef
        pull = np.tensordot(residual @ whitening, self.covariances(coef), 1) @ self.coarse
        matrix = np.vstack(
            [whitening @ (self.sums - pull), _DAMPING * self.sized, _FIRM * sized @ self.sized]
        )
        change = _nonnegative(matrix, np.concatenate([-residual, _DAMPING * sized, [_FIRM]])) - coef
        for length in 0.5 ** np.arange(_HALVINGS):
            if (tried := self.at(coef + length * change)).misfit < point.misfit:
                return tried
        return point

    def descend(self, point: Point) -> Point:
        for _ in range(_MOST_STEPS):
            if not _NEGLIGIBLE < point.misfit < np.inf:
                return point
            earlier, point = point, self.step(point)
            if earlier.misfit - point.misfit < _SETTLED * max(point.misfit, 1.0):
                return point
        return point._replace(settled=False)

    def steep_starts(self) -> list[Point]:
        """Single curves that fit better than their neighbours do."""
        count = self.sums.shape[1]
        tried = np.unique(np.linspace(1, count - 1, _TRIED_STEEP).round().astype(int))
        points = [
            self.at(1.0 * (np.arange(count) == own)) for own in {*tried, max(count - 3, 1), max(count - 2, 1)}
        ]
        return sorted(points, key=lambda own: own.misfit)[:_STEEP_STARTS]

    def least(self, earlier: Point | None = None) -> Point:
        """`earlier` is the best point for fewer functions."""
        plain = self.at(np.eye(1, self.sums.shape[1])[0])
        if self.sums.shape[1] == 1 or plain.misfit <= _NEGLIGIBLE:
            return plain
        starts = [self.best_with_variance_of(plain.coef), plain]
        starts += [] if earlier is None else [self.at(earlier.coef)]
        best = self.descend(min(starts, key=lambda own: own.misfit))
        if best.misfit <= _NEGLIGIBLE:
            return best
        return min([best, *map(self.descend, self.steep_starts())], key=lambda own: own.misfit)
