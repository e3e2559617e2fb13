"""The windows over a regression's cells."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kshape._base import constants
from kshape._base.arrays import Array, Scalar, concatenated
from kshape._base.remembering import remembered
from kshape._testing import Constraint, Question, bumps, cell_windows, local_polynomials
from kshape.studies._regression.cells import Cells
from kshape.studies._regression.sample import Sample
from kshape.studies._report import Claims, claims_of


class Contrasts(NamedTuple):
    """A row for each window of each shape."""

    matrix: Float[np.ndarray, "windows cells"]  # applied to the cell means, gives a signed average derivative
    limit: Float[np.ndarray, " windows"]  # which the null says is at least this
    prior: Float[Array, " windows"]
    claims: Claims


def _ends(cells: Cells, weight: Float[Array, "windows bins"]) -> tuple[np.ndarray, np.ndarray]:
    member = weight > 0
    return cells.low[member.argmax(1)], cells.high[len(cells.high) - 1 - member[:, ::-1].argmax(1)]


def _bumps(cells: Cells, constraint: Constraint, bound: Scalar) -> Contrasts:
    """An equality fixes the curve up to a polynomial, so every distance from the best one counts against
    it."""
    x, order = cells.x - cells.x.mean(), constraint.order
    narrowest = int(np.ceil(constants.ROWS_PER_WINDOW[0] * len(cells.low) / cells.sizes.sum()))
    windows, contrasts = bumps(x, cells.share * cells.damping ** (order + 1), order, narrowest)
    matrix = constraint.sign * contrasts.swapaxes(0, 1).reshape(len(windows.prior), x.size)
    claims = claims_of(constraint._replace(order=0), 0.0, *_ends(cells, windows.weight), cells.groups[0])
    prior = windows.prior * constants.BUMP_SHARE / (1 - constants.BUMP_SHARE)
    return Contrasts(matrix, bound * (matrix @ x.ravel() ** order) / math.factorial(order), prior, claims)


def _in_group(
    cells: Cells, group: Bool[np.ndarray, " slabs"], constraint: Constraint, bound: Scalar, rarity: float
) -> Contrasts:
    (slabs, bins), order = cells.sizes.shape, constraint.order
    rows_per_bin = cells.sizes[group].sum() / bins * rarity
    narrowest = int(np.ceil(constants.ROWS_PER_WINDOW[order] / rows_per_bin - 1e-9)) * int(group.sum())
    windows = cell_windows(bins, order, narrowest, np.sqrt(2) if group.all() else 2.0, constraint.kind)
    mass = cells.share * cells.damping ** (order + 1)
    weighted, precision = local_polynomials(cells.x[group] - cells.low[0], mass[group], windows.weight, order)
    usable = precision.sum(0) > 0
    count = int(usable.sum())
    matrix = np.zeros((count, slabs, bins))
    matrix[:, group] = (weighted[:, usable] / precision.sum(0)[usable, None]).swapaxes(0, 1)
    prior = windows.prior[usable]
    return Contrasts(
        matrix=constraint.sign * matrix.reshape(count, slabs * bins),
        limit=np.full(count, constraint.sign * bound),
        prior=prior if group.all() else prior / (len(cells.groups) - 1),
        claims=claims_of(constraint, bound, *_ends(cells, windows.weight[usable]), group),
    )


@remembered
def _in_each_group(cells: Cells, constraint: Constraint, bound: Scalar, rarity: float) -> list[Contrasts]:
    return [_in_group(cells, group, constraint, bound, rarity) for group in cells.groups]


def cell_contrasts(cells: Cells, question: Question, sample: Sample) -> Contrasts:
    parts, rarity = [], 1.0 if sample.quantile is None else sample.quantile.rarity
    for constraint, bound in question.bounded:
        own = _in_each_group(cells, constraint, bound, rarity)
        if not len(own[0].prior):
            raise ValueError(
                f"testing {constraint.name!r} needs at least {constraint.order + 1} distinct values of "
                f"{sample.names[cells.axis]} in the tested range, at comparable values of any other "
                "regressors"
            )
        of_mean = constraint.sign * sample.mean * (constraint.order == 0)  # which y has lost
        parts += [part._replace(limit=part.limit - of_mean) for part in own]
        if constraint.equal and sample.quantile is None:
            parts.append(_bumps(cells, constraint, bound))
    return concatenated(parts)
