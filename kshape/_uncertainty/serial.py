"""The long-run covariance of scores in time order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from kshape._base.arrays import (
    Array,
    Scalar,
    array_module,
    concatenated,
    is_concrete,
    jit_unless_on_host,
    on_host,
    to_host,
    without_gradient,
)
from kshape._fitting import Block, Rows
from kshape._uncertainty.dependence import MAX_KEPT_UNITS, zero_covariance
from kshape._uncertainty.estimates import Scores
from kshape._uncertainty.scorers import RowTerms, Scorer, Summed

_AUTOMATIC_MAX_LAG = 63


class _Lagged(NamedTuple):
    autocovariances: Float[Array, "2 k k"]
    last: Float[Array, " k"]


def _autocovariance_step(
    keep: bool, scorer: Scorer, carry: _Lagged, block: Block
) -> tuple[_Lagged, Array | None]:
    scores = scorer.terms(block).times(block.counts).scores
    xp = array_module(scores)
    lagged = xp.concatenate([carry.last[None], scores[:-1]])
    products = xp.stack([scores.T @ scores, scores.T @ lagged])
    return _Lagged(carry.autocovariances + products, scores[-1]), scores if keep else None


_AUTOCOVARIANCE_STEPS = {keep: partial(_autocovariance_step, keep) for keep in (False, True)}


class _Moving(NamedTuple):
    total: Float[Array, "k k"]
    recent: RowTerms  # the latest rows, which the next moving sums reach back to


@jit_unless_on_host
def _add_moving_sums(
    scorer: Scorer, lag: int | Array, carry: _Moving, new: RowTerms
) -> tuple[_Moving, Array]:
    """Adds the units that end at each new row, and returns them too."""
    kept, length = len(carry.recent.weight), len(new.weight)
    joined = concatenated([carry.recent, new])

    def moving_sum(values: Array) -> Array:
        running = values.cumsum(axis=0)
        if on_host(running, lag):
            earlier = running[kept - lag - 1 :][:length]
        else:
            earlier = jax.lax.dynamic_slice_in_dim(running, kept - lag - 1, length)
        return running[kept:] - earlier

    units = scorer.corrected(jax.tree.map(moving_sum, joined), summed=True) / (lag + 1.0) ** 0.5
    recent = jax.tree.map(lambda values: values[length:], joined)
    return _Moving(carry.total + units.T @ units, recent), units


def _bartlett_step(
    keep: bool, parameters: tuple[Scorer, Array], carry: _Moving, block: Block
) -> tuple[_Moving, Array | None]:
    scorer, lag = parameters
    carry, units = _add_moving_sums(scorer, lag, carry, scorer.terms(block).times(block.counts))
    return carry, units if keep else None


_BARTLETT_STEPS = {keep: partial(_bartlett_step, keep) for keep in (False, True)}


def bartlett_lag(rho: Scalar, n_obs: Scalar) -> Int[Array, ""]:
    """Andrews' AR(1) rule, and no less than Newey and West's 4(N/100)^(2/9)."""
    xp = array_module(rho, n_obs)
    rho = xp.minimum(abs(rho), 0.97)
    andrews = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * n_obs) ** (1 / 3)
    newey_west = 4 * (n_obs / 100) ** (2 / 9)
    return xp.floor(xp.minimum(xp.maximum(andrews, newey_west), n_obs / 4)).astype(int)


@jit_unless_on_host
def _automatic_lag(autocovariances: Float[Array, "2 k k"], n_obs: Scalar) -> Int[Array, ""]:
    variance, first = without_gradient(autocovariances).trace(axis1=1, axis2=2)
    return bartlett_lag(first / variance.clip(min=1e-300), n_obs).clip(0, _AUTOMATIC_MAX_LAG)


@dataclass(frozen=True)
class Serial:
    """Rows in time order, with Bartlett's long-run covariance. It takes two passes."""

    lag: int | None  # None chooses one

    def scores(self, scorer: Scorer | Summed, rows: Rows, extras: PyTree = None) -> Scores:
        assert not isinstance(scorer, Summed), "sums by bin lose the rows' order"
        zero, keep, n_obs = zero_covariance(scorer), rows.size <= MAX_KEPT_UNITS, scorer.n_obs
        start = _Lagged(np.stack([zero, zero]), zero[0])
        (autocovariances, _), periods = rows.fold(_AUTOCOVARIANCE_STEPS[keep], scorer, start, extras)
        lag = _automatic_lag(autocovariances, n_obs) if self.lag is None else np.array(self.lag)
        nothing = scorer.zeros(max(self.lag or 0, _AUTOMATIC_MAX_LAG) + 1)
        carry, units = rows.fold(_BARTLETT_STEPS[keep], (scorer, lag), _Moving(zero, nothing), extras)
        carry, past_the_end = _add_moving_sums(scorer, lag, carry, nothing)
        if keep:  # on the host if possible, where a new length compiles nothing
            parts = [units, past_the_end]
            units = concatenated(to_host(parts) if is_concrete(parts) else parts)
        return Scores(carry.total / n_obs, n_obs, n_obs, units, lag, autocovariances, periods=periods)

    def describe(self, scores: Callable[[], Scores]) -> str:
        return f"HAC, Bartlett lag {scores().lag}"
