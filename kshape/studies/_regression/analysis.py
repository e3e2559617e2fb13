"""From a regression's sample to its estimates, and from those to a verdict."""

import functools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import to_host
from kshape._testing import Question, Slacks, Verdict, decide, decide_on_grid
from kshape._uncertainty import (
    Dependence,
    Estimates,
    Persistence,
    Scores,
    checked_dependence,
    derivative_on_host,
    persistence,
)
from kshape.kernels._algebra import KernelLike
from kshape.studies._regression.cells import Cells, make_cells
from kshape.studies._regression.contrasts import cell_contrasts
from kshape.studies._regression.errors import (
    bias_allowance,
    cell_noise,
    independent_errors,
    least_variance,
    level_model,
    working_covariance,
    working_df,
)
from kshape.studies._regression.means import (
    CellDesign,
    CellScorer,
    cell_design,
    cell_means,
    is_adjusted,
    mean_design,
    restoring_factor,
    uncertain_effects,
)
from kshape.studies._regression.region import Region
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.smoother import Smoother, can_merge, fit_smoother, residuals_of
from kshape.studies._report import Violations, merged_violations, pointwise_violations
from kshape.studies._shared.scope import Inquiry


class CellMeans(NamedTuple):
    estimates: Estimates
    scores: Scores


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

    def fitted(self, order: int) -> Estimates:
        points, _ = self.points()
        index = tuple(order * (k == self.region.axis) for k in range(points.shape[1]))
        return derivative_on_host(self.smoother.model, points, index).shifted(self.sample.mean * (order == 0))


def _robust_scores(
    sample: Sample,
    cells: Cells,
    design: CellDesign | None,
    smoother: Smoother,
    dependence: Dependence,
    *,
    printed: bool,
) -> Scores:
    model, row_effects = smoother.model, uncertain_effects(sample, smoother.model)
    # The plain means of independent rows need no scores of their own.
    capacity = cells.capacity if design is not None and (is_adjusted(sample) or not sample.independent) else 0
    scorer = CellScorer(
        model=model,
        leverage=float(not printed),
        effects=design.effects if design is not None else None,
        mean_design=None if row_effects is None else mean_design(cells, model, capacity),
        capacity=capacity,
        unbiased=design is not None
        and (sample.clustered or sample.serial),  # the working covariance supplies the caution
    )
    extras = smoother.cell_of_row, restoring_factor(sample, float(model.edf)), row_effects
    scores = to_host(dependence.scores(scorer, smoother.rows, extras))
    if sample.clusters is None and (smoother.row_of is not None or sample.counts is not None):
        scores = scores._replace(units=None)  # each row of the fit stands for many
    return scores


def estimate(question: Question, analysis: Analysis) -> CellMeans | None:
    """None if the fit itself is tested."""
    if (design := analysis.design) is None:
        return None
    sample, cells, residuals, scores = analysis.sample, analysis.cells, analysis.residuals, analysis.scores
    means = cell_means(cells, design, analysis.smoother, sample)
    least = least_variance(question, sample.raw_y)
    noise = cell_noise(cells, sample, residuals, least)
    if sample.independent:
        errors = independent_errors(
            noise, cells, scores() if is_adjusted(sample) else None, means, sample.size
        )
    else:
        working = working_covariance(
            cells, design, sample, noise, residuals, analysis.serial, float(analysis.smoother.model.edf)
        )
        under_null = least * design.inverse @ design.gram @ design.inverse if least else None
        errors = scores().projected(means.loadings)
        errors = errors._replace(
            working=working, working_df=working_df(cells, sample, analysis.serial), under_null=under_null
        )
        if sample.clustered:
            errors = errors._replace(level=level_model(sample, analysis.smoother.model, residuals))
    if sample.x.shape[1] > 1:
        errors = errors.plus(bias_allowance(scores(), means, analysis.smoother.model))
    return CellMeans(Estimates(means.values, np.eye(len(means.values))), errors)


def analyse(
    inquiry: Inquiry,
    sample: Sample,
    region: Region,
    *,
    kernel: KernelLike | None,
    lam: float | None,
    rank: int | None,
) -> Analysis:
    question = inquiry.question
    # A grid in several dimensions need not lie on lines, so it is tested on the fit itself.
    in_cells = not question.printed and (region.grid is None or sample.x.shape[1] == 1)
    cells = make_cells(
        sample, region if in_cells else region._replace(grid=None), 256 if can_merge(sample, kernel) else 64
    )
    smoother = fit_smoother(sample, cells.of_row, kernel=kernel, lam=lam, rank=rank, notes=inquiry.notes)
    model, residuals = smoother.model, residuals_of(smoother, sample)
    design = cell_design(cells, sample) if in_cells else None
    two_way = sample.clusters is not None and sample.clusters.shape[1] == 2
    dependence = checked_dependence(smoother.rows, sample.clusters, sample.hac, two_way=two_way)
    scores = functools.cache(
        partial(_robust_scores, sample, cells, design, smoother, dependence, printed=question.printed)
    )
    serial = None
    if sample.serial:
        rank_of_row = cells.rank_of(sample.x[:, region.axis])
        serial = persistence(residuals, rank_of_row, float(model.edf) - sample.n_controls)
    covariance = dependence.describe(scores)
    return Analysis(sample, region, cells, smoother, scores, design, residuals, serial, covariance)


def judge(question: Question, analysis: Analysis, means: CellMeans | None) -> tuple[Verdict, Violations]:
    sample, axis = analysis.sample, analysis.region.axis
    if means is None:
        points, line = analysis.points()
        derivatives = [analysis.fitted(constraint.order) for constraint in question.constraints]
        orders = [constraint.along(axis, points.shape[1]) for constraint in question.constraints]
        verdict = decide_on_grid(question, derivatives, analysis.fit_scores(), points, axis, orders)
        return verdict, pointwise_violations(question, points[:, axis], line, verdict.flagged)
    contrasts = cell_contrasts(analysis.cells, question, sample)
    averages = means.estimates.combined(contrasts.matrix).shifted(-contrasts.limit)
    floor = sample.rounding(axis) * np.abs(contrasts.matrix).sum(1)
    verdict = decide(question, Slacks(averages, contrasts.prior, floor), means.scores)
    return verdict, merged_violations(contrasts.places.only(np.asarray(verdict.flagged)))
