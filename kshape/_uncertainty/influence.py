"""What an estimand hands to a kind of dependence, and what it gets back.

Leading axes, written `...`, run over outcomes that share one design.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jaxtyping import Bool, Float, Int

from kshape._base.arrays import Array, Scalar, quotient, totals
from kshape._base.errors import Doubt
from kshape._uncertainty.moments import WindowMoments

LEAST_KEPT = 0.1  # of the noise, when a leverage is undone


class Layout(NamedTuple):
    """Rows in cells."""

    cell: Int[Array, " rows"]
    weight: Float[Array, " rows"] | None  # with mean 1
    counts: Float[Array, " rows"]  # how many observations each row stands for
    mass: Float[Array, " rows"]  # the counts times the weights
    cell_mass: Float[Array, " cells"]
    position: Float[Array, " cells"]  # along the regressor. The tested cells span 0 to 1
    x: Float[Array, " cells"]  # the regressor's mean, in a standard unit
    slab: Int[Array, " cells"]  # which curve a cell lies on
    slabs: int
    size: int | Array  # the number of observations

    @property
    def squared_mass(self) -> Float[Array, " rows"]:
        """The counts times the squared weights."""
        return self.mass if self.weight is None else self.mass * self.weight

    @property
    def tested(self) -> Bool[Array, " cells"]:
        return (self.position >= 0) & (self.position <= 1)

    def total(self, values: Float[Array, "... rows"]) -> Float[Array, "... cells"]:
        return totals(values, self.cell, len(self.cell_mass))

    def mean(self, values: Float[Array, "... rows"]) -> Float[Array, "... cells"]:
        return quotient(self.total(self.mass * values), self.cell_mass)

    def of_rows(self, values: Float[Array, "... cells"]) -> Float[Array, "... rows"]:
        return values.take(self.cell, -1)


class Estimator(Protocol):
    """A linear map from values on the rows to the cells' means. Row i enters with the coefficients a_i."""

    layout: Layout
    adjusted: bool  # false if each cell's mean comes from its own rows alone
    levels: list[Int[Array, " rows"]]  # of each way of fixed effects

    def kept(self, clusters: Int[Array, " rows"] | None = None) -> Float[Array, " rows"]:
        """The share of each row's variance that the adjustments leave in its residual, or in a cluster's."""

    def leverage(self, group: Int[Array, " rows"], groups: int) -> Float[Array, " groups"]:
        """The share of each group's mean noise that the controls take."""

    def means(self, values: Float[Array, "... rows"]) -> Float[Array, "... cells"]:
        """Σ a_i·values_i."""

    def coefficients(self, contrasts: Float[Array, "k cells"]) -> Float[Array, "k rows"]:
        """Those with which each row enters each contrast of the means."""

    def parts(
        self, values: Float[Array, "... rows"], group: Int[Array, " rows"], groups: int
    ) -> Float[Array, "... groups cells"]:
        """`means`, summed over each group's rows."""

    def sandwich(self, variances: Float[Array, "... rows"]) -> Float[Array, "... cells cells"]:
        """Σ a_i a_i′·variances_i."""


class Influence(NamedTuple):
    """Estimates, and what gives their errors: row i adds a_i times its residual."""

    estimator: Estimator
    means: Float[Array, "... cells"]
    residuals: Float[Array, "... rows"]
    # Local slopes follow noise that neighbouring rows share. With this added, one slope serves all cells.
    local_trend: Float[Array, "... rows"]
    effects: Float[Array, "... rows"] | float  # each row's fixed effects, where shared noise hides too
    least_variance: Scalar = 0.0  # of a row, if the null guarantees one


class Contrasts(NamedTuple):
    """Linear functions of the cells' means."""

    matrix: Float[Array, "... n cells"]
    # How far each mean lies from the curve that a contrast's noise is measured about.
    misfit: Callable[[], Float[Array, "... n cells"]]
    # Set if that curve obeys the null: the number of coefficients that it takes from the data.
    null_terms: Int[Array, " n"] | None = None


class Errors(NamedTuple):
    moments: WindowMoments
    covariance: Float[Array, "... cells cells"]  # of the means, for the correlations of simulated contrasts


class Assessment(NamedTuple):
    """What a kind of dependence makes of an `Influence`."""

    errors: Callable[[Contrasts], Errors]
    description: Callable[[], str]
    doubts: list[Doubt]


class Dependence(Protocol):
    def assess(self, influence: Influence) -> Assessment: ...
