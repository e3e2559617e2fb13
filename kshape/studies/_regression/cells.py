"""A regression's rows in cells: bins along the tested regressor, within slabs of the others."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base import constants
from kshape._base.arrays import coded_labels
from kshape._base.remembering import remembered
from kshape._testing import rank_bins, tail_weights
from kshape.studies._regression.region import Region
from kshape.studies._regression.sample import Sample

FEW_VALUES = 12


class Cells(NamedTuple):
    """Cell number `slab · bins + bin`."""

    of_row: Int[np.ndarray, " rows"]  # −1 for a row outside the tested range
    sizes: Float[np.ndarray, "slabs bins"]  # in rows
    share: Float[np.ndarray, "slabs bins"]  # of the total weight
    x: Float[np.ndarray, "slabs bins"]  # the mean of the tested regressor
    low: Float[np.ndarray, " bins"]  # its smallest and largest value
    high: Float[np.ndarray, " bins"]
    lines: Float[np.ndarray, "slabs d"]  # the means of all regressors in each slab
    groups: Bool[np.ndarray, "sets slabs"]  # the sets of slabs that windows pool; the first is all of them
    axis: int

    @property
    def capacity(self) -> int:
        return max(64, 1 << (self.sizes.size - 1).bit_length())

    @property
    def few_values(self) -> bool:
        return len(self.low) <= FEW_VALUES and bool(np.all(self.low == self.high)) and len(self.lines) == 1

    @property
    def ranks(self) -> Float[np.ndarray, " bins"]:
        """The share of the tested rows below each bin's middle."""
        counts = self.sizes.sum(0)
        return (np.cumsum(counts) - counts / 2) / counts.sum()

    def rank_of(self, x: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        return np.interp(x, (self.low + self.high) / 2, self.ranks)

    @property
    def damping(self) -> Float[np.ndarray, "slabs bins"]:
        """Or one far-out cell would carry every window that holds it, on the strength of a few rows."""
        return tail_weights(self.x, *np.interp([0.1, 0.5, 0.9], self.ranks, (self.low + self.high) / 2))

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres of the cells that hold rows, and the slab of each."""
        slab, _ = np.nonzero(self.sizes)
        points = self.lines[slab]
        points[:, self.axis] = self.x[self.sizes > 0]
        return points, slab


def _slabs(others: np.ndarray, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Quartiles of one other regressor, or halves of up to three."""
    if others.shape[1] == 0:
        return np.zeros(len(others), int), np.ones((1, 1), bool)
    parts = 4 if others.shape[1] == 1 else 2
    codes = np.stack(
        [
            np.searchsorted(rank_bins(column, parts, counts), column, side="right") - 1
            for column in others.T[:3]
        ]
    )
    present, slab = np.unique(parts ** np.arange(len(codes)) @ codes, return_inverse=True)
    upper = present // parts ** np.arange(len(codes))[:, None] % parts >= parts // 2
    groups = np.unique(
        np.concatenate([np.ones((1, len(present)), bool), upper, ~upper, np.eye(len(present), dtype=bool)]),
        axis=0,
    )
    return slab, groups[groups.any(1)][::-1]


def _bins(
    along: np.ndarray, counts: np.ndarray | None, grid: np.ndarray | None, slabs: int, most: int
) -> Int[np.ndarray, " rows"]:
    if grid is None:
        rows = len(along) if counts is None else int(counts.sum())
        bins = min(most if slabs == 1 else 128 // slabs, rows // (constants.ROWS_PER_CELL * slabs))
        edges = rank_bins(along, max(bins, FEW_VALUES), counts)
    else:
        edges = np.append(grid[0], (grid[1:] + grid[:-1]) / 2)[:: -(-len(grid) // 256)]
    return coded_labels(np.searchsorted(edges, along, side="right") - 1)[1]


class _Tested(NamedTuple):
    """The rows in the tested range."""

    x: Float[np.ndarray, "rows d"]
    mass: Float[np.ndarray, " rows"]
    counts: Float[np.ndarray, " rows"] | None
    by: Int[np.ndarray, " rows"] | None


@remembered
def _cells_of(
    tested: _Tested, axis: int, grid: np.ndarray | None, max_bins: int, size: int, n_groups: int
) -> Cells:
    x, mass, counts, by = tested
    along, repeats = x[:, axis], np.ones(len(x)) if counts is None else counts
    slab, groups = (
        _slabs(np.delete(x, axis, axis=1), counts) if by is None else (by, np.ones((1, n_groups), bool))
    )
    slabs = groups.shape[1]
    own_bin = _bins(along, counts, grid, slabs, max_bins)
    bins = int(own_bin.max()) + 1
    cell = slab * bins + own_bin
    low, high = np.full(bins, np.inf), np.full(bins, -np.inf)
    np.minimum.at(low, own_bin, along)
    np.maximum.at(high, own_bin, along)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values, slabs * bins).reshape(slabs, bins)

    sizes, masses = total(repeats), total(mass)
    centre = low + total(mass * (along - low[own_bin])) / np.where(masses > 0, masses, 1.0)
    lines = (
        np.column_stack([np.bincount(slab, repeats * column, slabs) for column in x.T])
        / sizes.sum(1)[:, None]
    )
    return Cells(cell, sizes, masses / size, centre, low, high, lines, groups, axis)


def make_cells(
    sample: Sample, region: Region, max_bins: int, by: Int[np.ndarray, " rows"] | None = None
) -> Cells:
    """With a one-dimensional grid, each bin holds the rows nearest to one of its points.

    `by` numbers groups of rows, which are then the slabs.
    """
    axis, (least, most), grid = region
    if grid is not None:
        grid = np.unique(grid)
        least, most = max(least, grid[0]), min(most, grid[-1])
    inside = (sample.x[:, axis] >= least) & (sample.x[:, axis] <= most)
    if not inside.any():
        raise ValueError(f"no row has {sample.names[axis]} in the tested range, {least:g} to {most:g}")
    rows: slice | np.ndarray = slice(None) if inside.all() else inside
    columns = _Tested(sample.x, sample.mass, sample.counts, by)
    tested = jax.tree.map(lambda column: column[rows], columns)
    cells = _cells_of(tested, axis, grid, max_bins, sample.size, 0 if by is None else int(by.max()) + 1)
    of_row = np.full(len(sample.x), -1)
    of_row[rows] = cells.of_row
    return cells._replace(of_row=of_row)
