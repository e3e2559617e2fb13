"""A regression's distance from its shape, from the means of its cells."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array
from kshape._regression.cells import Cells
from kshape._regression.curve import Smoother
from kshape._regression.design import Design
from kshape._regression.mean import Outcome
from kshape._regression.weighing import measured
from kshape._testing import Line, Question, Ruler
from kshape._uncertainty import Assessment, Contrasts, Errors, LocalFit

_UNIDENTIFIED = 1e-4


def lines_of(cells: Cells, mass: Float[np.ndarray, " cells"]) -> list[Line]:
    """One for each slab that has tested rows. `mass` is what each cell counts for in an average."""
    tested = np.zeros(cells.sizes.shape[1], bool)
    tested[cells.tested] = True
    lines, has_range = [], np.asarray(cells.bins.low < cells.bins.high)
    for slab, sizes in zip(np.eye(len(cells.sizes)), np.asarray(cells.sizes) * tested, strict=True):
        if sizes.any():
            finest = np.median(sizes[has_range & tested]) / sizes.sum() if (has_range & tested).any() else 0.0
            lines.append(Line(mass * np.outer(slab, tested).ravel(), np.ravel(cells.x), float(finest)))
    return lines


class CellMeans(NamedTuple):
    """The cells' means in the units of the report, with their errors."""

    values: Float[np.ndarray, "... cells"]
    scale: Float[np.ndarray, "... cells"]  # their derivatives in the standardised means
    rounding: Float[np.ndarray, "... 1"]
    standard_errors: Callable[[np.ndarray], Errors]  # of contrasts of the standardised means

    def errors(self, matrix: Float[np.ndarray, "... n cells"]) -> Errors:
        return self.standard_errors(matrix * self.scale[..., None, :])

    def distance(self, ruler: Ruler, covariance: Array) -> Float[np.ndarray, "3 ..."]:
        """The distance from the shape with its limits, given the covariance of the standardised means."""
        scaled = self.scale[..., None] * np.asarray(covariance) * self.scale[..., None, :]
        limits = ruler.distance(self.values, scaled, lambda matrix: self.errors(matrix).moments)
        return np.where(limits < self.rounding[..., 0], 0.0, limits)


def cell_means(design: Design, smoother: Smoother, outcome: Outcome, assessment: Assessment) -> CellMeans:
    means = outcome.influence.means

    def fit() -> LocalFit:
        misfit = np.zeros(1) if design.cells.few_values else smoother.misfit(means, smoother.largest_lam)
        return LocalFit(misfit, design.layout.cell_mass)

    values, scale = np.asarray(outcome.centre + outcome.unit * means), np.asarray(outcome.unit)
    return CellMeans(
        values,
        scale,
        np.asarray(outcome.rounding),
        lambda matrix: measured(assessment, Contrasts(matrix, fit)),
    )


def is_identified(question: Question, design: Design, ruler: Ruler) -> bool:
    """Fixed effects or controls can leave open how one part of the curve lies beside another."""
    levels = any(own.order == 0 for own in question.constraints)
    contrasts = np.vstack([own.matrix - own.matrix[0] * (not levels) for own in ruler.runs])
    return bool(np.abs(contrasts @ design.estimator.hidden.T).sum(1).max() < 2 * _UNIDENTIFIED)
