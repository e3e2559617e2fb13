"""The noise of means over cells of independent rows: a variance that is smooth where the data allow.

A few rows estimate their own variance badly, and give zero where a rare outcome never occurs. Neighbouring
cells therefore share their variances, at bandwidths weighted by how well they predict held-out cells.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._base.remembering import remembered
from kshape._uncertainty.estimates import Noise
from kshape._uncertainty.skewness import beyond_chance

_TINY = 1e-290


class CellMoments(NamedTuple):
    """Of the noise of one row, in each cell."""

    variance: Float[np.ndarray, " cells"]
    third: Float[np.ndarray, " cells"]
    fourth: Float[np.ndarray, " cells"]
    df: Float[np.ndarray, " cells"]  # of the variance; 0 in an empty cell
    exposure: Float[np.ndarray, " cells"]  # the variance of the cell's mean, over that of a row
    cubed_exposure: Float[np.ndarray, " cells"]  # likewise for the third moment


def _scale_by_weight(
    residuals: Float[np.ndarray, " rows"], weight: Float[np.ndarray, " rows"], counts: np.ndarray | None
) -> Float[np.ndarray, " rows"]:
    """Each row's relative standard deviation, as a power of its weight.

    Without it, a cell that holds a heavy row would borrow the variance of light ones.
    """
    mean, squares, log_weight = partial(np.average, weights=counts), residuals * residuals, np.log(weight)
    log_weight -= mean(log_weight)
    spread, power = mean(log_weight**2), 0.0
    if spread < 1e-12 or not squares.any():
        return np.ones(len(weight))
    for _ in range(4):  # Fisher's scoring, for a gamma law with a log link
        ratio = squares * np.exp(-power * log_weight)
        pull = (ratio / mean(ratio) - 1) * log_weight / spread
        power = np.clip(power + mean(pull), -2.0, 2.0)
    rows = len(weight) if counts is None else counts.sum()
    scale = np.exp(beyond_chance(power, mean(pull**2) / rows) / 2 * log_weight)
    return scale * np.sqrt(mean(weight**2) / mean((weight * scale) ** 2))


def cell_moments(
    residuals: Float[np.ndarray, " rows"],
    cell: Int[np.ndarray, " rows"],
    cells: int,
    weight: np.ndarray | None,
    counts: np.ndarray | None,
) -> CellMoments:
    """Taken about each cell's own mean, which frees them of a fit's slow errors. Cell −1 is passed over."""
    slot = cell + 1

    def total(values: np.ndarray | None) -> np.ndarray:
        if counts is not None:
            values = counts if values is None else counts * values
        return np.bincount(slot, values, cells + 1)

    def centred(precision: np.ndarray | None) -> np.ndarray:
        """Not by the weights, or a heavy row would hide its own noise."""
        sums = total(residuals if precision is None else precision * residuals)
        return residuals - np.where(rows > 1, sums / total(precision).clip(min=_TINY), 0.0)[slot]

    rows = total(None)
    deviation = centred(None)
    w1 = w2 = s2 = s3 = s4 = information = rows.clip(min=_TINY)
    if weight is not None:  # sums of powers of w, and of s: w times the row's standard deviation
        scale = np.ones(len(weight))
        for _ in range(3):
            leverage = (rows > 1)[slot] * scale**-2 / total(scale**-2)[slot]
            scale = _scale_by_weight(deviation / np.sqrt((1 - leverage).clip(min=0.01)), weight, counts)
            deviation = centred(scale**-2)
        deviation, s = weight * deviation, weight * scale
        powers = (weight, weight**2, s**2, s**2 * s, (s**2) ** 2, scale**-2)
        w1, w2, s2, s3, s4, information = (total(own).clip(min=_TINY) for own in powers)
    squares = deviation * deviation
    # The share of the variance that centring leaves.
    kept = np.where(rows > 1, 1 - w2 / s2 / information, 1.0).clip(min=0.01)
    kept_third = np.where(rows > 2, kept * (1 - 2 / rows.clip(min=3)), np.inf)
    moments = CellMoments(
        variance=total(squares) / (s2 * kept),
        third=total(squares * deviation) / (s3 * kept_third),
        fourth=total(squares * squares) / (s4 * kept**2),
        df=(rows > 0) * kept * s2 * (s2 / s4),
        exposure=(rows > 0) * s2 / w1 / w1,
        cubed_exposure=(rows > 0) * s3 / w1.clip(min=1e-90) ** 3,
    )
    return CellMoments(*(field[1:] for field in moments))


@remembered
def _kernels(
    position: Float[np.ndarray, " cells"], slab: Int[np.ndarray, " cells"]
) -> Float[np.ndarray, "bandwidths cells cells"]:
    """From the widest to the narrowest; across slabs, and then all but within each."""
    distance = position[:, None] - position
    along = np.exp(-0.5 * np.minimum((distance / np.array(constants.BANDWIDTHS)[:, None, None]) ** 2, 28.0))
    if not slab.any():
        return along
    return np.concatenate([along, along * np.where(slab[:, None] == slab, 1.0, 1e-3)])


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(-1, keepdims=True).clip(min=_TINY)


def _averaged_smoother(
    kernels: np.ndarray, variance: np.ndarray, df: np.ndarray
) -> tuple[Float[np.ndarray, "cells cells"], Float[np.ndarray, " cells"]]:
    """Each bandwidth counts by its quasi-likelihood, with every cell predicted from the others. The best
    one's predictions come too."""
    others = kernels * (1 - np.eye(len(df)))
    predicted = others @ (df * variance) / (others @ df).clip(min=_TINY) + 0.01  # the variances have mean 1
    loss = (variance / predicted + np.log(predicted)) @ df
    best = loss.argmin()
    dispersion = np.mean(df * (variance / predicted[best] - 1) ** 2, where=df > 0) + _TINY
    likelihood = np.exp(-constants.BANDWIDTH_SHARPNESS * (loss - loss[best]) / dispersion)
    return np.tensordot(likelihood / likelihood.sum(), _normalised(kernels * df), 1), predicted[best]


def _self_reliance(
    variance: np.ndarray, predicted: np.ndarray, chance: np.ndarray
) -> Float[np.ndarray, " cells"]:
    """The weight of a cell's own variance, whose squared relative error is `chance`, against its neighbours'.

    The cells that know their own variance well show how far neighbours can be trusted.
    """
    precise, misfit = chance < constants.PRECISE_VARIANCE, 2 / constants.SELF_RELIANCE
    if precise.any():
        errors = (2 * (variance - predicted) / (variance + predicted))[precise] ** 2
        doubt = 2 * np.mean(chance[precise] ** 2) / precise.sum()
        misfit = max(misfit, float(beyond_chance(np.mean(errors - chance[precise]), doubt)))
    return misfit / (misfit + chance)


def _skewness(third: np.ndarray, ratio: float, df: np.ndarray) -> tuple[float, float]:
    """Of the standardised noise, and its relative standard error."""
    terms = df * third
    skewness = terms.sum() / df.sum() / max(ratio, 1e-100) ** 1.5
    return float(beyond_chance(skewness, 12 / df.sum())), float(
        min(np.linalg.norm(terms) / (abs(terms.sum()) + _TINY), 1.0)
    )


def smooth_noise(
    moments: CellMoments,
    position: Float[np.ndarray, " cells"],
    slab: Int[np.ndarray, " cells"],
    least: float = 0.0,
) -> Noise:
    """`position` is about each cell's rank in [0, 1]. `least` is a variance that the null guarantees for a
    row."""
    df, exposure = moments.df, moments.exposure
    unit = max(df @ moments.variance / df.sum(), _TINY**0.25)
    variance, kernels = moments.variance / unit, _kernels(position, slab)
    smoother, predicted = _averaged_smoother(kernels, variance, df)
    pilot = (smoother @ variance).clip(min=1e-12)
    ratio = df @ (variance / pilot) / df.sum()
    kurtosis = df @ (moments.fourth / (unit * pilot) ** 2) / df.sum() / max(ratio, 1e-100) ** 2
    skewness, margin = _skewness(moments.third / (unit * pilot) ** 1.5, ratio, df)
    reliance = _self_reliance(variance, predicted, max(kurtosis - 1, 2.0) / df.clip(min=1e-100))
    smoother = np.diag(reliance) + (1 - reliance)[:, None] * smoother
    smooth = smoother @ moments.variance
    smoother[smooth < least] = 0.0  # those variances are known, not estimated
    nonzero = exposure.clip(min=_TINY**0.25)
    return Noise(
        own=exposure * moments.variance,
        smooth=exposure * np.maximum(smooth, least),
        nearby=exposure * (_normalised(kernels[-1] * df) @ moments.variance),
        pooling=exposure[:, None] * smoother / nonzero,
        df=df.clip(min=0.5),
        skewness=skewness * moments.cubed_exposure / nonzero**1.5,
        margin=margin,
    )
