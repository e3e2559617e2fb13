"""The tables of the discount factor's report."""

from functools import partial

import numpy as np

from kshape._testing import Question
from kshape.options._chains import Chains
from kshape.studies._report import (
    ALL_STATES,
    Curves,
    Table,
    Tables,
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


def _states_table(question: Question, discount: Discount, places: list[Place], joint: Joint) -> Table:
    """Each state's own test."""
    rows, turns = [], turns_by_state(question, discount, places, joint)
    for number, place in enumerate(places):
        own = (joint if len(places) == 1 else joint_test(question, discount, [place])).verdict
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
            row["reverse_pvalue"] = curves_at(discount, place).reverse_pvalue(question)
        rows.append(one_row(place.label | row))
    return joined(rows)


def by_state(question: Question, discount: Discount, places: list[Place], joint: Joint, name: str) -> Tables:
    curve_tables, violation_tables = [], []
    for number, place in enumerate(places):
        curves, line = curves_at(discount, place), np.zeros(len(place.grid), int)
        violations = pointwise_violations(question, place.grid, line, joint.verdict.flagged[:, number])
        table, found = curve_table(question, place.grid, line, curves, violations), violations.table()
        if place.state is not None:
            table = {"state": np.full(len(place.grid), place.state)} | table
            found["where"] = np.full(len(violations.low), state_name(name, place.state))
        curve_tables.append(table)
        violation_tables.append(found)
    tables = {"curve": joined(curve_tables), "violations": joined(violation_tables)}

    def where(lines: np.ndarray) -> str:
        return state_name(name, places[lines.argmax()].state) if lines.sum() == 1 else ALL_STATES

    if joint.findings is not None:
        tables["windows"] = joint.findings.table(None if places[0].state is None else where)
    return {"states": partial(_states_table, question, discount, places, joint), **tables}


def filter_table(chains: Chains) -> Table:
    quotes, dates = np.array(list(chains.removed.values()), dtype=int).reshape(-1, 2).T
    return {"reason": np.array(list(chains.removed), dtype=str), "quotes": quotes, "dates": dates}
