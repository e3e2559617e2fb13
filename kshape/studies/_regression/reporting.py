"""A regression's report."""

import functools
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from kshape._testing import Question, rank_bins
from kshape._uncertainty import with_smoothing_bias
from kshape.studies._regression.analysis import Analysis, CellMeans
from kshape.studies._regression.judgement import Judgement, tested_outcome
from kshape.studies._regression.sample import Sample
from kshape.studies._report import (
    Curves,
    Findings,
    Picture,
    Report,
    Table,
    Tables,
    Turning,
    curve_table,
    difference_curves,
    locate_turn,
    make_report,
    together,
)
from kshape.studies._shared.scope import Inquiry

_PLOTTED_ROWS = 2000  # more would be a blot, and are drawn in bins
_PLOTTED_BINS = 100
_REVERSE_TRIM = 0.1
_DEFERRED_ROWS = 2048


def _curves(analysis: Analysis, means: CellMeans | None) -> Curves:
    if analysis.discrete and means is not None:
        levels = means.estimates.shifted(analysis.sample.mean)
        return difference_curves(means.scores, analysis.cells.low, levels)
    scores = with_smoothing_bias(analysis.smoother.model, analysis.fit_scores())
    return Curves(analysis.curve(), scores)


def _deferred_curves(analysis: Analysis, means: CellMeans | None) -> Callable[[], Curves]:
    """A larger sample's errors are measured at once, or the report would keep its rows alive."""
    if len(analysis.residuals) <= _DEFERRED_ROWS:
        return functools.cache(partial(_curves, analysis, means))
    curves = _curves(analysis, means)
    return lambda: curves


def _describe_lines(lines: Float[np.ndarray, "lines d"], names: list[str], axis: int) -> str:
    parts = []
    for k, name in enumerate(names):
        low, high = lines[:, k].min(), lines[:, k].max()
        if k != axis:
            parts.append(f"{name} near {low:.3g}" + (f" to {high:.3g}" if high > low else ""))
    return ", ".join(parts)


def _tables(
    question: Question,
    curves: Callable[[], Curves],
    judgement: Judgement,
    points: np.ndarray,
    line: np.ndarray,
    names: list[str],
    axis: int,
) -> Tables:
    violations = judgement.violations()
    found, lines = violations.table(), np.zeros((violations.lines.shape[1], len(names)))
    lines[line] = points

    def curve() -> Table:
        others = {f"at_{other}": points[:, k] for k, other in enumerate(names) if k != axis}
        return curve_table(question, points[:, axis], line, curves(), violations) | others

    def where(own: np.ndarray) -> str:
        return _describe_lines(lines[own], names, axis)

    if len(names) > 1:
        found["where"] = np.array(list(map(where, violations.lines)), str)
    tables: dict[str, Table | Callable[[], Table]] = {"curve": curve, "violations": found}
    if judgement.findings is not None:
        tables["windows"] = judgement.findings.table(where if len(names) > 1 else None)
    return tables


def _adjusted_outcome(analysis: Analysis) -> Float[np.ndarray, " rows"]:
    """At average controls and effects."""
    sample, model = analysis.sample, analysis.smoother.model
    if sample.quantile is not None:
        return tested_outcome(analysis, sample.quantile)
    adjusted = sample.y + (sample.mean + analysis.smoother.in_effects)
    return adjusted if sample.controls is None else adjusted - sample.controls @ model.control_coef


def _plotted_bins(analysis: Analysis) -> Int[np.ndarray, " rows"]:
    cells, x = analysis.cells, analysis.sample.x[:, analysis.region.axis]
    if analysis.region.is_default:  # the test's own bins then hold every row
        return cells.of_row if len(cells.lines) == 1 else cells.of_row % len(cells.low)
    edges = rank_bins(x[:: -(-len(x) // (100 * _PLOTTED_BINS))], _PLOTTED_BINS)
    return np.searchsorted(edges[1:], x, side="right")


def _picture(analysis: Analysis, line: np.ndarray) -> Picture:
    sample, cells, axis = analysis.sample, analysis.cells, analysis.region.axis
    x, y, label = sample.x[:, axis], _adjusted_outcome(analysis), "data"
    if sample.quantile is not None:  # whose tails may be too long to draw
        own = [(cells.of_row == cell) for cell in range(cells.sizes.size)]
        quantiles = [
            np.quantile(y[rows], sample.quantile.level, weights=sample.mass[rows], method="inverted_cdf")
            for rows in own
        ]
        x, y, label = cells.x[0], np.array(quantiles), "quantiles in bins"
    elif len(x) > _PLOTTED_ROWS:
        bins = _plotted_bins(analysis)
        x, y = (np.bincount(bins, sample.mass * own) / np.bincount(bins, sample.mass) for own in (x, y))
        label = "means in bins"
    return Picture(
        sample.names[axis], sample.response, line, (x.copy(), y), analysis.discrete, data_label=label
    )


def _turning(
    question: Question, analysis: Analysis, means: CellMeans | None, findings: Findings | None
) -> Turning | None:
    if means is None or findings is None or not findings.turns:
        return None
    cells, (points, line) = analysis.cells, analysis.points()
    curve, each = (means.estimates if analysis.discrete else analysis.curve()(0)).values, []
    for number, turn in findings.turns.items():
        x, own = points[line == number, cells.axis], curve[line == number]
        each.append(
            locate_turn(question, turn, (cells.low, cells.high), x, own, smooth=not analysis.discrete)
        )
    return together(each)


def described_null(question: Question, sample: Sample, axis: int) -> str:
    feature = "mean" if sample.quantile is None else f"{sample.quantile.level:g} quantile"
    return question.describe(f"the {feature} of {sample.response}", sample.names[axis])


def regression_report(
    inquiry: Inquiry, analysis: Analysis, means: CellMeans | None, judgement: Judgement
) -> Report:
    question, sample, region, cells = inquiry.question, analysis.sample, analysis.region, analysis.cells
    points, line = analysis.points()
    curves = _deferred_curves(analysis, means)
    names = sample.names
    x = points[:, region.axis]
    grid = f"{len(x)} points" + (" at quantiles" if region.grid is None else ", given")
    if analysis.discrete:
        grid = f"the {len(x)} distinct values, compared by their differences"
    choices = analysis.smoother.choices | {"grid": grid, "covariance": analysis.covariance}
    claimed: slice | np.ndarray = slice(None)
    if (
        region.is_default
        and question.orders[-1]
        and not (analysis.discrete or question.turns or question.has_equality)
    ):
        # Derivatives at the very ends are too uncertain for the reverse test ever to reject.
        ends = np.quantile(x, [_REVERSE_TRIM, 1 - _REVERSE_TRIM], method="nearest")
        claimed = (x >= ends[0]) & (x <= ends[1])
        choices["reverse range"] = f"[{ends[0]:.4g}, {ends[1]:.4g}]"
    floors = sample.rounding(region.axis) * (1e3 / np.ptp(sample.x[:, region.axis])) ** np.arange(3)
    low, high = (x.min(), x.max()) if means is None else (cells.low[0], cells.high[-1])
    return make_report(
        inquiry,
        judgement.verdict,
        null=f"{described_null(question, sample, region.axis)} on [{low:.4g}, {high:.4g}]",
        reverse_pvalue=lambda: curves().reverse_pvalue(question, floors, claimed),
        n_obs=sample.size,
        n_dropped=sample.dropped,
        choices=choices,
        tables=lambda: _tables(question, curves, judgement, points, line, names, region.axis),
        picture=_picture(analysis, line),
        turning=_turning(question, analysis, means, judgement.findings),
    )
