"""Simple models of a regression's dependent noise, which steady its robust variances."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._uncertainty import (
    Clustering,
    Level,
    Noise,
    Persistence,
    autoregression,
    by_cell,
    cluster_effects,
    level_of_clusters,
    rebalanced,
    slope_variance,
)
from kshape.studies._regression.cells import Cells
from kshape.studies._regression.means import CellDesign
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.scores import uncertain_effects
from kshape.studies._regression.smoother import Smoother


def between_shares(cells: Cells, sample: Sample) -> list[float]:
    """For each way, how far the fit can follow its clusters' effects: 1 if x is fixed in each, and 0 if they
    all span it."""
    ways = () if sample.clusters is None else sample.clusters.T
    if sample.effects is not None or not len(ways):
        return [0.0] * len(ways)
    rank, repeats = cells.rank_of(sample.x[:, cells.axis]), sample.repeats
    centred = rank - np.average(rank, weights=repeats)
    between = (np.sum(np.bincount(own, repeats * centred) ** 2 / np.bincount(own, repeats)) for own in ways)
    return [float(own / max(repeats @ centred**2, 1e-100)) ** 2 for own in between]


def working_df(sample: Sample, serial: Persistence | None, between: list[float]) -> float:
    """Half the units, less as far as the model rests on the same cluster effects as the robust variance."""
    if serial is not None:  # its units are the stretches over which the noise forgets
        rho = abs(serial.rho)
        return sample.size / 2 * (1 - rho) / (1 + rho) ** 2
    if sample.clusters is None:
        return sample.size / 2
    ways = zip(sample.clusters.T, between, strict=True)
    return max(min((own.max() + 1) / 2 * (1 - share) for own, share in ways), 1.0)


def level_model(sample: Sample, smoother: Smoother, residuals: Float[np.ndarray, " rows"]) -> Level:
    """For the way of clustering in which the mean's error is the larger."""
    assert sample.clusters is not None
    effects = uncertain_effects(sample, smoother)
    noise = residuals if effects is None else residuals + effects
    clusters = max(sample.clusters.T, key=lambda own: np.sum(np.bincount(own, sample.mass * noise) ** 2))
    level = level_of_clusters(noise, clusters, sample.mass, sample.repeats)
    # With fixed effects, the working covariance has no cluster effects to lend degrees of freedom.
    return level if effects is None else level._replace(df=0.0)


class _OwnSlopes(NamedTuple):
    """What slopes that differ between clusters add."""

    of_row: float  # to a row's variance
    of_cluster: float  # to that of a cluster's mean
    sums: Float[np.ndarray, "cells cells"] | float  # to the covariance of the cells' sums


def _clustering(cells: Cells, sample: Sample, clusters: Int[np.ndarray, " rows"]) -> Clustering:
    rank = partial(cells.rank_of, sample.x[:, cells.axis])
    return Clustering(clusters, sample.repeats, sample.mass, np.bincount(clusters, sample.repeats), rank)


def _own_slopes(cells: Cells, sample: Sample, residuals: np.ndarray, way: Clustering) -> _OwnSlopes:
    x = (sample.x if sample.within_x is None else sample.within_x)[:, cells.axis]
    x = x - np.average(x, weights=sample.mass)
    x /= np.sqrt(np.average(x * x, weights=sample.repeats))
    if not (variance := slope_variance(residuals, x, way)):
        return _OwnSlopes(0.0, 0.0, 0.0)
    exposure = by_cell(way.clusters, len(way.size), cells.of_row, cells.sizes.size, sample.mass * x)
    between = float(np.mean((way.total(x) / way.size) ** 2))
    return _OwnSlopes(variance, variance * between, variance * exposure.T @ exposure)


def _dependent_sums(
    cells: Cells,
    sample: Sample,
    residuals: np.ndarray,
    serial: Persistence | None,
    edf: float,
    between: list[float],
) -> Float[np.ndarray, "cells cells"] | None:
    """The covariance of the cells' sums, if the noise had one variance and its simplest dependence."""
    size, mass, repeats = cells.sizes.size, sample.mass, sample.repeats
    if serial is not None:
        covariance = autoregression(serial.rho, cells.of_row, size, mass)
        return None if covariance is None else serial.variance * covariance
    own, covariance = np.average(residuals**2, weights=repeats), np.zeros((size, size))
    for clusters, share in zip(() if sample.clusters is None else sample.clusters.T, between, strict=True):
        way = _clustering(cells, sample, clusters)
        slopes, (noise, shares) = _own_slopes(cells, sample, residuals, way), rebalanced(residuals, way)
        followed = 1 + (edf - sample.n_controls - 1) * share
        variance, pattern = cluster_effects(
            noise, clusters, cells.of_row, size, mass, repeats, followed * shares
        )
        variance = max(variance - slopes.of_cluster, 0.0)
        own, covariance = (
            max(own - variance - slopes.of_row, 0.0),
            covariance + variance * pattern + slopes.sums,
        )
    return covariance + own * np.diag(np.bincount(cells.of_row + 1, mass**2 / repeats, size + 1)[1:])


def _sums_within_effects(
    cells: Cells, design: CellDesign, sample: Sample, residuals: np.ndarray, edf: float
) -> Float[np.ndarray, "cells cells"]:
    """The same with fixed effects, which leave only the slopes of what a cluster shares."""
    own = sample.mass @ residuals**2 / max(sample.size - sample.absorbed_df - edf, 1)
    covariance = np.zeros_like(design.gram)
    for clusters in () if sample.clusters is None else sample.clusters.T:
        slopes = _own_slopes(cells, sample, residuals, _clustering(cells, sample, clusters))
        own, covariance = max(own - slopes.of_row, 0.0), covariance + slopes.sums
    return covariance + own * sample.size * design.gram


def working_covariance(
    cells: Cells,
    design: CellDesign,
    sample: Sample,
    noise: Noise,
    residuals: np.ndarray,
    serial: Persistence | None,
    edf: float,
    between: list[float],
) -> Float[np.ndarray, "cells cells"] | None:
    """Of √N times the means' errors. Its scale follows the smooth variance from cell to cell."""
    if sample.effects is None:
        sums = _dependent_sums(cells, sample, residuals, serial, edf, between)
    else:
        sums = _sums_within_effects(cells, design, sample, residuals, edf)
    if sums is None:
        return None
    covariance = design.inverse @ sums @ design.inverse / sample.size
    variances = noise.smooth * cells.sizes.ravel()
    typical = np.average(variances, weights=cells.sizes.ravel())
    profile = (
        np.sqrt(variances / typical) if typical > 1e-12 * np.mean(residuals**2) else np.ones(len(variances))
    )
    return covariance * np.outer(profile, profile)
