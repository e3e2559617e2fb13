"""The paper's table: each of its three shapes, in each state, on the same random grids."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Scalar
from kshape._base.threads import WORTH_THREADS, in_threads
from kshape._testing import Question, Slacks, Verdict, evidence_of, parse_shape, pooled_verdict
from kshape._uncertainty import Estimates, make_plan, row_space
from kshape.studies._report import Table, joined, one_row
from kshape.studies._sdf.averages import window_averages
from kshape.studies._sdf.discount import Discount
from kshape.studies._sdf.joint import joint_test
from kshape.studies._sdf.places import Place
from kshape.studies._shared.scope import Inquiry, study_scope

_PAPER_SHAPES = ("decreasing", "convex", "concave")
_PAPER_GRID_DRAWS = 200
_POINTS_AT_ONCE = 2500
_COLUMNS = ("statistic", "pvalue", "critical_value")


def _stacked_verdict(question: Question, discount: Discount, stack: Place) -> Verdict:
    """What `joint_test` gives on each grid of a stack.

    All their windows lie in one state, and so load on a few combinations of the scores. The errors of all are
    measured at once, in those.
    """
    assert discount.priced is not None
    ((constraint, bound),) = question.bounded
    slack, prior, _, _ = window_averages(discount, stack, constraint, bound)
    basis = row_space(slack.loadings[prior > 0])
    scores, slack = discount.scores.projected(basis), slack._replace(loadings=slack.loadings @ basis)
    slack = discount.priced.projected(basis).without_ripples(slack, scores, constraint.order)

    # A single grid's test drops its empty windows. With those last, each grid gets the same draws here.
    empty_last = np.arange(len(prior))[:, None], np.argsort(prior == 0, kind="stable")
    values, loadings, prior = (own[empty_last] for own in (*slack, prior))
    return pooled_verdict(question, evidence_of(Slacks(Estimates(values, loadings), prior), scores))


def _tests(
    question: Question, discount: Discount, place: Place, unit_grids: Float[np.ndarray, "grids n"]
) -> Iterator[Table]:
    """The tests on all grids, a few rows at a time."""
    grids = place.grid[0] + unit_grids * np.ptp(place.grid)
    at_once = 1 if question.printed else max(_POINTS_AT_ONCE // grids.shape[1], 1)
    for stack in np.split(grids, range(at_once, len(grids), at_once)):
        if question.printed:
            verdict = joint_test(question, discount, [place._replace(grid=stack[0])]).verdict
        else:
            verdict = _stacked_verdict(question, discount, place._replace(grid=stack))
        yield {name: np.atleast_1d(getattr(verdict, name)) for name in _COLUMNS}


def _acceptance(tests: Table, alpha: Scalar) -> dict[str, object]:
    pvalues = tests["pvalue"]
    return {
        "acceptance_rate": np.nan if np.isnan(pvalues).any() else np.mean(pvalues >= alpha),
        "median_statistic": np.median(tests["statistic"]),
        "median_critical_value": np.median(tests["critical_value"]),
    }


def on_random_grids(
    inquiry: Inquiry,
    discount: Discount,
    places: list[Place],
    size: tuple[int, int],
    *,
    few_draws: bool,
    progress: bool,
) -> dict[str, Table]:
    """The tables "acceptance" and "grids". `size` is the number of grids, and that of their points."""
    from tqdm import tqdm

    unit_grids = np.sort(np.random.default_rng(inquiry.seed).uniform(size=size), axis=1)
    plan = make_plan(_PAPER_GRID_DRAWS) if few_draws else inquiry.question.plan
    cases = list(itertools.product(_PAPER_SHAPES, places))

    def question_of(shape: str) -> Question:
        constraints = parse_shape(shape)
        return dataclasses.replace(inquiry.question, constraints=constraints, bounds=np.zeros(1), plan=plan)

    @study_scope  # which each thread needs for itself
    def on_grids(case: tuple[str, Place]) -> Table:
        (shape, place), parts = case, []
        for part in _tests(question_of(shape), discount, place, unit_grids):
            parts.append(part)
            bar.update(len(part["pvalue"]))
        labels = {"shape": shape} | place.label
        return {name: np.full(len(unit_grids), own) for name, own in labels.items()} | joined(parts)

    with tqdm(total=len(cases) * size[0], unit="grid", disable=not progress) as bar:
        # A few rows come first, or each thread would compile the same programs.
        next(_tests(question_of(_PAPER_SHAPES[0]), discount, places[0], unit_grids))
        details = in_threads(on_grids, cases, WORTH_THREADS)
    summaries = [
        one_row({"shape": shape} | place.label | _acceptance(tests, inquiry.question.alpha))
        for (shape, place), tests in zip(cases, details, strict=True)
    ]
    return {"acceptance": joined(summaries), "grids": joined(details)}
