"""A regression's report."""

from functools import partial

import numpy as np
from jaxtyping import Float

from kshape._testing import Question, Verdict
from kshape._uncertainty import with_smoothing_bias
from kshape.studies._regression.analysis import Analysis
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


def _curves(question: Question, analysis: Analysis) -> Curves:
    if analysis.discrete and analysis.means is not None:
        means = analysis.means.shifted(analysis.sample.mean)
        return difference_curves(question, analysis.scores, analysis.cells.low, means)
    scores = with_smoothing_bias(analysis.smoother.model, analysis.fit_scores)
    return Curves({order: analysis.fitted(order) for order in question.orders}, scores)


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
    return sample.x[shown, analysis.region.axis].copy(), adjusted


def regression_report(
    inquiry: Inquiry, analysis: Analysis, verdict: Verdict, violations: Violations
) -> Report:
    question, sample, region, cells = inquiry.question, analysis.sample, analysis.region, analysis.cells
    (points, line), curves = analysis.points(), _curves(question, analysis)
    x, name = points[:, region.axis], sample.names[region.axis]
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
    low, high = (x.min(), x.max()) if analysis.means is None else (cells.low[0], cells.high[-1])
    return make_report(
        inquiry,
        verdict,
        null=f"{question.describe(f'the mean of {sample.response}', name)} on [{low:.4g}, {high:.4g}]",
        reverse_pvalue=curves.reverse_pvalue(question, floors, claimed),
        n_obs=len(sample.y),
        n_dropped=sample.dropped,
        choices=choices,
        tables=partial(_tables, question, curves, violations, points, line, sample.names, region.axis),
        picture=Picture(name, sample.response, line, _plotted_rows(analysis), analysis.discrete),
    )
