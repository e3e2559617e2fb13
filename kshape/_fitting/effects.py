"""Fixed effects, removed without forming their dummies.

With D the dummies, the effects of a column v solve D'WD·α = D'Wv. The way with the most levels has a diagonal
block and is eliminated exactly. What remains is solved directly if it is small, and else by conjugate
gradients.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array, grouping, padded

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MAX_DIRECT = 1000
_TOLERANCE = 1e-9
_MAX_STEPS = 5000
_COLUMNS_AT_ONCE = 8  # each step reads the levels in no order, so they should fit in a CPU's cache


def _conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray], diagonal: np.ndarray, target: np.ndarray, enough: np.ndarray
) -> np.ndarray:
    """For every column of `target` at once, until its squared residual is small `enough`."""
    solution, residual = np.zeros_like(target), target.copy()
    direction = residual / diagonal[:, None]
    size = np.einsum("ij,ij->j", residual, direction)
    for _ in range(_MAX_STEPS):
        moving = size > enough
        if not moving.any():
            return solution
        image = times(direction)
        curvature = np.einsum("ij,ij->j", direction, image)
        length = np.divide(size, curvature, out=np.zeros_like(size), where=moving & (curvature > 0))
        solution += length * direction
        residual -= length * image
        scaled = residual / diagonal[:, None]
        previous, size = size, np.einsum("ij,ij->j", residual, scaled)
        direction *= np.divide(size, previous, out=np.zeros_like(size), where=moving)
        direction += scaled
    raise ValueError(
        f"the fixed effects did not converge in {_MAX_STEPS:,} steps: their levels are linked by too few "
        "rows. Absorb fewer ways, or coarser ones"
    )


class FixedEffects:
    """The levels of all ways are numbered together, those of the largest way first."""

    def __init__(self, codes: Int[np.ndarray, "rows ways"], mass: Float[np.ndarray, " rows"]) -> None:
        from scipy import sparse

        sizes = codes.max(0) + 1
        order = np.argsort(-sizes, kind="stable")
        starts = np.empty_like(sizes)
        starts[order] = np.cumsum(sizes[order]) - sizes[order]
        rows, self.ways = codes.shape
        self.levels = (codes + starts).astype(np.int32)
        self.count, self._first = int(sizes.sum()), int(sizes.max())
        pointers = np.arange(rows + 1) * self.ways
        dummies = sparse.csr_array((np.ones(codes.size), self.levels.ravel(), pointers), (rows, self.count))
        self._dummies = dummies
        self._weighted = sparse.csr_array(
            (np.repeat(mass, self.ways), self.levels.ravel(), pointers), dummies.shape
        )
        gram = (dummies.T @ self._weighted).tocsr()
        self.mass = gram.diagonal()
        self._between, self._rest = gram[: self._first, self._first :], gram[self._first :, self._first :]

    def sums(
        self, columns: Float[np.ndarray, "rows n"], rows: slice = slice(None)
    ) -> Float[np.ndarray, "levels n"]:
        """D'Wv, over the rows that `columns` are of."""
        weighted = self._weighted if rows == slice(None) else self._weighted[rows]
        return weighted.T @ columns

    def exposure(
        self, weight: Float[np.ndarray, " rows"], group: Int[np.ndarray, " rows"], groups: int
    ) -> "csr_array":
        """(groups, levels): the weight that each group of rows has in each level."""
        return grouping(weight, group, groups).tocsr() @ self._dummies

    def _of_other_ways(self, target: np.ndarray, enough: np.ndarray) -> np.ndarray:
        first_mass = self.mass[: self._first, None]
        averaging = self._between.multiply(1 / first_mass).tocsr()
        diagonal = self.mass[self._first :]
        if len(diagonal) <= _MAX_DIRECT:
            reduced = (self._rest - self._between.T @ averaging).toarray() / np.sqrt(
                np.outer(diagonal, diagonal)
            )
            values, vectors = np.linalg.eigh(reduced)
            root = vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11] * diagonal[:, None])
            return root @ (root.T @ target)
        back = self._between.T.tocsr()

        def solved(start: int) -> np.ndarray:
            own = slice(start, start + _COLUMNS_AT_ONCE)
            return _conjugate_gradients(
                lambda v: self._rest @ v - back @ (averaging @ v), diagonal, target[:, own], enough[own]
            )

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return np.hstack(list(pool.map(solved, range(0, target.shape[1], _COLUMNS_AT_ONCE))))

    def solve(
        self, sums: Float[np.ndarray, "levels n"], tolerance: float = _TOLERANCE
    ) -> Float[np.ndarray, "levels n"]:
        """Effects whose weighted mean over the rows is zero, so that removing them keeps a column's mean."""
        first, first_mass = self._first, self.mass[: self._first, None]
        effects = sums / self.mass[:, None]
        if self.ways > 1:
            enough = tolerance**2 * np.einsum("ij,ij->j", sums, effects)
            effects[first:] = self._of_other_ways(sums[first:] - self._between.T @ effects[:first], enough)
            effects[:first] -= self._between @ effects[first:] / first_mass
        effects[:first] -= sums[:first].sum(0) / first_mass.sum()
        return effects

    def removed(self, columns: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
        return columns - at_levels(self.solve(self.sums(columns)), self.levels)


def at_levels(effects: Float[Array, "levels n"], levels: Int[Array, "rows ways"]) -> Any:
    """Each row's effects, summed over the ways."""
    return sum(effects[levels[:, way]] for way in range(levels.shape[1]))


def effects_table(effects: Float[np.ndarray, "levels n"]) -> Float[np.ndarray, "padded n"]:
    """Padded, so that similar panels share compiled code."""
    return padded(effects, max(256, 1 << (len(effects).bit_length() - 3)))
