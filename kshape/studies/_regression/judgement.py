"""From a regression's estimates to a verdict."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._testing import Question, Slacks, Verdict, decide_on_grid
from kshape._uncertainty import Estimates, Scores
from kshape.studies._regression.analysis import Analysis, CellMeans
from kshape.studies._regression.contrasts import Contrasts, cell_contrasts
from kshape.studies._regression.lobes import lobe_evidence
from kshape.studies._regression.sample import Quantile
from kshape.studies._report import Findings, Violations, judge_windows, pointwise_violations


def tested_outcome(analysis: Analysis, quantile: Quantile) -> Float[np.ndarray, " rows"]:
    """At average controls."""
    controls = analysis.sample.controls
    return (
        quantile.outcome
        if controls is None
        else quantile.outcome - controls @ analysis.smoother.model.control_coef
    )


def _quantile_findings(
    question: Question, analysis: Analysis, quantile: Quantile, means: CellMeans, contrasts: Contrasts
) -> Findings:
    """The lobes' evidence, weakened by whatever controls and dependence add to the pseudo-outcomes'
    variance."""
    sample, cells = analysis.sample, analysis.cells
    slack, z = lobe_evidence(
        sample, cells, contrasts, tested_outcome(analysis, quantile), np.asarray(means.estimates.values)
    )
    scores, plain_variance = means.scores._replace(noise=None), means.plain_variance
    if not plain_variance.all():  # the pilot left no noise to compare
        plain_variance = np.ones(len(plain_variance))
        scores = Scores(sample.size * np.diag(plain_variance), sample.size, sample.size, None)
    scaled = Estimates(z * np.sqrt(contrasts.matrix**2 @ plain_variance), contrasts.matrix)
    findings = judge_windows(question, Slacks(scaled, contrasts.prior), scores, contrasts.claims, [cells.low])
    return findings._replace(slack=slack)


class Judgement(NamedTuple):
    verdict: Verdict
    violations: Callable[[], Violations]
    findings: Findings | None  # None if the fit itself is tested


def judge(question: Question, analysis: Analysis, means: CellMeans | None) -> Judgement:
    sample, cells, axis = analysis.sample, analysis.cells, analysis.region.axis
    if means is None:
        points, line = analysis.points()
        derivatives = list(map(analysis.curve(), (own.order for own in question.constraints)))
        orders = [constraint.along(axis, points.shape[1]) for constraint in question.constraints]
        verdict = decide_on_grid(question, derivatives, analysis.fit_scores(), points, axis, orders)
        return Judgement(
            verdict, partial(pointwise_violations, question, points[:, axis], line, verdict.flagged), None
        )
    contrasts = cell_contrasts(cells, question, sample)
    if sample.quantile is not None:
        findings = _quantile_findings(question, analysis, sample.quantile, means, contrasts)
    else:
        averages = means.estimates.combined(contrasts.matrix).shifted(-contrasts.limit)
        slacks = Slacks(averages, contrasts.prior, sample.rounding(axis) * np.abs(contrasts.matrix).sum(1))
        findings = judge_windows(
            question, slacks, means.scores, contrasts.claims, [cells.low] * len(cells.lines)
        )
    return Judgement(findings.verdict, findings.violations, findings)
