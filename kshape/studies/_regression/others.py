"""Regressors beside the tested one: slabs of them, and columns that move each row to its slab's centre."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, coded_labels
from kshape._regression import Slabs
from kshape._testing import rank_bins
from kshape.studies._regression.causes import likeliest_step
from kshape.studies._regression.sample import Sample

_MOST_SLICED = 3  # further regressors are adjusted for, and averaged over
_ROWS_PER_COLUMN = 16
_MOST_KNOTS = 12


class Others(NamedTuple):
    slabs: Slabs
    lines: Float[np.ndarray, "slabs d"]  # the means of all regressors in each slab
    columns: Float[np.ndarray, "columns rows"]  # zero at the centre of a row's slab


class Placed(NamedTuple):
    """The regressors in standard units."""

    rows: Float[np.ndarray, "rows d"]
    centres: Float[np.ndarray, "slabs d"]
    slab: Int[np.ndarray, " rows"]
    lines: Float[np.ndarray, "slabs d"]  # the centres, in the regressors' own units


def _hats(values: np.ndarray, knots: np.ndarray) -> list[np.ndarray]:
    return [np.interp(values, knots, own) for own in np.eye(len(knots))]


def _spline(values: np.ndarray, knots: np.ndarray) -> list[np.ndarray]:
    """A basis of cubic splines, less the constant."""
    bases = [values, *(np.maximum(values - knot, 0.0) for knot in knots[1:-1])]
    return [values, values * values, *(own * own * own for own in bases)]


def placed_in(slab: Int[np.ndarray, " rows"], sample: Sample) -> Placed:
    sizes = np.bincount(slab, sample.repeats)
    lines = np.column_stack([np.bincount(slab, sample.repeats * own) / sizes for own in sample.x.T])
    low, middle, high = np.quantile(
        sample.x, [0.1, 0.5, 0.9], axis=0, weights=sample.repeats, method="inverted_cdf"
    )
    unit = np.where(high > low, high - low, np.ptp(sample.x, axis=0)) / 2
    return Placed((sample.x - middle) / unit, (lines - middle) / unit, slab, lines)


def _allowance(sample: Sample) -> tuple[int, int]:
    """How many columns each other regressor may have, and the knots of its spline."""
    affordable = sample.size // (_ROWS_PER_COLUMN * (sample.x.shape[1] - 1))
    return affordable, int(
        np.clip(min(constants.KNOTS * sample.size**0.2, affordable / 2 - 1), 2, _MOST_KNOTS)
    )


def shared_columns(sample: Sample, axis: int, placed: Placed) -> list[np.ndarray]:
    """A spline in each other regressor, the products of pairs, and the step that best predicts x."""
    (rows, centres, slab, _), (affordable, knots) = placed, _allowance(sample)
    others, columns = [k for k in range(rows.shape[1]) if k != axis], []
    warped, at_centres = np.arcsinh(rows.T), np.arcsinh(centres.T)
    for k in others:
        own = np.linspace(warped[k].min(), warped[k].max(), knots)
        terms = zip(_spline(warped[k], own), _spline(at_centres[k], own), strict=True)
        curve = [rows[:, k] - centres[slab, k], *(of_rows - at[slab] for of_rows, at in terms)]
        columns += curve[: max(affordable, 1)]
    pairs = itertools.combinations(others, 2) if affordable >= len(others) else ()
    columns += [rows[:, j] * rows[:, k] - (centres[:, j] * centres[:, k])[slab] for j, k in pairs]
    sliced = others[:_MOST_SLICED]
    return columns + likeliest_step(warped[axis], warped[sliced], at_centres[sliced], slab, sample.repeats)


def _varying_slopes(sample: Sample, axis: int, placed: Placed, parts: list[Array]) -> list[np.ndarray]:
    """Slopes in each other regressor, within each of its `parts`. They vary with x as a broken line does."""
    (rows, centres, slab, _), (affordable, knots) = placed, _allowance(sample)
    if affordable < _ROWS_PER_COLUMN / 2:
        return []
    first, last = np.quantile(rows[:, axis], [0.02, 0.98])
    hats, columns = _hats(rows[:, axis], np.linspace(first, last, max(knots // 2, 1))), []
    for apart, part in itertools.zip_longest(np.delete(rows - centres[slab], axis, 1).T, parts):
        inside = [1.0] if part is None else [part == number for number in np.unique(part)]
        columns += [apart * hat * own for hat in hats for own in inside]
    return columns


def stacked(columns: list[np.ndarray], rows: int) -> Float[np.ndarray, "columns rows"]:
    """Stack the columns, without those that are zero throughout."""
    return np.reshape([own for own in columns if np.abs(own).max() > 1e-9], (-1, rows))


def other_regressors(sample: Sample, axis: int) -> Others:
    """Slabs are the quartiles of one other regressor, or the halves of up to three."""
    others = np.delete(sample.x, axis, axis=1).T
    if not len(others):
        return Others(Slabs(), np.zeros((1, 1)), np.zeros((0, len(sample.x))))
    count = 4 if len(others) == 1 else 2
    parts = [rank_bins(column, count, sample.counts).of(column) for column in others[:_MOST_SLICED]]
    present, slab = coded_labels(count ** np.arange(len(parts)) @ parts)
    upper = present // count ** np.arange(len(parts))[:, None] % count >= count // 2
    whole, each = np.ones((1, len(present)), bool), np.eye(len(present), dtype=bool)
    groups = np.unique(np.concatenate([whole, upper, ~upper, each]), axis=0)
    placed = placed_in(slab, sample)
    columns = shared_columns(sample, axis, placed) + _varying_slopes(sample, axis, placed, parts)
    return Others(Slabs(slab, groups[groups.any(1)][::-1]), placed.lines, stacked(columns, len(slab)))
