"""What a regression's report keeps in order to predict."""

from collections.abc import Callable
from functools import partial

import numpy as np

from kshape._base.arrays import Array
from kshape._fitting import Model
from kshape._obeying import Binned
from kshape._regression import Curve, lines_of
from kshape._testing import Question
from kshape._uncertainty import derivative_on_host
from kshape.studies._regression.analysis import Analysis
from kshape.studies._regression.row_fit import FitChoices, RowFit, fit_rows
from kshape.studies._regression.unlinking import Unlinking
from kshape.studies._report import Axis, Function, OneCurve, bounded_shapes, through_means
from kshape.studies._shared.scope import study_scope

_AT_ONCE = 4096


def _of_model(model: Model, mean: float, axis: int, points: np.ndarray, order: int) -> np.ndarray:
    index = tuple(order * (k == axis) for k in range(points.shape[1]))
    parts = np.split(points, range(_AT_ONCE, len(points), _AT_ONCE))
    return np.concatenate([derivative_on_host(model, own, index).values for own in parts]) + mean * (
        order == 0
    )


def _of_row_fit(fit: RowFit, axis: int) -> Function:
    return partial(_of_model, fit.model, fit.mean, axis)


class _Surface:
    """The fitted function of several regressors.

    The cells hold only a few slices of it, so the rows are fitted when it is needed.
    """

    def __init__(self, fit: Callable[[], RowFit], axis: int) -> None:
        self._make: Callable[[], Function] = lambda: _of_row_fit(fit(), axis)

    def _function(self) -> Function:
        made = self._make()
        self._make = lambda: made  # lets go of the rows
        return made

    def __call__(self, points: np.ndarray, order: int) -> Array:
        return self._function()(points, order)

    def __reduce__(self) -> tuple[type, tuple[Function]]:
        return partial, (study_scope(self._function)(),)


def _free(analysis: Analysis, pieces: list[Binned]) -> Function:
    curve, sample, axis = analysis.curve, analysis.sample, analysis.region.axis
    if analysis.discrete and len(pieces[0].x) > 1:
        return through_means(pieces[0].x, pieces[0].means)
    if analysis.row_fit is not None:
        return _of_row_fit(analysis.row_fit, axis)
    if len(sample.names) == 1:
        return curve.function().at
    return _Surface(partial(fit_rows, sample, FitChoices(), analysis.edf, printed=False), axis)


def _pieces(curve: Curve, covariance: np.ndarray) -> list[Binned]:
    design, outcome, pieces = curve.design, curve.outcome, []
    means, ends = np.asarray(outcome.centre + outcome.unit * outcome.influence.means), design.cells.ends
    for line in lines_of(design.cells, np.asarray(design.layout.cell_mass)):
        own = np.flatnonzero(line.mass > 0)
        information, errors = (
            np.asarray(matrix)[np.ix_(own, own)] for matrix in (design.estimator.information, covariance)
        )
        limits = float(ends.low[0]), float(ends.high[-1])
        pieces.append(Binned(line.x[own], means[own], information, errors * outcome.unit**2, *limits))
    return pieces


def regression_predictor(
    question: Question, analysis: Analysis, covariance: np.ndarray, in_units: Unlinking | None
) -> OneCurve:
    """`covariance` is that of the cells' standardised means."""
    sample, pieces = analysis.sample, _pieces(analysis.curve, covariance)
    ranges = {
        name: Axis(float(own.min()), float(own.max()), dated)
        for name, own, dated in zip(sample.names, sample.x.T, sample.dated, strict=True)
    }
    if analysis.discrete:
        ranges = {name: own._replace(low=pieces[0].low, high=pieces[0].high) for name, own in ranges.items()}
    return OneCurve(
        _free(analysis, pieces), pieces, bounded_shapes(question), ranges, sample.ranked["x"], in_units
    )
