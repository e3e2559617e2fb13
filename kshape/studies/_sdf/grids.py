"""The paper's table: each of its three shapes, in each state, on the same random grids."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Scalar
from kshape._base.threads import WORTH_THREADS, in_threads
from kshape._testing import Evidence, Question, Verdict, parse_shape, pooled_verdict
from kshape._uncertainty import canonical_root, make_plan, matrix_root, row_space, spread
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


def _pooled_verdicts(question: Question, discount: Discount, stack: Place) -> Iterator[Verdict]:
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
    loadings = slack.loadings[prior > 0]
    moments, root = spread(scores, loadings), loadings @ matrix_root(scores.for_draws)
    every = Evidence(slack.values[prior > 0], moments, prior[prior > 0], root, None)
    for own in every.in_runs(np.count_nonzero(prior, axis=1)):
        yield pooled_verdict(question, own._replace(loadings=canonical_root(own.loadings)))


def _verdicts(
    question: Question, discount: Discount, place: Place, unit_grids: Float[np.ndarray, "grids n"]
) -> Iterator[Verdict]:
    grids = place.grid[0] + unit_grids * np.ptp(place.grid)
    if question.printed:
        for grid in grids:
            yield joint_test(question, discount, [place._replace(grid=grid)]).verdict
        return
    for stack in np.array_split(grids, min(-(-grids.size // _POINTS_AT_ONCE), len(grids))):
        yield from _pooled_verdicts(question, discount, place._replace(grid=stack))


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
        (shape, place), rows = case, []
        for verdict in _verdicts(question_of(shape), discount, place, unit_grids):
            rows.append([getattr(verdict, name) for name in _COLUMNS])
            bar.update()
        labels = {name: np.full(len(rows), own) for name, own in ({"shape": shape} | place.label).items()}
        return labels | dict(zip(_COLUMNS, np.array(rows).T, strict=True))

    with tqdm(total=len(cases) * size[0], unit="grid", disable=not progress) as bar:
        # One grid comes first, or each thread would compile the same programs.
        next(_verdicts(question_of(_PAPER_SHAPES[0]), discount, places[0], unit_grids))
        details = in_threads(on_grids, cases, WORTH_THREADS)
    summaries = [
        one_row({"shape": shape} | place.label | _acceptance(tests, inquiry.question.alpha))
        for (shape, place), tests in zip(cases, details, strict=True)
    ]
    return {"acceptance": joined(summaries), "grids": joined(details)}
