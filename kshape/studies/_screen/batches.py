"""The regression test on batches of outcomes that share a design."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Scalar
from kshape._base.errors import Doubt
from kshape._regression import (
    CellWindows,
    Design,
    Outcome,
    Smoother,
    Watched,
    cell_means,
    claimed_bins,
    is_identified,
    least_variance,
    lines_of,
    make_smoother,
    mean_outcome,
    misfit_doubts,
    outcome_doubts,
    thin_support,
    tuned_curve,
    window_evidence,
)
from kshape._testing import Evidence, Extents, Question, Ruler, many_pvalues, reverse_pvalue, turn_pvalues
from kshape._uncertainty import Assessment, Dependence
from kshape.studies._regression import Arguments, Setup, design_for, usable_windows, warn_of_design
from kshape.studies._report import UNKNOWN_DISTANCE, in_step_with_test
from kshape.studies._shared.scope import Inquiry, study_scope

_MOST_THREADS = 8
_MOST_OUTCOMES, _ENTRIES_AT_ONCE = 64, 2**20


class Shared(NamedTuple):
    """What outcomes with the same rows have in common."""

    rows: Int[np.ndarray, " used"]
    design: Design
    windows: CellWindows
    smoother: Smoother
    dependence: Dependence
    claimed: bool | np.ndarray  # the bins of the reverse test
    at_once: int
    watched: Watched | None
    ruler: Ruler | None  # None if the data leave the distance open


class Results(NamedTuple):
    """Each field has an entry for each outcome."""

    statistic: np.ndarray
    pvalue: np.ndarray
    mc_error: np.ndarray
    reverse_pvalue: np.ndarray
    low: np.ndarray  # the ends of the window that speaks most against the null
    high: np.ndarray
    distance: np.ndarray
    distance_low: np.ndarray
    distance_high: np.ndarray


def shared_work(inquiry: Inquiry, setup: Setup, arguments: Arguments) -> Shared:
    """The arguments' y numbers the rows, which then shows the ones that are used."""
    sample, region = setup.prepared(inquiry, arguments)
    design = design_for(inquiry.question, sample, region)
    warn_of_design(inquiry.question, sample, design, 0, inquiry.notes)
    windows, cells = usable_windows(inquiry.question, design, sample, 0), design.cells
    claimed = True if cells.few_values or not region.is_default else claimed_bins(inquiry.question, cells)
    alone = sample.effects is not None or not sample.dependence.takes_batches or inquiry.question.turns
    units = (
        0
        if sample.clusters is None
        else max(cells.sizes.size, len(sample.y) if sample.clusters.shape[1] > 1 else sample.clusters.max())
    )
    entries = max(
        len(sample.y) * (1 + len(design.estimator.basis)),
        len(windows.prior) * max(units, 16),
        cells.sizes.size**2,
    )
    at_once = 0 if alone else int(np.clip(_ENTRIES_AT_ONCE // entries, 1, _MOST_OUTCOMES))
    ruler = Ruler(inquiry.question, lines_of(cells, np.asarray(design.layout.cell_mass)), inquiry.resolution)
    return Shared(
        sample.y.astype(int),
        design,
        windows,
        make_smoother(design),
        sample.dependence,
        np.asarray(claimed),
        at_once,
        sample.watched,
        ruler if is_identified(inquiry.question, design, ruler) else None,
    )


def design_doubts(question: Question, shared: Shared) -> list[Doubt]:
    """The doubts that no outcome could dispel, such as few clusters.

    They are found on one that is constant.
    """
    y = np.full(len(shared.rows), -1.0)
    influence = mean_outcome(shared.design, y).influence
    return shared.dependence.assess(influence).doubts + outcome_doubts(question, shared.design, y)


def _as_batch(evidence: Evidence) -> Evidence:
    values, moments = jax.tree.map(np.atleast_2d, (evidence.values, evidence.moments))
    root = np.asarray(evidence.root)
    return evidence._replace(values=values, moments=moments, root=root.reshape(-1, *root.shape[-2:]))


def _distances(shared: Shared, outcome: Outcome, assessment: Assessment, evidence: Evidence) -> np.ndarray:
    if shared.ruler is None:
        return np.multiply.outer(UNKNOWN_DISTANCE, np.ones(outcome.unit.shape[:-1]))
    means, root = cell_means(shared.design, shared.smoother, outcome, assessment), np.asarray(evidence.root)
    return means.distance(shared.ruler, root @ root.mT)


def _tested(
    question: Question, shared: Shared, y: Float[np.ndarray, "... rows"]
) -> tuple[Results, list[Doubt]]:
    design, windows, cells = shared.design, shared.windows, shared.design.cells
    outcome = mean_outcome(design, y, least_variance(question, y))
    assessment = shared.dependence.assess(outcome.influence)
    evidence = window_evidence(question, cells, windows, outcome, assessment)
    reverse: Scalar = np.full(y.shape[:-1], np.nan)
    if question.turns:
        first, last = np.asarray(windows.first), np.asarray(windows.last)
        extents = Extents(first, last, windows.constraint == 0, 0 * windows.constraint)
        found, reverse = turn_pvalues(question, evidence, extents)
    else:
        found = many_pvalues(question, _as_batch(evidence))
        if not question.has_equality:
            curve = tuned_curve(design, shared.smoother, outcome, assessment)
            derivatives = [curve.at_centres(own.order) for own in question.constraints]
            reverse = reverse_pvalue(question, derivatives, curve.floors, shared.claimed)
    z = evidence.z
    strongest, fails = z.argmin(-1), np.where((z.min(-1) < 0) & (not question.turns), 1.0, np.nan)
    low, high = cells.ends.low[windows.first[strongest]], cells.ends.high[windows.last[strongest]]
    rejected = (found.pvalue < question.alpha).reshape(y.shape[:-1])
    distances = in_step_with_test(_distances(shared, outcome, assessment, evidence), rejected)
    results = Results(*map(np.atleast_1d, (*found, reverse, fails * low, fails * high, *distances)))
    doubts = assessment.doubts + misfit_doubts(design, outcome.influence, shared.watched)
    return results, [*doubts, *outcome_doubts(question, design, y), thin_support(evidence)]


def tested_batches(
    question: Question,
    shared: Shared,
    values: Float[np.ndarray, "outcomes all_rows"],
    numbers: Int[np.ndarray, " some"],
) -> Iterator[tuple[Int[np.ndarray, " batch"], Results, list[Doubt]]]:
    """Yield each batch's results, in order.

    They run on as many threads as there are cores, since most of the work releases the GIL.
    """

    @study_scope
    def tested(batch: np.ndarray) -> tuple[np.ndarray, Results, list[Doubt]]:
        y = values[batch[:, None], shared.rows]
        return batch, *_tested(question, shared, y if shared.at_once else y[0])

    batches = np.split(numbers, range(max(shared.at_once, 1), len(numbers), max(shared.at_once, 1)))
    yield tested(batches[0])  # which compiles what the others need
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        yield from pool.map(tested, batches[1:])
    finally:
        pool.shutdown(cancel_futures=True)
