"""Fine bins of x, and curves that are straight within each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base.arrays import totals
from kshape._testing import Bins, bins_from, rank_bins

_BINS = 255


class Places(NamedTuple):
    bins: Bins
    of_row: Int[np.ndarray, " rows"]
    x: Float[np.ndarray, " places"]  # each one's mean
    share: Float[np.ndarray, " places"]
    tested: Bool[np.ndarray, " places"]

    @property
    def ends(self) -> tuple[float, float]:
        """The ends of the tested range."""
        return float(self.bins.low[self.tested][0]), float(self.bins.high[self.tested][-1])

    def quantiles(self, segments: int) -> Int[np.ndarray, " knots"]:
        """The places that cut the rows into even parts; or all the inner ones, if they are few."""
        if len(self.x) <= segments + 1:
            return np.arange(1, len(self.x) - 1)
        cuts = np.unique(np.searchsorted(self.share.cumsum(), np.arange(1, segments) / segments))
        return cuts[(cuts > 0) & (cuts < len(self.x) - 1)]


class Pieces(NamedTuple):
    """Curves, by their value at each place's mean and their slope there."""

    values: Float[np.ndarray, "curves places"]
    slopes: Float[np.ndarray, "curves places"]

    def combined(self, matrix: Float[np.ndarray, "new curves"]) -> "Pieces":
        return Pieces(matrix @ self.values, matrix @ self.slopes)


def places_in(x: Float[np.ndarray, " rows"], mass: np.ndarray, limits: tuple[float, float]) -> Places:
    """No bin straddles a limit of the tested range."""
    ordered = np.sort(x)
    cuts = [np.searchsorted(ordered, own, side) for own, side in zip(limits, ("left", "right"), strict=True)]  # type: ignore[call-overload]
    bins = bins_from(ordered, np.union1d(np.searchsorted(ordered, rank_bins(ordered, _BINS).low), cuts))
    of_row = np.asarray(bins.of(x))
    weight, total = np.asarray(totals(np.stack([mass, mass * x]), of_row, int(bins.count)))
    tested = np.asarray((bins.low >= limits[0]) & (bins.high <= limits[1]))
    return Places(bins, of_row, (total / weight).clip(bins.low, bins.high), weight / weight.sum(), tested)
