"""A regression's rows in cells: bins along the tested regressor, within slabs of any others."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, array_module, quotient, totals
from kshape._base.linalg import in_turn
from kshape._testing import Bins, bins_from, even_starts, sorted_rows

_FEW_VALUES = 12


def odd(number: int | Array) -> int | Array:
    """The number itself if it is odd, and else the next one."""
    return number // 2 * 2 + 1


def most_bins(observations: int | Array, slabs: int = 1, *, fine: bool) -> int | Array:
    """`fine` lets them grow with the sample, which costs little unless rows are dependent or absorbed."""
    xp, most = array_module(observations), constants.CELLS
    if slabs > 1:
        most = max(2 * most // slabs, 3)
    elif fine:
        most = xp.clip(xp.sqrt(observations).astype(int), most, constants.FINEST_CELLS)
    return odd(xp.clip(observations // (constants.ROWS_PER_CELL * slabs), 3, most))


class Binning(NamedTuple):
    bins: Bins
    distinct: int | Array  # values of x
    untested: tuple[int, int] = (0, 0)  # how many bins lie before the tested range, and after it


def _goes_with_values(x: Float[Array, " rows"], controls: Float[Array, "controls rows"]) -> Bool[Array, ""]:
    """Whether some combination of the controls varies only from one value of x to the next."""
    xp, order = array_module(x, controls), x.argsort()
    steps = xp.diff(quotient(controls, controls.std(1, keepdims=True))[:, order])
    rank = partial(in_turn, partial(xp.linalg.matrix_rank, tol=1e-9 * len(x)))
    return rank(steps * (xp.diff(x[order]) == 0) @ steps.T) < rank(steps @ steps.T)


def cut(x: Array, counts: Array | None, controls: Array, most: int | Array, room: int) -> Binning:
    """Cut x into at most `most` bins, or into one for each of a few values.

    `room` is no less, and is never traced.

    Controls are told from x within bins. If they go with its values, as a state's do, a bin takes several.
    """
    xp, (ordered, rows_before) = array_module(x, counts), sorted_rows(x, counts)
    values_before = xp.cumsum(xp.concatenate([np.array([False, True]), ordered[1:] != ordered[:-1]]))
    by_value = distinct = values_before[-1]
    few = xp.minimum(_FEW_VALUES, rows_before[-1] // 2).astype(int)
    merged = odd(xp.maximum(distinct // constants.ROWS_PER_CELL, few - 2))
    if len(controls) and (xp is not np or merged <= room):
        by_value = xp.where((distinct > few) & _goes_with_values(x, controls), merged, distinct)
    of_values = even_starts(ordered, values_before, by_value, max(room, _FEW_VALUES))
    of_rows = even_starts(ordered, rows_before, most, max(room, _FEW_VALUES))
    starts = xp.where(by_value <= xp.maximum(most, few), of_values, of_rows)
    return Binning(bins_from(ordered, starts), distinct)


class Slabs(NamedTuple):
    """Parts of the sample that each have a curve of their own."""

    of_row: Int[np.ndarray, " rows"] | int = 0
    groups: Bool[np.ndarray, "sets slabs"] = np.ones((1, 1), bool)  # those that windows pool; first, all


class Cells(NamedTuple):
    """Cell number `slab · bins + bin`."""

    of_row: Int[Array, " rows"]
    bins: Bins
    untested: tuple[int, int]
    groups: Bool[np.ndarray, "sets slabs"]
    sizes: Float[Array, "slabs bins"]  # in observations
    mass: Float[Array, "slabs bins"]
    x: Float[Array, "slabs bins"]  # the mean of the tested regressor
    centre: Float[Array, ""]  # about its median
    unit: Float[Array, ""]  # half the range from its first decile to its ninth

    @property
    def tested(self) -> slice:
        return slice(self.untested[0], len(self.bins.low) - self.untested[1])

    @property
    def ends(self) -> Bins:
        """The tested bins."""
        low, high, count = self.bins
        return Bins(low[self.tested], high[self.tested], count - sum(self.untested))

    @property
    def few_values(self) -> bool | Bool[Array, ""]:
        low, high, count = self.ends
        return (count <= _FEW_VALUES) & (low == high).all() & (len(self.sizes) == 1)

    def standard(self, x: Array) -> Array:
        return (x - self.centre) / self.unit

    def padded(self, columns: Float[Array, "n tested"]) -> Float[Array, "n bins"]:
        return array_module(columns).pad(columns, [(0, 0), self.untested])


def make_cells(x: Array, binning: Binning, slabs: Slabs, counts: Array, mass: Array) -> Cells:
    xp, (bins, _, untested) = array_module(x, mass), binning
    shape, own_bin = (slabs.groups.shape[1], len(bins.low)), bins.of(x)
    cell, summed = slabs.of_row * shape[1] + own_bin, (counts, mass, mass * (x - bins.low[own_bin]))
    sizes, masses, beyond_low = (totals(own, cell, shape[0] * shape[1]).reshape(shape) for own in summed)
    tested = slice(untested[0], shape[1] - untested[1])
    in_bin = sizes.sum(0)[tested]
    ranks = (xp.cumsum(in_bin) - in_bin / 2) / in_bin.sum()
    low, centre, high = xp.interp(np.array([0.1, 0.5, 0.9]), ranks, ((bins.low + bins.high) / 2)[tested])
    unit = xp.where(high > low, high - low, bins.high[-1] - bins.low[0]) / 2
    means = bins.low + quotient(beyond_low, masses)
    return Cells(cell, bins, untested, slabs.groups, sizes, masses, means, centre, unit)
