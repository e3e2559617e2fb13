"""One regression's passage through the core: design, influence, evidence and verdict."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base import constants
from kshape._regression import (
    Binning,
    Cells,
    CellWindows,
    Curve,
    Design,
    Outcome,
    cell_windows_of,
    least_variance,
    make_smoother,
    mean_outcome,
    thin_support,
    tuned_curve,
    window_evidence,
)
from kshape._testing import Question, Verdict, decide_on_grid
from kshape._uncertainty import Assessment
from kshape.studies._regression.designs import binning, design_of
from kshape.studies._regression.lobes import quantile_findings
from kshape.studies._regression.others import Others, other_regressors
from kshape.studies._regression.region import Region
from kshape.studies._regression.row_fit import FitChoices, RowFit, fit_rows
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.strips import Strips, strips_of
from kshape.studies._report import Claims, Findings, Violations, judge_evidence, pointwise_violations
from kshape.studies._shared.progress import now
from kshape.studies._shared.scope import Notes

_EVEN_PLACES = 21


class Points(NamedTuple):
    places: Float[np.ndarray, "n d"]
    line: Int[np.ndarray, " n"]  # the curve that each lies on
    central: Bool[np.ndarray, " n"]  # false for those beyond the outermost cells' means


class Tested(NamedTuple):
    """What the windows are taken from. Its slabs may be strips of the curve's."""

    design: Design
    outcome: Outcome
    assessment: Assessment
    firsts: Int[np.ndarray, " slabs"] | slice = slice(None)  # the first strip of each slab


class Analysis(NamedTuple):
    sample: Sample
    region: Region
    lines: Float[np.ndarray, "slabs d"]  # the means of all regressors in each slab
    curve: Curve
    tested: Tested
    row_fit: RowFit | None
    fit_is_tested: bool
    edf: float  # that a fit to the rows gets

    @property
    def cells(self) -> Cells:
        return self.curve.design.cells

    @property
    def discrete(self) -> bool:
        return not self.fit_is_tested and bool(self.cells.few_values) and self.region.grid is None

    def points(self) -> Points:
        """Where the curve is reported."""
        (axis, _, grid), cells = self.region, self.cells
        if grid is not None:
            line = np.unique(np.delete(grid, axis, axis=1), axis=0, return_inverse=True)[1].ravel()
            return Points(grid, line, np.ones(len(grid), bool))
        each = [self._places(slab) for slab in range(len(cells.sizes))]
        line = np.repeat(np.arange(len(each)), [len(x) for x, _ in each])
        points = self.lines[line]
        points[:, axis], central = map(np.concatenate, zip(*each, strict=True))
        return Points(points, line, central)

    def _places(self, slab: int) -> tuple[Float[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """The cells' means of x, and points from there to the ends of the tested range."""
        cells = self.cells
        occupied = np.asarray(cells.sizes[slab, cells.tested] > 0)
        means = np.asarray(cells.x[slab, cells.tested])[occupied]
        if self.fit_is_tested or not occupied.any():
            return means, np.ones(len(means), bool)
        even = np.linspace(cells.ends.low[occupied][0], cells.ends.high[occupied][-1], _EVEN_PLACES)
        before, after = even[even < means[0]], even[even > means[-1]]
        central = np.repeat([False, True, False], [len(before), len(means), len(after)])
        return np.concatenate([before, means, after]), central


def _design_in(question: Question, sample: Sample, region: Region, others: Others, most: int) -> Design:
    """If no unit of a panel ever leaves some cell, no cell's level can be told. Wider cells link it."""
    needs_links = sample.effects is not None and any(own.order == 0 for own in question.constraints)
    for cap in (constants.FINEST_CELLS, 31, 7):
        binned = binning(sample, region, len(others.lines), min(cap, most))
        design = design_of(sample, region.axis, binned, others.slabs, others.columns)
        if not needs_links or np.allclose(design.estimator.hidden, 0.0, atol=1e-6):
            break
    return design


def design_for(question: Question, sample: Sample, region: Region) -> Design:
    others = other_regressors(sample, region.axis)
    return _design_in(question, sample, region, others, constants.FINEST_CELLS)


def _most_bins(sample: Sample, strips: Strips | None) -> int:
    if strips is None:
        return constants.FINEST_CELLS
    return sample.size // (constants.ROWS_PER_CELL * strips.slabs.groups.shape[1]) | 1


def _assessed(question: Question, sample: Sample, design: Design) -> Tested:
    is_observed = sample.quantile is None and sample.known is None
    least = least_variance(question, sample.y) if is_observed else 0.0
    outcome = mean_outcome(design, sample.y, least, sample.known)
    return Tested(design, outcome, sample.dependence.assess(outcome.influence))


def _in_strips(question: Question, sample: Sample, axis: int, design: Design, strips: Strips) -> Tested:
    binned = Binning(design.cells.bins, design.layout.distinct, design.cells.untested)
    design = design_of(sample, axis, binned, strips.slabs, strips.columns)
    return _assessed(question, sample, design)._replace(firsts=strips.firsts)


def analyse(question: Question, sample: Sample, region: Region, choices: FitChoices) -> Analysis:
    # A grid in several dimensions need not lie on lines, so there the fit is tested.
    fit_is_tested = question.printed or (region.grid is not None and sample.x.shape[1] > 1)
    if question.turns and fit_is_tested:
        raise ValueError("a turn is not tested on a grid in several dimensions: give x_range in its place")
    if sample.summaries is not None and (fit_is_tested or any(own is not None for own in choices)):
        raise ValueError(
            f"{sample.summaries.kind} cannot be combined with kernel, lam, rank, a grid in several "
            f"dimensions or the paper's method"
        )
    now("adjusting", 0.15)
    others = other_regressors(sample, region.axis)
    strips = None if fit_is_tested else strips_of(sample, region.axis, others, question.orders[-1])
    design = _design_in(question, sample, region, others, _most_bins(sample, strips))
    now("measuring the errors", 0.5)
    tested = _assessed(question, sample, design)
    curve = tuned_curve(design, make_smoother(design), tested.outcome, tested.assessment)
    if strips is not None:
        tested = _in_strips(question, sample, region.axis, design, strips)
    row_fit, edf = None, float(curve.smoother.edf(curve.lam)) + len(others.columns)
    if fit_is_tested or any(own is not None for own in choices):
        row_fit = fit_rows(sample, choices, edf, printed=question.printed)
    return Analysis(sample, region, others.lines, curve, tested, row_fit, fit_is_tested, edf)


def usable_windows(question: Question, design: Design, sample: Sample, axis: int) -> CellWindows:
    worth = (
        sample.quantile.rarity
        if sample.quantile
        else max(constants.ROWS_PER_WINDOW)
        if sample.summaries
        else 1.0
    )
    windows = cell_windows_of(design, question.constraints, worth, bumps=sample.quantile is None)
    for number, constraint in enumerate(question.constraints):
        if number in windows.constraint:
            continue
        name, needed = sample.names[axis], constraint.order + 1
        if design.cells.ends.count < needed or sample.x.shape[1] > 1:
            raise ValueError(
                f"testing {constraint.name!r} needs at least {needed} distinct values of {name} in the "
                "tested range, at comparable values of any other regressors"
            )
        smooth = 0 if sample.bends is None else len(sample.bends.terms) + len(sample.bends.products)
        if smooth and 2 * (terms := smooth + sample.n_controls) > sample.size:
            raise ValueError(
                f"the controls take {terms} terms, which leaves too few of the {sample.size} rows to tell a "
                f"shape in {name}: give some of them as linear_controls"
            )
        raise ValueError(f"the controls or the fixed effects determine {name}, so its shape cannot be told")
    return windows


def window_claims(question: Question, cells: Cells, windows: CellWindows) -> Claims:
    names, orders, signs = (
        np.array(own)[windows.constraint] for own in zip(*question.constraints, strict=True)
    )
    low, high = np.take(cells.ends.low, windows.first), np.take(cells.ends.high, windows.last)
    bounds = np.asarray(question.bounds)[windows.constraint] * (windows.order == orders)  # a bump's is zero
    return Claims(Violations(names, low, high, windows.slabs), windows.order, signs, bounds)


class Judgement(NamedTuple):
    verdict: Verdict
    violations: Callable[[], Violations]
    findings: Findings | None  # None if the fit itself is tested


def _judge_fit(question: Question, analysis: Analysis, fit: RowFit) -> Judgement:
    (points, line, _), axis = analysis.points(), analysis.region.axis
    derivatives = [fit.derivative(points, axis, own.order) for own in question.constraints]
    orders = [constraint.along(axis, points.shape[1]) for constraint in question.constraints]
    verdict = decide_on_grid(question, derivatives, fit.scores, points, axis, orders)
    violations = partial(pointwise_violations, question, points[:, axis], line, verdict.flagged)
    return Judgement(verdict, violations, None)


def judge(question: Question, analysis: Analysis, notes: Notes) -> Judgement:
    if analysis.fit_is_tested and analysis.row_fit is not None:
        return _judge_fit(question, analysis, analysis.row_fit)
    sample, cells, curve = analysis.sample, analysis.cells, analysis.curve
    design, outcome, assessment, firsts = analysis.tested
    windows = usable_windows(question, design, sample, analysis.region.axis)
    evidence = window_evidence(question, design.cells, windows, outcome, assessment)
    claims = window_claims(question, cells, windows._replace(slabs=windows.slabs[:, firsts]))
    notes.warn_of([thin_support(evidence)])
    if sample.quantile is None:
        starts = [np.asarray(cells.ends.low)] * len(analysis.lines)
        findings = judge_evidence(question, evidence, claims, starts)
    else:
        findings = quantile_findings(question, sample, curve, windows, evidence, claims)
        given = sample.quantile.before_spreading
        if given is not None and sample.controls is None and findings.verdict.pvalue < question.alpha:
            exact = sample._replace(
                quantile=sample.quantile._replace(outcome=given, tied=True, before_spreading=None)
            )
            verdict = quantile_findings(question, exact, curve, windows, evidence, claims).verdict
            if verdict.pvalue >= question.alpha:
                notes.warn(
                    "The rejection is of the interpolated quantile alone. The data do not show that the "
                    f"exact quantile of {sample.response} passes from one value to another."
                )
    return Judgement(findings.verdict, findings.violations, findings)
