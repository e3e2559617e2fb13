"""The paper's measures of a fit's error: the covariance Ω̂, and the finite-sample bound."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base import checks
from kshape._base.arrays import Array, MultiIndex, Numbers, Order, Scalar, is_concrete
from kshape._base.compiling import FEW_GRID_POINTS, program
from kshape._fitting import Block, Fit, Model, model_of, predict, report_cautions, require_free, rows_of
from kshape._uncertainty.estimates import derivative_of
from kshape._uncertainty.scores import fit_scoring


def omega_of(loadings: Float[Array, "n k"], score_covariance: Float[Array, "k k"]) -> Float[Array, "n n"]:
    omega = loadings @ score_covariance @ loadings.T
    return (omega + omega.T) / 2


@program("order", small=lambda model, score_covariance, grid, order: len(grid) <= FEW_GRID_POINTS)
def _covariance(
    model: Model, score_covariance: Array, grid: Float[Array, "n d"], order: MultiIndex
) -> jax.Array:
    return jnp.asarray(omega_of(derivative_of(model, grid, order).loadings, score_covariance))


def covariance(
    fit: Fit,
    grid: Numbers,
    *,
    order: Order = 0,
    leverage: bool = False,
    clusters: Numbers | None = None,
    hac: bool | int = False,
) -> Float[jax.Array, "n n"]:
    """Ω̂, the (n, n) covariance of √N·θ̂. With no options it is the paper's.

    Args:
        leverage: undo the fit's pull on its residuals. Each row's score is divided by one minus its
            leverage. With `clusters` or `hac`, the unit is a cluster or a moving sum of lag + 1 rows, and its
            score has two parts. The part that comes from its mean residual is divided by 1 − h, where
            h = s·ψ̄′(A + λI)⁻¹ψ̄ for its share s of the total weight and its mean features ψ̄. The rest is
            divided by 1 − s. No h counts for more than 0.99, and no s for more than 0.5.
        clusters: (N,) labels; rows with the same label may be correlated.
        hac: for rows in time order, Bartlett's long-run covariance. A lag, or True to choose one.
    """
    model = model_of(fit)
    grid, index = checks.as_grid(grid, model.basis.dim), checks.multi_index(order, model.basis.dim)
    omega = _covariance(
        model, fit_scoring(fit, leverage, clusters, hac, bartlett=True).scores().covariance, grid, index
    )
    if is_concrete(omega) and np.isnan(omega).any():
        predict(fit, grid, order=index)  # which raises if the fit or its kernel is at fault
    return omega


def _fourth_moment_step(model: Model, total: jax.Array, block: Block) -> tuple[jax.Array, None]:
    centred = model.basis.features(block.obs) - model.quadratic.target[None]
    return total + block.counts @ jnp.sum(centred**2, axis=1) ** 2, None


def deviation_bound(fit: Fit, *, delta: Scalar = 0.05) -> Float[jax.Array, ""]:
    """An estimate of the paper's bound on ‖ĥ − h_λ‖, which holds with probability 1 − δ.

    Sample moments and ‖ĥ‖ stand in for the population's, so the result is an estimate and no guarantee.
    It knows only the fit's features, so it warns of `fit.caution`: under a trace, read that field.
    """
    require_free(fit, "the bound is proved for the free one")
    model = model_of(fit)
    if not model.centred or model.basis.trend is not None:
        raise ValueError("the deviation bound is proved for fit_mean_variance without a trend only")
    delta = checks.scalar("delta", delta, high=1.0)
    report_cautions(fit.caution)
    covariance = model.quadratic.curvature
    fourth = rows_of(fit).fold(_fourth_moment_step, model, jnp.zeros(())).total / fit.n_obs
    second = jnp.trace(covariance)
    joint = second + fourth - jnp.sum(covariance**2)
    norm = fit.rkhs_norm
    constant = jnp.sqrt((1 + norm**2) * 2 * joint / delta) + 2 * norm * second / delta
    return constant / (fit.lam * jnp.sqrt(model.moments.n_obs))
