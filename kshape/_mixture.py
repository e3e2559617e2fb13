"""The default test: one-sided evidence against θ_j ≥ 0, pooled over many windows j.

    W = 2 log Σ_j π_j exp(½ min(z_j, 0)²)

For one window this is the Wald statistic. For many it averages their likelihood ratios, so it never inverts
a covariance, and never leans on its worst-estimated directions. W rises as any z_j falls, so θ = 0 is the
least favourable null, and W's law there is simulated with Gaussian multipliers.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtr

from kshape._law import simulate_law
from kshape._simulation import Plan

# A window this many standard errors inside the null all but stops counting, which sharpens the others.
_SLACK_Z, _SLACK_WEIGHT = 2.0, 0.02
# That choice looks at the data, and lifts a 5% level to about 5.2% in the normal limit. P-values repay it.
_SELECTION_PRICE = 1.04


class Verdict(NamedTuple):
    statistic: jax.Array
    pvalue: jax.Array
    critical_value: jax.Array
    mc_error: jax.Array
    draws: jax.Array
    flagged: jax.Array  # windows that reject on their own; failing those, the strongest, if the test rejects


@partial(jax.jit, static_argnames="plan")
def mixture_test(
    key: jax.Array, z: jax.Array, root: jax.Array, prior: jax.Array, alpha: Any, plan: Plan
) -> Verdict:
    """`root @ root.T` is proportional to the covariance of the windows' estimates, and `prior` to π."""
    prior = jax.lax.stop_gradient(prior) * jnp.where(z > _SLACK_Z, _SLACK_WEIGHT, 1.0)
    prior = prior / prior.sum()
    evidence = jnp.where(prior > 0, jnp.minimum(z, 0.0) ** 2 / 2, 0.0)
    statistic = jnp.where(evidence.max() == 0, 0.0, jnp.maximum(2 * logsumexp(evidence, b=prior), 0.0))
    observed = jnp.where(statistic == 0, 0.0, jnp.sqrt(jnp.where(statistic == 0, 1.0, statistic)))

    def root_statistics(draws: jax.Array) -> tuple[jax.Array, ...]:
        excess = (jnp.exp(jnp.minimum(draws**2 / 2, 60.0)) - 1) * prior.astype(draws.dtype)[None]
        sides = (jnp.sum(jnp.where(side, excess, 0.0), axis=1) for side in (draws < 0, draws > 0))
        return tuple(jnp.sqrt(2 * jnp.log1p(side)) for side in sides)

    law = simulate_law(key, plan, root, root_statistics, observed)
    pvalue, critical = law.tail(observed), law.quantile(alpha / _SELECTION_PRICE) ** 2
    # Beyond every draw, the union bound still holds, since W > w needs some z_j < −√w.
    beyond = pvalue * (law.draws + 1) < 1 + 1e-9
    pvalue = jnp.minimum(_SELECTION_PRICE * pvalue, 1.0)
    pvalue = jnp.where(beyond, jnp.minimum(pvalue, jnp.sum(prior > 0) * ndtr(-observed)), pvalue)
    alone = jnp.where(evidence > 0, jnp.log(prior) + evidence, -jnp.inf)
    flagged = (statistic > critical) & (
        alone >= jnp.minimum(alone.max(), jnp.log(jnp.exp(critical / 2) - 1 + prior))
    )
    return Verdict(statistic, pvalue, critical, law.error(observed), law.draws.astype(int), flagged)
