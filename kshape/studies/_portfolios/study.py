"""The shape of mean returns in a characteristic, across sorted portfolios."""

from typing import Any

import numpy as np

from kshape._base.arrays import Numbers
from kshape._testing import Question, Shape, decide
from kshape._uncertainty import Estimates, series_scores
from kshape.studies._portfolios.contrasts import chosen_dependence, mean_slacks, window_series
from kshape.studies._portfolios.panel import Panel, make_panel, within_range
from kshape.studies._report import (
    Curves,
    Picture,
    Report,
    curve_table,
    difference_curves,
    make_report,
    merged_violations,
)
from kshape.studies._shared import inputs
from kshape.studies._shared.scope import open_inquiry, study_scope


def _mean_curves(question: Question, panel: Panel, hac: bool | int) -> Curves:
    means = Estimates(panel.returns.mean(0), np.eye(len(panel.typical)))
    scores = series_scores(panel.returns, chosen_dependence(panel.returns, hac))
    return difference_curves(question, scores, panel.typical, means)


@study_scope
def portfolios(
    returns: Any,
    characteristic: Any,
    shape: Shape,
    *,
    x_range: tuple[float | None, float | None] | None = None,
    bound: Numbers = 0.0,
    hac: bool | int = True,
    missing: str = "raise",
    method: str = "windows",
    alpha: float = 0.05,
    draws: int | None = None,
    mc_error: float | None = None,
    seed: int = 0,
) -> Report:
    """Test the null that the mean return has `shape` in a characteristic such as beta, size or maturity.

    Returns may be correlated in any way within a date. See `regression` for the shared arguments.

    Args:
        returns: (T, K), with dates in order.
        characteristic: (K,), or (T, K) if it changes. It must be known before each date's return.
            Portfolios are ranked by it on each date, and pooled into at most 32 groups.
        x_range: keeps the ranks whose mean characteristic lies in (low, high).
        hac: correlation across dates: True for an automatic Bartlett lag, a lag, or False.
        missing: "drop" leaves out the dates that have a missing value.
        method: "paper" runs the Wald test on the differences between neighbours.
    """
    inquiry = open_inquiry(
        shape, seed, bound=bound, method=method, alpha=alpha, draws=draws, mc_error=mc_error
    )
    question = inquiry.question
    panel = make_panel(returns, characteristic, missing, inquiry.notes)
    panel = within_range(panel, inputs.checked_range("x_range", x_range), question.orders[-1] + 1)
    curves = _mean_curves(question, panel, hac)
    series = window_series(question, panel)
    slacks, scores = mean_slacks(series, chosen_dependence(series.slack.T, hac, int(curves.scores.lag or 0)))
    verdict = decide(question, slacks, scores)

    x, line = panel.typical, np.zeros(len(panel.typical), int)
    violations = merged_violations(series.places.only(np.asarray(verdict.flagged)))
    name = "the characteristic"
    if len(panel.x) == 1:
        name = inputs.column_names(characteristic, name)[0]
    floors = 1e-10 * np.abs(panel.returns).max() / (np.ptp(x) or 1.0) ** np.arange(3)
    across_dates = "" if scores.lag is None else f", and HAC across dates, Bartlett lag {scores.lag}"
    return make_report(
        inquiry,
        verdict,
        null=f"{question.describe('the mean return', name)} on [{x[0]:.4g}, {x[-1]:.4g}]",
        reverse_pvalue=curves.reverse_pvalue(question, floors),
        n_obs=len(panel.returns),
        n_dropped=panel.dropped,
        choices={
            "grid": f"{len(x)} ranks of {int(panel.sizes.sum())} portfolios, compared by their differences",
            "covariance": f"across portfolios{across_dates}",
        },
        tables=lambda: {
            "curve": curve_table(question, x, line, curves, violations),
            "violations": violations.table(),
        },
        picture=Picture(name.removeprefix("the "), "mean return", line, discrete=True),
    )
