"""What every source of evidence produces: estimates, and the scores that give their errors."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base.arrays import Array, MultiIndex, Scalar, applied, nan_unless, padded, to_host
from kshape._base.compiling import program
from kshape._base.errors import Caution
from kshape._fitting import Model, evaluations
from kshape._uncertainty.spectra import Variance

_SMALLEST_ESTIMATE = 1e-60
_FEW_EVALUATIONS = 1024


class Estimates(NamedTuple):
    """Numbers whose errors are `loadings @ (mean score)`."""

    values: Float[Array, "... n"]
    loadings: Float[Array, "... n k"]

    def combined(self, matrix: Float[Array, "... new n"]) -> "Estimates":
        return Estimates(applied(matrix, self.values), matrix @ self.loadings)

    def shifted(self, amount: Scalar) -> "Estimates":
        return Estimates(self.values + amount, self.loadings)

    def scaled(self, factor: float) -> "Estimates":
        return Estimates(factor * self.values, factor * self.loadings)


class NullLaw(NamedTuple):
    """The law of one unit's scores under the null, if it is known."""

    outcomes: Float[np.ndarray, "outcomes k"]
    probability: Float[np.ndarray, " outcomes"]
    units: float  # how many independent ones the sample is worth


class Correlation(Protocol):
    """What neighbouring rows add to the errors of independent ones."""

    @property
    def covariance(self) -> Float[Array, "k k"]:
        """A rough one, for the correlations of simulated errors."""

    def inflation(self, loadings: Float[Array, "n k"]) -> Variance:
        """The factor on each estimate's variance."""

    def pressure(self, loading: Float[Array, " k"]) -> Scalar:
        """Above 1 where an estimate's noise presses on the limit of its reach."""


class Scores(NamedTuple):
    """The covariance of √N times the mean score, and what small-sample corrections need."""

    covariance: Float[Array, "k k"]
    n_obs: Scalar
    n_units: Scalar  # independent rows or clusters
    units: Float[Array, "units k"] | None  # their scores, see `dependence.pockets`
    lag: int | Array | None = None  # if the covariance is Bartlett's
    correlation: Correlation | None = None
    under_null: Float[Array, "k k"] | None = None  # a second covariance, below which no variance is taken
    of_fit: bool | Array = False  # the estimates are a penalised fit's own, and not plain means
    null_law: NullLaw | None = None  # goes with `under_null`

    @property
    def for_draws(self) -> Float[Array, "k k"]:
        """What the correlations of simulated errors come from."""
        added = self.under_null, None if self.correlation is None else self.correlation.covariance
        return sum((own for own in added if own is not None), self.covariance)

    def projected(self, basis: Float[Array, "k fewer"]) -> "Scores":
        """The scores in an orthonormal `basis`, which serve the loadings that it spans."""
        assert self.correlation is None, "a correlation's model is tied to the scores that it was fitted to"

        def block(matrix: Array) -> Array:
            return basis.T @ matrix @ basis

        law = self.null_law
        return self._replace(
            covariance=block(self.covariance),
            units=jax.tree.map(lambda units: units @ basis, self.units),
            under_null=jax.tree.map(block, self.under_null),
            null_law=law and law._replace(outcomes=law.outcomes @ basis),
        )


@program("order", small=lambda model, grid, order: len(grid) <= _FEW_EVALUATIONS)
def derivative_of(model: Model, grid: Float[Array, "n d"], order: MultiIndex) -> Estimates:
    """θ̂ on the grid, with its loadings on the fit's whitened scores."""
    usable = jnp.isfinite(grid).all() & model.basis.has_derivative(order)
    features = nan_unless(usable, model.basis.features(evaluations(grid, order)))
    return Estimates(features @ model.coef, features @ model.root)


def in_float_range(model: Model, estimates: Estimates, caution: Int[Array, ""]) -> Bool[jax.Array, ""]:
    """False where λ or the data's units have made the estimates so small that their variances underflow."""
    largest = jnp.abs(estimates.values).max()
    vanished = (largest < _SMALLEST_ESTIMATE) & ((largest > 0) | (model.lam > 1 / _SMALLEST_ESTIMATE))
    rightly_so = caution & int(Caution.OUTSIDE_DATA | Caution.SHORT_LENGTHSCALE) > 0
    return ~vanished | rightly_so


def derivative_on_host(model: Model, grid: Float[np.ndarray, "n d"], order: MultiIndex) -> Estimates:
    values, loadings = to_host(derivative_of(model, padded(grid, 64, edge=True), order))
    return Estimates(values[: len(grid)], loadings[: len(grid)])
