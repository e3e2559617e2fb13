"""The shape of a regression curve E[y | x]."""

from typing import Any, NamedTuple

import jax
import numpy as np

from kshape import _checks as checks
from kshape._bands import with_smoothing_bias
from kshape._errors import GridWarning, KshapeWarning
from kshape._estimators import Fit
from kshape._null import Shape, checked_axis
from kshape._rows import Block
from kshape._scores import Scores, checked_dependence, cluster_codes, score_covariance
from kshape.studies import _inputs as inputs
from kshape.studies._cells import Cells, CellScorer, cell_contrasts, cell_means, make_cells
from kshape.studies._curves import (
    Table,
    curve_table,
    difference_curves,
    pointwise_violations,
    reverse_pvalue,
    violation_table,
)
from kshape.studies._evidence import Curve, Estimates, Outcome, curve, derivative_on, grid_test, pooled_test
from kshape.studies._inputs import Notes, Question
from kshape.studies._report import Picture, Report, make_report
from kshape.studies._smoother import LARGE_SAMPLE, fit_smoother, values_at

_MIN_ROWS = 10
_FEW_CLUSTERS = 20
_PLOTTED_ROWS = 5000
_REVERSE_TRIM = 0.1
_REMAINING_BIAS = 0.25


class _Sample(NamedTuple):
    x: np.ndarray  # (N, d)
    y: np.ndarray  # less its mean
    mean: float
    weight: np.ndarray | None  # with mean 1
    controls: np.ndarray | None  # centred
    clusters: np.ndarray | None
    names: list[str]  # of the regressors
    dropped: int


def _sample(
    x: Any, y: Any, controls: Any, weights: Any, clusters: Any, missing: str, notes: Notes
) -> _Sample:
    inputs.require_aligned(x=x, y=y, controls=controls, weights=weights, clusters=clusters)
    given = {"x": x, "y": y, "controls": controls, "weights": weights}
    arrays = {
        name: inputs.numbers(name, value)
        for name, value in given.items()
        if value is not None or name in "xy"
    }
    for name, array in arrays.items():
        several = name in ("x", "controls")
        if array.size == 0 or array.ndim not in (1, 2) or (not several and array.size != len(array)):
            raise ValueError(
                f"{name} must not be empty, and must have shape (N,){' or (N, d)' * several}; "
                f"got {array.shape}"
            )
        arrays[name] = array.reshape(len(array), -1) if several else array.ravel()
    keep = inputs.complete_rows(arrays, missing)
    if clusters is not None and np.shape(clusters) != keep.shape:
        raise ValueError(f"clusters has shape {np.shape(clusters)}, which does not match {len(keep):,} rows")
    if clusters is not None and missing == "drop":
        import pandas as pd

        keep &= ~pd.isna(np.asarray(clusters))
    if not keep.all():
        notes.append(f"{np.sum(~keep):,} row(s) with missing values were left out.")
    if weights is not None:
        if np.any(arrays["weights"][keep] < 0) or not np.any(arrays["weights"][keep] > 0):
            raise ValueError("weights must not be negative, nor all zero")
        if zeros := np.sum(keep & (arrays["weights"] == 0)):
            notes.append(f"{zeros:,} row(s) with zero weight were left out.")
        keep &= arrays["weights"] > 0
    if not keep.all():
        arrays = {name: array[keep] for name, array in arrays.items()}
    names = inputs.column_names(x, "x", arrays["x"].shape[1])
    needed = _MIN_ROWS + 2 * (len(names) - 1 + (0 if controls is None else arrays["controls"].shape[1]))
    if keep.sum() < needed:
        raise ValueError(f"this regression needs at least {needed} rows, and has {keep.sum()}")
    for name, column in zip(names, arrays["x"].T, strict=True):
        if column.min() == column.max():
            raise ValueError(f"{name} is constant, so the data cannot show a shape in it")
    weight = None if weights is None else arrays["weights"] / arrays["weights"].mean()
    if controls is not None:
        if np.any(np.ptp(arrays["controls"], axis=0) == 0):
            raise ValueError("a control is constant: remove it, since the fit has its own intercept")
        controls = arrays["controls"] - np.average(arrays["controls"], axis=0, weights=weight)
    if clusters is not None:
        clusters = cluster_codes("clusters", np.asarray(clusters)[keep], keep.sum())
        if clusters.max() + 1 < _FEW_CLUSTERS:
            notes.warn(
                f"With only {clusters.max() + 1} clusters, the p-value is a rough guide.", KshapeWarning
            )
    mean = float(np.average(arrays["y"], weights=weight))
    return _Sample(
        arrays["x"], arrays["y"] - mean, mean, weight, controls, clusters, names, int(np.sum(~keep))
    )


def _warn_about_grid(grid: np.ndarray, x: np.ndarray, notes: Notes) -> None:
    from scipy.spatial import KDTree

    low, span = x.min(0), np.ptp(x, axis=0)
    outside = np.any((grid < low) | (grid > x.max(0)), axis=1)
    if outside.any():
        notes.warn(f"{outside.sum()} of {len(grid)} grid points lie outside the data.", GridWarning)
    tree = KDTree((x - low) / span, balanced_tree=False, compact_nodes=False)
    third_nearest = tree.query((grid - low) / span, k=[3], p=np.inf)[0][:, 0]
    if sparse := np.sum(~outside & (third_nearest > 0.5 * 0.1 ** (1 / x.shape[1]))):
        notes.warn(f"{sparse} of {len(grid)} grid points lie where the data are sparse.", GridWarning)


def _kernel_part(scores: Scores, size: int) -> Scores:
    return scores._replace(
        covariance=scores.covariance[:size, :size],
        units=None if scores.units is None else scores.units[:, :size],
        autocovariances=None if scores.autocovariances is None else scores.autocovariances[:, :size, :size],
    )


def _with_bias_allowance(scores: Scores, fit: Fit) -> Scores:
    """Moving rows to their slab's centre extrapolates in the data's corners, where some shrinkage remains."""
    own = _kernel_part(scores, fit._basis.size)
    bias = with_smoothing_bias(jax.device_get(fit._model), own).covariance - own.covariance
    padding = (0, len(scores.covariance) - len(bias))
    return scores._replace(covariance=scores.covariance + _REMAINING_BIAS * np.pad(bias, padding))


def _bands(
    question: Question, fit: Fit, scores: Scores, derivatives: dict[int, Estimates]
) -> dict[int, Curve]:
    widened = with_smoothing_bias(jax.device_get(fit._model), scores)
    return {order: curve(question, widened, estimates) for order, estimates in derivatives.items()}


def _rounding(sample: _Sample, axis: int) -> float:
    """A generous bound on the error that float64 leaves in a mean of y."""
    along, spread = sample.x[:, axis], float(np.abs(sample.y).max())
    return 1e-10 * spread + 1e-15 * (abs(sample.mean) + spread * float(np.abs(along).max() / np.ptp(along)))


def _test_in_cells(
    question: Question, sample: _Sample, cells: Cells, means: Estimates, scores: Scores
) -> tuple[Outcome, Table]:
    contrasts = cell_contrasts(cells, question, sample.names[cells.axis])
    names, orders, signs = (
        np.array(part)[contrasts.constraint] for part in zip(*question.constraints, strict=True)
    )
    averages = means.combined(signs[:, None] * contrasts.matrix)
    slack = averages._replace(
        values=averages.values - signs * (question.bounds[contrasts.constraint] - sample.mean * (orders == 0))
    )
    floor = _rounding(sample, cells.axis) * np.abs(contrasts.matrix).sum(1)
    outcome = pooled_test(question, scores, slack, contrasts.prior, floor)
    return outcome, violation_table(
        *(part[outcome.flagged] for part in (names, contrasts.low, contrasts.high, contrasts.lines))
    )


def _describe_lines(violations: Table, lines: np.ndarray, names: list[str], axis: int) -> np.ndarray:
    def words(member: np.ndarray) -> str:
        ends = zip(names, lines[member].min(0), lines[member].max(0), strict=True)
        parts = [f"{name} near {low:.3g}" + f" to {high:.3g}" * bool(high > low) for name, low, high in ends]
        return ", ".join(parts[:axis] + parts[axis + 1 :])

    return np.array([words(member) for member in violations["lines"]], dtype=str)


@inputs.study_scope
def regression(
    x: Any,
    y: Any,
    shape: Shape,
    *,
    axis: int | str = 0,
    x_range: tuple[float | None, float | None] | None = None,
    bound: Any = 0.0,
    controls: Any = None,
    weights: Any = None,
    clusters: Any = None,
    hac: bool | int = False,
    missing: str = "raise",
    kernel: Any = None,
    lam: float | None = None,
    rank: int | None = None,
    grid: Any = None,
    method: str = "windows",
    alpha: float = 0.05,
    draws: int | None = None,
    mc_error: float | None = None,
    seed: int = 0,
) -> Report:
    """Test the null that E[y | x] has `shape`.

    Args:
        x: (N,), or (N, d) for several regressors, which enter the kernel together.
        shape: positive, negative, increasing, decreasing, convex or concave; or several, as in
            "decreasing and convex".
        axis: the position or the name of the regressor that the shape refers to.
        x_range: (low, high) of that regressor to test on. All rows still enter the fit.
        bound: replaces zero, so "decreasing" with bound=1 means a slope of at most 1. One for each shape.
        controls: (N, q) regressors that enter linearly. The curve is that at their means.
        weights: (N,) non-negative weights.
        clusters: (N,) labels; rows with the same label may be correlated.
        hac: for rows in time order: True, or a Bartlett lag.
        missing: "drop" leaves out rows with missing values, and counts them in the report.
        kernel, lam, rank, grid: override what the study would choose, in the units of x.
        method: "paper" runs the printed Wald test on the fit's derivative.
        alpha, draws, mc_error: see `kshape.wald_test`. Bands have coverage 1 − alpha.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(-1, 1, 500)
    >>> regression(x, x**2 + 0.3 * rng.standard_normal(500), "increasing").rejected
    True
    """
    question, notes = inputs.make_question(shape, bound, method, alpha, draws, mc_error, seed), Notes()
    sample = _sample(x, y, controls, weights, clusters, missing, notes)
    size, dim = sample.x.shape
    if isinstance(axis, str) and axis not in sample.names:
        raise ValueError(f"axis {axis!r} is not a column of x, which has {', '.join(sample.names)}")
    axis = sample.names.index(axis) if isinstance(axis, str) else checked_axis(axis, dim)
    limits = inputs.checked_range("x_range", x_range)
    if grid is not None:
        if x_range is not None:
            raise ValueError("give x_range or grid, not both")
        grid = checks.as_grid(grid, dim)
        _warn_about_grid(grid, sample.x, notes)
    # A grid in several dimensions need not lie on lines, so it is tested on the fit itself.
    in_cells = method != "paper" and (grid is None or dim == 1)
    plain = (
        dim == 1 and controls is None and weights is None and clusters is None and not hac and kernel is None
    )
    cells = make_cells(
        sample.x,
        sample.weight,
        axis,
        limits,
        grid if in_cells else None,
        256 if plain and size > LARGE_SAMPLE else 64,
    )

    block = Block(values_at(sample.x), sample.y, sample.weight, sample.controls)
    fit, cell_of_row, choices = fit_smoother(
        block, cells.of_row, sample.clusters, hac is not False and hac is not None, kernel, lam, rank, notes
    )
    assert fit._rows is not None
    dependence = checked_dependence(fit._rows, sample.clusters, hac)
    scorer = CellScorer(fit._model, float(method != "paper"), cells.capacity)
    scores = jax.device_get(score_covariance(scorer, fit._rows, dependence, cell_of_row))
    if "merged" in choices:
        scores = scores._replace(units=None)
    kernel_scores = _kernel_part(scores, fit._basis.size)

    points, line = cells.points()
    if grid is not None:
        points, line = grid, np.unique(np.delete(grid, axis, axis=1), axis=0, return_inverse=True)[1].ravel()
    discrete = in_cells and cells.few_values and grid is None
    derivatives = {order: derivative_on(fit, points, axis, order, sample.mean) for order in question.orders}
    if in_cells:
        means = cell_means(cells, fit, sample.x, sample.y, sample.weight)
        allowing = scores if dim == 1 else _with_bias_allowance(scores, fit)
        outcome, violations = _test_in_cells(question, sample, cells, means, allowing)
    else:
        outcome = grid_test(question, kernel_scores, derivatives, points, axis)
        violations = pointwise_violations(question, points[:, axis], line, outcome.flagged)
    if discrete:
        curves = difference_curves(
            question, scores, cells.low, means._replace(values=means.values + sample.mean)
        )
        choices["grid"] = f"the {len(points)} distinct values, compared by their differences"
    else:
        curves = _bands(question, fit, kernel_scores, derivatives)
        choices["grid"] = f"{len(points)} points" + (" at quantiles" if grid is None else ", given")

    name = sample.names[axis]
    if dim > 1:
        violations["where"] = _describe_lines(
            violations, points[np.unique(line, return_index=True)[1]], sample.names, axis
        )
    table = curve_table(question, points[:, axis], line, curves, violations)
    table |= {f"at_{other}": points[:, k] for k, other in enumerate(sample.names) if k != axis}
    choices["covariance"] = (
        f"clustered, {sample.clusters.max() + 1:,} clusters" if sample.clusters is not None
        else "heteroskedasticity-robust" if scores.lag is None
        else f"HAC, Bartlett lag {int(scores.lag)}"
    )  # fmt: skip
    low, high = (cells.low[0], cells.high[-1]) if in_cells else (points[:, axis].min(), points[:, axis].max())
    shown = slice(None, None, -(-size // _PLOTTED_ROWS))
    adjusted = sample.y[shown] + sample.mean
    if sample.controls is not None:
        adjusted -= sample.controls[shown] @ np.asarray(fit.control_coef)
    response = inputs.column_names(y, "y")[0]
    claimed = np.ones(len(points), bool)
    if not discrete and grid is None and x_range is None and question.orders[-1]:
        # Derivatives at the very ends are too uncertain for the reverse test ever to reject.
        ends = np.quantile(points[:, axis], [_REVERSE_TRIM, 1 - _REVERSE_TRIM], method="nearest")
        claimed = (points[:, axis] >= ends[0]) & (points[:, axis] <= ends[1])
        choices["reverse range"] = f"[{ends[0]:.4g}, {ends[1]:.4g}]"
    floors = _rounding(sample, axis) * (1e3 / np.ptp(sample.x[:, axis])) ** np.arange(3)
    return make_report(
        question,
        outcome,
        null=f"{question.describe(f'the mean of {response}', name)} on [{low:.4g}, {high:.4g}]",
        reverse_pvalue=reverse_pvalue(question, curves, floors, None if discrete else claimed),
        n_obs=size,
        n_dropped=sample.dropped,
        choices=choices,
        notes=notes,
        tables={"curve": table, "violations": violations},
        picture=Picture(
            name,
            response,
            line,
            (sample.x[shown, axis].copy(), adjusted),
            discrete,
        ),
    )
