"""Independent rows, of any variance and skewness. The other kinds of dependence start from these moments."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import Array, applied, array_module, quotient, root_or_zero, totals
from kshape._base.errors import Caution, Doubt
from kshape._base.pytree import pytree
from kshape._uncertainty.influence import Assessment, Contrasts, Errors, Estimator, Influence
from kshape._uncertainty.moments import WindowMoments, raised
from kshape._uncertainty.noise import Noise, cell_noise
from kshape._uncertainty.skewness import NO_SKEW, Skew
from kshape._uncertainty.spread import quadratic_forms

_IN_ORDER = 0.25  # the share of runs of three rows that lie in one cell
_STRONG_CORRELATION, _BEYOND_CHANCE = 0.2, 4.0


class RowModel(NamedTuple):
    """The noise, and two covariances of the cells' means."""

    noise: Noise
    plain: Float[Array, "... cells cells"] | None  # from each row's own residual; None if that is `noise.own`
    pooled: Float[Array, "... cells cells"]

    def own_df(self, squares: Float[Array, "... n cells"]) -> Float[Array, "... n"]:
        """Satterthwaite's, for a variance that rests on a contrast's own cells."""
        scatter = applied(squares * squares, self.noise.pooled**2 / self.noise.own_df)
        return quotient(applied(squares, self.noise.pooled) ** 2, scatter).clip(min=1.0)

    def moments(self, matrix: Float[Array, "... n cells"]) -> WindowMoments:
        noise, squares = self.noise, matrix * matrix
        pooled = of_cells = applied(squares, noise.pooled)
        plain = of_own_cells = applied(squares, noise.own)
        if self.plain is not None:
            plain = quadratic_forms(matrix, self.plain)
            # Pooling blurs how the variance goes with the controls, so what they add is kept as a floor.
            pooled = quadratic_forms(matrix, self.pooled).clip(min=of_cells + plain - of_own_cells)
        df = self.own_df(squares)
        # A narrow window borrows the degrees of freedom of its neighbourhood, and a wide one has its own.
        pooled_df = quotient(of_cells, applied(squares, noise.pooled / noise.pooled_df)).clip(min=df)
        start = WindowMoments(root_or_zero(pooled), pooled_df, NO_SKEW, ({"plain": root_or_zero(plain)},))
        moments, own_share = raised(start.after("pooled"), plain, df)

        third = applied(squares * matrix, noise.skewness * root_or_zero(noise.pooled) ** 3)
        gamma = quotient(third, root_or_zero(of_cells) ** 3)
        # How far the variance comes from the window's own rows, and so rises and falls with its estimate.
        own_share = array_module(own_share).maximum(own_share, constants.LEAST_OWN_SHARE)
        estimated = quotient(applied(squares, noise.pooled * noise.estimated), of_cells)
        overlap = estimated * (own_share + (1 - own_share) * df / pooled_df)
        skew = Skew(gamma, overlap * gamma, constants.HIDDEN_SKEWNESS * estimated, trust=1.0)
        return moments._replace(skew=skew).after("raised")

    def errors(self, contrasts: Contrasts) -> Errors:
        return Errors(self.moments(contrasts.matrix), self.pooled)


def _unmixed(estimator: Estimator, squares: Float[Array, "... rows"]) -> Float[Array, "... rows"]:
    """In a cell or a level of T rows, a square holds 1/(T − 1) of their mean variance (Stock and Watson)."""
    layout = estimator.layout
    groupings = [(own, int(own.max()) + 1) for own in estimator.levels]
    for group, count in [(layout.cell, len(layout.cell_mass)), *groupings]:
        rows, mass = (totals(own, group, count) for own in (layout.counts, layout.squared_mass))
        means = quotient(totals(layout.squared_mass * squares, group, count), mass)
        squares = squares + quotient(1.0, (rows - 2).clip(min=0))[group] * (squares - means.take(group, -1))
    return squares


def row_model(influence: Influence) -> RowModel:
    estimator, layout, noise = influence.estimator, influence.estimator.layout, cell_noise(influence)
    if not estimator.adjusted:
        return RowModel(noise, None, noise.pooled[..., None] * np.eye(len(layout.cell_mass)))
    # The rows of a cell keep their relative variances, and together get the pooled one.
    squares = noise.squares + noise.relative * layout.of_rows(1e-6 * noise.pooled * layout.cell_mass)
    factor = quotient(noise.pooled * layout.cell_mass**2, layout.total(layout.squared_mass * squares))
    both = array_module(squares).stack([_unmixed(estimator, noise.squares), squares * layout.of_rows(factor)])
    return RowModel(noise, *estimator.sandwich(both))


def _neglected_order(influence: Influence) -> Doubt:
    """Differences over one row and over two show a correlation. Within a cell they are free of the curve."""
    layout, steps = influence.estimator.layout, array_module(influence.residuals).diff(influence.residuals)
    same = layout.cell[1:] == layout.cell[:-1]
    runs = 1.0 * (same[1:] & same[:-1] & (layout.counts[1:-1] == 1))
    one = (abs(steps[..., 1:]) @ runs + abs(steps[..., :-1]) @ runs) / 2
    rho = quotient(abs(steps[..., 1:] + steps[..., :-1]) @ runs, one) ** 2 - 1
    strong = rho > (_BEYOND_CHANCE / runs.sum().clip(min=1) ** 0.5).clip(min=_STRONG_CORRELATION)
    # A ratio near 2 is that of a smooth error of the cells' lines, on data without noise.
    applies = (runs.mean() > _IN_ORDER) & strong & (one > 1e-7 * runs.sum()) & (rho < 1.5)
    return Doubt(Caution.SERIAL_CORRELATION, applies, rho.clip(max=0.99))


@pytree
class IndependentRows:
    def assess(self, influence: Influence) -> Assessment:
        doubts = [_neglected_order(influence)]
        return Assessment(row_model(influence).errors, lambda: "heteroskedasticity-robust", doubts)
