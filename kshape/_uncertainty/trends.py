"""A curve through the cells that takes only what slow noise could not have made.

Where x moves slowly, the cells' means absorb slow noise, so it must be measured about a smoother curve. That
curve is a line and as many further terms as Schwarz's criterion takes, with the noise free to have any
spectrum of the family. Steps and bumps get terms of their own, since they would pass for slow noise too.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, array_module, on_host, quotient, root_or_zero, totals
from kshape._base.linalg import orthonormal
from kshape._base.loops import fori_loop
from kshape._uncertainty.influence import Influence, Layout
from kshape._uncertainty.spectra import WITHIN_LIMIT, Waves, log_likelihoods, presses_on_limit

_BUMPS = np.array([(centre, 1 / count) for count in (12, 24, 48) for centre in np.linspace(0, 1, count + 1)])


def smooth_terms(layout: Layout, count: int) -> Float[Array, "terms cells"]:
    """For each slab: a constant, x, its square, and then cosines of its rank."""
    xp = array_module(layout.x)
    cosines = xp.cos(np.pi * np.arange(1, max(count - 2, 1))[:, None] * layout.position.clip(-0.1, 1.1))
    terms = xp.vstack([xp.ones_like(layout.x), layout.x, layout.x**2, cosines])[:, None]
    return (terms * (layout.slab == np.arange(layout.slabs)[:, None])).reshape(-1, len(layout.x))


def _local_terms(layout: Layout) -> Float[Array, "terms cells"]:
    xp, position = array_module(layout.position), layout.position
    bumps = xp.exp(-0.5 * ((position - _BUMPS[:, :1]) / _BUMPS[:, 1:]) ** 2)
    return xp.vstack([1.0 * (position > position[: len(position) // layout.slabs, None]), bumps])


class Series(NamedTuple):
    """An outcome over its rows' standard deviations, as seen by the cells and by the waves."""

    waves: Waves
    size: int | Array
    deviation: Float[Array, " rows"]
    values: Float[Array, " rows"]
    precision: Float[Array, " cells"]  # the squared length of each cell's dummy
    means: Float[Array, " cells"]
    of_cells: Float[Array, "cells waves"]  # the dummies' amplitudes
    amplitudes: Float[Array, " waves"]
    kept: Float[Array, " waves"]  # the share of each wave's variance that the controls leave
    free: Float[Array, " waves"]  # and that a line leaves too
    squares: Float[Array, ""]


def series_of(influence: Influence, deviation: Array, patch: Int[Array, " rows"], waves: Waves) -> Series:
    estimator, layout, patches = influence.estimator, influence.estimator.layout, len(waves.sizes)
    cells, weight = len(layout.x), layout.counts / deviation
    outcome = influence.residuals + influence.local_trend + layout.of_rows(influence.means)
    precision = layout.total(weight / deviation)
    in_patches = totals(weight, patch * cells + layout.cell, patches * cells).reshape(patches, cells)
    of_controls = totals(layout.mass**0.5 * estimator.basis, patch, patches) @ waves.basis.T
    of_cells, kept = (waves.basis @ in_patches).T, waves.present * (1 - (of_controls**2).sum(0))
    of_line = orthonormal(smooth_terms(layout, 2)[: 2 * layout.slabs], precision) @ of_cells
    return Series(
        waves=waves,
        size=layout.size,
        deviation=deviation,
        values=outcome / deviation,
        precision=precision,
        means=quotient(layout.total(weight * outcome / deviation), precision),
        of_cells=of_cells,
        amplitudes=waves.basis @ totals(weight * outcome, patch, patches),
        kept=kept,
        free=(kept - (of_line**2).sum(0)).clip(min=0.0),
        squares=layout.counts @ (outcome / deviation) ** 2,
    )


def _deviances(series: Series, amplitudes: Float[Array, "fits waves"], explained: Array) -> Array:
    """Of fits that leave these amplitudes and explain so much of the squares, under each spectrum."""
    xp, present = array_module(amplitudes), 1.0 * series.waves.present
    fast = (series.squares - explained - (amplitudes**2).sum(1)).clip(min=1e-12 * series.squares + 1e-200)
    slow, _ = log_likelihoods(series.waves.spectra, amplitudes**2, series.free)
    return ((series.size - present.sum()) * xp.log(fast))[:, None] - 2 * slow


class Trend(NamedTuple):
    terms: Float[Array, "terms cells"]  # orthonormal, and zero where unused
    curve: Float[Array, " cells"]
    amplitudes: Float[Array, " waves"]  # of the noise about it
    kept: Float[Array, " waves"]  # the share of each wave's variance that is left in them


def _best_trends(series: Series, smooth: Array, line: int, local: Array) -> tuple[Trend, Trend]:
    """With the `local` terms, the first `line` of the `smooth` ones, and the best number of the others: if
    the noise is within the limit, and if it need not be."""
    xp = array_module(series, local)
    terms = orthonormal(xp.vstack([local, smooth]), series.precision)
    of_terms, coef = terms @ series.of_cells, terms @ (series.precision * series.means)
    # Row m of each of these is for the curve with m + 1 terms.
    amplitudes = series.amplitudes - (coef[:, None] * of_terms).cumsum(0)
    kept = (series.kept - (of_terms**2).cumsum(0)).clip(min=0.0)
    beyond_line = np.arange(len(terms)) + 1 - len(local) - line
    # Half of the waves and half of the cells must be left to show the noise.
    rank = (terms**2 @ series.precision).cumsum()
    affordable = (2 * kept.sum(1) >= series.waves.present.sum()) & (
        2 * rank < (series.precision > 0).sum() + 1.5
    )
    allowed = (beyond_line == 0) | ((beyond_line > 0) & affordable)
    penalty = xp.where(allowed, xp.log(series.size) * rank, np.inf)
    deviances = _deviances(series, amplitudes, (coef**2).cumsum())

    def best(deviances: Float[Array, "terms family"]) -> Trend:
        last = (deviances.min(1) + penalty).argmin()
        used = terms * (np.arange(len(terms)) <= last)[:, None]
        return Trend(used, coef @ used, amplitudes[last], kept[last])

    return best(deviances[:, WITHIN_LIMIT]), best(deviances)


def _best_local_term(series: Series, trend: Trend, candidates: Array) -> Float[Array, " cells"]:
    """The step or bump that fits best, or zero unless it stands out."""
    apart = candidates - candidates * series.precision @ trend.terms.T @ trend.terms
    apart = apart * quotient(1.0, root_or_zero((apart**2 + 1e-6 * candidates**2) @ series.precision))[:, None]
    coef, explained = apart @ (series.precision * series.means), trend.curve**2 @ series.precision
    after = _deviances(
        series, trend.amplitudes - coef[:, None] * (apart @ series.of_cells), explained + coef**2
    )
    gain = _deviances(series, trend.amplitudes[None], explained).min() - after.min(1)
    return candidates[gain.argmax()] * (gain.max() > constants.LOCAL_GAIN)


def fitted_trend(series: Series, layout: Layout) -> tuple[Trend, Array]:
    """And how hard the noise presses on the limit. A curve could pass noise beyond the limit off as its own,
    so that is judged with no limit assumed."""
    xp, cells = array_module(series), len(layout.x)
    smooth, candidates = smooth_terms(layout, cells // layout.slabs // 2 + 1), _local_terms(layout)
    local = xp.zeros((constants.LOCAL_TERMS, cells))

    def with_next(number: int | Array, local: Array, unlimited: Trend) -> Array:
        new = _best_local_term(series, unlimited, candidates)
        return local + (np.arange(len(local)) == number)[:, None] * new

    trends = partial(_best_trends, series, smooth, 2 * layout.slabs)
    if on_host(series):  # the search can then stop at the first term that is not taken
        limited, unlimited = trends(local)
        for number in range(len(local)):
            if not (local := with_next(number, local, unlimited))[number].any():
                break
            limited, unlimited = trends(local)
    else:
        local = fori_loop(len(local), lambda number, own: with_next(number, own, trends(own)[1]), local)
        limited, unlimited = trends(local)
    return limited, presses_on_limit(series.waves, unlimited.amplitudes, unlimited.kept)
