"""Simple models of dependent noise: a shared effect in each cluster, and a first-order
autoregression.

Robust variances rest on few units in small samples, and a fit absorbs part of what they should measure. These
models give the covariance of sums over cells, with which `spread` steadies them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._uncertainty.estimates import Level

_MAX_DENSE = 4_000_000  # entries. With more rows or clusters than that allows, no model is needed
# A smoother H takes 2·tr H − tr H² from its residuals, which for a spline is this many times tr H.
_ABSORBED_PER_EDF = 1.25


class Persistence(NamedTuple):
    rho: float
    variance: float


def by_cell(
    row: np.ndarray, rows: int, cell: np.ndarray, cells: int, mass: np.ndarray
) -> Float[np.ndarray, "rows cells"]:
    sums = np.bincount(row * (cells + 1) + cell + 1, mass, rows * (cells + 1))
    return sums.reshape(rows, cells + 1)[:, 1:]


def cluster_effects(
    residuals: Float[np.ndarray, " rows"],
    clusters: Int[np.ndarray, " rows"],
    cell: Int[np.ndarray, " rows"],
    cells: int,
    mass: np.ndarray,
    counts: np.ndarray,
    leverage: Float[np.ndarray, " clusters"],
) -> tuple[float, Float[np.ndarray, "cells cells"]]:
    """The variance of a cluster's effect, and the covariance that unit effects give the sums of `mass`.

    `leverage` is the share of each cluster's effect that the fit takes.
    """
    size = np.bincount(clusters, counts)
    if len(size) * cells > _MAX_DENSE or (size < 2).all():
        return 0.0, np.zeros((cells, cells))
    sums, squares = np.bincount(clusters, counts * residuals), np.bincount(clusters, counts * residuals**2)
    # Each cluster's mean product of two different rows. The fit bends to large ones, so they count little
    # more.
    products = (sums**2 / (1 - leverage.clip(max=0.6)) - squares) / (size * (size - 1)).clip(min=1)
    variance = np.average(products, weights=1 - 1 / size)
    exposure = by_cell(clusters, len(size), cell, cells, mass)
    return max(float(variance), 0.0), exposure.T @ exposure


def level_of_clusters(
    noise: Float[np.ndarray, " rows"],
    clusters: Int[np.ndarray, " rows"],
    mass: np.ndarray,
    counts: np.ndarray,
) -> Level:
    """From the clusters' means of `noise`, each in units of its own standard deviation."""
    total = np.bincount(clusters, mass)
    means = np.bincount(clusters, mass * noise) / total
    exposure = np.bincount(clusters, mass**2 / counts) / total**2
    within = mass @ (noise - means[clusters]) ** 2 / max(total @ (1 - exposure), 1e-100)
    between = max(means.var() - within * exposure.mean(), 0.0)
    deviation = np.sqrt(between + within * exposure) + 1e-140
    effects = (means - means.mean()) / deviation
    skewness = np.mean((effects / (effects.std() + 1e-100)) ** 3)
    parts = total * deviation / np.linalg.norm(total * deviation)
    unused = len(total) - 1 / np.sum(parts**4)  # clusters too small to count in the robust variance
    return Level(df=unused / 2, gamma=skewness * np.sum(parts**3), rho=skewness * parts.mean())


def _autocorrelated(columns: Float[np.ndarray, "rows cells"], rho: float) -> Float[np.ndarray, "cells cells"]:
    """The covariance of each column's product with an autoregression of unit variance."""
    filtered, step = columns.copy(), 1
    while (
        step < len(columns) and abs(rho) ** step > 1e-6
    ):  # by doubling, since scipy.signal is slow to import
        filtered[step:] += rho**step * filtered[:-step]
        step *= 2
    one_sided = columns.T @ filtered
    return one_sided + one_sided.T - columns.T @ columns


def autoregression(
    rho: float, cell: Int[np.ndarray, " rows"], cells: int, mass: np.ndarray
) -> Float[np.ndarray, "cells cells"] | None:
    if len(cell) * cells > _MAX_DENSE:
        return None
    return _autocorrelated(by_cell(np.arange(len(cell)), len(cell), cell, cells, mass), rho)


def persistence(
    residuals: Float[np.ndarray, " rows"], rank: Float[np.ndarray, " rows"], edf: float
) -> Persistence:
    """Of the noise behind a fit's residuals. `rank` is that of the regressor, in [0, 1].

    The fit takes a share of the variance, all of it slow, and so makes the residuals look less persistent.
    That share is worked out for a fit on as many cosines as it takes degrees of freedom.
    """
    rows, variance = len(residuals), float(np.mean(residuals**2))
    change = float(np.mean(np.diff(residuals) ** 2) / max(2 * variance, 1e-290))
    rho, left = 1 - change, 1.0
    terms = int(np.clip(round(_ABSORBED_PER_EDF * edf), 1, 32))
    if rho > 0 and rows * terms <= _MAX_DENSE // 8:
        cosines = np.cos(np.pi * rank[:, None] * np.arange(terms))
        inverse = np.linalg.pinv(cosines.T @ cosines, hermitian=True)
        for _ in range(12):
            left = max(1 - np.sum(inverse * _autocorrelated(cosines, rho)) / rows, 0.05)
            previous, rho = rho, 1 - change * left
            if rho - previous < 0.01 * (1 - rho):
                break
    return Persistence(float(np.clip(rho, -0.99, 1 - 1 / rows)), variance / left)
