"""The errors of the cells' means: robust scores, steadied by a smooth variance."""

import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._fitting import Model
from kshape._testing import Question
from kshape._uncertainty import (
    Estimates,
    Noise,
    Scores,
    cell_moments,
    smooth_noise,
    with_smoothing_bias,
)
from kshape.studies._regression.cells import Cells
from kshape.studies._regression.sample import Sample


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
    # By rank alone, the rare values of a discrete x would be near neighbours, however far apart they lie.
    position = np.cumsum(np.diff(cells.ranks, prepend=0.0).clip(min=1 / bins))
    return smooth_noise(moments, np.tile(position, slabs), np.repeat(np.arange(slabs), bins), least)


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


def bias_allowance(scores: Scores, means: Estimates, model: Model) -> Float[np.ndarray, "cells cells"]:
    """Moving rows to their slab's centre extrapolates in the data's corners, where some shrinkage remains."""
    own, shift = scores.leading(model.basis.size), means.loadings[:, : model.basis.size]
    bias = with_smoothing_bias(model, own).covariance - own.covariance
    return constants.REMAINING_BIAS * np.asarray(shift @ bias @ shift.T)
