"""The host side of a test: estimates with their scores go in, and plain numbers come out.

Arrays are padded to a few fixed sizes, so that a new sample seldom compiles anything.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from kshape._bands import Band, band_around
from kshape._cone.wald import run_wald_test
from kshape._estimators import Fit, on_grid
from kshape._mixture import mixture_test
from kshape._sandwich import Spread, matrix_root, spread
from kshape._scores import Scores, bartlett_lag
from kshape._simulation import report_failures
from kshape._windows import grid_windows
from kshape.studies._inputs import Question

_BAND_DRAWS = 4000
_OUT_OF_RANGE = "the test statistic is not a number: the data are too large or too small for float64"
_WINDOW_BLOCK = 288  # holds all the windows of one shape on 64 cells


class Estimates(NamedTuple):
    """Numbers whose errors are `loadings @ (mean score)`."""

    values: np.ndarray
    loadings: np.ndarray

    def combined(self, matrix: np.ndarray) -> "Estimates":
        return Estimates(matrix @ self.values, matrix @ self.loadings)

    def slack(self, sign: int, bound: float) -> "Estimates":
        return Estimates(sign * (self.values - bound), sign * self.loadings)


def stacked(parts: list[Estimates]) -> Estimates:
    return Estimates(*map(np.concatenate, zip(*parts, strict=True)))


class Outcome(NamedTuple):
    statistic: float
    pvalue: float
    critical_value: float
    mc_error: float
    converged: bool
    flagged: np.ndarray  # which of the estimates the rejection points to


def _outcome(result: Any, converged: Any, flagged: np.ndarray) -> Outcome:
    return Outcome._make([*map(float, result[:4]), bool(converged), flagged])


def padded(array: np.ndarray, multiple: int, mode: Any = "constant") -> np.ndarray:
    return np.pad(array, [(0, -len(array) % multiple)] + [(0, 0)] * (array.ndim - 1), mode=mode)


def derivative_on(fit: Fit, points: np.ndarray, axis: int, order: int, level: float = 0.0) -> Estimates:
    """Of the fitted function plus `level`."""
    index = tuple(order * (k == axis) for k in range(points.shape[1]))
    values, loadings = jax.device_get(on_grid(fit._model, padded(points, 64, "edge"), index))
    return Estimates(values[: len(points)] + level * (order == 0), loadings[: len(points)])


def series_scores(series: np.ndarray, hac: bool | int, min_lag: int = 0) -> Scores:
    """Scores of the mean of a (T, k) time series, with Bartlett's covariance unless `hac` is False."""
    size = len(series)
    centred = series - series.mean(0)
    if hac is False:
        return Scores(centred.T @ centred / size, size, size, centred)
    autocovariances = np.stack([centred.T @ centred, centred[1:].T @ centred[:-1]])
    lag = hac
    if hac is True:
        level, first = np.diagonal(autocovariances, axis1=1, axis2=2)
        lag = max(int(bartlett_lag(np.mean(first / (level + 1e-300)), size)), min_lag)
    running = np.cumsum(np.pad(centred, [(lag + 1, lag), (0, 0)]), axis=0)
    units = (running[lag + 1 :] - running[: -lag - 1]) / np.sqrt(lag + 1)
    return Scores(units.T @ units / size, size, size, units, lag, autocovariances)


def _root(scores: Scores) -> Any:
    if not np.isfinite(scores.for_draws).all():
        raise ValueError(_OUT_OF_RANGE)
    return matrix_root(scores.for_draws)


def pooled_test(
    question: Question, scores: Scores, slack: Estimates, prior: np.ndarray, floor: Any = 0.0
) -> Outcome:
    """The default test of slack ≥ 0. `floor` is each value's rounding error, which counts as zero."""
    size, errors = len(prior), spread(scores, slack.loadings)
    z = errors._replace(std_error=np.hypot(errors.std_error, floor)).z_scores(slack.values)
    arrays = np.where(np.abs(slack.values) <= floor, 0.0, z), slack.loadings @ _root(scores), prior
    z, root, prior = jax.tree.map(lambda array: padded(array, _WINDOW_BLOCK), arrays)
    result = jax.device_get(mixture_test(question.key, z, root, prior, question.alpha, question.plan))
    if np.isnan(result.statistic):
        raise ValueError(_OUT_OF_RANGE)
    reached = question.plan.target is None or result.mc_error <= question.plan.target
    return _outcome(result, reached, result.flagged[:size])


def printed_test(question: Question, scores: Scores, slack: Estimates) -> Outcome:
    """The paper's Wald test of slack ≥ 0."""
    omega = slack.loadings @ scores.covariance @ slack.loadings.T
    result = run_wald_test(
        question.key,
        slack.values,
        (omega + omega.T) / 2,
        float(scores.n_obs),
        0.0,
        question.alpha,
        question.plan,
        "exact",
    )
    report_failures(result, question.plan)
    flagged = (slack.values < 0) & bool(result.statistic > result.critical_value)
    return _outcome(result, result.converged, flagged)


def grid_test(
    question: Question, scores: Scores, derivatives: dict[int, Estimates], grid: np.ndarray, axis: int
) -> Outcome:
    """The test of a fit's own derivatives on a grid. `flagged` is by shape and grid point."""
    slacks = [
        derivatives[c.order].slack(c.sign, bound)
        for c, bound in zip(question.constraints, question.bounds, strict=True)
    ]
    if question.method == "paper":
        return printed_test(question, scores, stacked(slacks))
    windows = [jax.device_get(grid_windows(grid, axis, c.order)) for c in question.constraints]
    averages = stacked([slack.combined(weights) for slack, (weights, _) in zip(slacks, windows, strict=True)])
    outcome = pooled_test(question, scores, averages, np.concatenate([prior for _, prior in windows]))
    parts = zip(slacks, windows, outcome.flagged.reshape(len(slacks), -1), strict=True)
    return outcome._replace(
        flagged=np.stack([weights[flags].any(0) & (slack.values < 0) for slack, (weights, _), flags in parts])
    )


class Curve(NamedTuple):
    band: Band  # of NumPy arrays
    errors: Spread

    def reverse_pvalue(self, sign: int, bound: float, floor: float, where: np.ndarray | None) -> float:
        """Intersection-union: the evidence for a strict shape is that at the point where it is weakest."""
        slack = sign * (self.band.estimate - bound)
        z = self.errors.z_scores(np.where(np.abs(slack) <= floor, 0.0, slack))
        return float(ndtr(-z[slice(None) if where is None else where].min()))


def curve(question: Question, scores: Scores, estimates: Estimates) -> Curve:
    root, errors = estimates.loadings @ _root(scores), spread(scores, estimates.loadings)
    directions = root / (np.linalg.norm(root, axis=1, keepdims=True) + 1e-300)
    draws = max(_BAND_DRAWS, min(int(20 / question.alpha), 50_000))
    normals = np.random.default_rng(question.seed).standard_normal((root.shape[1], draws), np.float32)
    largest = np.abs(directions.astype(np.float32) @ normals).max(0)
    return Curve(
        band_around(estimates.values, errors, float(np.quantile(largest, 1 - question.alpha))), errors
    )
