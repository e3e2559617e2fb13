"""The one path from estimates and scores to a verdict."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from kshape._base.arrays import (
    Array,
    MultiIndex,
    Scalar,
    array_module,
    concatenated,
    least,
    normal_cdf,
    on_host,
    to_host,
    without_gradient,
)
from kshape._testing.cone.wald import run_wald_test
from kshape._testing.evidence import Slacks, Verdict, evidence_of
from kshape._testing.grid_windows import grid_windows
from kshape._testing.hypotheses import Question
from kshape._testing.pooled import pooled_verdict
from kshape._uncertainty import (
    Derivative,
    Estimates,
    Scores,
    canonical_root,
    matrix_root,
    omega_of,
    plain_spread,
    report_failures,
)


def _printed_verdict(question: Question, slacks: Slacks, scores: Scores) -> Verdict:
    values, loadings = slacks.estimates
    omega = omega_of(loadings, scores.covariance)
    test = run_wald_test(
        question.key,
        values,
        omega,
        1.0 * scores.n_obs,
        question.ridge,
        question.alpha,
        question.plan,
        question.solver,
    )
    if on_host(slacks):
        test = to_host(test)
        report_failures(test, question.plan)
    shared = {name: getattr(test, name) for name in Verdict._fields if name in test._fields}
    moments, rejected = plain_spread(scores, loadings), test.statistic > test.critical_value
    z = moments.z_scores(values)
    return Verdict(
        **shared,
        flagged=(values < 0) & rejected,
        z=z,
        decisive=(z < 0) & (z**2 > test.critical_value),
        std_error=moments.std_error,
    )


def _windows_verdict(question: Question, slacks: Slacks, scores: Scores) -> Verdict:
    sensitive = None if on_host(slacks, scores) else slacks.estimates.loadings @ matrix_root(scores.for_draws)
    evidence = evidence_of(slacks, scores)
    return pooled_verdict(question, evidence, sensitive)._replace(std_error=evidence.moments.std_error)


_CALIBRATIONS = {"windows": _windows_verdict, "paper": _printed_verdict}


def decide(question: Question, slacks: Slacks, scores: Scores) -> Verdict:
    """Test that all `slacks` are non-negative. The verdict is in NumPy if they are."""
    return _CALIBRATIONS[question.method](question, slacks, scores)


def decide_on_grid(
    question: Question,
    derivatives: Sequence[Estimates],
    scores: Scores,
    grid: Float[Array, "n d"],
    axis: int,
    orders: Sequence[MultiIndex],
) -> Verdict:
    """Test a shape, given the derivative of each constraint at each grid point.

    Their `orders` shape the windows, and `flagged` is (shapes, n).
    """
    xp, shapes = array_module(derivatives), len(derivatives)
    slacks = [c.slack(own, bound) for (c, bound), own in zip(question.bounded, derivatives, strict=True)]
    points = concatenated(slacks)
    if question.printed:
        verdict = decide(question, Slacks(points, xp.ones_like(points.values)), scores)
        return verdict._replace(flagged=verdict.flagged.reshape(shapes, -1))

    windows = [grid_windows(grid, axis, order) for order in orders]
    windows = to_host(windows) if xp is np else windows
    weights = xp.stack([own.weight for own in windows])
    averages = concatenated([slack.combined(own) for slack, own in zip(slacks, weights, strict=True)])
    of_points = canonical_root(points.loadings @ matrix_root(without_gradient(scores.for_draws)))
    root = weights @ of_points.reshape(shapes, len(grid), -1)
    prior = xp.concatenate([own.prior for own in windows])
    verdict = decide(question, Slacks(averages, prior, root=root.reshape(len(prior), -1)), scores)
    in_flagged_window = xp.any(verdict.flagged.reshape(shapes, -1, 1) & (weights > 0), axis=1)
    return verdict._replace(flagged=in_flagged_window & (points.values < 0).reshape(shapes, -1))


def reverse_pvalue(
    question: Question,
    derivatives: Sequence[Derivative],
    floors: Sequence[Scalar] = (0.0, 0.0, 0.0),
    claimed: bool | Bool[Array, " n"] = True,
) -> Float[Array, "..."]:
    """Intersection-union: the evidence for a strict shape is that at the `claimed` point where it is weakest.

    `derivatives` are by constraint, and the rounding errors `floors` by order.
    """
    xp, weakest = array_module(derivatives), []
    for (constraint, bound), own in zip(question.bounded, derivatives, strict=True):
        z = constraint.sign * own.moments.z_scores(own.values - bound, floors[constraint.order])
        weakest.append(least(xp.where(claimed, z, np.inf)))
    return normal_cdf(-least(xp.stack(weakest, -1)))
