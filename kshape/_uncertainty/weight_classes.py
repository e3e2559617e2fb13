"""How the variance of a row goes with its weight. No form is assumed: rows of like weight form a class, and
each class has a variance of its own. One with few rows, such as the heaviest, has few degrees of freedom."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, array_module, quotient, totals, without_gradient
from kshape._uncertainty.influence import Influence

_CLASSES, _PER_DOUBLING = 32, 2  # from the heaviest down. The last takes all that are left
_ROUNDS = 4
_NEIGHBOURS = np.exp(-0.5 * ((np.arange(_CLASSES)[:, None] - np.arange(_CLASSES)) / 1.5) ** 2) + 1e-6


class WeightClasses(NamedTuple):
    shares: Float[Array, "... cells classes"]  # of the variance of each cell's mean
    df: Float[Array, "... classes"]

    def contrast_df(self, squares: Float[Array, "... n cells"], variance: Float[Array, "... cells"]) -> Array:
        """Satterthwaite's, for contrasts with these squares. The classes' common error counts elsewhere."""
        parts = squares @ (variance[..., None] * self.shares)
        shares = quotient(parts, parts.sum(-1, keepdims=True))
        # The square of an estimated share is too large by 2/df.
        scatter = (shares**2 / (self.df[..., None, :] + 2)).sum(-1) - 1 / (self.df.sum(-1, keepdims=True) + 2)
        return 1 / scatter.clip(min=1e-12)


class Deviations(NamedTuple):
    """The rows' deviations from each cell's most precise mean.

    About the weighted one, a heavy row would hide its own noise.
    """

    values: Float[Array, "... rows"]
    centring: Float[Array, "... rows"]  # the share of a row's variance that is left in it
    relative: Float[Array, "... rows"] | float  # that variance, up to a factor for each cell
    classes: WeightClasses | None


def deviations(influence: Influence) -> Deviations:
    layout, residuals = influence.estimator.layout, influence.residuals
    if (weight := layout.weight) is None:
        return Deviations(residuals, (1 - quotient(1.0, layout.cell_mass))[layout.cell], 1.0, None)
    xp, counts, kept = array_module(weight, residuals), layout.counts, influence.estimator.kept()
    halvings = xp.log2(without_gradient((weight * (counts > 0)).max() / weight))
    of_row = (
        (_PER_DOUBLING * halvings + 0.37).astype(int).clip(0, _CLASSES - 1)
    )  # no round ratio is a boundary

    def centred(relative: Array) -> tuple[Array, Array]:
        share = quotient(1 / relative, layout.of_rows(layout.total(counts / relative)))
        mean = layout.of_rows(layout.total(counts * share * residuals))
        return residuals - mean, (1 - share) * (share < 1 - 1e-9)

    # Each round smooths what the last has left, so classes of few rows lean on their neighbours at first.
    relative = xp.ones(residuals.shape)
    for _ in range(_ROUNDS):
        values, centring = centred(relative)
        sums, df = (totals(counts * own, of_row, _CLASSES) for own in (values**2 / relative, centring * kept))
        overall = quotient(sums.sum(-1, keepdims=True), df.sum(-1, keepdims=True)) + 1e-100
        factor = quotient(sums @ _NEIGHBOURS / overall, df @ _NEIGHBOURS) + 1e-3
        relative = relative * factor.take(of_row, -1)
    parts = totals(layout.squared_mass * relative, layout.cell * _CLASSES + of_row, len(layout.x) * _CLASSES)
    parts = parts.reshape(*parts.shape[:-1], -1, _CLASSES)
    return Deviations(
        *centred(relative), relative, WeightClasses(quotient(parts, parts.sum(-1, keepdims=True)), df)
    )
