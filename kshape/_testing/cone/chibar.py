"""The chi-bar-squared law: its weights from the support sizes of simulated draws, and its tails."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln
from jaxtyping import Float

from kshape._base.arrays import Scalar
from kshape._base.loops import fori_loop
from kshape._testing.cone import nnls
from kshape._testing.cone.problem import Scaled
from kshape._uncertainty import Plan, simulate


def chi_square_tails(value: jax.Array, n: int) -> jax.Array:
    """P(χ²_j > value) for j = 0…n, by the recurrence in steps of two degrees of freedom."""
    half = jnp.clip(value / 2, 1e-300, 1e300)
    df = np.arange(2 * (n // 2 + 1)).reshape(-1, 2)
    steps = jnp.exp(df / 2 * jnp.log(half) - half - gammaln(df / 2 + 1))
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


def simulate_supports(key: jax.Array, scaled: Scaled, plan: Plan, solver: str, tails: jax.Array) -> Supports:
    """Support sizes under the least favourable null. A target error refers to `weights @ tails`."""
    scaled, tails = jax.lax.stop_gradient((scaled, tails))
    n = len(scaled.root)
    zero = Supports(jnp.zeros((n + 1, n + 1)), jnp.zeros(()))

    def tally(key: jax.Array, counted: jax.Array) -> Supports:
        t = jax.random.normal(key, (len(counted), n), jnp.float32).astype(float) @ scaled.root.T
        u, certified = nnls.solve(
            scaled.problem, jnp.where(scaled.valid, jnp.concatenate([t, -t]), 0.0), solver
        )
        first, second = jnp.sum(u > 0, axis=1).reshape(2, -1)
        return Supports(zero.pairs.at[first, second].add(counted), jnp.tile(counted, 2) @ ~certified)

    return simulate(key, plan, tally, zero, lambda total: total.error(has_full_rank(scaled), tails))


def critical_value(weights: jax.Array, alpha: Scalar) -> jax.Array:
    n = len(weights) - 1

    def halve(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bounds
        middle = (low + high) / 2
        above = weights @ chi_square_tails(middle, n) > alpha
        return jnp.where(above, middle, low), jnp.where(above, high, middle)

    return fori_loop(55, halve, (jnp.zeros(()), 3.0 * (n - jnp.log(alpha)) + 10))[0]
