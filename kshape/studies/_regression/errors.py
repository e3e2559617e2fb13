"""The errors of the cells' means: robust scores, and the models of the noise that steady them."""

import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._fitting import Model
from kshape._testing import Question
from kshape._uncertainty import (
    Estimates,
    Level,
    Noise,
    Persistence,
    Scores,
    autoregression,
    cell_moments,
    cluster_effects,
    level_of_clusters,
    smooth_noise,
    with_smoothing_bias,
)
from kshape.studies._regression.cells import Cells
from kshape.studies._regression.means import CellDesign
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.scores import uncertain_effects


def least_variance(question: Question, y: Float[np.ndarray, " rows"]) -> float:
    """What a bound on the level implies: a mean between two neighbouring values of y needs both to occur."""
    least = 0.0
    for constraint, limit in question.bounded:
        if constraint.order == 0:
            bound = float(limit)
            whole = np.array_equal(y[:1000], y[:1000].round())
            below = np.max(y, where=y <= bound, initial=np.floor(bound) if whole else -np.inf)
            above = np.min(y, where=y >= bound, initial=np.ceil(bound) if whole else np.inf)
            if np.isfinite(above - below):
                least = max(least, float((bound - below) * (above - bound)))
    return least


def cell_noise(cells: Cells, sample: Sample, residuals: Float[np.ndarray, " rows"], least: float) -> Noise:
    slabs, bins = cells.sizes.shape
    restored = residuals * (1 - (sample.n_controls + sample.absorbed_df) / sample.size) ** -0.5
    moments = cell_moments(restored, cells.of_row, slabs * bins, sample.weight, sample.counts)
    return smooth_noise(moments, np.tile(cells.ranks, slabs), np.repeat(np.arange(slabs), bins), least)


def independent_errors(
    noise: Noise, cells: Cells, scores: Scores | None, means: Estimates, size: int
) -> Scores:
    """The robust covariance of the means, with each cell's own noise given its smooth variance."""
    if scores is None:
        return Scores(size * np.diag(noise.smooth), size, size, None, noise=noise)
    own = slice(
        len(scores.covariance) - cells.capacity, len(scores.covariance) - cells.capacity + len(noise.own)
    )
    robust = np.diag(scores.covariance)[own]
    # How the error of each mean moves with each cell's score, the fit's response included.
    response = means.loadings @ scores.covariance[:, own] / np.where(robust > 0, robust, np.inf)
    response = np.where(robust > 0, response, means.loadings[:, own])
    change = size * noise.smooth * cells.share.ravel() ** 2 - robust
    covariance = means.loadings @ scores.covariance @ means.loadings.T + response * change @ response.T
    return Scores(covariance, size, size, None, noise=noise)


def between_share(cells: Cells, sample: Sample, clusters: Int[np.ndarray, " rows"]) -> float:
    """How far the fit can follow these clusters' effects: 1 if x is fixed in each, and 0 if they all span
    it."""
    if sample.effects is not None:
        return 0.0
    rank = cells.rank_of(sample.x[:, cells.axis])
    centred, repeats = rank - np.average(rank, weights=sample.repeats), sample.repeats
    between = np.sum(np.bincount(clusters, repeats * centred) ** 2 / np.bincount(clusters, repeats))
    return float(between / max(repeats @ centred**2, 1e-100)) ** 2


def working_df(cells: Cells, sample: Sample, serial: Persistence | None) -> float:
    """Half the units, less as far as the model rests on the same cluster effects as the robust variance."""
    if serial is not None:  # its units are the stretches over which the noise forgets
        rho = abs(serial.rho)
        return sample.size / 2 * (1 - rho) / (1 + rho) ** 2
    if sample.clusters is None:
        return sample.size / 2
    return max(
        min((own.max() + 1) / 2 * (1 - between_share(cells, sample, own)) for own in sample.clusters.T), 1.0
    )


def level_model(sample: Sample, model: Model, residuals: Float[np.ndarray, " rows"]) -> Level:
    """For the way of clustering in which the mean's error is the larger."""
    assert sample.clusters is not None
    effects = uncertain_effects(sample, model)
    noise = residuals if effects is None else residuals + effects
    clusters = max(sample.clusters.T, key=lambda own: np.sum(np.bincount(own, sample.mass * noise) ** 2))
    level = level_of_clusters(noise, clusters, sample.mass, sample.repeats)
    # With fixed effects, the working covariance has no cluster effects to lend degrees of freedom.
    return level if effects is None else level._replace(df=0.0)


def _dependent_sums(
    cells: Cells, sample: Sample, residuals: np.ndarray, serial: Persistence | None, edf: float
) -> Float[np.ndarray, "cells cells"] | None:
    """The covariance of the cells' sums, if the noise had one variance and its simplest dependence."""
    size, mass, repeats = cells.sizes.size, sample.mass, sample.repeats
    if serial is not None:
        covariance = autoregression(serial.rho, cells.of_row, size, mass)
        return None if covariance is None else serial.variance * covariance
    own, covariance = np.average(residuals**2, weights=repeats), np.zeros((size, size))
    for clusters in () if sample.clusters is None else sample.clusters.T:
        followed = 1 + (edf - sample.n_controls - 1) * between_share(cells, sample, clusters)
        variance, pattern = cluster_effects(residuals, clusters, cells.of_row, size, mass, repeats, followed)
        own, covariance = max(own - variance, 0.0), covariance + variance * pattern
    return covariance + own * np.diag(np.bincount(cells.of_row + 1, mass**2 / repeats, size + 1)[1:])


def working_covariance(
    cells: Cells,
    design: CellDesign,
    sample: Sample,
    noise: Noise,
    residuals: np.ndarray,
    serial: Persistence | None,
    edf: float,
) -> Float[np.ndarray, "cells cells"] | None:
    """Of √N times the means' errors. Its scale follows the smooth variance from cell to cell."""
    if sample.effects is None:
        sums = _dependent_sums(cells, sample, residuals, serial, edf)
        if sums is None:
            return None
        covariance = design.inverse @ sums @ design.inverse / sample.size
    else:
        variance = sample.mass @ residuals**2 / max(sample.size - sample.absorbed_df - edf, 1)
        covariance = variance * design.inverse @ design.gram @ design.inverse
    variances = noise.smooth * cells.sizes.ravel()
    typical = np.average(variances, weights=cells.sizes.ravel())
    profile = (
        np.sqrt(variances / typical) if typical > 1e-12 * np.mean(residuals**2) else np.ones(len(variances))
    )
    return covariance * np.outer(profile, profile)


def bias_allowance(scores: Scores, means: Estimates, model: Model) -> Float[np.ndarray, "cells cells"]:
    """Moving rows to their slab's centre extrapolates in the data's corners, where some shrinkage remains."""
    own, shift = scores.leading(model.basis.size), means.loadings[:, : model.basis.size]
    bias = with_smoothing_bias(model, own).covariance - own.covariance
    return constants.REMAINING_BIAS * np.asarray(shift @ bias @ shift.T)
