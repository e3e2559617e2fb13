"""P-values for many outcomes at once: few draws for each, and then draws aimed at the tail where it is small.

A count of n draws cannot resolve a p-value below 1/n. So for a small one, each draw picks a window by its
prior and sets that window's z uniformly on a stretch beyond the observed √W. The density of such draws,
relative to the null's, goes as Σ π exp(z²/2) over the windows in that stretch. Dividing by it gives an
unbiased estimate of the tail (importance sampling), whose relative error hardly grows as the tail shrinks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, Key, root_or_zero, to_host
from kshape._base.compiling import program
from kshape._testing.evidence import Evidence
from kshape._testing.hypotheses import Question
from kshape._testing.pooled import (
    Pooling,
    at_both_signs,
    kept_share,
    means_in_one_sweep,
    pooled,
    pooled_verdict,
    tail_bound,
)
from kshape._testing.turns import Extents, turn_priors
from kshape._uncertainty import typed_key

SCREENING_DRAWS = 512
_AIMED_BELOW, _AIMED_TIMES = 0.1, 2  # aimed draws are this many times as many
_BEYOND_FLOAT32 = 8.0  # past this √W, where p is below 1e-14, the p-value is its bound
_STRETCH = 36.0  # of z², which leaves out a share of about exp(−18) of the tail
_AT_ONCE, _WINDOW_STEP, _CELL_STEP = 64, 48, 16


class Pvalues(NamedTuple):
    statistic: Float[np.ndarray, " outcomes"]
    pvalue: Float[np.ndarray, " outcomes"]
    mc_error: Float[np.ndarray, " outcomes"]


class _Nulls(NamedTuple):
    """The windows of null k are drawn as matrix @ roots[k] @ normals."""

    roots: Float[Array, "nulls cells cells"]
    prior: Float[Array, "nulls windows"]
    observed: Float[Array, " nulls"]

    def only(self, which: Array | slice) -> "_Nulls":
        return _Nulls(*(field[which] for field in self))


def _counted(
    pooling: Pooling, normals: jax.Array, _: jax.Array, directions: jax.Array, null: _Nulls
) -> jax.Array:
    half = normals[: len(normals) // 2]
    at_z, at_minus_z = at_both_signs(pooling, null.prior, jnp.matmul(half, directions.T, precision="highest"))
    return jnp.asarray((at_z >= null.observed) * 0.5 + (at_minus_z >= null.observed) * 0.5, jnp.float32)


def _aimed(
    pooling: Pooling, normals: jax.Array, uniforms: jax.Array, directions: jax.Array, null: _Nulls
) -> jax.Array:
    near, far = null.observed, jnp.sqrt(null.observed**2 + _STRETCH)
    places = uniforms[0] * null.prior.sum()
    chosen = directions[jnp.searchsorted(jnp.cumsum(null.prior), places, method="compare_all")]
    moves = -(near + (far - near) * uniforms[1]) - jnp.sum(normals * chosen, axis=1)
    z = jnp.matmul(normals + moves[:, None] * chosen, directions.T, precision="highest")
    ratio, lost = jnp.exp(jnp.minimum(z**2 / 2, 60.0)), (1 - kept_share(z**2)) * pooling.selects
    terms = (
        jnp.where(z < 0, ratio - 1, 0.0),
        jnp.where(z > 0, lost, 0.0),
        jnp.where((z < -near) & (z > -far), ratio, 0.0),
    )
    excess, dropped, in_stretch = pooling.means(null.prior, terms)
    exceeds = (excess >= jnp.expm1(near**2 / 2) * (1 - dropped)) & (in_stretch > 0)
    return jnp.where(exceeds, (far - near) / np.float32(np.sqrt(2 * np.pi)) / in_stretch, 0.0)


@program("estimate", "selects", "draws")
def _tails(
    key: Key,
    matrix: Array,
    nulls: _Nulls,
    count: int,
    estimate: Callable[..., jax.Array],
    selects: bool,
    draws: int,
) -> Float[jax.Array, "nulls 2"]:
    """The tail probabilities of the first `count` nulls, with their standard errors.

    All share their normals.
    """
    for_normals, for_uniforms = jax.random.split(typed_key(key))
    normals = jax.random.normal(for_normals, (matrix.shape[1], draws), jnp.float32).T
    # A lattice spreads the choice of windows and of their z more evenly than independent draws would.
    lattice = np.arange(draws) * np.array([[1 / draws], [(np.sqrt(5) - 1) / 2]]) % 1
    uniforms = (jax.random.uniform(for_uniforms, (2, 1), jnp.float32) + lattice.astype(np.float32)) % 1

    def add(number: jax.Array, found: jax.Array) -> jax.Array:
        null = jax.tree.map(lambda field: field[number], nulls)
        directions = jnp.matmul(matrix, null.roots, precision="highest")
        directions /= jnp.linalg.norm(directions, axis=1, keepdims=True).clip(min=1e-18)
        terms = estimate(Pooling(selects, means_in_one_sweep), normals, uniforms, directions, null)
        relative = terms / terms.mean().clip(min=1e-30)
        return found.at[number].set(terms.mean() * jnp.stack([1, relative.std() / len(terms) ** 0.5]))

    return jax.lax.fori_loop(0, count, add, jnp.zeros((len(nulls.observed), 2), jnp.float32))


def _estimated(
    question: Question, matrix: np.ndarray, nulls: _Nulls, estimate: Callable
) -> Float[np.ndarray, "2 nulls"]:
    """The tails and their errors, at padded sizes."""

    def fitted(array: Array, *steps: int) -> np.ndarray:
        room = np.zeros(
            [size + -size % step for size, step in zip(array.shape, steps, strict=True)], np.float32
        )
        room[tuple(map(slice, array.shape))] = array
        return room

    count, parts = len(nulls.observed), []
    draws = 2 * question.plan.pairs * (1 if estimate is _counted else _AIMED_TIMES)
    matrix = fitted(matrix / np.abs(matrix).max(1, keepdims=True), _WINDOW_STEP, _CELL_STEP)
    roots = fitted(
        nulls.roots / np.abs(nulls.roots).max((1, 2), keepdims=True), _AT_ONCE, _CELL_STEP, _CELL_STEP
    )
    every = _Nulls(roots, fitted(nulls.prior, _AT_ONCE, _WINDOW_STEP), fitted(nulls.observed, _AT_ONCE))
    for start in range(0, count, _AT_ONCE):
        part = every.only(slice(start, start + _AT_ONCE))
        parts.append(
            _tails(
                question.key, matrix, part, min(count - start, _AT_ONCE), estimate, question.selects, draws
            )
        )
    return np.concatenate([np.zeros((0, 2)), *to_host(parts)])[:count].T


def _sharpened(question: Question, matrix: np.ndarray, nulls: _Nulls) -> Float[np.ndarray, "2 nulls"]:
    """Small tails, and their errors."""
    found = np.stack([tail_bound(nulls.observed, nulls.prior), np.zeros(len(nulls.observed))])
    aimed = np.flatnonzero(nulls.observed < _BEYOND_FLOAT32)
    estimates = _estimated(question, matrix, nulls.only(aimed), _aimed)
    better = (estimates[0] > 0) & (estimates[0] < found[0, aimed])
    found[:, aimed[better]] = estimates[:, better]
    return found


def many_pvalues(question: Question, evidence: Evidence) -> Pvalues:
    """A p-value for each outcome, from evidence with a leading axis."""
    _, prior, statistic, _, price = pooled(question, evidence)
    matrix, nulls = (
        np.asarray(evidence.loadings),
        _Nulls(np.asarray(evidence.root), prior, root_or_zero(statistic)),
    )
    found, in_doubt = np.zeros((2, len(statistic))), tail_bound(nulls.observed, prior) > _AIMED_BELOW
    found[:, in_doubt] = _estimated(question, matrix, nulls.only(in_doubt), _counted)
    small = found[0] < _AIMED_BELOW
    found[:, small] = _sharpened(question, matrix, nulls.only(small))
    return Pvalues(np.asarray(statistic), np.minimum(price * found[0], 1.0), price * found[1])


def _largest(question: Question, evidence: Evidence, priors: np.ndarray) -> Pvalues:
    """The p-value of a union of nulls. Only those that could have the largest are sharpened."""
    of_nulls, root = evidence._replace(prior=priors), np.asarray(evidence.root)
    verdict = pooled_verdict(question, of_nulls)
    _, prior, statistic, _, price = pooled(question, of_nulls)
    pvalues, errors, observed = np.array(verdict.pvalue), np.array(verdict.mc_error), root_or_zero(statistic)
    if pvalues.max() < _AIMED_BELOW:
        pvalues, sharp = price * np.array(tail_bound(observed, prior)), np.zeros(len(priors), bool)
        while not sharp[pvalues.argmax()]:
            next_up = np.argsort(np.where(sharp, 0.0, -pvalues))[:4]
            nulls = _Nulls(
                np.broadcast_to(root, (len(next_up), *root.shape)), prior[next_up], observed[next_up]
            )
            pvalues[next_up], errors[next_up] = price * _sharpened(
                question, np.asarray(evidence.loadings), nulls
            )
            sharp[next_up] = True
    best = pvalues.argmax()
    return Pvalues(np.asarray(statistic[best]), np.minimum(pvalues[best], 1.0), errors[best])


def turn_pvalues(question: Question, evidence: Evidence, extents: Extents) -> tuple[Pvalues, float]:
    """For one outcome: that it has the turning shape, and the reverse p-value."""
    own, opposite = (
        _largest(question, evidence, priors) for priors in turn_priors(np.asarray(evidence.prior), extents)
    )
    return own, float(opposite.pvalue)
