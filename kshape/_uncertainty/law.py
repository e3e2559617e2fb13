"""The simulated law of a statistic, held as a histogram so that memory does not grow with the draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, Key, Scalar
from kshape._uncertainty.simulation import Plan, simulate

_BINS, _TOP = 1024, 8.0  # statistics are on the scale of a standard normal


class Law(NamedTuple):
    """Counts by bin. Within a bin the tail is linear, so `tail` and `quantile` invert each other."""

    single: Float[jax.Array, " bins"]  # all draws
    both: Float[jax.Array, " bins"]  # the smaller draw of each antithetic pair

    @property
    def draws(self) -> jax.Array:
        return self.single.sum()

    def _tail(self, counts: jax.Array, value: jax.Array) -> jax.Array:
        above = jnp.clip(np.arange(1.0, _BINS + 1) - jnp.minimum(value, _TOP) * (_BINS / _TOP), 0.0, 1.0)
        # The observed value counts as one more draw, so a p-value is never zero.
        return (1 + counts @ above) / (1 + self.draws)

    def tail(self, value: jax.Array) -> jax.Array:
        return self._tail(self.single, value)

    def error(self, value: jax.Array) -> jax.Array:
        tail, both = self.tail(value), self._tail(2 * self.both, value)
        # Floored at the effect of one draw: a sample with no exceedances does not show that there are none.
        variance = jnp.maximum((tail + both) / 2 - tail**2, (value > 0) / self.draws)
        return jnp.sqrt(variance / (self.draws / 2))

    def quantile(self, alpha: Scalar) -> jax.Array:
        below = (1 - alpha) * (1 + self.draws)
        filled = (below - jnp.cumsum(self.single) + self.single) / jnp.maximum(self.single, 1e-9)
        return jnp.where(below > self.draws, jnp.inf, jnp.clip(filled, 0.0, 1.0).sum() * (_TOP / _BINS))


def simulate_law(
    key: Key,
    plan: Plan,
    root: Float[Array, "n k"],
    statistics: Callable[[jax.Array], Sequence[jax.Array]],
    observed: Float[jax.Array, ""],
) -> Law:
    """The law of `statistics`, which gives its values at z and −z, for z = root @ normals, standardised."""
    size = jnp.linalg.norm(root, axis=1, keepdims=True)
    directions = jax.lax.stop_gradient(root / jnp.where(size > 0, size, 1.0)).T.astype(jnp.float32)
    zero = Law(jnp.zeros(_BINS), jnp.zeros(_BINS))

    def tally(key: jax.Array, counted: jax.Array) -> Law:
        normals = jax.random.normal(key, (len(counted), len(directions)), jnp.float32)
        values = jnp.stack(statistics(jnp.matmul(normals, directions, precision="highest")))
        bins = jnp.clip(values * (_BINS / _TOP), 0, _BINS - 1).astype(int)
        return Law(zero.single.at[bins].add(counted[None]), zero.both.at[bins.min(0)].add(counted))

    return simulate(key, plan, tally, zero, lambda law: law.error(jax.lax.stop_gradient(observed)))
