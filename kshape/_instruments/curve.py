"""The causal curve and its bands: a spline's posterior, with the moment conditions as the likelihood.

The estimate averages over the size of the prior's bends. But instruments say little of a curve's detail, and
cannot rule out bends that they do not show. So the bands allow for bends as large as y's own spread.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._instruments.moments import CONSTANT, Conditions
from kshape._instruments.places import Pieces, Places
from kshape._obeying import Splines
from kshape._uncertainty import NO_SKEW, Derivative, WindowMoments

_SEGMENTS, _ROUNDS = 16, 3
_SCALES = np.logspace(-1.25, 0.5, 8)  # of the bends, as shares of y's standard deviation
_LINE_SCALE, _SCALE_OF_BANDS = 100.0, 1.5


class CausalCurve(NamedTuple):
    splines: Splines
    coef: Float[np.ndarray, " m"]
    covariance: Float[np.ndarray, "m m"]
    low: float
    span: float

    def _terms(self, x: Float[np.ndarray, " n"], order: int) -> Float[np.ndarray, "n m"]:
        return self.splines.at((x - self.low) / self.span, order) / self.span**order

    def at(self, points: Float[np.ndarray, "n 1"], order: int) -> Float[np.ndarray, " n"]:
        return self._terms(points[:, 0], order) @ self.coef

    def derivative(self, x: Float[np.ndarray, " n"], order: int) -> Derivative:
        terms = self._terms(x, order)
        std_error = np.sqrt((terms @ self.covariance * terms).sum(1).clip(min=0.0))
        moments = WindowMoments(std_error, np.full(len(x), 1e9), NO_SKEW)
        return Derivative(terms @ self.coef, moments, terms, self.covariance)


def _prior_roots(splines: Splines, values: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Roots of the prior covariances of lines and of bends.

    Each has a mean square of 1, and the bends hold no line.
    """
    line = np.vander(splines.centres, 2, increasing=True)
    line = line @ np.linalg.inv(np.linalg.qr(np.sqrt(share)[:, None] * (values @ line), "r"))
    bends = np.linalg.pinv(splines.roughness())
    bends -= line @ ((values @ line).T * share @ values @ bends)
    return line, bends / np.sqrt(max(share @ ((values @ bends) ** 2).sum(1), 1e-6 * np.sum(bends**2)))


def _posterior(
    roots: list[np.ndarray], sums: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance under a mixture of priors, for moments with unit variance."""
    means, seconds, evidence = [], [], []
    for root in roots:
        left, sizes, right = np.linalg.svd(sums @ root)
        count, seen = len(sizes), left.T @ target
        directions, variance = root @ right.T, 1 / (1 + np.pad(sizes, (0, len(right) - count)) ** 2)
        means.append(directions[:, :count] @ (sizes * variance[:count] * seen[:count]))
        seconds.append(directions * variance @ directions.T)
        evidence.append(np.sum(np.log(variance[:count]) - variance[:count] * seen[:count] ** 2) / 2)
    weight = np.exp(np.subtract(evidence, max(evidence)))
    weight, each = weight / weight.sum(), np.array(means)
    apart = each - weight @ each
    return weight @ each, np.tensordot(weight, seconds, 1) + apart.T * weight @ apart


def causal_curve(conditions: Conditions, places: Places) -> CausalCurve:
    low, span = float(places.bins.low[0]), float(places.bins.high[-1] - places.bins.low[0])
    position = (places.x - low) / span
    splines = Splines(np.pad([0.0, *position[places.quantiles(_SEGMENTS)], 1.0], 3, mode="edge"))
    values = splines.at(position)
    sums, coarse, products = conditions.of_curves(Pieces(values.T, splines.at(position, 1).T / span))
    line, bends = _prior_roots(splines, values, places.share)
    level, spread = conditions.with_y[0], np.linalg.norm(np.delete(conditions.coarse_y, CONSTANT))
    roots = [spread * np.hstack([_LINE_SCALE * line, scale * bends]) for scale in _SCALES]
    coef = np.zeros(splines.size)
    for _ in range(_ROUNDS):  # the variance is that at the last round's curve
        residual = conditions.coarse_y - coarse @ (coef + level)
        whitening = np.linalg.inv(np.linalg.cholesky(np.tensordot(residual, products, 1) @ residual))
        whitened = whitening @ sums, whitening @ (conditions.with_y - level * sums.sum(1))
        coef, _ = _posterior(roots, *whitened)
    other, covariance = _posterior(
        [spread * np.hstack([_LINE_SCALE * line, _SCALE_OF_BANDS * bends])], *whitened
    )
    covariance += np.outer(other - coef, other - coef)
    return CausalCurve(splines, coef + level, covariance, low, span)
