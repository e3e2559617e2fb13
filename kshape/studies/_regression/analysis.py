"""From a regression's sample to its estimates, and from those to a verdict."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from kshape._testing import Question, Slacks, Verdict, decide, decide_on_grid
from kshape._uncertainty import Estimates, Scores, checked_dependence, derivative_on_host
from kshape.kernels._algebra import KernelLike
from kshape.studies._regression.cells import Cells, make_cells
from kshape.studies._regression.contrasts import cell_contrasts
from kshape.studies._regression.means import CellScorer, cell_means, with_bias_allowance
from kshape.studies._regression.region import Region
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.smoother import Smoother, can_merge, fit_smoother
from kshape.studies._report import Violations, merged_violations, pointwise_violations
from kshape.studies._shared.scope import Inquiry


class Analysis(NamedTuple):
    sample: Sample
    region: Region
    cells: Cells
    smoother: Smoother
    scores: Scores  # the fit's, followed by the cells'
    means: Estimates | None  # of the cells; None if the fit itself is tested
    covariance: str

    @property
    def discrete(self) -> bool:
        return self.means is not None and self.cells.few_values and self.region.grid is None

    def points(self) -> tuple[Float[np.ndarray, "n d"], Int[np.ndarray, " n"]]:
        """Where the curve is reported, and the line that each point lies on."""
        grid = self.region.grid
        if grid is None:
            return self.cells.points()
        others = np.delete(grid, self.region.axis, axis=1)
        return grid, np.unique(others, axis=0, return_inverse=True)[1].ravel()

    def fitted(self, order: int) -> Estimates:
        points, _ = self.points()
        index = tuple(order * (k == self.region.axis) for k in range(points.shape[1]))
        return derivative_on_host(self.smoother.model, points, index).shifted(self.sample.mean * (order == 0))

    @property
    def fit_scores(self) -> Scores:
        return self.scores.leading(self.smoother.model.basis.size)


def analyse(
    inquiry: Inquiry,
    sample: Sample,
    region: Region,
    *,
    kernel: KernelLike | None,
    lam: float | None,
    rank: int | None,
) -> Analysis:
    printed = inquiry.question.printed
    # A grid in several dimensions need not lie on lines, so it is tested on the fit itself.
    in_cells = not printed and (region.grid is None or sample.x.shape[1] == 1)
    bins = 256 if can_merge(sample, kernel) else 64
    cells = make_cells(
        sample.x, sample.weight, region.axis, region.limits, region.grid if in_cells else None, bins
    )
    smoother = fit_smoother(sample, cells.of_row, kernel=kernel, lam=lam, rank=rank, notes=inquiry.notes)
    dependence = checked_dependence(smoother.rows, sample.clusters, sample.hac)
    scorer = CellScorer(smoother.model, float(not printed), cells.capacity)
    scores = jax.device_get(dependence.scores(scorer, smoother.rows, smoother.cell_of_row))
    if smoother.merged:
        scores = scores._replace(units=None)
    means = cell_means(cells, smoother, sample) if in_cells else None
    return Analysis(sample, region, cells, smoother, scores, means, dependence.describe(scores))


def judge(question: Question, analysis: Analysis) -> tuple[Verdict, Violations]:
    sample, axis = analysis.sample, analysis.region.axis
    if analysis.means is None:
        points, line = analysis.points()
        derivatives = [analysis.fitted(constraint.order) for constraint in question.constraints]
        verdict = decide_on_grid(question, derivatives, analysis.fit_scores, points, axis)
        return verdict, pointwise_violations(question, points[:, axis], line, verdict.flagged)
    scores = analysis.scores
    if sample.x.shape[1] > 1:
        scores = with_bias_allowance(scores, analysis.smoother.model)
    contrasts = cell_contrasts(analysis.cells, question, sample)
    averages = analysis.means.combined(contrasts.matrix).shifted(-contrasts.limit)
    floor = sample.rounding(axis) * np.abs(contrasts.matrix).sum(1)
    verdict = decide(question, Slacks(averages, contrasts.prior, floor), scores)
    return verdict, merged_violations(contrasts.places.only(np.asarray(verdict.flagged)))
