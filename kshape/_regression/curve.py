"""The curve of a regression: kernel ridge regression on the cells' means.

It gives the plotted fit, its bands and the reverse test. The p-value does not depend on it.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kshape._base import constants
from kshape._base.arrays import Array, applied, array_module, quotient, root_or_zero, without_gradient
from kshape._base.linalg import divided_differences, in_turn, whitening
from kshape._regression.cells import Cells
from kshape._regression.design import Design
from kshape._regression.mean import Outcome
from kshape._regression.smooth_kernel import matern
from kshape._regression.weighing import measured
from kshape._testing import Question
from kshape._uncertainty import Assessment, Contrasts, Derivative, LocalFit

PIVOTS = 40
_LAMS = np.logspace(-11, 2, 53)  # as shares of the kernel's variance
_REFERENCE = 1e-6
_REVERSE_TRIM = 0.1
_AT_ONCE = 8192


@functools.cache
def _pivots(count: int) -> tuple[Float[np.ndarray, " pivots"], Float[Array, "pivots pivots"]]:
    pivots = np.linspace(0, 1, count)
    return pivots, whitening(matern(pivots[:, None] - pivots)).T


class _Features(NamedTuple):
    """The kernel's, in asinh of the standard x over its range, and a quadratic trend. Slabs share half of its
    variance."""

    ends: Float[Array, "2"]  # of the standard x
    slabs: int

    @property
    def pivots(self) -> int:
        return PIVOTS if self.slabs == 1 else PIVOTS // 2

    @property
    def span(self) -> Float[Array, ""]:
        low, high = array_module(self.ends).arcsinh(self.ends)
        return high - low

    def at(self, x: Float[Array, " n"], slab: np.ndarray, order: int) -> Float[Array, "n m"]:
        """The features' derivative at a standardised x."""
        xp, (pivots, to_white), x = array_module(x, self.ends), _pivots(self.pivots), x[:, None]
        distance = (xp.arcsinh(x) - xp.arcsinh(self.ends[0])) / self.span - pivots
        stretch = (1 + x**2) ** -0.5 / self.span
        kernel = matern(distance, order) * stretch**order
        if order == 2:
            kernel = kernel - matern(distance, 1) * stretch * x / (1 + x**2)
        one = xp.ones_like(x)
        trend = xp.hstack(([one, x, x**2], [0 * x, one, 2 * x], [0 * x, 0 * x, 2 * one])[order])
        own, shared = np.eye(self.slabs)[slab], np.linalg.cholesky((1 + np.eye(self.slabs)) / 2)[slab]
        parts = shared[:, :, None] * (kernel @ to_white)[:, None], own[:, :, None] * trend[:, None]
        return xp.hstack([part.reshape(len(slab), -1) for part in parts])


def _curvature(data: Float[Array, " m"], lam: Float[Array, "..."]) -> Float[Array, "... m"]:
    return data + (1 - data) * lam[..., None] / _REFERENCE


class Smoother(NamedTuple):
    """The fit at every λ, in directions that diagonalise both its data and its penalty."""

    features: _Features
    directions: Float[Array, "m m"]
    data: Float[Array, " m"]  # each direction's share of data in its curvature, at the reference λ
    targets: Float[Array, "m cells"]  # from the cells' means to each direction's part of Ψ′y/N
    fitted: Float[Array, "cells m"]
    largest_lam: Float[Array, ""]

    def edf(self, lam: Float[Array, "..."]) -> Float[Array, "..."]:
        return (self.data / _curvature(self.data, lam)).sum(-1)

    def misfit(self, means: Array, lam: Array) -> Float[Array, "... 1 cells"]:
        return (means - (means @ self.targets.T / _curvature(self.data, lam)) @ self.fitted.T)[..., None, :]

    def best_lam(self, means: Array, variances: Float[Array, "... m"]) -> Float[Array, "..."]:
        """The λ that predicts best, by Mallows' criterion. The `variances` are those of the targets."""
        squares, inverse = (means @ self.targets.T) ** 2, 1 / _curvature(self.data, _LAMS).T
        losses = squares @ (self.data[:, None] * inverse**2) + 2 * (variances - squares) @ inverse
        # Losses within rounding of the best are ties, and the smoothest of them wins.
        return array_module(losses).where(losses <= losses.min(-1, keepdims=True) + 1e-12, _LAMS, 0.0).max(-1)


def make_smoother(design: Design) -> Smoother:
    cells, xp = design.cells, array_module(design.cells.x)
    ends = cells.standard(xp.stack([cells.bins.low[0], cells.bins.high[-1]]))
    features = _Features(without_gradient(ends), len(cells.sizes))
    columns = features.at(design.layout.x, np.asarray(design.layout.slab), 0)
    columns, information = without_gradient((columns, design.estimator.information))
    targets = columns.T @ information / design.layout.size
    gram, penalised = targets @ columns, np.arange(len(targets)) < features.slabs * features.pivots
    ridge = xp.where(penalised, _REFERENCE, 1e-12 * gram.diagonal() + 1e-100)  # a slab may have too few rows
    root = whitening(gram + xp.diag(ridge)).T
    data, vectors = in_turn(xp.linalg.eigh, root.T @ gram @ root)
    directions = root @ vectors
    # Bands need more degrees of freedom than prediction does, where the truth is close to the trend.
    data, slabs = data.clip(0.0, 1.0), features.slabs
    edf = (data / _curvature(data, _LAMS)).sum(1)
    wanted = 3 * slabs + (constants.LEAST_EDF * design.layout.size**0.2 - 1) * slabs**0.5
    largest_lam = xp.exp(xp.interp(-xp.minimum(wanted, 0.95 * edf[0]), -edf, np.log(_LAMS)))
    return Smoother(features, directions, data, directions.T @ targets, columns @ directions, largest_lam)


def _tuned_lam(smoother: Smoother, outcome: Outcome, assessment: Assessment) -> Float[Array, "..."]:
    """By Mallows' criterion, with the variances that the dependence gives, and then undersmoothed."""
    means, xp = without_gradient(outcome.influence.means), array_module(outcome.unit)
    weight = outcome.influence.estimator.layout.cell_mass
    contrasts = Contrasts(
        smoother.targets, lambda: LocalFit(smoother.misfit(means, smoother.largest_lam), weight)
    )
    variances = without_gradient(measured(assessment, contrasts).moments.std_error) ** 2
    best = smoother.best_lam(means, variances)
    return xp.minimum(best / constants.UNDERSMOOTHING, smoother.largest_lam).clip(min=_LAMS[0])


class _Function(NamedTuple):
    """The fitted curve of one regressor, without its rows."""

    features: _Features
    coef: Float[Array, " m"]
    level: Float[Array, "1"]
    centre: Float[Array, ""]  # of x
    unit: Float[Array, ""]

    def at(self, points: Float[np.ndarray, "n 1"], order: int) -> Float[Array, " n"]:
        parts = np.split((points[:, 0] - self.centre) / self.unit, range(_AT_ONCE, len(points), _AT_ONCE))
        values = [self.features.at(own, np.zeros(len(own), int), order) @ self.coef for own in parts]
        return np.concatenate(values) / self.unit**order + self.level * (order == 0)


class Curve(NamedTuple):
    design: Design
    smoother: Smoother
    outcome: Outcome
    assessment: Assessment
    lam: Float[Array, "..."]

    @property
    def at_low_edge(self) -> Bool[Array, "..."]:
        return self.lam <= _LAMS[0]

    def _in_units(self, order: int, matrix: Array, misfit: Array, widening: Array) -> Derivative:
        outcome, unit = self.outcome, self.outcome.unit * self.design.cells.unit**-order
        fit = LocalFit(misfit, self.design.layout.cell_mass)
        moments, covariance, _ = measured(self.assessment, Contrasts(matrix, lambda: fit))
        values = unit * applied(matrix, outcome.influence.means) + outcome.centre * (order == 0)
        return Derivative(values, moments.scaled(unit * widening), matrix, covariance)

    def _smooth(self, x: Array, slab: np.ndarray, order: int) -> tuple[Array, Array, Array]:
        smoother, curvature = self.smoother, _curvature(self.smoother.data, self.lam)[..., None, :]
        features = smoother.features.at(self.design.cells.standard(x), slab, order)
        loadings = features @ smoother.directions / curvature
        # With the penalty read as a prior, the smoothing bias has a variance too (Wahba's intervals).
        widening = root_or_zero(quotient((loadings**2 * curvature).sum(-1), loadings**2 @ smoother.data))
        flat = loadings.reshape(-1, len(smoother.data))  # one large product is faster than many small ones
        matrix = (flat @ smoother.targets).reshape(*loadings.shape[:-1], -1)
        return matrix, smoother.misfit(self.outcome.influence.means, self.lam), widening

    def at(self, x: Float[Array, " n"], slab: np.ndarray, order: int) -> Derivative:
        return self._in_units(order, *self._smooth(x, slab, order))

    def function(self) -> _Function:
        smoother, outcome, cells = self.smoother, self.outcome, self.design.cells
        shrunk = smoother.targets @ outcome.influence.means / _curvature(smoother.data, self.lam)
        coef = outcome.unit * (smoother.directions @ shrunk)
        return _Function(smoother.features, coef, outcome.centre, cells.centre, cells.unit)

    def at_centres(self, order: int) -> Derivative:
        """The curve's derivative at the centres of the bins of one regressor.

        With few values of x, the derivatives are the differences between their means; under a trace each
        stands at its second bin, and the ends repeat.
        """
        cells, xp = self.design.cells, array_module(self.design.cells.x)
        x, numbers = cells.x[0, cells.tested], cells.ends.numbers
        matrix, plain = cells.padded(divided_differences(cells.standard(x), order)), (np.zeros(1), np.ones(1))
        if xp is np and cells.few_values:
            return self._in_units(order, matrix, *plain)
        smooth = self._smooth(x[numbers], np.zeros(len(x), int), order)
        if xp is np:
            return self._in_units(order, *smooth)
        differences = matrix[(numbers - min(order, 1)).clip(0, cells.ends.count - 1 - order)], *plain
        return self._in_units(order, *map(functools.partial(xp.where, cells.few_values), differences, smooth))

    @property
    def floors(self) -> list[Array]:
        """The rounding errors of the derivatives, by order."""
        bins = self.design.cells.bins
        return [self.outcome.rounding * (1e3 / (bins.high[-1] - bins.low[0])) ** order for order in range(3)]


def tuned_curve(design: Design, smoother: Smoother, outcome: Outcome, assessment: Assessment) -> Curve:
    return Curve(design, smoother, outcome, assessment, _tuned_lam(smoother, outcome, assessment))


def claimed_bins(question: Question, cells: Cells) -> Bool[Array, " bins"]:
    """Where the reverse test looks. Derivatives at the very ends are too uncertain for it ever to reject."""
    xp, numbers, last = array_module(cells.x), cells.ends.numbers, cells.ends.count - 1
    trimmed = xp.floor(_REVERSE_TRIM * last + 0.5) * (question.orders[-1] > 0)
    return (xp.minimum(numbers, last - numbers) >= trimmed) | cells.few_values
