"""Where a curve turns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array
from kshape._obeying import Binned, smooth_turn
from kshape._testing import Question, Turn
from kshape.studies._shared.scope import Notes


class TurningPoint(NamedTuple):
    """An estimate, and a confidence interval."""

    estimate: float
    low: float
    high: float


NO_TURN = TurningPoint(np.nan, np.nan, np.nan)


class Turning(NamedTuple):
    """Where one curve turns, or several together."""

    point: TurningPoint
    reverse_pvalue: float
    reaches_an_end: bool


def _vertex(x: Float[np.ndarray, " 3"], values: Float[np.ndarray, " 3"]) -> float:
    """The vertex of the parabola through three points."""
    slopes = np.diff(values) / np.diff(x)
    if not slopes[0] < 0 < slopes[1]:
        return float(x[1])
    return float(np.interp(0.0, slopes, (x[1:] + x[:-1]) / 2))


def locate_turn(
    question: Question,
    turn: Turn,
    cells: tuple[np.ndarray, np.ndarray],
    x: np.ndarray,
    curve: Array,
    *,
    smooth: bool,
) -> Turning:
    """The curve's extreme within the interval. `cells` are the lowest and the highest x in each."""
    low, high = float(cells[0][turn.first]), float(cells[1][turn.last])
    x, distinct = np.unique(x, return_index=True)
    depth = -question.constraints[0].sign * np.asarray(curve)[distinct]
    best = np.lexsort((depth, np.maximum(low - x, x - high).clip(min=0)))[0]
    near = slice(best - 1, best + 2)
    estimate = _vertex(x[near], depth[near]) if smooth and 0 < best < len(x) - 1 else x[best]
    point = TurningPoint(float(np.clip(estimate, low, high)), low, high)
    return Turning(point, turn.reverse_pvalue, turn.first == 0 or turn.last == len(cells[0]) - 1)


def enclosing(points: Sequence[TurningPoint]) -> TurningPoint:
    """The middle estimate, and an interval that holds every curve's turn."""
    estimates, lows, highs = np.array(points).T
    return TurningPoint(float(np.median(estimates)), float(lows.min()), float(highs.max()))


def smooth_turning(
    question: Question, turning: Turning, pieces: Sequence[Binned], notes: Notes
) -> TurningPoint:
    """Where a smooth curve would turn. It lies within the interval that assumes nothing."""
    alpha, free = float(question.alpha), turning.point
    if turning.reaches_an_end and not turning.reverse_pvalue < alpha:
        notes.append(
            "The turning point's interval reaches an end of the range, so the curve may not turn within it."
        )
    found = [
        smooth_turn(own, question.constraints[0].sign, alpha / len(pieces))
        for own in pieces
        if len(own.x) > 2
    ]
    if kinked := any(own.kinked for own in found):
        notes.append(
            "The curve seems to have a kink where it turns, so smooth_turning_point assumes no smoothness."
        )
    if kinked or not found:
        return free
    point = enclosing([TurningPoint(*own[:3]) for own in found])
    overlaps = point.low <= free.high and point.high >= free.low
    return TurningPoint(*np.clip(point, free.low, free.high).tolist()) if overlaps else free


def together(curves: list[Turning]) -> Turning:
    """Join the curves' turns, with the evidence that all of them turn."""
    return Turning(
        enclosing([own.point for own in curves]),
        max(own.reverse_pvalue for own in curves),
        any(own.reaches_an_end for own in curves),
    )


def turn_columns(point: TurningPoint, *, rejected: bool) -> dict[str, float]:
    """A curve that does not turn just once has no turning point."""
    return dict(zip(("turn", "turn_low", "turn_high"), NO_TURN if rejected else point, strict=True))
