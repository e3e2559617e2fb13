"""The quotes that remain, and an account of the rest."""

import numpy as np

from kshape.options._table import Columns


def starts(*keys: np.ndarray) -> np.ndarray:
    """Where a run of equal keys begins."""
    return np.append(True, np.any([key[1:] != key[:-1] for key in keys], axis=0))[: len(keys[0])]


class NothingLeft(Exception):
    """A filter removed the last quote."""


class Quotes:
    def __init__(self, columns: Columns) -> None:
        self.columns, self.rows = columns, np.arange(len(columns["date"]))
        self.removed: dict[str, tuple[int, int]] = {}
        self.removed_by = np.full(len(self.rows), -1, np.int8)  # the place of each row's reason in `removed`
        self._dates = self._count_dates()

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name][self.rows]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def add(self, name: str, values: np.ndarray, others: float = 0) -> None:
        self.columns[name] = np.full(len(self.columns["date"]), others, values.dtype)
        self.columns[name][self.rows] = values

    def _count_dates(self) -> int:
        days = self["date"]
        return len(np.unique(days[starts(days) & ~np.isnat(days)]))

    def drop(self, reason: str, unwanted: np.ndarray) -> None:
        if not unwanted.any():
            return
        self.removed_by[self.rows[unwanted]] = len(self.removed)
        self.rows = self.rows[~unwanted]
        before, self._dates = self._dates, self._count_dates()
        self.removed[reason] = (int(unwanted.sum()), before - self._dates)
        if not len(self.rows):
            raise NothingLeft
