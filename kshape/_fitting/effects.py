"""Fixed effects, removed without forming their dummies.

With D the dummies, the effects of a column v solve D'WD·α = D'Wv. The way with the most levels has a diagonal
block and is eliminated exactly. What remains is solved directly if it is small, and else by conjugate
gradients.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array, grouping, padded
from kshape._base.threads import in_threads

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MAX_DIRECT = 1000
_TOLERANCE = 1e-9
_MAX_STEPS = 5000
_COLUMNS_AT_ONCE = 16  # each step reads the levels in no order, so they should fit in a CPU's cache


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
        self.dummies = dummies
        self._weighted = sparse.csr_array(
            (np.repeat(mass, self.ways), self.levels.ravel(), pointers), dummies.shape
        )
        self.mass = np.bincount(self.levels.ravel(), self._weighted.data)
        first, others = self.levels[:, order[0]], self.levels[:, order[1:]] - self._first

        def crossed(left: np.ndarray, right: np.ndarray, height: int) -> "csr_array":
            values, *places = (own.ravel() for own in np.broadcast_arrays(mass[:, None, None], left, right))
            return sparse.csr_array((values, places), (height, self.count - self._first))

        self._between = crossed(first[:, None, None], others[:, None], self._first)
        self._back = self._between.T.tocsr()
        if self.ways == 2:  # one way's levels share no rows
            self._rest = sparse.diags_array(self.mass[self._first :], format="csr")
        else:
            self._rest = crossed(others[..., None], others[:, None], self.count - self._first)

    def grouped_sums(
        self, values: Float[Array, " rows"], group: Int[Array, " rows"], groups: int
    ) -> Float[np.ndarray, "levels groups"]:
        """`sums`, for columns that each hold the `values` of one group of rows."""
        places = self.levels * np.intp(groups) + np.asarray(group)[:, None]
        weighted = self._weighted.data * np.repeat(values, self.ways)
        return np.bincount(places.ravel(), weighted, self.count * groups).reshape(self.count, groups)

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
        return grouping(weight, group, groups).tocsr() @ self.dummies

    @cached_property
    def _averaging(self) -> "csr_array":
        """From the other ways' effects to their mean in each level of the first."""
        return self._between.multiply(1 / self.mass[: self._first, None]).tocsr()

    @cached_property
    def _solver_of_other_ways(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """It takes the columns' targets, and the squared residuals that are small enough."""
        diagonal, averaging, back, rest = self.mass[self._first :], self._averaging, self._back, self._rest
        if len(diagonal) > _MAX_DIRECT:
            return partial(_conjugate_gradients, lambda v: rest @ v - back @ (averaging @ v), diagonal)
        values, vectors = np.linalg.eigh(
            (rest - back @ averaging).toarray() / np.sqrt(np.outer(diagonal, diagonal))
        )
        root = vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11] * diagonal[:, None])
        return lambda target, _: root @ (root.T @ target)

    def solve(
        self, sums: Float[np.ndarray, "levels n"], tolerance: float = _TOLERANCE
    ) -> Float[np.ndarray, "levels n"]:
        """Effects whose weighted mean over the rows is zero, so that removing them keeps a column's mean."""
        first, found = self._first, np.empty(sums.shape)
        of_other_ways = self._solver_of_other_ways if self.ways > 1 else None

        def solve_columns(start: int) -> None:
            columns = slice(start, start + _COLUMNS_AT_ONCE)
            own = np.ascontiguousarray(sums[:, columns])
            effects = own / self.mass[:, None]
            if of_other_ways is not None:
                enough = tolerance**2 * np.einsum("ij,ij->j", own, effects)
                effects[first:] = of_other_ways(own[first:] - self._back @ effects[:first], enough)
                effects[:first] -= self._averaging @ effects[first:]
            effects[:first] -= own[:first].sum(0) / self.mass[:first].sum()
            found[:, columns] = effects

        in_threads(solve_columns, range(0, sums.shape[1], _COLUMNS_AT_ONCE), sums.size)
        return found

    def removed(self, columns: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
        return columns - at_levels(self.solve(self.sums(columns)), self.levels)


def at_levels(effects: Float[Array, "levels n"], levels: Int[Array, "rows ways"]) -> Any:
    """Each row's effects, summed over the ways."""
    return sum(effects[levels[:, way]] for way in range(levels.shape[1]))


def effects_table(effects: Float[np.ndarray, "levels n"]) -> Float[np.ndarray, "padded n"]:
    """Pad the effects, so that similar panels share compiled code."""
    return padded(effects, max(256, 1 << (len(effects).bit_length() - 3)))
