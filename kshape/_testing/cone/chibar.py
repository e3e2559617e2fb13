"""The chi-bar-squared law: its weights from the support sizes of simulated draws, and its tails."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Float, Int

from kshape._base.arrays import Scalar
from kshape._base.loops import fori_loop
from kshape._testing.cone import nnls
from kshape._testing.cone.problem import Scaled
from kshape._uncertainty import Draws, Plan, simulate, typed_key

_GRADIENT_BATCH, _GRADIENT_BATCHES = 1000, 20
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


def chi_square_tails(value: jax.Array, n: int) -> jax.Array:
    """P(χ²_j > value) for j = 0…n, by the recurrence in steps of two degrees of freedom."""
    half = jnp.clip(value / 2, 1e-300, 1e300)
    df = np.arange(2 * (n // 2 + 1)).reshape(-1, 2)
    steps = jnp.exp(df / 2 * jnp.log(half) - half - _log_gamma(df / 2 + 1))
    first = jnp.stack([jnp.zeros(()), erfc(jnp.sqrt(half))])
    return jnp.cumsum(jnp.concatenate([first[None], steps]), axis=0).ravel()[: n + 1]


class Supports(NamedTuple):
    pairs: Float[jax.Array, "sizes sizes"]  # [j, k]: antithetic pairs whose supports have sizes j and k
    failed: jax.Array

    def _classes(self, full_rank: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Sets of degrees of freedom whose total weight is known, and the observed frequencies.

        At full rank the even and the odd weights each sum to ½. Imposing that removes some variance.
        """
        frequency = (self.pairs.sum(0) + self.pairs.sum(1)) / (2 * self.pairs.sum())
        parity = np.arange(len(frequency)) % 2 == np.arange(2)[:, None]
        return jnp.where(full_rank & jnp.all(parity @ frequency > 0), parity, 1.0), frequency

    def weights(self, full_rank: jax.Array) -> jax.Array:
        classes, frequency = self._classes(full_rank)
        return frequency * jnp.mean(classes / (classes @ frequency)[:, None], axis=0)

    def error(self, full_rank: jax.Array, tails: jax.Array) -> jax.Array:
        """The standard error of `weights @ tails`."""
        classes, frequency = self._classes(full_rank)
        class_mean = classes @ (frequency * tails) / (classes @ frequency)
        deviation = tails - class_mean @ classes / classes.sum(0)
        return jnp.sqrt(jnp.sum(self.pairs * (deviation[:, None] + deviation[None, :]) ** 2)) / (
            2 * self.pairs.sum()
        )


def has_full_rank(scaled: Scaled) -> jax.Array:
    return (scaled.problem.smallest > 1e-8) & jnp.any(scaled.scale > 0)


def _degrees_of_freedom(scaled: Scaled, u: Float[jax.Array, "draws n"]) -> Int[jax.Array, " draws"]:
    """The supports' sizes, up to the rank. Where coordinates cancel, a solution may hold one too many."""
    return jnp.minimum(jnp.sum(u > 0, axis=1), jnp.sum(scaled.deviations > 0))


def simulate_supports(key: jax.Array, scaled: Scaled, plan: Plan, solver: str, tails: jax.Array) -> Supports:
    """Support sizes under the least favourable null. A target error refers to `weights @ tails`."""
    scaled, tails = jax.lax.stop_gradient((scaled, tails))
    n = len(scaled.root)

    def tally(scaled: Scaled, draws: Draws) -> Supports:
        counted = draws.counted
        t = draws.normals(n).astype(float) @ scaled.root.T
        u, certified = nnls.solve(
            scaled.problem, jnp.where(scaled.valid, jnp.concatenate([t, -t]), 0.0), solver
        )
        first, second = _degrees_of_freedom(scaled, u).reshape(2, -1)
        return Supports(
            jnp.zeros((n + 1, n + 1)).at[first, second].add(counted), jnp.tile(counted, 2) @ ~certified
        )

    zero = Supports(jnp.zeros((n + 1, n + 1)), jnp.zeros(()))
    return simulate(
        key,
        plan,
        jax.tree_util.Partial(tally, scaled),
        zero,
        lambda total: total.error(has_full_rank(scaled), tails),
    )


def _weight_changes(key: jax.Array, scaled: Scaled, change: jax.Array, pairs: int, solver: str) -> jax.Array:
    """How the chi-bar weights change when the correlation changes by `change`.

    With t = R·normals, W moves by −2u′dR·r, where r is the part of the normals that the projection leaves.
    Given the support, of size k, r is independent of W, which is χ²_k. Integrating W out moves weight from
    k − 1 to k + 1 degrees of freedom, in proportion to the mean of that change per unit of √W.
    """
    n, total = len(change), scaled.deviations[:, None] + scaled.deviations[None]
    rotated = scaled.vectors.T @ change @ scaled.vectors
    root_change = scaled.vectors @ (rotated * jnp.where(total > 0, 1 / total, 0.0)) @ scaled.vectors.T

    def of_batch(key: jax.Array) -> jax.Array:
        normals = jax.random.normal(key, (min(pairs, _GRADIENT_BATCH), n), jnp.float32).astype(float)
        normals = jnp.concatenate([normals, -normals])
        u, certified = nnls.solve(
            scaled.problem, jnp.where(scaled.valid, normals @ scaled.root.T, 0.0), solver
        )
        projection = u @ scaled.root
        unit = u * certified[:, None] / jnp.linalg.norm(projection, axis=1, keepdims=True).clip(min=1e-100)
        moves = -2 * jnp.sum(unit @ root_change * (normals + projection), axis=1)
        return jnp.zeros(n + 1).at[_degrees_of_freedom(scaled, u)].add(moves / len(moves))

    keys = jax.random.split(typed_key(key), min(-(-pairs // _GRADIENT_BATCH), _GRADIENT_BATCHES))
    df = np.arange(1, n + 1)
    mean_root = np.sqrt(2) * np.exp(_log_gamma((df + 1) / 2) - _log_gamma(df / 2))
    moved = (mean_root * jax.lax.map(of_batch, keys).mean(0)[1:] / 2).at[-1].set(0.0)
    return jnp.pad(moved[:-1], (2, 0)) - jnp.pad(moved, (0, 1))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _following(pairs: int, solver: str, key: jax.Array, scaled: Scaled, weights: jax.Array) -> jax.Array:
    return weights


@_following.defjvp
def _following_jvp(pairs: int, solver: str, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    key, scaled, _ = primals
    changes = _weight_changes(key, jax.lax.stop_gradient(scaled), tangents[1].correlation, pairs, solver)
    return _following(pairs, solver, *primals), changes


def simulated_weights(
    key: jax.Array, scaled: Scaled, supports: Supports, plan: Plan, solver: str
) -> jax.Array:
    """Counts have no gradient, so the weights get theirs from the same kind of draws, made when it is
    needed."""
    return _following(plan.pairs, solver, key, scaled, supports.weights(has_full_rank(scaled)))


def critical_value(weights: jax.Array, alpha: Scalar) -> jax.Array:
    def excess(value: jax.Array) -> jax.Array:
        return weights @ chi_square_tails(value, len(weights) - 1) - alpha

    value = _bisected(*jax.lax.stop_gradient((weights, alpha)))
    # One Newton step changes nothing, but carries the gradient of the solution.
    miss, slope = jax.jvp(excess, (value,), (jnp.ones(()),))
    slope = jax.lax.stop_gradient(jnp.where((slope < 0) & (jnp.abs(miss) < 1e-6), slope, -jnp.inf))
    return value - (miss - jax.lax.stop_gradient(miss)) / slope


def _bisected(weights: jax.Array, alpha: Scalar) -> jax.Array:
    n = len(weights) - 1

    def halve(_: jax.Array, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bounds
        middle = (low + high) / 2
        above = weights @ chi_square_tails(middle, n) > alpha
        return jnp.where(above, middle, low), jnp.where(above, high, middle)

    return fori_loop(55, halve, (jnp.zeros(()), 3.0 * (n - jnp.log(alpha)) + 10))[0]
