"""One regression, step by step: sample → design → evidence → verdict → report."""

from typing import NamedTuple

import numpy as np

from kshape._base import constants
from kshape._base.limits import require_few_points
from kshape._regression import Link
from kshape.studies._regression.analysis import analyse, judge
from kshape.studies._regression.arguments import Arguments
from kshape.studies._regression.cautions import warn_about, warn_of_rejection
from kshape.studies._regression.designs import binning
from kshape.studies._regression.pilot import SeparationError
from kshape.studies._regression.quantiles import of_quantile
from kshape.studies._regression.region import Region, make_region, tested_axis
from kshape.studies._regression.reporting import regression_report
from kshape.studies._regression.row_fit import FitChoices
from kshape.studies._regression.sample import Reach, Sample, make_sample
from kshape.studies._regression.scales import (
    fits_clearly_worse,
    given_link,
    informative_rows,
    is_free_of_scale,
    natural_link,
    on_scale,
)
from kshape.studies._regression.summaries import as_rates, refuse_summaries_as_frequencies, summary_kind
from kshape.studies._report import Report
from kshape.studies._shared.progress import now
from kshape.studies._shared.scope import Held, Inquiry, Notes


class Setup(NamedTuple):
    """The options that are no data and no part of the question."""

    axis: int | str = 0
    x_range: object = None
    grid: object = None
    reach: Reach = Reach()
    missing: str = "raise"
    quantile: float | None = None
    choices: FitChoices = FitChoices()
    link: str | None = "identity"  # None leaves it to the study

    def prepared(self, inquiry: Inquiry, arguments: Arguments) -> tuple[Sample, Region]:
        if self.grid is not None:
            require_few_points(len(np.atleast_1d(self.grid)), len(inquiry.question.constraints))  # type: ignore[call-overload]
        refuse_summaries_as_frequencies(arguments)
        arguments = as_rates(arguments)
        if self.quantile is not None:
            if self.link not in (None, "identity") or summary_kind(arguments):
                raise ValueError("quantile cannot be combined with a link, trials, exposure or std_errors")
            sample, region = self._plain(arguments, inquiry.notes)
            return of_quantile(inquiry, sample, self.quantile), region
        if self.link is None:
            return self._on_natural_scale(inquiry, arguments)
        if (link := given_link(self.link, arguments)) is None:
            return self._plain(arguments, inquiry.notes)
        sample, region = self._informative(arguments, link, inquiry.notes)
        return on_scale(sample, region, link, chosen=False), region

    def _plain(self, arguments: Arguments, notes: Notes) -> tuple[Sample, Region]:
        axis = tested_axis([own.name for own in arguments.numbers["x"]], self.axis)
        sample = make_sample(arguments, axis, reach=self.reach, missing=self.missing, notes=notes)
        region = make_region(sample, axis, self.x_range, self.grid, notes)
        if sample.summaries is not None:
            cell = binning(sample, region, 1, constants.FINEST_CELLS).bins.of(sample.x[:, axis])
            sample = sample._replace(known=sample.summaries.known_noise(sample.y, np.asarray(cell)))
        return sample, region

    def _informative(self, arguments: Arguments, link: Link, notes: Notes) -> tuple[Sample, Region]:
        keep = informative_rows(arguments, link, self.missing, notes)
        sample, region = self._plain(arguments if keep.all() else arguments.at(keep), notes)
        return sample._replace(dropped=sample.dropped + int(arguments.counts[~keep].sum())), region

    def _on_natural_scale(self, inquiry: Inquiry, arguments: Arguments) -> tuple[Sample, Region]:
        if (link := natural_link(arguments)) is None:
            return self._plain(arguments, inquiry.notes)
        reason, held = f'the null is meant on it; link="{link.name}" asks about the other', Held()
        if is_free_of_scale(inquiry.question) and all(own is None for own in self.choices):
            try:
                plain, region = self._informative(arguments, link, held)
                linked = on_scale(plain, region, link, chosen=True)
                if not fits_clearly_worse(inquiry.question, linked, plain, region):
                    held.release(inquiry.notes)
                    return linked, region
                reason = f'it fits clearly better than link="{link.name}"'
            except SeparationError:
                reason = f'link="{link.name}" meets separation'
            except ValueError:  # without the separated rows; a fault in all rows is raised below
                reason = f'link="{link.name}" would leave too few rows'
        sample, region = self._plain(arguments, inquiry.notes)
        return sample._replace(unlinked=reason), region


def one_regression(inquiry: Inquiry, sample: Sample, region: Region, choices: FitChoices) -> Report:
    analysis = analyse(inquiry.question, sample, region, choices)
    warn_about(inquiry, analysis)
    now("testing", 0.9)
    judgement = judge(inquiry.question, analysis, inquiry.notes)
    if judgement.verdict.pvalue < inquiry.question.alpha:
        warn_of_rejection(analysis, inquiry.notes)
    return regression_report(inquiry, analysis, judgement, given_lam=choices.lam is not None)
