"""What every source of evidence produces: estimates, and the scores that give their errors."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, MultiIndex, Scalar, nan_unless, padded
from kshape._fitting import Model, evaluations


class Estimates(NamedTuple):
    """Numbers whose errors are `loadings @ (mean score)`."""

    values: Float[Array, " n"]
    loadings: Float[Array, "n k"]

    def combined(self, matrix: Float[Array, "new n"]) -> "Estimates":
        return Estimates(matrix @ self.values, matrix @ self.loadings)

    def shifted(self, amount: Scalar) -> "Estimates":
        return Estimates(self.values + amount, self.loadings)

    def scaled(self, factor: float) -> "Estimates":
        return Estimates(factor * self.values, factor * self.loadings)


class Scores(NamedTuple):
    """The covariance of √N times the mean score, and what small-sample corrections need."""

    covariance: Float[Array, "k k"]
    n_obs: Scalar
    n_units: Scalar  # independent rows or clusters
    units: Float[Array, "units k"] | None  # their scores, if they are few
    lag: int | Array | None = None
    autocovariances: Float[Array, "2 k k"] | None = None  # at lags 0 and 1
    under_null: Float[Array, "k k"] | None = None  # a second covariance, below which no variance is taken

    @property
    def for_draws(self) -> Float[Array, "k k"]:
        """What the correlations of simulated errors come from."""
        return self.covariance if self.under_null is None else self.covariance + self.under_null

    def leading(self, size: int) -> "Scores":
        """Those of the first `size` scores."""
        return self._replace(
            covariance=self.covariance[:size, :size],
            units=None if self.units is None else self.units[:, :size],
            autocovariances=None if self.autocovariances is None else self.autocovariances[:, :size, :size],
        )


@partial(jax.jit, static_argnums=2)
def derivative_of(model: Model, grid: Float[Array, "n d"], order: MultiIndex) -> Estimates:
    """θ̂ on the grid, with its loadings on the fit's whitened scores."""
    features = nan_unless(jnp.isfinite(grid).all(), model.basis.features(evaluations(grid, order)))
    return Estimates(features @ model.coef, features @ model.root)


def derivative_on_host(model: Model, grid: Float[np.ndarray, "n d"], order: MultiIndex) -> Estimates:
    values, loadings = jax.device_get(derivative_of(model, padded(grid, 64, edge=True), order))
    return Estimates(values[: len(grid)], loadings[: len(grid)])
