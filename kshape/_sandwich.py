"""From the scores to the uncertainty of an estimate: Ω̂, and standard errors that allow for small samples."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from kshape import _checks as checks
from kshape._checks import MultiIndex, Order
from kshape._cone.problem import t_ratios
from kshape._estimators import Fit, on_grid
from kshape._scores import Scores, fit_scores

_INFINITE_DF = 1e9


class Spread(NamedTuple):
    """Standard errors, and the degrees of freedom with which each is estimated."""

    std_error: jax.Array
    df: jax.Array

    def z_scores(self, estimate: Any) -> jax.Array:
        """t-ratios as the normal scores of the same tail probability (Wallace's approximation)."""
        xp, t = checks.array_module(self, estimate), t_ratios(estimate, self.std_error)
        finite = xp.where(xp.isinf(t), 0.0, t)
        ratio = xp.maximum(finite**2 / self.df, 1e-30)
        z = finite * xp.sqrt(xp.log1p(ratio) / ratio) * (8 * self.df + 1) / (8 * self.df + 3)
        return xp.where(xp.isinf(t), t, z)

    def half_width(self, z: Any) -> jax.Array:
        """The inverse of `z_scores`."""
        xp, scaled = checks.array_module(self, z), z * (8 * self.df + 3) / (8 * self.df + 1)
        return self.std_error * xp.sqrt(self.df * xp.expm1(scaled**2 / self.df))


def quadratic_forms(loadings: jax.Array, matrix: jax.Array) -> jax.Array:
    return ((loadings @ matrix) * loadings).sum(1)


def bartlett_share(rho: Any, lag: Any) -> Any:
    """The share of an AR(1)'s long-run variance that Bartlett's weights capture."""
    return 1 - 2 * rho * (1 - rho ** (lag + 1)) / ((lag + 1) * (1 - rho**2))


def satterthwaite(units: Any, loadings: Any) -> Any:
    """Degrees of freedom of each variance: few when a few units carry it. For NumPy and JAX arrays alike."""
    if units is None:
        return _INFINITE_DF
    squares = (units @ loadings.T) ** 2
    shares = squares / (squares.sum(0, keepdims=True) + 1e-140)
    return 3 / ((shares**2).sum(0) + 1 / _INFINITE_DF) - 2


def spread(scores: Scores, loadings: Any, df: Any = None) -> Spread:
    """For estimates whose errors are `loadings @ (mean score)`. `df` stands in for the scores' units."""
    xp = checks.array_module(scores, loadings, df)
    variance = quadratic_forms(loadings, scores.covariance) / scores.n_obs
    df = satterthwaite(scores.units, loadings) if df is None else df
    df = xp.minimum(df, scores.n_units - 1) * xp.ones_like(variance)
    if scores.autocovariances is not None:
        level, first = (quadratic_forms(loadings, matrix) for matrix in scores.autocovariances)
        variance /= bartlett_share(xp.clip(first / xp.maximum(level, 1e-290), 0.0, 0.95), scores.lag)
        df /= 1 + scores.lag * 2 / 3
    if scores.under_null is not None:
        variance = xp.maximum(variance, quadratic_forms(loadings, scores.under_null) / scores.n_obs)
    positive = variance > 0
    std_error = xp.where(positive, xp.sqrt(xp.where(positive, variance, 1.0)), 0 * variance)
    return Spread(std_error, xp.clip(df, 1.0, _INFINITE_DF))


def matrix_root(matrix: jax.Array) -> jax.Array:
    """R with RR' = matrix, up to rounding, for a positive semidefinite matrix. It carries no gradient."""
    xp = checks.array_module(matrix)
    matrix = jax.lax.stop_gradient(matrix) if xp is jnp else matrix
    scale = xp.sqrt(xp.maximum(xp.diag(matrix), 1e-290))
    correlation = matrix / scale[:, None] / scale[None, :]
    return scale[:, None] * xp.linalg.cholesky(correlation + 1e-11 * xp.eye(len(matrix)))


def omega_of(loadings: jax.Array, score_covariance: jax.Array) -> jax.Array:
    omega = loadings @ score_covariance @ loadings.T
    return (omega + omega.T) / 2


@partial(jax.jit, static_argnums=3)
def _covariance(model: Fit, score_covariance: jax.Array, grid: jax.Array, order: MultiIndex) -> jax.Array:
    return omega_of(on_grid(model, grid, order)[1], score_covariance)


def covariance(
    fit: Fit,
    grid: Any,
    *,
    order: Order = 0,
    leverage: bool = False,
    clusters: Any = None,
    hac: bool | int = False,
) -> jax.Array:
    """Ω̂, the (n, n) covariance of √N·θ̂. With no options it is the paper's.

    Args:
        leverage: divide each score by one minus its leverage, which undoes the fit's pull on its residuals.
        clusters: (N,) labels; rows with the same label may be correlated.
        hac: for rows in time order, Bartlett's long-run covariance. A lag, or True to choose one.
    """
    grid, index = checks.as_grid(grid, fit._basis.dim), checks.multi_index(order, fit._basis.dim)
    return _covariance(fit._model, fit_scores(fit, leverage, clusters, hac).covariance, grid, index)


def _fourth_moment_step(parameters: Any, total: jax.Array, block: Any) -> tuple[jax.Array, None]:
    basis, mean = parameters
    return total + block.repeats @ jnp.sum((basis.features(block.obs) - mean[None]) ** 2, axis=1) ** 2, None


def deviation_bound(fit: Fit, *, delta: Any = 0.05) -> jax.Array:
    """An estimate of the paper's bound on ‖ĥ − h_λ‖, which holds with probability 1 − δ.

    Sample moments and ‖ĥ‖ stand in for the population's, so the result is an estimate and no guarantee.
    """
    if not fit._centred or fit._basis.trend is not None:
        raise ValueError("the deviation bound is proved for fit_mean_variance without a trend only")
    delta = checks.scalar("delta", delta, high=1.0)
    covariance, mean = fit._moments.quadratic(True)
    assert fit._rows is not None
    fourth = fit._rows.fold(_fourth_moment_step, (fit._basis, mean), jnp.zeros(()))[0] / fit.n_obs
    second = jnp.trace(covariance)
    joint = second + fourth - jnp.sum(covariance**2)
    norm = fit.rkhs_norm
    constant = jnp.sqrt((1 + norm**2) * 2 * joint / delta) + 2 * norm * second / delta
    return constant / (fit.lam * jnp.sqrt(fit._moments.n_obs))
