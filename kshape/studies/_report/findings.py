"""A study's windows, the engine's verdict on them, and what that says of each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base.arrays import Scalar
from kshape._testing import (
    Constraint,
    Evidence,
    Extents,
    Question,
    Slacks,
    Turn,
    Verdict,
    decide,
    decide_turns,
    evidence_of,
    pooled_verdict,
)
from kshape._uncertainty import Scores
from kshape.studies._report.picture import Table
from kshape.studies._report.violations import Violations, merged_violations


class Claims(NamedTuple):
    """For each window, the null says: sign · (average of the derivative `order` − bound) ≥ 0."""

    places: Violations
    order: Int[np.ndarray, " windows"]
    sign: Int[np.ndarray, " windows"]
    bound: Float[np.ndarray, " windows"]


def claims_of(
    constraint: Constraint,
    bound: Scalar,
    low: np.ndarray,
    high: np.ndarray,
    lines: Bool[np.ndarray, " lines"],
) -> Claims:
    count = len(low)
    places = Violations(np.full(count, constraint.name), low, high, np.tile(lines, (count, 1)))
    return Claims(places, *(np.full(count, own) for own in (constraint.order, constraint.sign, float(bound))))


class Findings(NamedTuple):
    verdict: Verdict
    claims: Claims
    slack: Float[np.ndarray, " windows"]  # in the derivative's units
    turns: dict[int, Turn]  # by line, for a shape that turns
    evidence: Evidence | None  # None for the paper's test

    def violations(self) -> Violations:
        return merged_violations(self.claims.places.only(np.asarray(self.verdict.flagged)))

    def table(self, where: Callable[[Bool[np.ndarray, " lines"]], str] | None = None) -> Table:
        """`where` names a set of lines."""
        (places, order, sign, bound), verdict = self.claims, self.verdict
        table = places.table() | {
            "order": order,
            "sign": sign,
            "bound": bound,
            "estimate": bound + sign * self.slack,
        }
        if self.evidence is not None:
            table |= self.evidence.moments.trail(np.asarray(self.evidence.values), self.evidence.floor)
        table |= {"z": verdict.z, "rejects_alone": verdict.decisive, "deciding": verdict.flagged}
        if where is not None:
            sets, which = np.unique(places.lines, axis=0, return_inverse=True)
            table["where"] = np.array([where(own) for own in sets], str)[which.ravel()]
        return {name: np.asarray(column)[~np.isnan(verdict.z)] for name, column in table.items()}


def judge_windows(
    question: Question, slacks: Slacks, scores: Scores, claims: Claims, cells: Sequence[np.ndarray]
) -> Findings:
    if question.printed:
        return Findings(
            decide(question, slacks, scores), claims, np.asarray(slacks.estimates.values), {}, None
        )
    return judge_evidence(question, evidence_of(slacks, scores), claims, cells)


def judge_evidence(
    question: Question, evidence: Evidence, claims: Claims, cells: Sequence[np.ndarray]
) -> Findings:
    """`cells` gives, for each line, the lowest x of its cells, in order."""
    slack = np.asarray(evidence.values)
    if not question.turns:
        return Findings(pooled_verdict(question, evidence), claims, slack, {}, evidence)
    places = claims.places
    line = np.where(places.lines.sum(1) == 1, places.lines.argmax(1), -1)
    first, last = np.zeros((2, len(line)), int)
    for number, starts in enumerate(cells):
        own = line == number
        first[own], last[own] = (
            np.searchsorted(starts, end[own], side="right") - 1 for end in (places.low, places.high)
        )
    extents = Extents(first, last, claims.sign == question.constraints[0].sign, line)
    verdict, turns = decide_turns(question, evidence, extents)
    return Findings(verdict, claims, slack, turns, evidence)
