"""Independent rows, of any variance and skewness. The other kinds of dependence start from these moments."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import (
    Array,
    Scalar,
    applied,
    array_module,
    joined_over_parts,
    quotient,
    root_or_zero,
    totals,
    weighted_gram,
)
from kshape._base.pytree import pytree
from kshape._uncertainty.dependence import Independent, ScoreDependence
from kshape._uncertainty.influence import Assessment, Contrasts, Errors, Estimator, Influence
from kshape._uncertainty.known_noise import KnownMeans, known_means
from kshape._uncertainty.moments import WindowMoments, quadratic_forms, raised
from kshape._uncertainty.neglect import serial_doubt, shared_x_doubt, unit_doubts
from kshape._uncertainty.noise import Noise, cell_noise
from kshape._uncertainty.skewness import NO_SKEW, Skew


class RowModel(NamedTuple):
    """The noise, and two covariances of the cells' means."""

    noise: Noise
    plain: Float[Array, "... cells cells"] | None  # from each row's own residual; None if that is `noise.own`
    pooled: Float[Array, "... cells cells"]
    known: KnownMeans | None

    def own_df(self, squares: Float[Array, "... n cells"], of_cells: Array) -> Float[Array, "... n"]:
        """Satterthwaite's, for a variance that rests on a contrast's own cells."""
        scatter = applied(squares * squares, self.noise.pooled**2 / of_cells)
        return quotient(applied(squares, self.noise.pooled) ** 2, scatter).clip(min=1.0)

    def heavy_rows(self, squares: Float[Array, "... n cells"]) -> Scalar:
        """The degrees of freedom with which the way that variance goes with weight is known."""
        classes = self.noise.of_weights
        return np.inf if classes is None else classes.contrast_df(squares, self.noise.pooled)

    def errors(self, contrasts: Contrasts) -> Errors:
        measured = self.measured(contrasts)
        return measured if self.known is None else self.known.errors(contrasts, measured)

    def measured(self, contrasts: Contrasts) -> Errors:
        matrix, breadth = contrasts.matrix, contrasts.breadth
        noise, squares = self.noise, matrix * matrix
        pooled = of_cells = applied(squares, noise.pooled)
        plain = of_own_cells = applied(squares, noise.own)
        if self.plain is not None:
            plain = quadratic_forms(matrix, self.plain)
            # Pooling blurs how the variance goes with the controls, so what they add is kept as a floor.
            pooled = quadratic_forms(matrix, self.pooled).clip(min=of_cells + plain - of_own_cells)
        df = self.own_df(squares, noise.own_df)
        # A narrow window borrows the degrees of freedom of its neighbourhood, and a wide one has its own.
        pooled_df = quotient(of_cells, applied(squares, noise.pooled / noise.pooled_df)).clip(min=df)
        heavy_rows = self.heavy_rows(squares)
        pooled_df = pooled_df / (1 + pooled_df / heavy_rows)
        start = WindowMoments(root_or_zero(pooled), pooled_df, NO_SKEW, ({"plain": root_or_zero(plain)},))
        moments, own_share = raised(start.after("pooled"), plain, df)

        # A broad window that a few outlying rows carry cannot count on their noise being that of the others.
        # Heavy rows have been counted already.
        even_df = self.own_df(squares, noise.even_df)
        blended = 1 / ((1 - breadth**2) / moments.df + breadth**2 / even_df)
        moments = moments._replace(df=array_module(blended).minimum(blended, moments.df))

        third = applied(squares * matrix, noise.skewness * root_or_zero(noise.pooled) ** 3)
        gamma = quotient(third, root_or_zero(of_cells) ** 3)
        # How far the variance comes from the window's own rows, and so rises and falls with its estimate.
        own_share = array_module(own_share).maximum(own_share, constants.LEAST_OWN_SHARE)
        estimated = quotient(applied(squares, noise.pooled * noise.estimated), of_cells)
        overlap = estimated * (own_share + (1 - own_share) * (df / pooled_df).clip(max=1.0))
        skew = Skew(gamma, overlap * gamma, constants.HIDDEN_SKEWNESS * estimated, trust=1.0)
        return Errors(moments._replace(skew=skew).after("raised"), self.pooled, heavy_rows)


def _unmixed(estimator: Estimator, squares: Float[Array, "... rows"]) -> Float[Array, "... rows"]:
    """Each residual holds some of the other rows' noise, which matters where their variances differ.

    In a cell or a level of T rows that is 1/(T − 1) of their mean variance (Stock and Watson). Through the
    controls it goes by the squared hat matrix (Cattaneo, Jansson and Newey), which a Jacobi step undoes.
    """
    layout, basis = estimator.layout, estimator.basis
    if len(basis):
        leverage = (
            array_module(basis).einsum("cr,cr->r", basis, basis)
            * (1.0 if layout.weight is None else layout.weight)
        ).clip(max=0.5)
        gram = weighted_gram(basis.T, layout.squared_mass * squares)
        mixed = joined_over_parts(
            lambda rows: (gram @ basis[:, rows] * basis[:, rows]).sum(-2), len(leverage), gram
        )
        squares = (squares + (leverage * squares - mixed) / (1 - leverage) ** 2).clip(min=-mixed)
    groupings = [(own, int(own.max()) + 1) for own in estimator.levels]
    for group, count in [(layout.cell, len(layout.cell_mass)), *groupings]:
        rows, mass = (totals(own, group, count) for own in (layout.counts, layout.squared_mass))
        means = quotient(totals(layout.squared_mass * squares, group, count), mass)
        squares = squares + quotient(1.0, (rows - 2).clip(min=0))[group] * (squares - means.take(group, -1))
    return squares


def row_model(influence: Influence) -> RowModel:
    estimator, layout, noise = influence.estimator, influence.estimator.layout, cell_noise(influence)
    known = influence.known and known_means(estimator, influence.known, noise)
    if not estimator.adjusted:
        return RowModel(noise, None, noise.pooled[..., None] * np.eye(len(layout.cell_mass)), known)
    # The rows of a cell keep their relative variances, and together get the pooled one.
    squares = noise.squares + noise.relative * layout.of_rows(1e-6 * noise.pooled * layout.cell_mass)
    factor = quotient(noise.pooled * layout.cell_mass**2, layout.total(layout.squared_mass * squares))
    both = array_module(squares).stack([_unmixed(estimator, noise.squares), squares * layout.of_rows(factor)])
    plain, pooled = estimator.sandwich(both)
    return RowModel(noise, plain, pooled, known)


@pytree
class IndependentRows:
    takes_batches = True

    def assess(self, influence: Influence) -> Assessment:
        rows = row_model(influence)
        covariance = (
            rows.pooled if rows.known is None else max(rows.pooled, rows.known.covariance, key=np.trace)
        )
        doubts = [serial_doubt(influence), shared_x_doubt(influence, covariance), *unit_doubts(influence)]
        return Assessment(rows.errors, lambda: "heteroskedasticity-robust", doubts)

    def of_scores(self, rows: int, *, printed: bool) -> list[ScoreDependence]:
        return [Independent()]
