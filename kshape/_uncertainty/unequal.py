"""What the working model needs where a few clusters are large.

Those carry the fit's error. So their own residuals are too small, and everyone else's hold that error. The
model's variances therefore come from residuals about a curve in which all clusters have a like say.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._uncertainty.skewness import beyond_chance

_LEAST_SPREAD = 1e-10  # of x within a cluster, below which it is rounding error
_COSINES = 6


class Clustering(NamedTuple):
    """One way of clustering the rows."""

    clusters: Int[np.ndarray, " rows"]
    counts: Float[np.ndarray, " rows"]
    mass: Float[np.ndarray, " rows"]  # the counts times the weights
    size: Float[np.ndarray, " clusters"]
    rank: Callable[[], Float[np.ndarray, " rows"]]  # of the regressor, in [0, 1]

    def total(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " clusters"]:
        return np.bincount(self.clusters, self.counts * values)

    def centred(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        return values - (self.total(values) / self.size)[self.clusters]


def _has_large_share(totals: Float[np.ndarray, " clusters"]) -> bool:
    return bool(totals.max() > max(constants.LARGE_CLUSTER * totals.sum(), 2 * np.median(totals)))


def _cosines(rank: Float[np.ndarray, " rows"]) -> list[Float[np.ndarray, " rows"]]:
    return [np.cos(np.pi * k * rank) for k in range(_COSINES)]


def _less_fit(
    values: np.ndarray, columns: list[np.ndarray], weight: np.ndarray
) -> Float[np.ndarray, " rows"]:
    curve = np.array(columns)
    weighted = curve * weight
    return values - np.linalg.lstsq(weighted @ curve.T, weighted @ values, rcond=1e-9)[0] @ curve


def rebalanced(
    residuals: Float[np.ndarray, " rows"], way: Clustering
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " clusters"]]:
    """The residuals, and each cluster's share in the curve that they are taken about."""
    if not _has_large_share(np.bincount(way.clusters, way.mass)):
        return residuals, way.size / way.size.sum()
    say = 1 / (way.size + np.median(way.size))
    noise = _less_fit(residuals, _cosines(way.rank()), way.counts * say[way.clusters])
    return noise, say * way.size / (say @ way.size)


def _relative_variance(
    excess: Float[np.ndarray, " clusters"],
    information: Float[np.ndarray, " clusters"],
    spread: Float[np.ndarray, " clusters"],
) -> float:
    """The ratio r of the slopes' variance to the noise's. `excess` has mean r·`information`."""
    ratio = 1 / np.median(spread)  # from this start, the largest clusters do not dominate
    for _ in range(3):
        precision = (1 + ratio * spread) ** -2
        ratio = max(precision @ excess / (precision @ information), 0.0)
    return float(beyond_chance(ratio, 2 / (precision @ information)))


def slope_variance(
    residuals: Float[np.ndarray, " rows"], x: Float[np.ndarray, " rows"], way: Clustering
) -> float:
    """Of the clusters' slopes in a standardised `x`. It is zero if no cluster is large enough to need it."""
    x = way.centred(x)
    spread = way.total(x * x)
    usable = (way.size > 2) & (spread > _LEAST_SPREAD * way.size)
    if usable.sum() < 3 or not _has_large_share(np.bincount(way.clusters, way.mass * x * x)):
        return 0.0
    say = 1 / (1 + spread / np.median(spread[usable]))
    curve = [x, *map(way.centred, _cosines(way.rank())[1:])]
    noise = _less_fit(way.centred(residuals), curve, way.counts * say[way.clusters])
    if not (variance := np.average(noise * noise, weights=way.counts)) > 0:
        return 0.0
    # Only products of two different rows count, since their noise averages out.
    products, centring = x * noise, way.size / (way.size - 1).clip(min=1)
    kept = 1 - (say * spread / (say @ spread)).clip(max=0.5)  # by the shared curve
    excess = (way.total(products) / kept) ** 2 - centring * way.total(products * products)
    information = (spread**2 - centring * way.total((x * x) ** 2)).clip(min=1e-100)
    return variance * _relative_variance(excess[usable] / variance, information[usable], spread[usable])
