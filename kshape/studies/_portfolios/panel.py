"""A panel of returns, ranked by a characteristic. It need not be balanced."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._testing import rank_bins
from kshape.studies._portfolios.entries import Entries
from kshape.studies._shared.scope import Notes

_MAX_GROUPS = 32
_MIN_DATES = 20


class Panel(NamedTuple):
    """Means over the portfolios at each rank. They are 0 where a date has none."""

    returns: Float[np.ndarray, "dates ranks"]
    x: Float[np.ndarray, "dates ranks"]
    sizes: Float[np.ndarray, "dates ranks"]  # how many portfolios each pools

    @property
    def typical(self) -> Float[np.ndarray, " ranks"]:
        first = self.x[
            (self.sizes > 0).argmax(0), np.arange(self.x.shape[1])
        ]  # so that a fixed value stays exact
        return first + np.average(self.x - first, axis=0, weights=self.sizes)

    def filled(self) -> Float[np.ndarray, "dates ranks"]:
        """A series whose means are the ranks' own, allowing for what was common to the dates that each
        missed."""
        present = self.sizes > 0
        if present.all():
            return self.returns
        within = present / present.sum(1, keepdims=True)
        by_date = (within * self.returns).sum(1, keepdims=True)
        gram = np.diag(present.sum(0)) - present.T @ within
        by_rank = np.linalg.lstsq(gram, (present * (self.returns - by_date)).sum(0))[0]
        fitted = by_date - (within @ by_rank)[:, None] + by_rank
        return fitted + present * (self.returns - fitted) / present.mean(0)


def _ranks(entries: Entries) -> Int[np.ndarray, " entries"]:
    if entries.fixed:
        return np.asarray(rank_bins(entries.x, _MAX_GROUPS).of(entries.x))
    # Each date's order is stretched over the places of the fullest date.
    order, counts = np.lexsort((entries.x, entries.date)), np.bincount(entries.date)
    position = np.empty(len(order))
    position[order] = np.arange(len(order)) - (np.cumsum(counts) - counts)[entries.date[order]]
    place = ((position + 0.5) * counts.max() / counts[entries.date]).astype(int)
    typical = np.bincount(place, entries.x) / np.bincount(place)
    return np.asarray(rank_bins(typical, _MAX_GROUPS).of(typical))[place]


def _ranked(entries: Entries) -> Panel:
    rank = _ranks(entries)
    shape = entries.dates, rank.max() + 1
    cell = entries.date * shape[1] + rank
    sizes, returns, x = (
        np.bincount(cell, values, np.prod(shape)).reshape(shape)
        for values in (None, entries.returns, entries.x)
    )
    return Panel(returns / sizes.clip(min=1), x / sizes.clip(min=1), 1.0 * sizes)


def make_panel(entries: Entries, limits: tuple[float, float], needed: int, notes: Notes) -> Panel:
    """On the ranks within `limits`, and the dates that have `needed` of them."""
    if not len(entries.date):
        raise ValueError("every return is missing")
    panel = _ranked(entries)
    inside = (panel.typical >= limits[0]) & (panel.typical <= limits[1])
    usable = np.count_nonzero(panel.sizes[:, inside], axis=1) >= needed
    inside &= panel.sizes[usable].any(0) | ~usable.any()
    if inside.sum() < needed:
        raise ValueError(
            f"this shape needs at least {needed} distinct values of the characteristic in "
            f"the tested range, and there are {inside.sum()}; is it constant?"
        )
    if not usable.all():
        notes.append(
            f"{np.sum(~usable):,} date(s) with missing values were left out: too few returns remain."
        )
    if usable.sum() < _MIN_DATES:
        raise ValueError(f"returns needs at least {_MIN_DATES} dates (rows), and has {usable.sum()}")
    return Panel(*(field[np.ix_(usable, inside)] for field in panel))
