"""The normal draws behind a simulated law, and a stock of those that a screen needs for every outcome."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, Key, on_host
from kshape._base.compiling import program
from kshape._uncertainty.simulation import Draws, Plan, batch_key, typed_key

_USES_BEFORE_KEEPING = 10  # keeping them takes a compilation, which a few calls would not repay
_KEPT = 4


class Stock(NamedTuple):
    """All the normals of a plan. An empty one has their shape, so that both share compiled code."""

    normals: Float[Array, "batches pairs k"]
    filled: bool | Array


def _drawn(key: Key, pairs: int, width: int) -> Float[jax.Array, "pairs k"]:
    """Column by column, so that a column's draws do not depend on how many others there are."""
    return jax.random.normal(key, (width, pairs), jnp.float32).T


def normals_of(draws: Draws, width: int, stock: Stock | None = None) -> Float[jax.Array, "pairs k"]:
    """The same, with a stock or without."""
    fresh = functools.partial(_drawn, draws.key, len(draws.counted), width)
    return (
        fresh() if stock is None else jax.lax.cond(stock.filled, lambda: stock.normals[draws.number], fresh)
    )


@program("plan", "width")
def _all_batches(bits: Array, plan: Plan, width: int) -> Float[jax.Array, "batches pairs k"]:
    def of_batch(number: jax.Array) -> jax.Array:
        return _drawn(batch_key(typed_key(jnp.asarray(bits)), number), plan.batch, width)

    return jax.lax.map(of_batch, np.arange(plan.batches))


@functools.lru_cache(_KEPT)
def _filled(bits: tuple[int, ...], plan: Plan, width: int) -> Stock:
    return Stock(_all_batches(np.array(bits, np.uint32), plan, width), True)


@functools.lru_cache(_KEPT)
def _empty(plan: Plan, width: int) -> Stock:
    return Stock(jax.device_put(np.zeros((plan.batches, plan.batch, width), np.float32)), False)


@functools.lru_cache(_KEPT)
def _uses(bits: tuple[int, ...], plan: Plan, width: int) -> Iterator[int]:
    return itertools.count()


def stock_for(key: Key, plan: Plan, width: int) -> Stock | None:
    """None except for a study's default plan, whose key is on the host and whose draws are few."""
    if not (plan.curtailed and on_host(key)):
        return None
    request = tuple(key.tolist()), plan, width
    return _empty(plan, width) if next(_uses(*request)) < _USES_BEFORE_KEEPING else _filled(*request)
