"""From an outcome and its dependence to each window's evidence."""

import math

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, array_module, quotient, without_gradient
from kshape._regression.cells import Cells
from kshape._regression.mean import Outcome
from kshape._regression.windows import CellWindows
from kshape._testing import Evidence, Question, less_polynomial
from kshape._uncertainty import Assessment, Contrasts, Errors, matrix_root


def measured(assessment: Assessment, contrasts: Contrasts) -> Errors:
    """The errors of contrasts of any size, whose powers could otherwise overflow."""
    size = without_gradient(array_module(contrasts.matrix).abs(contrasts.matrix).max(-1))
    found = assessment.errors(contrasts._replace(matrix=quotient(contrasts.matrix, size[..., None])))
    return found._replace(moments=found.moments.scaled(size))


def window_evidence(
    question: Question, cells: Cells, windows: CellWindows, outcome: Outcome, assessment: Assessment
) -> Evidence:
    """In the units of y and x."""
    xp, x = array_module(outcome.unit), cells.standard(cells.x)
    orders = np.array([own.order for own in question.constraints])
    on_bound = xp.stack([(cells.unit * x.ravel()) ** order / math.factorial(order) for order in orders])
    # Each constraint's curve less its bound. A contrast of order 1 or 2 does not see the level.
    offsets = outcome.centre[..., None] * (orders == 0)[:, None] - question.bounds[:, None] * on_bound
    beyond = outcome.influence.means[..., None, :] + offsets / outcome.unit[..., None]
    slack = xp.concatenate(
        [beyond[..., k, :] @ windows.matrix[windows.constraint == k].T for k in range(len(orders))], -1
    )
    terms = orders[windows.constraint]

    def misfit() -> Float[Array, "... windows cells"]:
        own, weight = beyond[..., windows.constraint, :], windows.weight.reshape(-1, *x.shape)
        by_slab = own.reshape(*own.shape[:-1], *x.shape)
        return less_polynomial(by_slab, x, weight, terms[:, None, None]).reshape(own.shape)

    errors = measured(assessment, Contrasts(windows.matrix, misfit, terms * windows.slabs.sum(1)))
    unit = outcome.unit * cells.unit ** (-1.0 * windows.order)
    floor = outcome.rounding / outcome.unit * unit * without_gradient(xp.abs(windows.matrix).sum(1))
    moments, root = errors.moments.scaled(unit), matrix_root(errors.covariance)
    return Evidence(slack * unit, moments, windows.prior, windows.matrix, root, floor)
