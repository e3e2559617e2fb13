"""A regression's rows in cells: bins along the tested regressor, within slabs of the others."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._testing import constants, rank_bins, tail_weights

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
    def damping(self) -> Float[np.ndarray, "slabs bins"]:
        """Or one far-out cell would carry every window that holds it, on the strength of a few rows."""
        counts = self.sizes.sum(0)
        ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
        return tail_weights(self.x, *np.interp([0.1, 0.5, 0.9], ranks, (self.low + self.high) / 2))

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres of the cells that hold rows, and the slab of each."""
        slab, _ = np.nonzero(self.sizes)
        points = self.lines[slab]
        points[:, self.axis] = self.x[self.sizes > 0]
        return points, slab


def _slabs(others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quartiles of one other regressor, or halves of up to three."""
    if others.shape[1] == 0:
        return np.zeros(len(others), int), np.ones((1, 1), bool)
    parts = 4 if others.shape[1] == 1 else 2
    codes = np.stack(
        [np.searchsorted(rank_bins(column, parts), column, side="right") - 1 for column in others.T[:3]]
    )
    present, slab = np.unique(parts ** np.arange(len(codes)) @ codes, return_inverse=True)
    upper = present // parts ** np.arange(len(codes))[:, None] % parts >= parts // 2
    groups = np.unique(
        np.concatenate([np.ones((1, len(present)), bool), upper, ~upper, np.eye(len(present), dtype=bool)]),
        axis=0,
    )
    return slab, groups[groups.any(1)][::-1]


def make_cells(
    x: np.ndarray,
    weight: np.ndarray | None,
    axis: int,
    limits: tuple[float, float],
    grid: np.ndarray | None,
    max_bins: int,
) -> Cells:
    """With a one-dimensional `grid`, each bin holds the rows nearest to one of its points."""
    along = x[:, axis]
    if grid is not None:
        grid = np.unique(grid)
        limits = max(limits[0], grid[0]), min(limits[1], grid[-1])
    inside = (along >= limits[0]) & (along <= limits[1])
    rows: slice | np.ndarray = slice(None) if inside.all() else inside
    if not inside.any():
        raise ValueError(f"no row has x between {limits[0]:g} and {limits[1]:g}: check x_range and grid")
    along, weight = along[rows], None if weight is None else weight[rows]
    slab, groups = _slabs(np.delete(x[rows], axis, axis=1))
    slabs = groups.shape[1]
    if grid is None:
        bins = max_bins if slabs == 1 else 128 // slabs
        edges = rank_bins(along, max(min(bins, len(along) // (constants.ROWS_PER_CELL * slabs)), FEW_VALUES))
    else:
        edges = np.append(grid[0], (grid[1:] + grid[:-1]) / 2)[:: -(-len(grid) // 256)]
    own_bin = np.searchsorted(edges, along, side="right") - 1
    filled = np.bincount(own_bin, minlength=len(edges)) > 0
    own_bin, bins = own_bin if filled.all() else (np.cumsum(filled) - 1)[own_bin], int(filled.sum())
    cell = slab * bins + own_bin
    low, high = np.full(bins, np.inf), np.full(bins, -np.inf)
    np.minimum.at(low, own_bin, along)
    np.maximum.at(high, own_bin, along)

    def total(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(cell, values, slabs * bins).reshape(slabs, bins)

    count, mass, offsets = total(None), total(weight), along - low[own_bin]
    centre = low + total(offsets if weight is None else weight * offsets) / np.where(mass > 0, mass, 1.0)
    lines = np.stack([np.bincount(slab, column) for column in x[rows].T], axis=1) / count.sum(1)[:, None]
    of_row = np.full(len(x), -1)
    of_row[rows] = cell
    return Cells(of_row, count, mass / len(x), centre, low, high, lines, groups, axis)
