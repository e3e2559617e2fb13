"""A large sample in fine bins of x. Rows in a bin share their kernel features, so every sum over rows needs
only sums by bin, and those of the controls."""

import copy

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base.arrays import coded_labels, weighted_gram
from kshape._fitting import Basis, Block, Moments, values_at
from kshape.kernels._families import Warped
from kshape.studies._regression.rows import RowSums
from kshape.studies._regression.sample import Sample

_BINS_ON_AN_AXIS = {1: 1024, 2: 128}
_DENSE_ENTRIES = 2**22
_LEAST_ROWS = {1: 20_000, 2: 200_000}


def can_bin(sample: Sample, kernel: object) -> bool:
    """The default kernel is known to be smooth on the scale of a bin."""
    many = sample.size > _LEAST_ROWS.get(sample.x.shape[1], np.inf)
    return many and kernel is None and not sample.serial and sample.effects is None


class Binned(RowSums):
    """A row's columns are those of its bin in a table, followed by its controls."""

    def __init__(self, sample: Sample, cell: Int[np.ndarray, " rows"], kernel: Warped, basis: Basis) -> None:
        self.sample, self.size, steps = sample, len(sample.y), _BINS_ON_AN_AXIS[sample.x.shape[1]]
        key = cell + 1  # no bin straddles two of the test's cells
        for column in kernel.warp(sample.x).T:
            key = key * (steps + 1) + ((column - column.min()) * (steps / np.ptp(column))).astype(int)
        self.bin = coded_labels(key)[1]
        mass = np.bincount(self.bin, sample.mass)
        offsets = [np.bincount(self.bin, sample.mass * column) for column in (sample.x - kernel.centre).T]
        self.x, self.cell = kernel.centre + np.column_stack(offsets) / mass[:, None], np.empty(len(mass), int)
        self.cell[self.bin] = cell
        self.controls = np.empty((self.size, 0)) if sample.controls is None else sample.controls
        self.basis = basis
        self.features = self._features_at(self.x)

    def _features_at(self, x: Float[np.ndarray, "bins d"]) -> Float[np.ndarray, "bins k"]:
        """Without the controls' columns."""
        features = np.asarray(self.basis.before_effects(Block(values_at(x))))
        return features[:, : self.basis.size - self.basis.n_controls]

    def at(self, x: Float[np.ndarray, "bins d"]) -> RowSums:
        moved = copy.copy(self)
        moved.x, moved.features = x, self._features_at(x)
        return moved

    def times(self, coef: Float[np.ndarray, " m"]) -> Float[np.ndarray, " rows"]:
        of_bins, of_controls = np.split(coef, [self.features.shape[1]])
        return (self.features @ of_bins)[self.bin] + self.controls @ of_controls

    def sums(
        self, weight: Float[np.ndarray, " rows"], group: Int[np.ndarray, " rows"], groups: int
    ) -> Float[np.ndarray, "groups m"]:
        bins = len(self.x)
        if groups * bins <= _DENSE_ENTRIES:
            by_bin = np.bincount(group * bins + self.bin, weight, groups * bins).reshape(groups, bins)
        else:
            from scipy import sparse

            by_bin = sparse.coo_array((weight, (group, self.bin)), (groups, bins))
        return np.hstack([by_bin @ self.features, self._of_controls(weight, group, groups)])

    def _of_controls(
        self, weight: np.ndarray, group: np.ndarray, groups: int
    ) -> Float[np.ndarray, "groups controls"]:
        sums = [np.bincount(group, weight * column, groups) for column in self.controls.T]
        return np.reshape(sums, (len(sums), groups)).T

    def gram(
        self, table: Float[np.ndarray, "bins k"], weight: np.ndarray
    ) -> Float[np.ndarray, "columns columns"]:
        cross = table.T @ self._of_controls(weight, self.bin, len(table))
        of_bins = table.T * np.bincount(self.bin, weight, len(table)) @ table
        return np.block([[of_bins, cross], [cross.T, weighted_gram(self.controls, weight)]])

    def moments(self, inside: Bool[np.ndarray, " rows"] | None = None) -> Moments:
        rows, part = slice(None) if inside is None else np.flatnonzero(inside), copy.copy(self)
        part.bin, part.controls = self.bin[rows], self.controls.T[:, rows].T
        mass, y = self.sample.mass[rows], self.sample.y[rows]
        weighted = mass * y
        target = np.append(
            np.bincount(part.bin, weighted, len(self.x)) @ self.features, weighted @ part.controls
        )
        return Moments(
            self.sample.repeats[rows].sum(), mass.sum(), part.gram(self.features, mass), target, weighted @ y
        )
