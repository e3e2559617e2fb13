"""A report's curve at any x: free, or with the shape imposed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from jaxtyping import Float

from kshape._base import checks
from kshape._base.arrays import Array
from kshape._base.errors import GridWarning, warn
from kshape._obeying import Binned, Bounded, ShapedCurve, shaped_curve
from kshape._testing import Question
from kshape.studies._report.axis import Axis
from kshape.studies._shared.columns import Data, column_numbers, columns_of, has_dates
from kshape.studies._shared.scope import Notes

Function = Callable[[Float[np.ndarray, "n d"], int], Float[Array, " n"]]  # of points and an order


class Predictor(Protocol):
    @property
    def pieces(self) -> Sequence[Binned]:
        """The means of each curve that was tested."""

    def curve(self, state: float | None) -> "OneCurve": ...


class Units(Protocol):
    def derivative(self, on_scale: Callable[[int], np.ndarray], order: int) -> np.ndarray:
        """In the outcome's units, from the derivatives of the curve that was fitted."""


def bounded_shapes(question: Question) -> Bounded:
    return [(constraint, float(bound)) for constraint, bound in question.bounded]


def _interpolated(x: np.ndarray, means: np.ndarray, points: np.ndarray, order: int) -> np.ndarray:
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(x, means)(points[:, 0], order)


def through_means(x: Float[np.ndarray, " n"], means: Float[np.ndarray, " n"]) -> Function:
    """For a few values of x: the piecewise cubic that has no extreme between them."""
    return partial(_interpolated, x, means)


@dataclass
class OneCurve:
    free: Function
    pieces: Sequence[Binned]  # one, unless there are other regressors
    bounded: Bounded
    ranges: dict[str, Axis]  # of each regressor's data
    ranks: Sequence[list[str] | None] = (None,)  # the labels of those that are ordered categories
    units: Units | None = None

    def curve(self, state: float | None) -> "OneCurve":
        if state is not None:
            raise ValueError("state belongs to a discount factor that was tested by state")
        return self

    @cached_property
    def _shaped(self) -> ShapedCurve:
        if len(self.ranges) > 1:
            raise ValueError(
                "constrained=True takes one regressor: give the others as controls, or use kshape.constrain"
            )
        if not self.pieces:
            raise ValueError("constrained=True takes no instruments: constrain a fit of fit_instrumented")
        return shaped_curve(self.pieces[0], self.bounded)

    def points(self, x: Data) -> Float[np.ndarray, "n d"]:
        """Turn the user's x into the numbers that were fitted."""
        names = list(self.ranges)
        if hasattr(x, "columns") and set(names) <= set(x.columns):
            x = x[names]
        columns, numbers = columns_of("x", x if np.ndim(x) else [x]), []
        if len(columns) != len(names):
            raise ValueError(f"x must have a column for each of {', '.join(names)}, and has {len(columns)}")
        for column, (name, axis), labels in zip(columns, self.ranges.items(), self.ranks, strict=True):
            if has_dates(column) and not axis.dated:
                raise ValueError(f"x holds dates, and {name} held numbers")
            texts = [] if labels is None else [str(own) for own in column.values]
            is_labelled = labels is not None and set(texts) <= set(labels)
            numbers.append(
                [labels.index(own) + 1.0 for own in texts]
                if is_labelled and labels
                else column_numbers(column, Notes())
            )
        return checks.finite_numpy("x", np.column_stack(numbers))

    def warn_outside(self, points: Float[np.ndarray, "n d"], *, constrained: bool) -> None:
        for values, (name, axis) in zip(points.T, self.ranges.items(), strict=True):
            low, high = (self._shaped.low, self._shaped.high) if constrained else (axis.low, axis.high)
            rounding = 1e-9 * (high - low)
            if outside := np.sum((values < low - rounding) | (values > high + rounding)):
                meaning = "goes on as a line, which need not obey the shape" if constrained else "is a guess"
                where = f"{axis.interval(low, high)}, the range of {name}"
                warn(
                    f"{outside:,} of {len(values):,} points lie outside {where}, where the curve {meaning}.",
                    GridWarning,
                )

    def at(
        self, points: Float[np.ndarray, "n d"], order: int, *, constrained: bool
    ) -> Float[np.ndarray, " n"]:
        def on_scale(order: int) -> np.ndarray:
            return (
                self._shaped.at(points[:, 0], order) if constrained else np.asarray(self.free(points, order))
            )

        return on_scale(order) if self.units is None else self.units.derivative(on_scale, order)
