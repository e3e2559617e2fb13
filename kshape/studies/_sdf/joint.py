"""The joint test of the discount factor over places."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, Scalar, concatenated
from kshape._testing import (
    Constraint,
    Question,
    Slacks,
    Verdict,
    Windows,
    cell_windows,
    decide,
    innermost,
    local_polynomials,
)
from kshape._uncertainty import Estimates
from kshape.studies._report import Claims, Findings, claims_of, judge_windows
from kshape.studies._sdf.curvature import curvature_sums
from kshape.studies._sdf.discount import Discount
from kshape.studies._sdf.places import Place

_WINDOW_CELLS = 16


class _Averages(NamedTuple):
    """Of one shape's signed derivative, over windows of the returns."""

    slack: Estimates
    prior: Float[Array, " windows"]
    covered: Bool[Array, "windows n"]
    unit: Float[Array, " windows"]  # the slack that an average derivative of 1 would have


def _windows(place: Place, constraint: Constraint) -> Windows:
    order = constraint.order
    windows = cell_windows(_WINDOW_CELLS, order, kind="turn" if constraint.turns else "sign")
    length = np.sqrt(place.mass)  # between even steps in R and in probability
    position = (np.cumsum(length) - length / 2) / length.sum()
    covered = windows.weight > 0
    whole = covered.all(1)
    halves = (covered.sum(1) == _WINDOW_CELLS // 2) & (covered[:, 0] | covered[:, -1])
    whole_share, half_share = constants.WHOLE_RANGE_SHARE[order], constants.HALF_RANGE_SHARE[order]
    if order == 1 and constraint.sign > 0 and not constraint.turns:
        whole_share, half_share = constants.SHARES_AGAINST_RISING
    prior = (
        (1 - whole_share - half_share) * windows.prior
        + whole_share * whole
        + half_share * halves / halves.sum()
    )
    return Windows(windows.weight[:, (position * _WINDOW_CELLS).astype(int)], prior)


def _averages(discount: Discount, place: Place, constraint: Constraint, bound: Scalar) -> _Averages:
    """Weighting by risk-neutral mass makes each average the payoff of least variance with the right sign.

    1/M is estimated without the sample covariance, so it is used wherever the null can be stated in it.
    """
    (weight, prior), order = _windows(place, constraint), constraint.order
    reciprocal = bound == 0 and order in (1, 2)
    mass = place.mass if reciprocal else (place.mass / place.mass.max()) ** constants.CONCENTRATION
    contrasts, precision = local_polynomials(place.grid - 1, mass, weight, order)
    if not precision.any():
        raise ValueError(f"testing {constraint.name!r} needs at least {order + 1} distinct grid points")
    if order == 0:
        sums = discount.derivative(place.grid, place.state, 0).combined(contrasts)
    elif not reciprocal:
        sums = discount.unlevelled(place.grid, place.state).combined(contrasts)
    elif order == 1:
        sums = discount.reciprocal(place.grid, place.state).combined(-contrasts)
    else:
        sums = curvature_sums(discount, place, mass * weight, np.asarray(contrasts), constraint.sign)
    # Scaled to like variances, so that summing over states weights them alike.
    scale = constraint.sign / np.sqrt(np.where(precision > 0, precision, np.inf))
    slack = Estimates(scale * (sums.values - precision * bound), scale[:, None] * sums.loadings)
    return _Averages(slack, prior * (precision > 0), weight > 0, np.sqrt(precision))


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

    averages: _Averages
    claims: Claims
    shape: Int[np.ndarray, " windows"]
    evidence: Estimates  # the averages' slack, less what ripples could explain


def _windows_of_shape(question: Question, discount: Discount, places: list[Place], number: int) -> _Family:
    constraint, bound = question.bounded[number]
    averages = [_averages(discount, place, constraint, bound) for place in places]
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
    used = np.asarray(evidence.loadings.any(0))
    slack, scores = Estimates(evidence.values, evidence.loadings[:, used]), discount.scores.selected(used)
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
