"""The joint test of the discount factor over places."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from kshape._base.arrays import Array, Scalar, concatenated
from kshape._testing import (
    Constraint,
    Question,
    Slacks,
    Verdict,
    decide,
    innermost,
)
from kshape._uncertainty import Estimates
from kshape.studies._report import Claims, Findings, claims_of, judge_windows
from kshape.studies._sdf.averages import Averages, window_averages
from kshape.studies._sdf.discount import Discount
from kshape.studies._sdf.places import Place


def _printed_test(question: Question, discount: Discount, places: list[Place]) -> Verdict:
    slacks = [
        constraint.slack(discount.derivative(place.grid, place.state, constraint.order), bound)
        for constraint, bound in question.bounded
        for place in places
    ]
    points = concatenated(slacks)
    verdict = decide(question, Slacks(points, np.ones_like(points.values)), discount.scores)
    return verdict._replace(flagged=verdict.flagged.reshape(len(question.constraints), len(places), -1))


def _claims(
    constraint: Constraint,
    bound: Scalar,
    covered: Bool[Array, "windows n"],
    places: list[Place],
    lines: Bool[np.ndarray, " places"],
) -> Claims:
    grid = np.mean([place.grid for place, own in zip(places, lines, strict=True) if own], axis=0)
    low, high = grid[covered.argmax(1)], grid[len(grid) - 1 - covered[:, ::-1].argmax(1)]
    return claims_of(constraint, bound, low, high, lines)


class Joint(NamedTuple):
    verdict: Verdict  # `flagged` is (shapes, places, n)
    findings: Findings | None  # None for the paper's test, which has no windows


class _Family(NamedTuple):
    """Windows, with what each claims and the number of its shape."""

    averages: Averages
    claims: Claims
    shape: Int[np.ndarray, " windows"]
    evidence: Estimates  # the averages' slack, less what ripples could explain


def _windows_of_shape(question: Question, discount: Discount, places: list[Place], number: int) -> _Family:
    constraint, bound = question.bounded[number]
    averages = [window_averages(discount, place, constraint, bound) for place in places]
    lines = list(np.eye(len(places), dtype=bool))
    if len(places) > 1:  # the same window in all states together, with half of the prior
        pooled = jax.tree.map(lambda *parts: np.sum(parts, axis=0), *averages)
        averages.append(pooled._replace(covered=pooled.covered > 0))
        lines.append(np.ones(len(places), bool))
    claims = concatenated(
        [
            _claims(constraint, bound, own.covered, places, where)
            for own, where in zip(averages, lines, strict=True)
        ]
    )
    every = concatenated(averages)
    family = _Family(every, claims, np.full(len(claims.sign), number), every.slack)
    family = jax.tree.map(lambda leaf: leaf[every.prior > 0], family)
    if constraint.equal:  # a line is fitted without a penalty, and so without ripples
        return family
    assert discount.priced is not None
    return family._replace(
        evidence=discount.priced.without_ripples(family.evidence, discount.scores, constraint.order)
    )


def joint_test(question: Question, discount: Discount, places: list[Place]) -> Joint:
    """The test over all places, whose grids have one length."""
    if question.printed:
        return Joint(_printed_test(question, discount, places), None)
    shapes, grids = len(question.constraints), [place.grid for place in places]
    every, claims, shape_of, evidence = concatenated(
        [_windows_of_shape(question, discount, places, k) for k in range(shapes)]
    )
    # Most nulls load on one block of the scores, and each other would cost normals in every draw.
    used = np.eye(evidence.loadings.shape[1])[:, evidence.loadings.any(0)]
    slack, scores = Estimates(evidence.values, evidence.loadings @ used), discount.scores.projected(used)
    findings = judge_windows(question, Slacks(slack, every.prior), scores, claims, grids)
    flagged = np.zeros((shapes, len(places), len(grids[0])), bool)
    for shape, place in np.ndindex(shapes, len(places)):
        covered = every.covered[
            findings.verdict.flagged & (shape_of == shape) & claims.places.lines[:, place]
        ]
        flagged[shape, place] = covered[innermost(covered)].any(0)
    return Joint(
        findings.verdict._replace(flagged=flagged),
        findings._replace(slack=np.asarray(every.slack.values / every.unit)),
    )
