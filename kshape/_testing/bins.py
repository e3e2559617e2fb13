"""Bins of about equal counts. Equal values share a bin, and −x has the mirror image of x's bins."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array, array_module, on_host
from kshape._base.buckets import edges_below


class Bins(NamedTuple):
    """Under a trace there is room for more than `count`, and the rest repeat the largest value."""

    low: Float[Array, " bins"]  # the smallest and the largest value in each
    high: Float[Array, " bins"]
    count: int | Int[Array, ""]  # type: ignore[assignment]

    @property
    def numbers(self) -> Int[Array, " bins"]:
        """The bins' numbers, from 0. The last repeats in any room that is left."""
        return array_module(self.count).minimum(np.arange(len(self.low)), self.count - 1)

    def of(self, x: Float[Array, " rows"]) -> Int[Array, " rows"]:
        xp = array_module(self, x)
        return xp.minimum(edges_below(self.low[1:], x), self.count - 1)


def sorted_rows(x: Float[Array, " rows"], counts: Float[Array, " rows"] | None) -> tuple[Array, Array]:
    """x in order, and how many observations come before each place in it, the end included."""
    xp = array_module(x, counts)
    if counts is None:
        return xp.sort(x), xp.arange(len(x) + 1.0)
    order = xp.argsort(x)
    return x[order], xp.append(0.0, xp.cumsum(counts[order]))


def even_starts(
    ordered: Float[Array, " rows"], before: Float[Array, " places"], bins: int | Array, room: int
) -> Int[Array, " room"]:
    """The places at which `bins` bins start, if each is to take a like share of `before`.

    A run of equal values goes where its middle falls, and from a boundary towards the centre. With an odd
    number of bins no boundary lies at the centre, so that rule favours no direction.
    """
    xp, number, total = array_module(ordered, before, bins), np.arange(room), before[-1]
    straddling = ordered[
        (xp.searchsorted(before, number * total / bins, side="right") - 1).clip(max=len(ordered) - 1)
    ]
    first, past = (xp.searchsorted(ordered, straddling, side=side) for side in ("left", "right"))
    beyond = (before[first] + before[past]) * bins - 2 * number * total
    goes_up = (beyond > 0) | ((beyond == 0) & (2 * number < bins))
    return xp.where(number < bins, xp.where(goes_up, first, past), len(ordered))


def bins_from(ordered: Float[Array, " rows"], starts: Int[Array, " room"]) -> Bins:
    """`starts` are in order. Those that coincide make one bin."""
    xp, rows = array_module(ordered, starts), len(ordered)
    ends = xp.append(starts[1:], rows)
    filled = ends > starts
    starts, ends = (xp.sort(xp.where(filled, own, rows)) for own in (starts, ends))
    low, high = ordered[starts.clip(max=rows - 1)], ordered[ends - 1]
    if not on_host(low):
        return Bins(low, high, filled.sum())
    count = int(filled.sum())
    return Bins(low[:count], high[:count], count)


def rank_bins(x: Float[np.ndarray, " rows"], most: int, counts: np.ndarray | None = None) -> Bins:
    """One for each value, if there are no more than `most`."""
    ordered, before = sorted_rows(x, counts)
    firsts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    return bins_from(ordered, firsts if len(firsts) <= most else even_starts(ordered, before, most, most))
