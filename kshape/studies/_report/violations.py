"""Where a rejection finds the shape to fail."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from kshape._base.arrays import Array
from kshape._testing import Question, innermost
from kshape.studies._report.picture import Table


class Violations(NamedTuple):
    """Intervals of the tested variable."""

    shape: Shaped[np.ndarray, " found"]
    low: Float[np.ndarray, " found"]
    high: Float[np.ndarray, " found"]
    lines: Bool[np.ndarray, "found lines"]  # the slices of the other variables that each one pools

    def cover(self, x: Float[np.ndarray, " n"], line: Int[np.ndarray, " n"]) -> Bool[np.ndarray, "found n"]:
        return (x >= self.low[:, None]) & (x <= self.high[:, None]) & self.lines[:, line]

    def only(self, rows: np.ndarray | list[int]) -> "Violations":
        return Violations(*(column[rows] for column in self))

    def table(self) -> Table:
        return {"shape": self.shape, "low": self.low, "high": self.high}


def _without_nesting(found: Violations) -> Violations:
    ends, lines = np.union1d(found.low, found.high), np.arange(found.lines.shape[1])
    covered = found.cover(np.tile(ends, len(lines)), np.repeat(lines, len(ends)))
    shapes = found.shape[:, None] == np.unique(found.shape)
    return found.only(innermost(np.hstack([covered, shapes])))


def merged_violations(found: Violations) -> Violations:
    """Less the windows that hold a smaller one, and with overlapping ones merged."""
    found = _without_nesting(found)
    found = found.only(np.lexsort((found.low, *found.lines.T[::-1], found.shape)))
    kept: list[int] = []
    for row in range(len(found.low)):
        last = kept[-1] if kept else None
        alike = (
            last is not None
            and found.shape[last] == found.shape[row]
            and (found.lines[last] == found.lines[row]).all()
        )
        if alike and found.low[row] <= found.high[last]:
            found.high[last] = max(found.high[last], found.high[row])
        else:
            kept.append(row)
    return found.only(kept)


def pointwise_violations(
    question: Question,
    x: Float[np.ndarray, " n"],
    line: Int[np.ndarray, " n"],
    flagged: Bool[Array, "shapes n"],
) -> Violations:
    """Runs of neighbouring grid points."""
    order = np.lexsort((x, line))
    names, firsts, lasts = [], [], []
    for constraint, flags in zip(question.constraints, flagged, strict=True):
        breaks = np.flatnonzero((np.diff(flags[order]) != 0) | (np.diff(line[order]) != 0)) + 1
        for run in np.split(order, breaks):
            if flags[run[0]]:
                names.append(constraint.name)
                firsts.append(run[0])
                lasts.append(run[-1])
    lines = line[firsts][:, None] == np.arange(line.max() + 1)
    return merged_violations(Violations(np.array(names, dtype=str), x[firsts], x[lasts], lines))
