"""The sums over a regression's rows that its steps need, with features computed row by row."""

import dataclasses
import operator
from collections.abc import Iterator
from functools import partial, reduce

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from kshape._base.arrays import Array, grouping, to_host
from kshape._base.remembering import remembered
from kshape._fitting import (
    Basis,
    Block,
    FixedEffects,
    Folded,
    Moments,
    Observations,
    OnHost,
    Rows,
    Step,
    Streamed,
    effects_table,
    moments_of,
    values_at,
)

FEW_ROWS = 20_000  # which every pass takes in one step, on the host
_CHUNK = 4096
_ROWS_AT_ONCE = 2**17
# Fixed effects take many passes, so their features are kept up to this many entries: half a gigabyte.
_KEPT_ENTRIES = 2**26


class RowSums(Rows):
    """Features are those before fixed effects, except in `moments`."""

    basis: Basis
    x: Float[np.ndarray, "points d"]  # where the features are computed
    cell: Int[np.ndarray, " points"]

    def at(self, x: Float[np.ndarray, "points d"]) -> "RowSums":
        """The same rows, moved to other points."""
        raise NotImplementedError

    def times(self, coef: Float[np.ndarray, " m"]) -> Float[np.ndarray, " rows"]:
        raise NotImplementedError

    def sums(
        self, weight: Float[np.ndarray, " rows"], group: Int[np.ndarray, " rows"], groups: int
    ) -> Float[np.ndarray, "groups m"]:
        raise NotImplementedError

    def moments(self, inside: Bool[np.ndarray, " rows"] | None = None) -> Moments:
        raise NotImplementedError


def _part(block: Block, rows: slice | np.ndarray) -> Block:
    return jax.tree.map(lambda leaf: leaf[rows], block)


def _held(block: Block) -> Rows:
    size = len(block.obs)
    if block.features is not None and size <= FEW_ROWS:
        return OnHost(block, size)
    return Streamed(lambda: [block._replace(features=None)], size, _CHUNK)


@remembered
def _features_at(basis: Basis, obs: Observations, controls: Array | None) -> Float[np.ndarray, "rows m"]:
    return np.asarray(basis.before_effects(Block(obs, controls=controls)))


class ByRow(RowSums):
    def __init__(self, block: Block, cell: Int[np.ndarray, " rows"], basis: Basis) -> None:
        self.size, self.cell, self.basis = len(block.obs), cell, basis
        self.x = np.asarray(block.obs.terms[0].points[:, 0])
        if self.size <= FEW_ROWS or (block.levels is not None and self.size * basis.size <= _KEPT_ENTRIES):
            block = block._replace(features=_features_at(basis, block.obs, block.controls))
        self.block = block

    def _features(self) -> Iterator[tuple[slice, Float[np.ndarray, "part m"]]]:
        if self.block.features is not None:
            yield slice(None), self.block.features
            return
        for start in range(0, self.size, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            yield rows, np.asarray(self.basis.before_effects(_part(self.block, rows)))

    def less(self, effects: FixedEffects) -> "ByRow":
        sums = reduce(operator.add, (effects.sums(features, rows) for rows, features in self._features()))
        basis = dataclasses.replace(self.basis, effects=effects_table(effects.solve(sums)))
        return ByRow(self.block, self.cell, basis)

    def fold(self, step: Step, parameters: PyTree, carry: PyTree, extras: PyTree = None) -> Folded:
        return _held(self.block).fold(step, parameters, carry, extras)

    def at(self, x: Float[np.ndarray, "rows d"]) -> RowSums:
        return ByRow(Block(values_at(x)), self.cell, self.basis)

    def times(self, coef: Float[np.ndarray, " m"]) -> Float[np.ndarray, " rows"]:
        return np.concatenate([features @ coef for _, features in self._features()])

    def sums(
        self, weight: Float[np.ndarray, " rows"], group: Int[np.ndarray, " rows"], groups: int
    ) -> Float[np.ndarray, "groups m"]:
        parts = (
            grouping(weight[rows], group[rows], groups) @ features for rows, features in self._features()
        )
        return reduce(operator.add, parts)

    def moments(self, inside: Bool[np.ndarray, " rows"] | None = None) -> Moments:
        if inside is None and self.size <= FEW_ROWS:
            return moments_of(self, self.basis)
        index = np.arange(self.size) if inside is None else np.flatnonzero(inside)
        at_once = len(index) if self.block.features is None else _CHUNK
        parts = np.array_split(index, max(len(index) // max(at_once, 1), 1))
        each = (to_host(moments_of(_held(_part(self.block, rows)), self.basis)) for rows in parts)
        return reduce(partial(jax.tree.map, operator.add), each)
