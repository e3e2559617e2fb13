"""The tables of the discount factor's report."""

import dataclasses
import itertools
from functools import partial

import numpy as np

from kshape._base.arrays import Scalar
from kshape._base.threads import WORTH_THREADS, in_threads
from kshape._testing import Question, parse_shape
from kshape._uncertainty import make_plan
from kshape.options._chains import Chains
from kshape.studies._report import (
    ALL_STATES,
    Curves,
    Table,
    Turning,
    curve_table,
    fitted_curves,
    joined,
    locate_turn,
    one_row,
    pointwise_violations,
    state_name,
    turn_columns,
)
from kshape.studies._sdf.discount import Discount
from kshape.studies._sdf.joint import Joint, joint_test
from kshape.studies._sdf.places import Place
from kshape.studies._shared.scope import Inquiry, study_scope

_PAPER_SHAPES = ("decreasing", "convex", "concave")
_PAPER_GRID_DRAWS = 200


def _state_label(place: Place) -> dict[str, object]:
    return {} if place.state is None else {"state": place.state}


def curves_at(discount: Discount, place: Place) -> Curves:
    return fitted_curves(partial(discount.derivative, place.grid, place.state), discount.scores)


def turns_by_state(
    question: Question, discount: Discount, places: list[Place], joint: Joint
) -> list[Turning]:
    """Where M turns in each state. The list is empty unless the shape turns."""
    found = []
    for number, turn in ({} if joint.findings is None else joint.findings.turns).items():
        grid, state = places[number].grid, places[number].state
        found.append(
            locate_turn(
                question, turn, (grid, grid), grid, discount.unlevelled(grid, state).values, smooth=True
            )
        )
    return found


def by_state(
    question: Question, discount: Discount, places: list[Place], joint: Joint, name: str
) -> dict[str, Table]:
    rows, curve_tables, violation_tables = [], [], []
    turns = turns_by_state(question, discount, places, joint)
    for number, place in enumerate(places):
        own = (joint if len(places) == 1 else joint_test(question, discount, [place])).verdict
        curves, line = curves_at(discount, place), np.zeros(len(place.grid), int)
        violations = pointwise_violations(question, place.grid, line, joint.verdict.flagged[:, number])
        table, found = curve_table(question, place.grid, line, curves, violations), violations.table()
        if place.state is not None:
            table = {"state": np.full(len(place.grid), place.state)} | table
            found["where"] = np.full(len(violations.low), state_name(name, place.state))
        row = {
            "low": place.grid[0],
            "high": place.grid[-1],
            "statistic": own.statistic,
            "critical_value": own.critical_value,
            "pvalue": own.pvalue,
        }
        if turns:
            row["reverse_pvalue"] = turns[number].reverse_pvalue
            row |= turn_columns(turns[number].point, rejected=bool(own.pvalue < question.alpha))
        elif not question.has_equality:
            row["reverse_pvalue"] = curves.reverse_pvalue(question)
        rows.append(one_row(_state_label(place) | row))
        curve_tables.append(table)
        violation_tables.append(found)
    tables = {"states": joined(rows), "curve": joined(curve_tables), "violations": joined(violation_tables)}

    def where(lines: np.ndarray) -> str:
        return state_name(name, places[lines.argmax()].state) if lines.sum() == 1 else ALL_STATES

    if joint.findings is not None:
        tables["windows"] = joint.findings.table(None if places[0].state is None else where)
    return tables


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
    """The paper's table: each of its three shapes, in each state, on the same random grids."""
    from tqdm import tqdm

    unit_grids = np.sort(np.random.default_rng(inquiry.seed).uniform(size=size), axis=1)
    plan = make_plan(_PAPER_GRID_DRAWS) if few_draws else inquiry.question.plan
    cases = list(itertools.product(_PAPER_SHAPES, places))

    def tested(case: tuple[str, Place], unit_grid: np.ndarray) -> Table:
        shape, place = case
        question = dataclasses.replace(
            inquiry.question, constraints=parse_shape(shape), bounds=np.zeros(1), plan=plan
        )
        grid = place.grid[0] + unit_grid * np.ptp(place.grid)
        test = joint_test(question, discount, [place._replace(grid=grid)]).verdict
        numbers = {"statistic": test.statistic, "pvalue": test.pvalue, "critical_value": test.critical_value}
        return one_row({"shape": shape} | _state_label(place) | numbers)

    @study_scope  # which each thread needs for itself
    def on_grids(case: tuple[str, Place]) -> Table:
        rows = []
        for unit_grid in unit_grids:
            rows.append(tested(case, unit_grid))
            bar.update()
        return joined(rows)

    with tqdm(total=len(cases) * size[0], unit="grid", disable=not progress) as bar:
        tested(cases[0], unit_grids[0])  # or each thread would compile the same programs
        details = in_threads(on_grids, cases, WORTH_THREADS)
    summaries = [
        one_row({"shape": shape} | _state_label(place) | _acceptance(tests, inquiry.question.alpha))
        for (shape, place), tests in zip(cases, details, strict=True)
    ]
    return {"acceptance": joined(summaries), "grids": joined(details)}


def filter_table(chains: Chains) -> Table:
    quotes, dates = np.array(list(chains.removed.values()), dtype=int).reshape(-1, 2).T
    return {"reason": np.array(list(chains.removed), dtype=str), "quotes": quotes, "dates": dates}
