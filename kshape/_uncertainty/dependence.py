"""The covariance of the scores, over independent rows, clusters or time.

Each kind of dependence sums the outer products of *units*: single rows, clusters, or the moving sums whose
squares make up Bartlett's estimator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from kshape._base.arrays import (
    Array,
    Scalar,
    added_at,
    array_module,
    concatenated,
    is_concrete,
    jit_unless_on_host,
    on_host,
    to_host,
    without_gradient,
)
from kshape._base.limits import checked_count
from kshape._fitting import Block, Rows, Sharded
from kshape._uncertainty.estimates import Scores
from kshape._uncertainty.scorers import RowTerms, Scorer

# Units are kept, to estimate degrees of freedom, up to this many. Past it, they are taken as infinite.
_MAX_KEPT_UNITS = 8192
_AUTOMATIC_MAX_LAG = 63
_MAX_INTERSECTIONS = 2**17


class Dependence(Protocol):
    def scores(self, scorer: Scorer, rows: Rows, extras: PyTree = None) -> Scores:
        """`extras` reach the scorer as `block.extras`."""

    def describe(self, scores: Callable[[], Scores]) -> str: ...


def _zero_covariance(scorer: Scorer) -> Float[np.ndarray, "k k"]:
    width = scorer.zeros(0).scores.shape[1]
    return np.zeros((width, width))


def _row_step(keep: bool, scorer: Scorer, total: Array, block: Block) -> tuple[Array, Array | None]:
    units = scorer.corrected(scorer.terms(block), summed=False) * (block.counts**0.5)[:, None]
    return total + units.T @ units, units if keep else None


_ROW_STEPS = {keep: partial(_row_step, keep) for keep in (False, True)}


class Independent:
    def scores(self, scorer: Scorer, rows: Rows, extras: PyTree = None) -> Scores:
        step = _ROW_STEPS[rows.size <= _MAX_KEPT_UNITS]
        total, units = rows.fold(step, scorer, _zero_covariance(scorer), extras)
        return Scores(total / scorer.n_obs, scorer.n_obs, scorer.n_obs, units)

    def describe(self, scores: Callable[[], Scores]) -> str:
        return "heteroskedasticity-robust"


def _cluster_step(scorer: Scorer, totals: RowTerms, block: Block) -> tuple[RowTerms, None]:
    codes, extras = block.extras
    terms = scorer.terms(block._replace(extras=extras)).times(block.counts)
    return jax.tree.map(lambda total, part: added_at(total, codes, part), totals, terms), None


@jit_unless_on_host
def _cluster_scores(scorer: Scorer, totals: RowTerms) -> Scores:
    units = scorer.corrected(totals, summed=True)
    return Scores(units.T @ units / scorer.n_obs, scorer.n_obs, (totals.weight > 0).sum(), units)


@dataclass(frozen=True)
class Clustered:
    codes: Int[Array, " rows"]  # from 0

    def scores(self, scorer: Scorer, rows: Rows, extras: PyTree = None) -> Scores:
        capacity = rows.size
        if is_concrete(self.codes):  # a power of two, so that similar samples share compiled code
            capacity = max(64, 1 << int(self.codes.max()).bit_length())
        totals = rows.fold(_cluster_step, scorer, scorer.zeros(capacity), (self.codes, extras)).total
        scores = _cluster_scores(scorer, totals)
        return scores if min(capacity, rows.size) <= _MAX_KEPT_UNITS else scores._replace(units=None)

    def describe(self, scores: Callable[[], Scores]) -> str:
        return f"clustered, {int(scores().n_units):,} clusters"


@dataclass(frozen=True)
class TwoWay:
    """Rows may be correlated if they share a cluster in either way (Cameron, Gelbach and Miller)."""

    codes: Int[np.ndarray, "rows 2"]

    def scores(self, scorer: Scorer, rows: Rows, extras: PyTree = None) -> Scores:
        first, second = self.codes.T
        pairs, both = np.unique(first * (second.max() + 1) + second, return_inverse=True)
        # Taking away less than the intersections' covariance errs on the safe side, and needs no memory.
        overlap = Clustered(both) if len(pairs) <= _MAX_INTERSECTIONS else Independent()
        parts = [Clustered(first), Clustered(second), overlap]
        one, other, common = (to_host(part.scores(scorer, rows, extras)) for part in parts)
        covariance = one.covariance + other.covariance - common.covariance
        return Scores(covariance, one.n_obs, min(one.n_units, other.n_units), None, ways=(one, other))

    def describe(self, scores: Callable[[], Scores]) -> str:
        return (
            "clustered two ways, "
            + " and ".join(f"{int(way.n_units):,}" for way in scores().ways)
            + " clusters"
        )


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

    def scores(self, scorer: Scorer, rows: Rows, extras: PyTree = None) -> Scores:
        zero, keep, n_obs = _zero_covariance(scorer), rows.size <= _MAX_KEPT_UNITS, scorer.n_obs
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


def cluster_codes(name: str, clusters: Any, size: int) -> Int[Array, " rows"]:
    """Labels of any type as codes from 0, in sorted order."""
    if np.shape(clusters) == (size, 1):
        clusters = (np.asanyarray if is_concrete(clusters) else jnp.asarray)(clusters)[:, 0]
    if np.shape(clusters) != (size,):
        raise ValueError(f"{name} has shape {np.shape(clusters)}, which does not match {size} observations")
    if not is_concrete(clusters):
        return jnp.unique(clusters, return_inverse=True, size=size)[1]
    labels = np.asarray(clusters)
    try:
        missing = (
            np.ma.is_masked(clusters)
            or np.any(labels != labels)
            or (labels.dtype == object and any(label is None for label in labels))
        )
    except TypeError:  # pandas' NA has no truth value
        missing = True
    if missing:
        raise ValueError(f"{name} has missing values (NaN): give every row a label")
    try:
        names, codes = np.unique(labels, return_inverse=True)
    except TypeError:  # labels of mixed types have no order
        names, codes = np.unique(labels.astype(str), return_inverse=True)
    if len(names) < 2:
        raise ValueError(f"{name} needs at least two distinct labels")
    return codes


def checked_dependence(
    rows: Rows, clusters: Any, hac: bool | int | None, *, two_way: bool = False
) -> Dependence:
    """The one place where arguments select a covariance."""
    if hac is False or hac is None:
        if two_way:
            return TwoWay(clusters)
        return (
            Independent() if clusters is None else Clustered(cluster_codes("clusters", clusters, rows.size))
        )
    if clusters is not None:
        raise ValueError("choose clusters or hac, not both; for a panel over time, use studies.portfolios")
    if isinstance(rows, Sharded):
        raise ValueError("hac needs the rows in order on one device: fit without mesh=, or cluster by period")
    return Serial(None if hac is True else checked_count("hac (the lag)", hac, 0, rows.size - 1))
