"""A large sample in fine bins of x. Rows in a bin share their kernel features, so every sum over rows needs
only sums by bin, and those of the controls."""

import numpy as np
from jaxtyping import Float, Int

from kshape._fitting import Basis, Block, Moments, Rows, values_at
from kshape.kernels._families import Warped
from kshape.studies._regression.sample import Sample

_BINS_ON_AN_AXIS = {1: 1024, 2: 128}
_DENSE_ENTRIES = 2**22
_LEAST_ROWS = {1: 20_000, 2: 200_000}


def can_bin(sample: Sample, kernel: object) -> bool:
    """The default kernel is known to be smooth on the scale of a bin."""
    many = sample.size > _LEAST_ROWS.get(sample.x.shape[1], np.inf)
    return many and kernel is None and not sample.serial and sample.effects is None


class Binned(Rows):
    """A row's columns are those of its bin in a table, followed by its controls."""

    def __init__(self, sample: Sample, cell: Int[np.ndarray, " rows"], kernel: Warped, basis: Basis) -> None:
        self.sample, self.size, steps = sample, len(sample.y), _BINS_ON_AN_AXIS[sample.x.shape[1]]
        key = cell + 1  # no bin straddles two of the test's cells
        for column in kernel.warp(sample.x).T:
            key = key * (steps + 1) + ((column - column.min()) * (steps / np.ptp(column))).astype(int)
        self.bin = (np.cumsum(np.bincount(key) > 0) - 1)[key]
        mass = np.bincount(self.bin, sample.mass)
        offsets = [np.bincount(self.bin, sample.mass * column) for column in (sample.x - kernel.centre).T]
        self.x, self.cell = kernel.centre + np.column_stack(offsets) / mass[:, None], np.empty(len(mass), int)
        self.cell[self.bin] = cell
        self.controls = np.empty((self.size, 0)) if sample.controls is None else sample.controls
        self.features = self.features_at(basis, self.x)

    def features_at(self, basis: Basis, points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n m"]:
        """Without the controls' columns."""
        return np.asarray(basis.before_effects(Block(values_at(points))))[:, : basis.size - basis.n_controls]

    def times(self, coef: Float[np.ndarray, " m"]) -> Float[np.ndarray, " rows"]:
        of_bins, of_controls = np.split(coef, [self.features.shape[1]])
        return (self.features @ of_bins)[self.bin] + self.controls @ of_controls

    def sums(
        self,
        table: Float[np.ndarray, "bins k"],
        weight: np.ndarray,
        group: Int[np.ndarray, " rows"],
        groups: int,
    ) -> Float[np.ndarray, "groups columns"]:
        from scipy import sparse

        if groups * len(table) <= _DENSE_ENTRIES:
            by_bin = np.bincount(group * len(table) + self.bin, weight, groups * len(table)).reshape(
                groups, -1
            )
        else:
            by_bin = sparse.coo_array((weight, (group, self.bin)), (groups, len(table))).tocsr()
        return np.hstack([by_bin @ table, self._of_controls(weight, group, groups)])

    def _of_controls(
        self, weight: np.ndarray, group: np.ndarray, groups: int
    ) -> Float[np.ndarray, "groups controls"]:
        from scipy import sparse

        if not self.controls.size:
            return np.zeros((groups, 0))
        return (
            sparse.csc_array((weight, group, np.arange(self.size + 1)), (groups, self.size)) @ self.controls
        )

    def gram(
        self, table: Float[np.ndarray, "bins k"], weight: np.ndarray
    ) -> Float[np.ndarray, "columns columns"]:
        cross = table.T @ self._of_controls(weight, self.bin, len(table))
        of_bins = table.T * np.bincount(self.bin, weight, len(table)) @ table
        return np.block([[of_bins, cross], [cross.T, self.controls.T * weight @ self.controls]])

    def moments(self, inside: np.ndarray | float = 1.0) -> Moments:
        """Of the rows `inside`."""
        sample, mass = self.sample, self.sample.mass * inside
        weighted = mass * sample.y
        target = np.concatenate([np.bincount(self.bin, weighted) @ self.features, weighted @ self.controls])
        return Moments(
            np.sum(sample.repeats * inside),
            mass.sum(),
            self.gram(self.features, mass),
            target,
            weighted @ sample.y,
        )
