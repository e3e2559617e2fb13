"""The noise of the cells' means, if their rows are independent.

A few rows estimate their own variance badly, and give zero where a rare outcome never occurs. Neighbouring
cells therefore pool their variances, as widely as the data allow.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import Array, array_module, quotient
from kshape._uncertainty.influence import Influence, Layout
from kshape._uncertainty.skewness import beyond_chance

_TINY = 1e-40  # a variance that is zero, for outcomes of size 1


class Noise(NamedTuple):
    """Apart from the first two, its variances are those of the cells' means."""

    squares: Float[Array, "... rows"]  # each row's own estimate of its variance
    relative: Float[Array, "... rows"] | float  # the variance that its weight suggests, up to a factor
    own: Float[Array, "... cells"]
    own_df: Float[Array, "... cells"]
    pooled: Float[Array, "... cells"]
    pooled_df: Float[Array, "... cells"]
    skewness: Float[Array, "... cells"]
    estimated: Float[Array, "... cells"]  # 0 where the null dictates the variance, and otherwise 1


def _sum(values: Float[Array, "... n"]) -> Float[Array, "... 1"]:
    return values.sum(-1, keepdims=True)


def _power_of_weight(weight: Array, squares: Array, say: Float[Array, " rows"]) -> Float[Array, "... 1"]:
    """The p for which `squares` go as weight^p, by Fisher's scoring in which each row has its `say`."""
    xp, say = array_module(weight, squares), say / say.sum()
    log_weight = xp.log(weight) - say @ xp.log(weight)
    power, spread = xp.zeros(()), say @ log_weight**2 + 1e-9
    for _ in range(3):
        ratio = say * squares * xp.exp(-power * log_weight)
        power = (power + quotient(_sum(ratio * log_weight), _sum(ratio)) / spread).clip(-2.0, 2.0)
    return power


def _deviations(influence: Influence) -> tuple[Array, Array, Array | float]:
    """Each row's deviation in its cell, the share of its variance that is in it, and its relative variance.

    With weights, that variance is a power of the weight. Deviations are then taken about each cell's most
    precise mean: about the weighted one, a heavy row would hide its own noise.
    """
    layout, residuals = influence.estimator.layout, influence.residuals
    if (weight := layout.weight) is None:
        return residuals, (1 - quotient(1.0, layout.cell_mass))[layout.cell], 1.0

    def centred(relative: Array | float) -> tuple[Array, Array]:
        share = 1 / relative / layout.of_rows(layout.total(layout.counts / relative))
        mean = layout.of_rows(layout.total(layout.counts * share * residuals))
        return residuals - mean, (1 - share) * (share < 1 - 1e-9)

    relative: Array | float = 1.0
    for _ in range(2):
        deviation, centring = centred(relative)
        # Heavy rows matter most, and may be noisier than the power that suits the many light ones says.
        squares = quotient(deviation**2, centring)
        powers = (_power_of_weight(weight, squares, say) for say in (layout.counts, layout.mass))
        relative = weight ** array_module(weight, residuals).maximum(*powers)
    return *centred(relative), relative


def _kernels(layout: Layout) -> Float[Array, "bandwidths cells cells"]:
    """The weights of a cell's neighbours, from the widest: across all slabs, then all but within its own."""
    xp, distance = array_module(layout.position), layout.position[:, None] - layout.position
    along = xp.exp(-0.5 * xp.minimum((distance / np.array(constants.BANDWIDTHS)[:, None, None]) ** 2, 28.0))
    if layout.slabs == 1:
        return along
    return xp.concatenate([along, along * xp.where(layout.slab[:, None] == layout.slab, 1.0, 1e-3)])


def _smoothed(kernels: Array, values: Float[Array, "... cells"]) -> Float[Array, "... bandwidths cells"]:
    cells = kernels.shape[-1]
    return (values @ kernels.reshape(-1, cells).T).reshape(*values.shape[:-1], -1, cells)


def _pooled(layout: Layout, variance: Array, df: Array) -> tuple[Array, Array]:
    """Each cell's pooled variance and its degrees of freedom, for variances of mean 1.

    The bandwidth is the one at which the other cells predict each cell's variance best.
    """
    xp, kernels = array_module(variance), _kernels(layout)
    others, own, own_df = kernels * (1 - np.eye(df.shape[-1])), variance[..., None, :], df[..., None, :]
    their_sum, their_df = _smoothed(others, df * variance), _smoothed(others, df)
    predicted = quotient(their_sum, their_df) + 1e-9
    loss = _sum(own_df * (own / predicted + xp.log(predicted)))
    widest_of_the_best = (loss <= loss.min(-2, keepdims=True) + 1e-6).argmax(-2)[..., None]
    chosen = np.arange(len(kernels))[:, None] == widest_of_the_best
    pooled = quotient(their_sum + own_df * own, their_df + own_df)
    pooled_df = quotient((their_df + own_df) ** 2, _smoothed(kernels**2, df))
    return (chosen * pooled).sum(-2), (chosen * pooled_df).sum(-2)


def cell_noise(influence: Influence) -> Noise:
    layout, (deviation, centring, relative) = influence.estimator.layout, _deviations(influence)
    xp, weight = array_module(deviation), 1.0 if layout.weight is None else layout.weight

    def total(values: Array | float) -> Float[Array, "... cells"]:
        return layout.cell_mass if isinstance(values, float) else layout.total(layout.counts * values)

    kept = centring * influence.estimator.kept()
    squares, scale = quotient(deviation**2, kept), weight**2 * relative
    exposure, scores = total(scale), weight**2 * squares
    df = total(scale * kept) * quotient(exposure, total(scale**2))
    own = quotient(total(scores), exposure)
    unit = quotient(_sum(df * own), _sum(df)) + _TINY
    smooth, smooth_df = _pooled(layout, own / unit, df)

    pilot = unit * smooth.clip(min=1e-12)
    size = (quotient(_sum(df * own / pilot), _sum(df)) + _TINY) * pilot
    # Centring in a cell of n rows leaves (1 − 1/n)(1 − 2/n) of a third moment.
    kept_third = total(scale**1.5 * (2 * centring - 1)) * (df > 1.001)
    third = quotient(total(scores * weight * deviation), kept_third)
    skewness = beyond_chance(quotient(_sum(df * third / size**1.5), _sum(df)), quotient(12.0, _sum(df)))

    # A cell of many rows needs its neighbours less.
    reliance = df / (df + constants.SELF_RELIANCE)
    pooled = reliance * own + (1 - reliance) * pilot
    pooled_df = quotient(1.0, quotient(reliance**2, df) + quotient(1 - reliance**2, smooth_df))
    of_mean = quotient(exposure, layout.cell_mass**2)
    return Noise(
        squares=squares,
        relative=relative,
        own=of_mean * xp.where(df > 0, own, pooled),
        own_df=df.clip(min=0.5),
        pooled=of_mean * xp.maximum(pooled, influence.least_variance),
        pooled_df=pooled_df.clip(min=0.5),
        skewness=skewness * quotient(total(scale**1.5), exposure**1.5),
        estimated=1.0 * (pooled >= influence.least_variance),
    )
