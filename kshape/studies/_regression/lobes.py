"""The evidence of each window about a conditional quantile, with no estimate of a density.

A window's contrast has runs of one sign: its lobes. Under the null some constant (for a slope) or line (for a
curvature) lies below the quantile on the positive lobes, and above it on the others. So the lobes' own
weighted quantiles Q_j have Σ a_j Q_j ≥ 0, where a_j is a lobe's total weight. Each Q_j has confidence limits
from the binomial likelihood, at any depth z_j. The evidence is the least ‖z‖ whose limits reach the null:
the root of a likelihood ratio, which is standard normal whatever the lobes' densities, and errs on the safe
side with ties.
"""

import itertools
from functools import cache
from math import factorial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array, quotient
from kshape._regression import CellWindows, Curve, Outcome, Partialled, window_evidence
from kshape._testing import Evidence, Question
from kshape._uncertainty import NO_SKEW, IndependentRows, WindowMoments
from kshape.studies._regression.sample import Sample
from kshape.studies._report import Claims, Findings, judge_evidence

_DEEPEST = 40.0
_DEPTHS = np.linspace(0, np.sqrt(_DEEPEST), 128) ** 2
_TYPICAL_DEPTHS = (0.7, 3.0)
_UNBOUNDED = 1e30  # a limit beyond a lobe's last row, in units of the contrast


class _Rows(NamedTuple):
    """The rows, in order of their cells."""

    x: Float[np.ndarray, " rows"]
    y: Float[np.ndarray, " rows"]
    share: Float[np.ndarray, " rows"]  # of its cell's weight
    counts: Float[np.ndarray, " rows"]
    cell: Int[Array, " rows"]
    starts: Int[np.ndarray, " cells+1"]
    cell_x: Float[Array, " cells"]


class _Lobe(NamedTuple):
    values: Float[np.ndarray, " rows"]  # in order
    levels: Float[np.ndarray, " rows"]  # the weight below each
    size: float  # the effective number of rows


@cache
def _deviances(level: float) -> tuple[np.ndarray, np.ndarray]:
    """Shares of rows, and the signed root of one row's binomial deviance when `level` is the true share."""
    steps = np.linspace(0, 1, 200)[1:-1]
    shares = np.concatenate([[1e-12], level * steps, [level], level + (1 - level) * steps, [1 - 1e-12]])
    divergence = shares * np.log(shares / level) + (1 - shares) * np.log((1 - shares) / (1 - level))
    return shares, np.sign(shares - level) * np.sqrt(2 * divergence.clip(min=0))


@cache
def _directions(lobes: int) -> Float[np.ndarray, "directions lobes"]:
    steps = {1: 1, 2: 12, 3: 8}[lobes]
    points = np.array([own for own in itertools.product(range(steps + 1), repeat=lobes) if sum(own) == steps])
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _lobe(rows: _Rows, contrast: np.ndarray, cells: np.ndarray, slope: float) -> _Lobe:
    own = slice(rows.starts[cells[0]], rows.starts[cells[-1] + 1])
    values, weight = rows.y[own] - slope * rows.x[own], np.abs(contrast[rows.cell[own]]) * rows.share[own]
    order, total = np.argsort(values), weight.sum()
    # A row that stands for many fills an interval of levels, and not a point.
    inset = weight[order] / (2 * rows.counts[own][order])
    ends = np.cumsum(weight[order])[:, None] - np.column_stack([weight[order] - inset, inset])
    size = total**2 / np.sum(weight**2 / rows.counts[own])
    return _Lobe(np.repeat(values[order], 2), ends.ravel() / total, size)


def _quantile(lobe: _Lobe, level: float) -> float:
    return float(np.interp(level, lobe.levels, lobe.values))


def _moves(lobe: _Lobe, level: float, direction: float) -> Float[np.ndarray, " depths"]:
    """How far the quantile's confidence limit lies from it, at each depth."""
    shares, roots = _deviances(level)
    reached = np.interp(direction * _DEPTHS / np.sqrt(lobe.size), roots, shares)
    limits = np.interp(reached, lobe.levels, lobe.values, left=-np.inf, right=np.inf)
    return np.abs(limits - _quantile(lobe, level))


def _chord(
    rows: _Rows, contrast: np.ndarray, outer: list[np.ndarray], level: float, curve: np.ndarray | None
) -> float:
    """The slope between the outer lobes. Without a `curve` it is that of their own quantiles,
    which is exactly flat where they are tied, and so does not split the ties."""
    heights = [
        _quantile(_lobe(rows, contrast, run, 0.0), level)
        if curve is None
        else np.average(curve[run], weights=contrast[run])
        for run in outer
    ]
    first, last = (np.average(rows.cell_x[run], weights=contrast[run]) for run in outer)
    return float((heights[1] - heights[0]) / (last - first))


def _is_noiseless(lobes: list[_Lobe], tilt: float) -> bool:
    """Whether rows lie on a line, but for the chord's error, which would then pass for a bend."""
    return all(_quantile(lobe, 0.75) - _quantile(lobe, 0.25) <= tilt for lobe in lobes)


def _window(
    rows: _Rows, contrast: np.ndarray, level: float, order: int, curve: np.ndarray | None
) -> tuple[float, Float[np.ndarray, "lobes depths"]]:
    """Σ a_j Q_j, and the share of the way to zero that each lobe's limit takes it, by depth."""
    used = np.flatnonzero(np.abs(contrast) > 1e-9 * np.abs(contrast).max())
    runs = np.split(used, np.flatnonzero(np.diff(np.sign(contrast[used]))) + 1)
    no_evidence = 0.0, np.full((order + 1, len(_DEPTHS)), _UNBOUNDED)
    if len(runs) != order + 1:
        return no_evidence
    slope = _chord(rows, contrast, [runs[0], runs[-1]], level, curve) if order == 2 else 0.0
    totals = np.array([contrast[run].sum() for run in runs])
    lobes = [_lobe(rows, contrast, run, slope) for run in runs]
    quantiles = np.array([_quantile(lobe, level) for lobe in lobes])
    value, doubt = float(totals @ (quantiles - quantiles[0] * (order > 0))), 1e-12 * np.abs(quantiles).max()
    if order == 2 and _is_noiseless(lobes, tilt := abs(quantiles[-1] - quantiles[0])):
        doubt += tilt / 2
    if abs(value) <= doubt * np.abs(totals).sum():
        return no_evidence
    moves = [
        abs(total / value) * _moves(lobe, level, -np.sign(total * value))
        for lobe, total in zip(lobes, totals, strict=True)
    ]
    return value, np.minimum(moves, _UNBOUNDED)


def _directions_to_null(moves: Float[np.ndarray, "windows lobes depths"], spread: bool) -> np.ndarray:
    """(windows or 1, lobes, directions). All are tried, which errs on the safe side, as long tails need.

    Ties that were `spread` have an even density. The nearest point of the null then has each lobe's depth in
    proportion to its standard error, and a search would only find the accidents of the spreading.
    """
    if not spread:
        return _directions(moves.shape[1]).T[None]
    near = (_TYPICAL_DEPTHS[0] < _DEPTHS) & (_TYPICAL_DEPTHS[1] > _DEPTHS)
    errors = np.median(moves[..., near] / _DEPTHS[near], axis=2, keepdims=True) + 1e-30
    return errors / np.linalg.norm(errors, axis=1, keepdims=True)


def _depth_to_null(
    moves: Float[np.ndarray, "windows lobes depths"], spread: bool
) -> Float[np.ndarray, " windows"]:
    """How far the lobes must err for the null to hold, by bisection along each direction."""
    directions = _directions_to_null(moves, spread)
    low, step = np.zeros((len(moves), directions.shape[2])), _DEEPEST
    for _ in range(14):
        step /= 2
        place = np.sqrt((low + step)[:, None] * directions / _DEEPEST) * (len(_DEPTHS) - 1)
        below = place.astype(int)
        before, after = (np.take_along_axis(moves, own, axis=2) for own in (below, below + 1))
        low += step * (np.sum(before + (place - below) * (after - before), axis=1) < 1 - 1e-9)
    return low.min(1)


def tested_outcome(sample: Sample, outcome: Outcome) -> Float[np.ndarray, " rows"]:
    """At average controls, whose effects are those on the pseudo-outcomes."""
    assert sample.quantile is not None
    if sample.controls is None:
        return sample.quantile.outcome
    return sample.quantile.outcome - (sample.y - outcome.centre - outcome.unit * outcome.adjusted)


def _lobe_evidence(
    sample: Sample, curve: Curve, matrix: np.ndarray, claims: Claims
) -> Float[np.ndarray, "2 windows"]:
    """Each window's slack, and its normal score if the rows are independent."""
    assert sample.quantile is not None
    cells, outcome, level = curve.design.cells, curve.outcome, sample.quantile.level
    in_order, fitted = np.argsort(cells.of_row, kind="stable"), outcome.unit * outcome.influence.means
    cell, y = cells.of_row[in_order], tested_outcome(sample, outcome)[in_order]
    x, cell_x = sample.x[in_order, 0] - cells.centre, cells.x[0] - cells.centre
    starts = np.searchsorted(cell, np.arange(len(fitted) + 1))
    share = sample.mass[in_order] / cells.mass[0][cell]
    rows = _Rows(x, y, share, sample.repeats[in_order], cell, starts, cell_x)
    spread = sample.quantile.before_spreading is not None
    slack, z = found = np.zeros((2, len(matrix)))
    for order, bound in set(zip(claims.order, claims.bound, strict=True)):
        own = np.flatnonzero((claims.order == order) & (claims.bound == bound))
        about = rows._replace(y=rows.y - bound * x**order / factorial(order))
        heights = None if sample.quantile.tied else fitted - bound * cell_x**order / factorial(order)
        each = [_window(about, matrix[k], level, order, heights) for k in own]
        slack[own] = [value for value, _ in each]
        z[own] = np.sign(slack[own]) * _depth_to_null(np.stack([moves for _, moves in each]), spread)
    return found


def quantile_findings(
    question: Question,
    sample: Sample,
    curve: Curve,
    windows: CellWindows,
    of_mean: Evidence,
    claims: Claims,
) -> Findings:
    """The lobes' evidence, weakened by what controls and dependence add to the pseudo-outcomes' errors."""
    design, cells = curve.design, curve.design.cells
    in_units_of_x = np.asarray(windows.matrix / cells.unit ** windows.order[:, None])
    slack, z = _lobe_evidence(sample, curve, in_units_of_x, claims)
    unadjusted = Partialled(design.layout, design.slopes, np.zeros((0, len(sample.y))))
    assessment = IndependentRows().assess(curve.outcome.influence._replace(estimator=unadjusted))
    alone = window_evidence(question, cells, windows, curve.outcome, assessment).moments
    factor = quotient(of_mean.moments.std_error, alone.std_error).clip(min=1.0)
    df = 1 / (1 / of_mean.moments.df - 1 / alone.df).clip(min=1e-9)
    moments = WindowMoments(factor, df, NO_SKEW, ({"plain": np.ones(len(z))},)).after("adjusted")
    evidence = Evidence(z, moments, of_mean.prior, of_mean.loadings, of_mean.root)
    return judge_evidence(question, evidence, claims, [np.asarray(cells.ends.low)])._replace(slack=slack)
