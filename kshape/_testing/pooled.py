"""The default test: one-sided evidence against θ_j ≥ 0, pooled over many windows j.

    W = 2 log Σ_j π_j exp(½ min(z_j, 0)²)

For one window this is the Wald statistic. For many it averages their likelihood ratios, so it never inverts
a covariance, and never leans on its worst-estimated directions. Windows well inside the null lose their
prior weight. W's law is simulated with Gaussian multipliers at θ = 0, the least favourable null for the rest.

A prior may have a leading axis. Each of its rows is then a null of its own, and all share their draws.
On the host the loadings may have that axis too. Each null then stops its draws for itself.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import (
    Array,
    Key,
    Scalar,
    array_module,
    exact_product,
    in_one_sweep,
    normal_cdf,
    on_host,
    root_or_zero,
    stacked_map,
    without_gradient,
)
from kshape._base.compiling import program
from kshape._base.errors import OUT_OF_RANGE, Status
from kshape._base.loops import mapped_in_turn
from kshape._testing.evidence import Evidence, Verdict
from kshape._testing.hypotheses import Question
from kshape._uncertainty import (
    DEFAULT_DRAWS,
    Law,
    Plan,
    Sampling,
    Statistic,
    simulate_law,
    with_quantile_gradient,
    with_tail_gradient,
)

# A tail this small is given by its bound, since the default draws would hardly ever reach it.
_BEYOND_ALL_DRAWS = 0.1 / DEFAULT_DRAWS


def _statistic(z: Float[Array, "... n"], prior: Float[Array, "... n"]) -> tuple[Array, Array]:
    """W, and the logarithm of each window's term in it."""
    xp = array_module(z, prior)
    evidence = xp.where(prior > 0, xp.minimum(z, 0.0) ** 2 / 2, 0.0)
    most = without_gradient(evidence).max(-1)
    offset = xp.where(xp.isinf(most), 0.0, most)
    ratio = xp.where(most == 0, 1.0, (prior * xp.exp(evidence - offset[..., None])).sum(-1))
    terms = xp.where(evidence > 0, xp.log(xp.maximum(prior, 1e-300)) + evidence, -np.inf)
    return xp.maximum(2 * (offset + xp.log(ratio)), 0.0), terms


def kept_share(squared: Float[Array, "..."]) -> Float[Array, "..."]:
    """The share of its prior that a window keeps, from the square of how far it lies inside the null."""
    square = array_module(squared).square  # NumPy's general power is slow
    return 1 / (1 + square(square(squared / constants.SLACK_Z**2)))


def _means_by_product(prior: Float[Array, "... n"], terms: Sequence[Array]) -> Sequence[Array]:
    """The prior's mean over windows of each of `terms`, which are (draws, n).

    The draws become the last axis.
    """
    return [exact_product(own, prior.T).T for own in terms]


def means_in_one_sweep(prior: Float[Array, " n"], terms: Sequence[Array]) -> Sequence[Array]:
    """The same, with no term stored. That is faster as a screen compiles it, and slower otherwise."""
    return in_one_sweep([own * prior[None] for own in terms])


class Pooling(NamedTuple):
    selects: bool
    means: Callable[[Array, Sequence[Array]], Sequence[Array]] = _means_by_product


def at_both_signs(pooling: Pooling, prior: Float[Array, "... n"], z: Float[Array, "draws n"]) -> list[Array]:
    """√W at z and at −z, each with a selection of its own. The draws are the last axis."""
    xp, squares, below = array_module(z), z * z, (z < 0).astype(z.dtype)

    def means_by_side(*values: Array) -> Sequence[Array]:
        terms = [side * own for own in values for side in (below, 1 - below)]
        return pooling.means(prior.astype(z.dtype), terms)

    excess = xp.exp(xp.minimum(squares / 2, 60.0)) - 1
    if not pooling.selects:
        return [root_or_zero(2 * xp.log1p(evidence)) for evidence in means_by_side(excess)]
    excess_below, excess_above, dropped_below, dropped_above = means_by_side(excess, 1 - kept_share(squares))
    return [
        root_or_zero(2 * xp.log1p(evidence / xp.maximum(1 - lost, 1e-6)))
        for evidence, lost in ((excess_below, dropped_above), (excess_above, dropped_below))
    ]


def _of_draws(prior: jax.Array, z: jax.Array) -> jax.Array:
    return jnp.asarray(at_both_signs(Pooling(selects=True), prior, z)[0])


def _law(
    key: Key, root: Array, prior: Array, observed: Array, level: Scalar, plan: Plan, selects: bool
) -> Law:
    return simulate_law(key, plan, root, prior, partial(at_both_signs, Pooling(selects)), observed, level)


_compiled_law = program("plan", "selects")(_law)


def _null_law(question: Question, root: Array, prior: Array, observed: Array, level: Scalar) -> Law:
    arrays = root, prior, observed, level
    if on_host(arrays):
        of_one = partial(_law, question.key, plan=question.plan, selects=question.selects)
        return stacked_map(of_one, *arrays) if root.ndim > 2 else of_one(*arrays)
    simulated = partial(_compiled_law, plan=question.plan, selects=question.selects)
    return mapped_in_turn(simulated)(question.key, *without_gradient(arrays))


def tail_bound(root_statistic: Float[Array, "..."], prior: Float[Array, "... n"]) -> Float[Array, "..."]:
    """A bound on the p-value that holds however the windows are correlated.

    One bound is the union's, since W > w needs some z_j < −√w. The other is Markov's, on the part of each
    likelihood ratio above a quarter of exp(w/2), and below the value that would suffice alone.
    """
    xp = array_module(root_statistic, prior)
    squared = xp.clip(root_statistic**2, 4.0, 2000.0)
    alone = xp.sqrt(squared[..., None] - 2 * xp.log(xp.maximum(prior, 1e-300)))
    reach = (prior * alone).sum(-1) - xp.sqrt(squared - 2 * np.log(4.0))
    markov = reach / (0.75 * np.sqrt(2 * np.pi)) * xp.exp(-squared / 2)
    return xp.minimum(markov, (prior > 0).sum(-1) * normal_cdf(-root_statistic))


def _selected(
    question: Question, prior: Float[Array, "... n"], z: Float[Array, "... n"]
) -> Float[Array, "... n"]:
    prior = without_gradient(prior) * (kept_share(z.clip(0.0, 1e3) ** 2) if question.selects else 1.0)
    return prior / prior.sum(-1, keepdims=True).clip(min=1e-100)


class Pooled(NamedTuple):
    """The observed statistic."""

    z: Float[Array, "... n"]
    prior: Float[Array, "... n"]  # after selection
    statistic: Float[Array, "..."]
    terms: Float[Array, "... n"]  # the logarithm of each window's
    price: float  # the factor on its p-value


def pooled(question: Question, evidence: Evidence) -> Pooled:
    z = evidence.z
    xp = array_module(z)
    if xp is np and np.isnan(z).any():
        raise ValueError(OUT_OF_RANGE)
    z, prior = xp.broadcast_arrays(z, evidence.prior)
    prior = _selected(question, prior, z)
    return Pooled(z, prior, *_statistic(z, prior), constants.SELECTION_PRICE if question.selects else 1.0)


def pooled_verdict(question: Question, evidence: Evidence, sensitive_root: Array | None = None) -> Verdict:
    """`sensitive_root` carries the gradient of the covariance, if the evidence's own root does not."""
    z, prior, statistic, terms, price = pooled(question, evidence)
    xp, observed, level = array_module(z), root_or_zero(statistic), question.alpha / price
    bound = tail_bound(observed, prior)
    # A curtailed plan draws until the tail is sure to reach this, which at zero takes one batch.
    in_doubt, directions = bound > xp.minimum(_BEYOND_ALL_DRAWS, level / 100), evidence.directions
    to_reach = level * (in_doubt if directions.ndim > 2 else xp.any(in_doubt))
    law = _null_law(question, directions, prior, observed, to_reach)
    tail, quantile = law.tail(observed), law.quantile(level)
    if xp is not np:
        root = directions if sensitive_root is None else sensitive_root
        of_draws, sampling = Statistic(_of_draws, two_sided=False), Sampling(question.key, root, prior)
        tail = with_tail_gradient(of_draws, sampling, observed, tail)
        quantile = with_quantile_gradient(of_draws, sampling, level, quantile)
    beyond_the_draws = law.exceeding(observed) < 1 + 1e-9
    tail = xp.where(beyond_the_draws, xp.minimum(tail, bound), tail)
    rejected = (statistic > quantile**2)[..., None]
    decisive = rejected & (terms >= xp.log(xp.expm1(quantile**2 / 2)[..., None] + prior))
    return Verdict(
        statistic=statistic,
        pvalue=xp.minimum(price * tail, 1.0),
        critical_value=quantile**2,
        mc_error=without_gradient(law.error(observed)),
        converged=xp.full(statistic.shape, True),
        draws=law.draws.astype(int),
        failed_draws=xp.zeros(statistic.shape, int),
        status=xp.full(
            statistic.shape, xp.where(xp.isnan(z).any(), Status.INVALID_INPUT, Status.OK), np.int32
        ),
        flagged=decisive | (rejected & (terms >= terms.max(-1, keepdims=True))),  # or else the strongest
        z=z,
        decisive=decisive,
    )
