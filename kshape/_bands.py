"""Simultaneous confidence bands."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from kshape import _checks as checks
from kshape._checks import MultiIndex, Order
from kshape._estimators import Fit, on_grid
from kshape._law import simulate_law
from kshape._sandwich import Spread, matrix_root, spread
from kshape._scores import Scores, fit_scores
from kshape._simulation import DEFAULT_DRAWS, Plan, checked_key, make_plan


class Band(NamedTuple):
    """An estimate on a grid, and limits that hold at all its points at once."""

    estimate: jax.Array
    lower: jax.Array
    upper: jax.Array
    std_error: jax.Array


def whitened_penalty(model: Fit) -> Any:
    return model.lam * (model._root * model._basis.penalised[:, None]).T @ model._root


def with_smoothing_bias(model: Fit, scores: Scores) -> Scores:
    """Adds the variance that the shrinkage bias has if the penalty is read as a prior (Wahba's intervals)."""
    noise = scores.covariance.trace() / model.edf
    return scores._replace(covariance=scores.covariance + noise * whitened_penalty(model))


def band_around(estimate: Any, errors: Spread, critical: Any) -> Band:
    half_width = errors.half_width(critical)
    return Band(estimate, estimate - half_width, estimate + half_width, errors.std_error)


@partial(jax.jit, static_argnums=(4, 5))
def _band(
    key: jax.Array, model: Fit, scores: Scores, grid: jax.Array, order: MultiIndex, plan: Plan, alpha: Any
) -> Band:
    (estimate, loadings), scores = on_grid(model, grid, order), with_smoothing_bias(model, scores)
    root = jax.lax.stop_gradient(loadings) @ matrix_root(scores.for_draws)
    law = simulate_law(key, plan, root, lambda z: (jnp.abs(z).max(1),) * 2, jnp.zeros(()))
    critical = checks.nan_unless((alpha > 0) & (alpha < 1), law.quantile(alpha))
    return band_around(estimate, spread(scores, loadings), critical)


def confidence_band(
    key: jax.Array,
    fit: Fit,
    grid: Any,
    *,
    order: Order = 0,
    alpha: Any = 0.05,
    clusters: Any = None,
    hac: bool | int = False,
    draws: int = DEFAULT_DRAWS,
) -> Band:
    """A band that covers the derivative `order` at every grid point with probability 1 − alpha.

    It allows for the shrinkage of a λ suited to the data, but not for that of a λ far too large.
    """
    grid, index = checks.as_grid(grid, fit._basis.dim), checks.multi_index(order, fit._basis.dim)
    alpha, plan = checks.scalar("alpha", alpha, high=1.0), make_plan(draws)
    return _band(checked_key(key), fit._model, fit_scores(fit, True, clusters, hac), grid, index, plan, alpha)
