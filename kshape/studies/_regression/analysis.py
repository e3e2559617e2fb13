"""From a regression's sample to its estimates and their errors."""

import dataclasses
import functools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._fitting import Model
from kshape._testing import Question
from kshape._uncertainty import (
    Estimates,
    Persistence,
    Scores,
    checked_dependence,
    derivative_on_host,
    persistence,
)
from kshape.studies._regression.binned import can_bin
from kshape.studies._regression.cells import Cells, make_cells
from kshape.studies._regression.errors import (
    bias_allowance,
    cell_noise,
    independent_errors,
    least_variance,
)
from kshape.studies._regression.means import CellDesign, cell_design, cell_means, is_adjusted
from kshape.studies._regression.region import Region
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.scores import robust_scores
from kshape.studies._regression.smoother import FitChoices, Smoother, fit_smoother, residuals_of
from kshape.studies._regression.working import between_shares, level_model, working_covariance, working_df
from kshape.studies._shared.scope import Inquiry

_BINS, _LARGE_SAMPLE_BINS, _QUANTILE_BINS = 64, 256, 32


class CellMeans(NamedTuple):
    estimates: Estimates
    scores: Scores
    plain_variance: Float[np.ndarray, " cells"]  # if the rows were independent, and had no controls


def _derivative(
    model: Model, points: Float[np.ndarray, "n d"], axis: int, mean: float, order: int
) -> Estimates:
    index = tuple(order * (k == axis) for k in range(points.shape[1]))
    return derivative_on_host(model, points, index).shifted(mean * (order == 0))


class Analysis(NamedTuple):
    sample: Sample
    region: Region
    cells: Cells
    smoother: Smoother
    scores: Callable[[], Scores]  # the fit's, followed by any of the cells'
    design: CellDesign | None  # None if the fit itself is tested
    residuals: Float[np.ndarray, " rows"]
    serial: Persistence | None
    covariance: str

    @property
    def discrete(self) -> bool:
        return self.design is not None and self.cells.few_values and self.region.grid is None

    def points(self) -> tuple[Float[np.ndarray, "n d"], Int[np.ndarray, " n"]]:
        """Where the curve is reported, and the line that each point lies on."""
        grid = self.region.grid
        if grid is None:
            return self.cells.points()
        others = np.delete(grid, self.region.axis, axis=1)
        return grid, np.unique(others, axis=0, return_inverse=True)[1].ravel()

    def fit_scores(self) -> Scores:
        return self.scores().leading(self.smoother.model.basis.size)._replace(of_fit=True)

    def curve(self) -> Callable[[int], Estimates]:
        """The fit's derivatives, by order. It holds no rows."""
        model = self.smoother.model
        model = dataclasses.replace(model, basis=dataclasses.replace(model.basis, effects=None))
        return functools.cache(
            partial(_derivative, model, self.points()[0], self.region.axis, self.sample.mean)
        )


def cell_errors(analysis: Analysis, design: CellDesign, means: Estimates, least: float = 0.0) -> CellMeans:
    """`least` is a variance that the null guarantees for a row."""
    sample, cells, residuals, scores = analysis.sample, analysis.cells, analysis.residuals, analysis.scores
    model, noise = analysis.smoother.model, cell_noise(cells, sample, residuals, least)
    if sample.independent:
        errors = independent_errors(
            noise, cells, scores() if is_adjusted(sample) else None, means, sample.size
        )
    else:
        between = between_shares(cells, sample)
        errors = (
            scores()
            .projected(means.loadings)
            ._replace(
                working=working_covariance(
                    cells, design, sample, noise, residuals, analysis.serial, float(model.edf), between
                ),
                working_df=working_df(sample, analysis.serial, between),
                working_is_floor=sample.effects is not None,
                under_null=least * design.inverse @ design.gram @ design.inverse if least else None,
                level=level_model(sample, analysis.smoother, residuals) if sample.clustered else None,
            )
        )
    return CellMeans(Estimates(means.values, np.eye(len(means.values))), errors, noise.smooth)


def estimate(question: Question, analysis: Analysis) -> CellMeans | None:
    """None if the fit itself is tested."""
    if (design := analysis.design) is None:
        return None
    sample = analysis.sample
    means = cell_means(analysis.cells, design, analysis.smoother, sample)
    found = cell_errors(
        analysis, design, means, least_variance(question, sample.raw_y) if sample.quantile is None else 0.0
    )
    if sample.x.shape[1] == 1:
        return found
    return found._replace(
        scores=found.scores.plus(bias_allowance(analysis.scores(), means, analysis.smoother.model))
    )


def cells_for(question: Question, sample: Sample, region: Region, kernel: object) -> tuple[Cells, bool]:
    """And whether they are tested. A grid in several dimensions need not lie on lines, so there the fit
    is."""
    tested = not question.printed and (region.grid is None or sample.x.shape[1] == 1)
    if question.turns and not tested:
        raise ValueError(
            "a turn is not tested on a grid in several dimensions: leave out grid, or give x_range"
        )
    plain = (
        can_bin(sample, kernel) and sample.independent and sample.weight is None and not is_adjusted(sample)
    )
    most = _QUANTILE_BINS if sample.quantile is not None else _LARGE_SAMPLE_BINS if plain else _BINS
    return make_cells(sample, region if tested else region._replace(grid=None), most), tested


def analyse(
    inquiry: Inquiry, sample: Sample, region: Region, choices: FitChoices, cells: Cells | None = None
) -> Analysis:
    question, tested = inquiry.question, True
    if cells is None:
        cells, tested = cells_for(question, sample, region, choices.kernel)
    smoother = fit_smoother(sample, cells.of_row, choices, inquiry.notes)
    residuals, design = residuals_of(smoother, sample), cell_design(cells, sample) if tested else None
    two_way = sample.clusters is not None and sample.clusters.shape[1] == 2
    dependence = checked_dependence(smoother.rows, sample.clusters, sample.hac, two_way=two_way)
    scores = functools.cache(
        partial(
            robust_scores, sample, cells, design, smoother, residuals, dependence, printed=question.printed
        )
    )
    serial = None
    if sample.serial:
        rank_of_row = cells.rank_of(sample.x[:, region.axis])
        serial = persistence(residuals, rank_of_row, float(smoother.model.edf) - sample.n_controls)
    return Analysis(
        sample, region, cells, smoother, scores, design, residuals, serial, dependence.describe(scores)
    )
