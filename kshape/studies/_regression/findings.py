"""A regression's report."""

import functools
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float

from kshape._fitting import at_levels
from kshape._testing import Question, Verdict
from kshape._uncertainty import with_smoothing_bias
from kshape.studies._regression.analysis import Analysis, CellMeans
from kshape.studies._report import (
    Curves,
    Picture,
    Report,
    Table,
    Violations,
    curve_table,
    difference_curves,
    make_report,
)
from kshape.studies._shared.scope import Inquiry

_PLOTTED_ROWS = 5000
_REVERSE_TRIM = 0.1
_DEFERRED_ROWS = 2048


def _curves(question: Question, analysis: Analysis, means: CellMeans | None) -> Curves:
    if analysis.discrete and means is not None:
        levels = means.estimates.shifted(analysis.sample.mean)
        return difference_curves(question, means.scores, analysis.cells.low, levels)
    scores = with_smoothing_bias(analysis.smoother.model, analysis.fit_scores())
    return Curves({order: analysis.fitted(order) for order in question.orders}, scores)


def _deferred_curves(question: Question, analysis: Analysis, means: CellMeans | None) -> Callable[[], Curves]:
    """Those of a larger sample are made at once, or the report would keep its rows alive."""
    if len(analysis.residuals) <= _DEFERRED_ROWS:
        return functools.cache(partial(_curves, question, analysis, means))
    curves = _curves(question, analysis, means)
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
    curves: Curves,
    violations: Violations,
    points: np.ndarray,
    line: np.ndarray,
    names: list[str],
    axis: int,
) -> dict[str, Table]:
    table, found = curve_table(question, points[:, axis], line, curves, violations), violations.table()
    table |= {f"at_{other}": points[:, k] for k, other in enumerate(names) if k != axis}
    if len(names) > 1:
        lines = points[np.unique(line, return_index=True)[1]]
        found["where"] = np.array([_describe_lines(lines[own], names, axis) for own in violations.lines], str)
    return {"curve": table, "violations": found}


def _plotted_rows(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    sample = analysis.sample
    shown = slice(None, None, -(-len(sample.y) // _PLOTTED_ROWS))
    adjusted = sample.y[shown] + sample.mean
    if sample.controls is not None:
        adjusted -= sample.controls[shown] @ analysis.smoother.model.control_coef
    model = analysis.smoother.model
    if sample.effects is not None and model.basis.effects is not None:
        adjusted += at_levels(model.basis.effects, sample.effects.levels[shown]) @ model.coef
    return sample.x[shown, analysis.region.axis].copy(), adjusted


def regression_report(
    inquiry: Inquiry, analysis: Analysis, means: CellMeans | None, verdict: Verdict, violations: Violations
) -> Report:
    question, sample, region, cells = inquiry.question, analysis.sample, analysis.region, analysis.cells
    points, line = analysis.points()
    curves = _deferred_curves(question, analysis, means)
    names = sample.names
    x, name = points[:, region.axis], names[region.axis]
    grid = f"{len(x)} points" + (" at quantiles" if region.grid is None else ", given")
    if analysis.discrete:
        grid = f"the {len(x)} distinct values, compared by their differences"
    choices = analysis.smoother.choices | {"grid": grid, "covariance": analysis.covariance}
    claimed: slice | np.ndarray = slice(None)
    if region.is_default and question.orders[-1] and not analysis.discrete:
        # Derivatives at the very ends are too uncertain for the reverse test ever to reject.
        ends = np.quantile(x, [_REVERSE_TRIM, 1 - _REVERSE_TRIM], method="nearest")
        claimed = (x >= ends[0]) & (x <= ends[1])
        choices["reverse range"] = f"[{ends[0]:.4g}, {ends[1]:.4g}]"
    floors = sample.rounding(region.axis) * (1e3 / np.ptp(sample.x[:, region.axis])) ** np.arange(3)
    low, high = (x.min(), x.max()) if means is None else (cells.low[0], cells.high[-1])
    return make_report(
        inquiry,
        verdict,
        null=f"{question.describe(f'the mean of {sample.response}', name)} on [{low:.4g}, {high:.4g}]",
        reverse_pvalue=lambda: curves().reverse_pvalue(question, floors, claimed),
        n_obs=sample.size,
        n_dropped=sample.dropped,
        choices=choices,
        tables=lambda: _tables(question, curves(), violations, points, line, names, region.axis),
        picture=Picture(name, sample.response, line, _plotted_rows(analysis), analysis.discrete),
    )
