"""The covariance of scores that are correlated within clusters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from kshape._base import checks
from kshape._base.arrays import (
    Array,
    coded_labels,
    is_concrete,
    jit_unless_on_host,
    nan_unless,
    to_host,
)
from kshape._fitting import Block, Rows
from kshape._uncertainty.dependence import MAX_KEPT_UNITS, Independent, zero_covariance
from kshape._uncertainty.estimates import Scores
from kshape._uncertainty.scorers import RowTerms, Scorer, Summed

_SWEPT_UNITS = 1024
_MAX_INTERSECTIONS = 2**17


def _cluster_step(scorer: Scorer, totals: RowTerms, block: Block) -> tuple[RowTerms, None]:
    codes, extras = block.extras
    terms = scorer.terms(block._replace(extras=extras)).times(block.counts)
    return jax.tree.map(lambda total, part: jnp.asarray(total).at[codes].add(part), totals, terms), None


@jit_unless_on_host
def _cluster_scores(scorer: Scorer, totals: RowTerms) -> Scores:
    units = scorer.corrected(totals, summed=True)
    return Scores(units.T @ units / scorer.n_obs, scorer.n_obs, (totals.weight > 0).sum(), units)


class _Sweep(NamedTuple):
    """A pass over rows that are sorted by cluster, so that one cluster at most is unfinished."""

    code: Int[jax.Array, ""]  # of that cluster
    unfinished: RowTerms  # its sums so far, as one row
    total: Float[Array, "k k"]
    units: Float[Array, "units k"]  # the first ones


def _sweep_step(scorer: Scorer, sweep: _Sweep, block: Block) -> tuple[_Sweep, None]:
    (codes, extras), slots = block.extras, jnp.arange(len(block.obs) + 1)
    start = jax.tree.map(
        lambda zero, part: jnp.asarray(zero).at[:1].set(part), scorer.zeros(len(slots)), sweep.unfinished
    )
    sums, _ = _cluster_step(scorer, start, block._replace(extras=(codes - sweep.code, extras)))
    last = codes[-1] - sweep.code
    units = scorer.corrected(sums, summed=True) * (slots < last)[:, None]
    kept = jnp.asarray(sweep.units).at[sweep.code + slots].add(units, mode="drop")
    return _Sweep(
        codes[-1], jax.tree.map(lambda part: part[last][None], sums), sweep.total + units.T @ units, kept
    ), None


def _swept_scores(scorer: Scorer, rows: Rows, codes: Int[Array, " rows"], extras: PyTree) -> Scores:
    """Under a trace the number of clusters is unknown, and room for one a row would take too much memory."""
    start = _Sweep(
        jnp.zeros((), codes.dtype),
        scorer.zeros(1),
        zero_covariance(scorer),
        scorer.zeros(_SWEPT_UNITS).scores,
    )
    sweep = rows.fold(_sweep_step, scorer, start, (codes, extras)).total
    last = scorer.corrected(sweep.unfinished, summed=True)
    units = jnp.asarray(sweep.units).at[sweep.code].add(last[0], mode="drop") * (sweep.code < _SWEPT_UNITS)
    return Scores((sweep.total + last.T @ last) / scorer.n_obs, scorer.n_obs, sweep.code + 1, units)


@dataclass(frozen=True)
class Clustered:
    codes: Int[Array, " rows"]  # from 0; all zero if traced labels were invalid

    def scores(self, scorer: Scorer | Summed, rows: Rows, extras: PyTree = None) -> Scores:
        if isinstance(scorer, Summed) or is_concrete(self.codes):
            return self._by_cluster(scorer, rows, extras)
        order = jnp.argsort(self.codes)
        if rows.size > MAX_KEPT_UNITS and (in_order := rows.reordered(order)) is not None:
            scores = _swept_scores(
                scorer, in_order, *jax.tree.map(lambda leaf: leaf[order], (self.codes, extras))
            )
        else:
            scores = self._by_cluster(scorer, rows, extras)
        return scores._replace(covariance=nan_unless(self.codes.max() > 0, scores.covariance))

    def _by_cluster(self, scorer: Scorer | Summed, rows: Rows, extras: PyTree) -> Scores:
        capacity = rows.size
        if is_concrete(self.codes):  # a power of two, so that similar samples share compiled code
            capacity = max(64, 1 << int(self.codes.max()).bit_length())
        if isinstance(scorer, Summed):
            scores = _cluster_scores(
                scorer.scorer, scorer.totals(np.asarray(self.codes), int(self.codes.max()) + 1)
            )
        else:
            totals = rows.fold(_cluster_step, scorer, scorer.zeros(capacity), (self.codes, extras)).total
            scores = _cluster_scores(scorer, totals)
        return scores if min(capacity, rows.size) <= MAX_KEPT_UNITS else scores._replace(units=None)

    def describe(self, scores: Callable[[], Scores]) -> str:
        return f"clustered, {int(scores().n_units):,} clusters"


@dataclass(frozen=True)
class TwoWay:
    """Rows may be correlated if they share a cluster in either way (Cameron, Gelbach and Miller)."""

    codes: Int[np.ndarray, "rows 2"]

    def scores(self, scorer: Scorer | Summed, rows: Rows, extras: PyTree = None) -> Scores:
        first, second = self.codes.T
        pairs, both = coded_labels(first * (second.max() + 1) + second)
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


def cluster_codes(name: str, clusters: Any, size: int) -> Int[Array, " rows"]:
    """Labels of any type as codes from 0, in sorted order."""
    if np.shape(clusters) == (size, 1):
        clusters = (np.asanyarray if is_concrete(clusters) else jnp.asarray)(clusters)[:, 0]
    if np.shape(clusters) != (size,):
        raise ValueError(f"{name} has shape {np.shape(clusters)}, which does not match {size} observations")
    if not is_concrete(clusters):
        traced = checks.replicated(jnp.asarray(clusters))
        return jnp.unique(traced, return_inverse=True, size=size)[1] * ~jnp.isnan(traced).any()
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
        names, codes = coded_labels(labels)
    except TypeError:  # labels of mixed types have no order
        names, codes = np.unique(labels.astype(str), return_inverse=True)
    if len(names) < 2:
        raise ValueError(f"{name} needs at least two distinct labels")
    return codes
