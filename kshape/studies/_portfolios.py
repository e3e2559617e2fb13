"""The shape of mean returns in a characteristic, across sorted portfolios."""

from typing import Any

import numpy as np

from kshape._limits import checked_count
from kshape._null import Shape
from kshape.studies import _inputs as inputs
from kshape.studies._contrasts import cell_windows, divided_differences, local_polynomials, rank_bins
from kshape.studies._curves import curve_table, difference_curves, reverse_pvalue, violation_table
from kshape.studies._evidence import Estimates, pooled_test, printed_test, series_scores
from kshape.studies._inputs import Notes
from kshape.studies._report import Picture, Report, make_report

_MAX_GROUPS = 32
_MIN_DATES = 20


def _sorted_groups(returns: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean returns and characteristics by date and rank, and the number of portfolios at each rank."""
    order = np.argsort(values, axis=1, kind="stable")
    returns, values = np.take_along_axis(returns, order, 1), np.take_along_axis(values, order, 1)
    typical = values.mean(0)
    starts = np.searchsorted(typical, rank_bins(typical, _MAX_GROUPS))
    sizes = np.diff(starts, append=len(typical))
    return (
        np.add.reduceat(returns, starts, axis=1) / sizes,
        np.add.reduceat(values, starts, axis=1) / sizes,
        sizes,
    )


def _window_returns(
    returns: np.ndarray, x: np.ndarray, sizes: np.ndarray, window: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """By date, each window's contrast times its precision, and that precision.

    Contrasts use each date's own characteristics, so whatever is common to a date cancels in them.
    """
    parts = []
    for dates in np.array_split(np.arange(len(returns)), -(-len(returns) // 256)):
        own = x[:1] if len(x) == 1 else x[dates]
        weighted, precision = local_polynomials(own - own[:, :1], sizes * 1.0, window, order)
        parts.append(
            (
                (weighted @ returns[dates, :, None])[..., 0],
                np.broadcast_to(precision, (len(dates), len(window))),
            )
        )
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


@inputs.study_scope
def portfolios(
    returns: Any,
    characteristic: Any,
    shape: Shape,
    *,
    x_range: tuple[float | None, float | None] | None = None,
    bound: Any = 0.0,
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
    question, notes = inputs.make_question(shape, bound, method, alpha, draws, mc_error, seed), Notes()
    panel, values = inputs.numbers("returns", returns), inputs.numbers("characteristic", characteristic)
    if panel.ndim != 2 or panel.size == 0 or values.shape not in (panel.shape, panel.shape[1:]):
        raise ValueError(
            "returns must be (T, K) and not empty, and characteristic (K,) or (T, K); "
            f"got shapes {panel.shape} and {values.shape}"
        )
    fixed = values.ndim == 1
    if not fixed:
        inputs.require_aligned(returns=returns, characteristic=characteristic)
    elif not np.isfinite(values).all():
        raise ValueError("characteristic has NaN or infinite values")
    labelled = hasattr(returns, "columns") and hasattr(characteristic, "iloc")
    if labelled and set(labels := list(characteristic.keys())) == set(returns.columns):
        values = np.take(values, [labels.index(column) for column in returns.columns], axis=-1)
    keep = inputs.complete_rows({"returns": panel} | ({} if fixed else {"characteristic": values}), missing)
    if not keep.all():
        notes.append(f"{np.sum(~keep):,} date(s) with missing values were left out.")
    dates = int(keep.sum())
    if dates < _MIN_DATES:
        raise ValueError(f"returns needs at least {_MIN_DATES} dates (rows), and has {dates}")
    hac = hac if isinstance(hac, bool) else checked_count("hac (the lag)", hac, 0, dates - 1)
    panel, x, sizes = _sorted_groups(panel[keep], values[None] if fixed else values[keep])
    low, high = inputs.checked_range("x_range", x_range)
    inside = (x.mean(0) >= low) & (x.mean(0) <= high)
    panel, x, sizes = panel[:, inside], x[:, inside], sizes[inside]
    typical = x.mean(0)
    if len(typical) < max(question.orders[-1] + 1, 1):
        raise ValueError(
            f"this shape needs at least {question.orders[-1] + 1} distinct values of the characteristic in "
            f"the tested range, and there are {len(typical)}; is it constant?"
        )

    level_scores = series_scores(panel, hac)
    means = Estimates(panel.mean(0), np.eye(len(typical)))
    series, priors, names, members = [], [], [], []
    for constraint, limit in zip(question.constraints, question.bounds, strict=True):
        if method == "paper":
            window = divided_differences(typical, constraint.order) != 0
            prior = np.ones(len(window))
        else:
            window, prior = cell_windows(len(typical), constraint.order)
        weighted, precision = _window_returns(panel, x, sizes, window, constraint.order)
        usable = precision.sum(0) > 0
        series.append(constraint.sign * (weighted - limit * precision)[:, usable] / precision.mean(0)[usable])
        priors.append(prior[usable])
        members.append(window[usable] > 0)
        names += [constraint.name] * int(usable.sum())
        floor = 1e-12 * np.abs(panel).max() / np.sqrt(precision.mean(0)[usable])
        series[-1] = np.where(np.abs(series[-1]) < floor, 0.0, series[-1])  # rounding is no evidence
    slack, member = np.hstack(series), np.concatenate(members)
    # The windows' series span few directions; draws are made in those.
    size = np.sqrt(np.mean(slack**2, axis=0)) + 1e-300
    _, singular, directions = np.linalg.svd(slack / size, full_matrices=False)
    directions = directions[: max(np.sum(singular > 1e-10 * singular[0]), 1)]
    lag = False if level_scores.lag is None else int(series_scores(slack, hac, level_scores.lag).lag)
    scores = series_scores(slack / size @ directions.T, lag)
    estimates = Estimates(slack.mean(0), size[:, None] * directions.T)
    if method == "paper":
        outcome = printed_test(question, scores, estimates)
    else:
        outcome = pooled_test(question, scores, estimates, np.concatenate(priors))

    ends = np.where(member, typical, np.nan)[outcome.flagged]
    violations = violation_table(
        np.array(names)[outcome.flagged],
        np.nanmin(ends, axis=1),
        np.nanmax(ends, axis=1),
        np.ones((len(ends), 1), bool),
    )
    curves, line = difference_curves(question, level_scores, typical, means), np.zeros(len(typical), int)
    name = "the characteristic" if not fixed else inputs.column_names(characteristic, "the characteristic")[0]
    return make_report(
        question,
        outcome,
        null=f"{question.describe('the mean return', name)} on [{typical[0]:.4g}, {typical[-1]:.4g}]",
        reverse_pvalue=reverse_pvalue(
            question, curves, 1e-10 * np.abs(panel).max() / (np.ptp(typical) or 1.0) ** np.arange(3)
        ),
        n_obs=dates,
        n_dropped=int(np.sum(~keep)),
        choices={
            "grid": f"{len(typical)} ranks of {int(sizes.sum())} portfolios, compared by their differences",
            "covariance": "across portfolios"
            + ("" if lag is False else f", and HAC across dates, Bartlett lag {lag}"),
        },
        notes=notes,
        tables={"curve": curve_table(question, typical, line, curves, violations), "violations": violations},
        picture=Picture(name.removeprefix("the "), "mean return", line, None, True),
    )
