"""A curve that falls and then rises, or the reverse, with its turn anywhere.

The means of such a curve over ordered cells also fall and then rise. So the null is a union, over the cell
with the lowest mean, of nulls that give each window on either side a sign. It is rejected if all of them are,
and those that are not form a confidence set for the turn.

A curve falls somewhere and rises later exactly if it is no inverted U. The evidence that it really turns is
therefore the p-value of that opposite null, which takes in every monotone curve.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base import constants
from kshape._testing.evidence import Evidence, Verdict
from kshape._testing.hypotheses import Question
from kshape._testing.pooled import pooled_verdict


class Extents(NamedTuple):
    """Where each window of a turning shape lies."""

    first: Int[np.ndarray, " windows"]  # cell
    last: Int[np.ndarray, " windows"]
    early: Bool[np.ndarray, " windows"]  # it has the sign that the null gives the first arm
    line: Int[np.ndarray, " windows"]  # each curve has a turn of its own; −1 for a window over several


class Turn(NamedTuple):
    """What the test says of one curve's turn."""

    reverse_pvalue: float
    first: int  # the confidence interval for the turn, in cells
    last: int


def _priors(
    prior: Float[np.ndarray, " n"], extents: Extents, early: Bool[np.ndarray, " n"], cells: int
) -> Float[np.ndarray, "cells n"]:
    turn = np.arange(cells)[:, None]
    return prior * np.where(early, extents.last <= turn, extents.first >= turn)


def _opposite_priors(
    prior: Float[np.ndarray, " n"], extents: Extents, cells: int
) -> Float[np.ndarray, "nulls n"]:
    """A curve that turns the other way, say rises and then falls, also obeys one of two nulls: no window from
    the start falls, or none up to the end rises. That holds even for windows that overlap, as their weights
    have a monotone ratio. Arms of about half the range count most."""
    start, stop = extents.first.min(), extents.last.max()
    share = (extents.last - extents.first + 0.5) / (stop - start + 1)
    local, priors = _priors(prior / prior.sum(), extents, ~extents.early, cells), []
    for anchored in (~extents.early & (extents.first == start), extents.early & (extents.last == stop)):
        arms = anchored * (share * (1 - share)) ** 2
        priors.append(constants.ARM_SHARE * arms / arms.sum() + (1 - constants.ARM_SHARE) * local)
    return np.concatenate(priors)


def turn_priors(prior: Float[np.ndarray, " n"], extents: Extents) -> tuple[np.ndarray, np.ndarray]:
    """A row for each null in the union that makes the shape, and likewise for the opposite shape."""
    cells = int(extents.last.max()) + 1
    return _priors(prior, extents, extents.early, cells), _opposite_priors(prior, extents, cells)


def _one_curve(question: Question, evidence: Evidence, extents: Extents) -> tuple[Verdict, Turn]:
    own, opposite = turn_priors(np.asarray(evidence.prior), extents)
    cells = len(own)
    every = pooled_verdict(question, evidence._replace(prior=np.concatenate([own, opposite])))
    pvalues, reverse = np.split(np.asarray(every.pvalue), [cells])
    best = np.lexsort((every.statistic[:cells], -pvalues))[0]
    plausible = np.flatnonzero(pvalues >= question.alpha)
    # The turn may lie in a neighbour of the cell with the extreme mean. If none is plausible, all stay in.
    ends = (max(plausible[0] - 1, 0), min(plausible[-1] + 1, cells - 1)) if len(plausible) else (0, cells - 1)
    turn = Turn(float(reverse.max()), int(ends[0]), int(ends[1]))
    return jax.tree.map(lambda field: field[best], every), turn


def decide_turns(question: Question, evidence: Evidence, extents: Extents) -> tuple[Verdict, dict[int, Turn]]:
    """Test a shape that turns, from evidence on the host.

    Several curves are tested jointly by Bonferroni's rule.
    """
    lines = np.unique(extents.line[extents.line >= 0])
    if not len(lines):
        raise ValueError(
            "a turn needs at least two distinct values of x at comparable values of the other regressors"
        )
    plan = question.plan._replace(curtailed=False)
    each = dataclasses.replace(question, alpha=question.alpha / len(lines), plan=plan)
    z, verdicts, turns = np.full(len(extents.line), np.nan), [], {}
    flagged, decisive = np.zeros((2, len(z)), bool)
    for line in lines:
        rows = extents.line == line
        verdict, turn = _one_curve(each, evidence.only(rows), Extents(*(own[rows] for own in extents)))
        z[rows], flagged[rows], decisive[rows] = verdict.z, verdict.flagged, verdict.decisive
        verdicts.append(verdict)
        turns[int(line)] = turn
    worst = min(verdicts, key=lambda verdict: float(verdict.pvalue))
    joint = worst._replace(
        pvalue=np.minimum(len(lines) * worst.pvalue, 1.0), mc_error=len(lines) * worst.mc_error
    )
    return joint._replace(z=z, flagged=flagged, decisive=decisive), turns
