"""The windows over a regression's cells."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kshape._base import constants
from kshape._base.arrays import Array, Scalar, concatenated
from kshape._testing import Constraint, Question, cell_windows, local_polynomials
from kshape.studies._regression.cells import Cells
from kshape.studies._regression.sample import Sample
from kshape.studies._report import Claims, claims_of


class Contrasts(NamedTuple):
    """A row for each window of each shape."""

    matrix: Float[np.ndarray, "windows cells"]  # applied to the cell means, gives a signed average derivative
    limit: Float[np.ndarray, " windows"]  # which the null says is at least this
    prior: Float[Array, " windows"]
    claims: Claims


def _in_group(
    cells: Cells, group: Bool[np.ndarray, " slabs"], constraint: Constraint, bound: Scalar, sample: Sample
) -> Contrasts:
    (slabs, bins), order = cells.sizes.shape, constraint.order
    rows_per_bin = (
        cells.sizes[group].sum() / bins * (1.0 if sample.quantile is None else sample.quantile.rarity)
    )
    narrowest = int(np.ceil(constants.ROWS_PER_WINDOW[order] / rows_per_bin - 1e-9)) * int(group.sum())
    windows = cell_windows(bins, order, narrowest, np.sqrt(2) if group.all() else 2.0, constraint.equal)
    mass = cells.share * cells.damping ** (order + 1)
    weighted, precision = local_polynomials(cells.x[group] - cells.low[0], mass[group], windows.weight, order)
    usable = precision.sum(0) > 0
    count = int(usable.sum())
    matrix = np.zeros((count, slabs, bins))
    matrix[:, group] = (weighted[:, usable] / precision.sum(0)[usable, None]).swapaxes(0, 1)
    member, prior = windows.weight[usable] > 0, windows.prior[usable]
    low, high = cells.low[member.argmax(1)], cells.high[bins - 1 - member[:, ::-1].argmax(1)]
    return Contrasts(
        matrix=constraint.sign * matrix.reshape(count, slabs * bins),
        limit=np.full(count, constraint.sign * (bound - sample.mean * (order == 0))),
        prior=prior if group.all() else prior / (len(cells.groups) - 1),
        claims=claims_of(constraint, bound, low, high, group),
    )


def cell_contrasts(cells: Cells, question: Question, sample: Sample) -> Contrasts:
    parts = []
    for constraint, bound in question.bounded:
        own = [_in_group(cells, group, constraint, bound, sample) for group in cells.groups]
        if not len(own[0].prior):
            raise ValueError(
                f"testing {constraint.name!r} needs at least {constraint.order + 1} distinct values of "
                f"{sample.names[cells.axis]} in the tested range, at comparable values of any other "
                "regressors"
            )
        parts += own
    return concatenated(parts)
