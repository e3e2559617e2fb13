"""The default test: one-sided evidence against θ_j ≥ 0, pooled over many windows j.

    W = 2 log Σ_j π_j exp(½ min(z_j, 0)²)

For one window this is the Wald statistic. For many it averages their likelihood ratios, so it never inverts
a covariance, and never leans on its worst-estimated directions. Windows well inside the null lose their
prior weight. W's law is simulated with Gaussian multipliers at θ = 0, the least favourable null for the rest.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import Key, Scalar, on_host, padded, to_host, without_gradient
from kshape._base.errors import OUT_OF_RANGE, Status
from kshape._testing.evidence import Slacks, Verdict
from kshape._testing.hypotheses import Question
from kshape._uncertainty import Plan, Scores, matrix_root, simulate_law, spread

_WINDOW_BLOCK = 304  # holds all the windows of one shape on 64 cells


def _statistic(z: Float[jax.Array, " n"], prior: Float[jax.Array, " n"]) -> tuple[jax.Array, jax.Array]:
    """W, and the logarithm of each window's term in it."""
    evidence = jnp.where(prior > 0, jnp.minimum(z, 0.0) ** 2 / 2, 0.0)
    statistic = jnp.where(evidence.max() == 0, 0.0, jnp.maximum(2 * logsumexp(evidence, b=prior), 0.0))
    return statistic, jnp.where(evidence > 0, jnp.log(prior) + evidence, -jnp.inf)


def _kept(z: Float[jax.Array, "..."]) -> Float[jax.Array, "..."]:
    """The share of its prior that a window keeps: all of it unless it is well inside the null."""
    return 1 / (1 + (jnp.clip(z, 0.0, 1e3) / constants.SLACK_Z) ** 8)


def _at_both_signs(prior: Float[jax.Array, " n"], z: Float[jax.Array, "draws n"]) -> list[jax.Array]:
    """√W at z and at −z, each with a selection of its own."""
    prior = prior.astype(z.dtype)
    excess, dropped = jnp.exp(jnp.minimum(z**2 / 2, 60.0)) - 1, 1 - _kept(jnp.abs(z))
    statistics = []
    for violating in (z < 0, z > 0):
        kept = 1 - jnp.where(violating, 0.0, dropped) @ prior
        ratio = jnp.where(violating, excess, 0.0) @ prior / jnp.maximum(kept, 1e-6)
        statistics.append(jnp.sqrt(2 * jnp.log1p(ratio)))
    return statistics


def _tail_bound(root_statistic: Float[jax.Array, ""], prior: Float[jax.Array, " n"]) -> Float[jax.Array, ""]:
    """A bound on the p-value that holds however the windows are correlated.

    One bound is the union's, since W > w needs some z_j < −√w. The other is Markov's, on the part of each
    likelihood ratio above a quarter of exp(w/2), and below the value that would suffice alone.
    """
    squared = jnp.clip(root_statistic**2, 4.0, 2000.0)
    alone = jnp.sqrt(squared - 2 * jnp.log(jnp.maximum(prior, 1e-300)))
    reach = prior @ alone - jnp.sqrt(squared - 2 * jnp.log(4.0))
    markov = reach / (0.75 * jnp.sqrt(2 * jnp.pi)) * jnp.exp(-squared / 2)
    return jnp.minimum(markov, jnp.sum(prior > 0) * ndtr(-root_statistic))


@partial(jax.jit, static_argnames="plan")
def _pooled(
    key: Key,
    z: Float[jax.Array, " n"],
    root: Float[jax.Array, "n k"],
    prior: Float[jax.Array, " n"],
    alpha: Scalar,
    plan: Plan,
) -> Verdict:
    """`root @ root.T` is proportional to the covariance of the windows' estimates, and `prior` to π."""
    prior = jax.lax.stop_gradient(prior) * _kept(z)
    prior = prior / prior.sum()
    statistic, terms = _statistic(z, prior)
    observed = jnp.where(statistic == 0, 0.0, jnp.sqrt(jnp.where(statistic == 0, 1.0, statistic)))
    law = simulate_law(key, plan, root, partial(_at_both_signs, prior), observed)

    tail, critical = law.tail(observed), law.quantile(alpha / constants.SELECTION_PRICE) ** 2
    beyond_the_draws = tail * (law.draws + 1) < 1 + 1e-9
    tail = jnp.where(beyond_the_draws, jnp.minimum(tail, _tail_bound(observed, prior)), tail)
    # Windows that reject on their own are flagged; failing those, the strongest.
    enough_alone = jnp.log(jnp.exp(critical / 2) - 1 + prior)
    return Verdict(
        statistic=statistic,
        pvalue=jnp.minimum(constants.SELECTION_PRICE * tail, 1.0),
        critical_value=critical,
        mc_error=law.error(observed),
        converged=jnp.array(True),
        draws=law.draws.astype(int),
        failed_draws=jnp.array(0),
        status=jnp.int32(Status.OK),
        flagged=(statistic > critical) & (terms >= jnp.minimum(terms.max(), enough_alone)),
    )


def pooled_verdict(question: Question, slacks: Slacks, scores: Scores) -> Verdict:
    values, loadings = slacks.estimates
    z = spread(scores, loadings).z_scores(values, slacks.floor)
    root = slacks.root
    if root is None:
        root = without_gradient(loadings) @ matrix_root(scores.for_draws)
    if not on_host(z):
        return _pooled(question.key, z, root, slacks.prior, question.alpha, question.plan)
    root = padded(np.asarray(root).T, 16).T
    arrays = (padded(np.asarray(array), _WINDOW_BLOCK) for array in (z, root, slacks.prior))
    verdict = to_host(_pooled(question.key, *arrays, question.alpha, question.plan))
    if np.isnan(verdict.statistic):
        raise ValueError(OUT_OF_RANGE)
    return verdict._replace(flagged=verdict.flagged[: len(z)])
