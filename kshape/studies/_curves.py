"""The tables of a report: the curve and its bands, where the shape fails, and the nearest curve with it."""

from typing import Any

import numpy as np

from kshape._scores import Scores
from kshape.studies._contrasts import divided_differences
from kshape.studies._evidence import Curve, Estimates, curve
from kshape.studies._inputs import Question

Table = dict[str, np.ndarray]
QUANTITIES = ("fit", "slope", "curvature")


def nearest_values(
    question: Question, x: np.ndarray, estimate: np.ndarray, std_error: np.ndarray
) -> np.ndarray:
    """The values on increasing `x` that obey the null and are closest to `estimate`, in standard errors."""
    from scipy.optimize import nnls

    pairs = list(zip(question.constraints, question.bounds, strict=True))
    rows = np.concatenate([c.sign * divided_differences(x, c.order) for c, _ in pairs])
    limits = np.concatenate([np.full(max(len(x) - c.order, 0), c.sign * bound) for c, bound in pairs])
    scale = np.maximum(std_error, 1e-3 * std_error.max()) if std_error.max() > 0 else np.ones(len(x))
    norms = np.linalg.norm(rows * scale, axis=1)
    shortfall = (limits - rows @ estimate) / norms
    if not (shortfall > 0).any():
        return estimate.copy()
    # Least-distance programming, which Lawson and Hanson reduce to one non-negative least squares.
    system = np.vstack([(rows * scale).T / norms, shortfall / shortfall.max()])
    target = np.append(np.zeros(len(x)), 1.0)
    residual = system @ nnls(system, target, maxiter=50 * len(rows))[0] - target
    if residual[-1] > -1e-14:
        return np.full(len(x), np.nan)  # no values obey all the shapes and bounds
    return estimate - scale * shortfall.max() * residual[:-1] / residual[-1]


def difference_curves(
    question: Question, scores: Scores, x: np.ndarray, means: Estimates
) -> dict[int, Curve]:
    """With few values of x, the derivatives are the differences between their means."""
    return {k: curve(question, scores, means.combined(divided_differences(x, k))) for k in question.orders}


def reverse_pvalue(
    question: Question, curves: dict[int, Curve], floors: Any = (0.0, 0.0, 0.0), where: Any = None
) -> float:
    pairs = zip(question.constraints, question.bounds, strict=True)
    return max(curves[c.order].reverse_pvalue(c.sign, bound, floors[c.order], where) for c, bound in pairs)


def curve_table(
    question: Question, x: np.ndarray, line: np.ndarray, curves: dict[int, Curve], violations: Table
) -> Table:
    """A row for each grid point. A slope between two points stands in the row of the second."""
    table: Table = {"x": x}
    for order, (band, _) in curves.items():
        missing = len(x) - len(band.estimate)
        for suffix, values in zip(("", "_lower", "_upper", "_std_error"), band, strict=True):
            table[QUANTITIES[order] + suffix] = np.pad(
                values, (min(missing, 1), max(missing - 1, 0)), constant_values=np.nan
            )
    table["nearest"] = np.empty(len(x))
    for number in np.unique(line):
        own = np.flatnonzero(line == number)
        distinct, first, back = np.unique(x[own], return_index=True, return_inverse=True)
        nearest = nearest_values(
            question, distinct, table["fit"][own[first]], table["fit_std_error"][own[first]]
        )
        table["nearest"][own] = nearest[back]
    covered = (x >= violations["low"][:, None]) & (x <= violations["high"][:, None])
    table["violation"] = np.any(covered & violations.pop("lines")[:, line], axis=0)
    return table


def violation_table(shapes: np.ndarray, low: np.ndarray, high: np.ndarray, lines: np.ndarray) -> Table:
    """Flagged windows, less those that hold a smaller one, with overlapping ones merged.

    `lines` is (windows, lines): the slices of the other variables that each window pools.
    """
    holds = (shapes[:, None] == shapes) & (low[:, None] <= low) & (high[:, None] >= high)
    holds &= np.all(lines[:, None] >= lines[None], axis=2)
    merged: list[list[Any]] = []
    for j in sorted(
        np.flatnonzero(~np.any(holds & ~holds.T, axis=1)), key=lambda j: (shapes[j], *lines[j], low[j])
    ):
        if (
            merged
            and merged[-1][0] == shapes[j]
            and (merged[-1][3] == lines[j]).all()
            and low[j] <= merged[-1][2]
        ):
            merged[-1][2] = max(merged[-1][2], high[j])
        else:
            merged.append([shapes[j], low[j], high[j], lines[j]])
    return {
        "shape": np.array([row[0] for row in merged], dtype=str),
        "low": np.array([row[1] for row in merged], dtype=float),
        "high": np.array([row[2] for row in merged], dtype=float),
        "lines": np.array([row[3] for row in merged], dtype=bool).reshape(len(merged), lines.shape[1]),
    }


def pointwise_violations(question: Question, x: np.ndarray, line: np.ndarray, flagged: np.ndarray) -> Table:
    """Runs of neighbouring grid points. `flagged` is (shapes, points)."""
    order = np.lexsort((x, line))
    names, lows, highs, lines = [], [], [], []
    for constraint, flags in zip(question.constraints, flagged.reshape(-1, len(x)), strict=True):
        breaks = np.flatnonzero((np.diff(flags[order]) != 0) | (np.diff(line[order]) != 0)) + 1
        for run in (run for run in np.split(order, breaks) if flags[run[0]]):
            names.append(constraint.name)
            lows.append(x[run[0]])
            highs.append(x[run[-1]])
            lines.append(line[run[0]])
    membership = np.arange(line.max() + 1) == np.array(lines, dtype=int)[:, None]
    return violation_table(np.array(names, dtype=str), np.array(lows), np.array(highs), membership)
