"""The covariance of the scores: over independent rows here, and over `clusters` or time (`serial`).

Each kind of dependence sums the outer products of *units*: single rows, clusters, or the moving sums whose
squares make up Bartlett's estimator.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from jaxtyping import Float, PyTree

from kshape._base.arrays import (
    Array,
)
from kshape._fitting import Block, Rows
from kshape._uncertainty.estimates import Scores
from kshape._uncertainty.scorers import Scorer, Summed

# Units are kept, to estimate degrees of freedom, up to this many. Past it, they are taken as infinite.
MAX_KEPT_UNITS = 8192


class Dependence(Protocol):
    def scores(self, scorer: Scorer | Summed, rows: Rows, extras: PyTree = None) -> Scores:
        """`extras` reach the scorer as `block.extras`."""

    def describe(self, scores: Callable[[], Scores]) -> str: ...


def zero_covariance(scorer: Scorer) -> Float[np.ndarray, "k k"]:
    width = scorer.zeros(0).scores.shape[1]
    return np.zeros((width, width))


def _row_step(keep: bool, scorer: Scorer, total: Array, block: Block) -> tuple[Array, Array | None]:
    units = scorer.corrected(scorer.terms(block), summed=False) * (block.counts**0.5)[:, None]
    return total + units.T @ units, units if keep else None


_ROW_STEPS = {keep: partial(_row_step, keep) for keep in (False, True)}


class Independent:
    def scores(self, scorer: Scorer | Summed, rows: Rows, extras: PyTree = None) -> Scores:
        if isinstance(scorer, Summed):
            n_obs = scorer.scorer.n_obs
            return Scores(scorer.outer_sum() / n_obs, n_obs, n_obs, None)
        step = _ROW_STEPS[rows.size <= MAX_KEPT_UNITS]
        total, units = rows.fold(step, scorer, zero_covariance(scorer), extras)
        return Scores(total / scorer.n_obs, scorer.n_obs, scorer.n_obs, units)

    def describe(self, scores: Callable[[], Scores]) -> str:
        return "heteroskedasticity-robust"
