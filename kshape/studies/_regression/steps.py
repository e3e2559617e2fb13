"""One regression, step by step: sample → design → evidence → verdict → report."""

from typing import NamedTuple

from kshape._regression import outcome_doubts
from kshape.studies._regression.analysis import analyse, judge
from kshape.studies._regression.arguments import Arguments
from kshape.studies._regression.quantiles import of_quantile
from kshape.studies._regression.region import Region, make_region
from kshape.studies._regression.reporting import regression_report
from kshape.studies._regression.row_fit import FitChoices
from kshape.studies._regression.sample import Reach, Sample, make_sample
from kshape.studies._report import Report
from kshape.studies._shared.progress import now
from kshape.studies._shared.scope import Inquiry


class Setup(NamedTuple):
    """The options that are no data and no part of the question."""

    axis: int | str = 0
    x_range: object = None
    grid: object = None
    reach: Reach = Reach()
    missing: str = "raise"
    quantile: float | None = None
    choices: FitChoices = FitChoices()

    def prepared(self, inquiry: Inquiry, arguments: Arguments) -> tuple[Sample, Region]:
        sample = make_sample(arguments, reach=self.reach, missing=self.missing, notes=inquiry.notes)
        if self.quantile is not None:
            sample = of_quantile(inquiry, sample, self.quantile)
        return sample, make_region(sample, self.axis, self.x_range, self.grid, inquiry.notes)


def one_regression(inquiry: Inquiry, sample: Sample, region: Region, choices: FitChoices) -> Report:
    question = inquiry.question
    analysis = analyse(question, sample, region, choices)
    doubts = analysis.curve.assessment.doubts + outcome_doubts(question, analysis.curve.design, sample.y)
    inquiry.notes.warn_of(doubts, sample.response)
    now("testing", 0.9)
    return regression_report(
        inquiry, analysis, judge(question, analysis, inquiry.notes), given_lam=choices.lam is not None
    )
