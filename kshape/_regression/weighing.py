"""From an outcome and its dependence to each window's evidence."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import Array, array_module, quotient, root_or_zero, without_gradient
from kshape._regression.cells import Cells
from kshape._regression.mean import Outcome
from kshape._regression.windows import CellWindows
from kshape._testing import Evidence, Question, less_polynomial
from kshape._uncertainty import Assessment, Contrasts, Errors, LocalFit, matrix_root


def measured(assessment: Assessment, contrasts: Contrasts) -> Errors:
    """The errors of contrasts of any size, whose powers could otherwise overflow."""
    size = without_gradient(array_module(contrasts.matrix).abs(contrasts.matrix).max(-1))
    estimate = None if contrasts.estimate is None else quotient(contrasts.estimate, size)
    found = assessment.errors(
        contrasts._replace(matrix=quotient(contrasts.matrix, size[..., None]), estimate=estimate)
    )
    return found._replace(moments=found.moments.scaled(size))


def _window_fit(
    windows: CellWindows, x: Float[Array, "slabs bins"], orders: np.ndarray, means: Float[Array, "... cells"]
) -> LocalFit:
    """Each slab has its own polynomial below the tested order, and all share the window's own regressor."""
    xp, terms = array_module(x, means), orders[windows.constraint][:, None, None]
    weight = windows.weight.reshape(-1, *x.shape)
    others = []
    for degree in range(orders.max()):
        regressor = less_polynomial(x**degree, x, weight, degree) * (degree < terms)
        regressor = quotient(regressor, root_or_zero((weight * regressor**2).sum(-1, keepdims=True)))
        others += [(regressor * slab[:, None]).reshape(len(weight), -1) for slab in np.eye(len(x))]
    by_slab = means.reshape(*means.shape[:-1], 1, *x.shape)
    apart = less_polynomial(by_slab + xp.zeros_like(weight), x, weight, terms)
    return less_own_regressor(windows.matrix, apart.reshape(*apart.shape[:-2], -1), windows.weight, others)


def less_own_regressor(matrix: Array, values: Array, weight: Array, others: Sequence[Array] = ()) -> LocalFit:
    """The fit of `values`, from which any other regressors have been removed."""
    own = quotient(matrix, weight)
    coef = quotient((matrix * values).sum(-1, keepdims=True), (matrix * own).sum(-1, keepdims=True))
    return LocalFit(values - coef * own, weight, others)


def window_evidence(
    question: Question, cells: Cells, windows: CellWindows, outcome: Outcome, assessment: Assessment
) -> Evidence:
    """Each window's estimate and errors, in the units of y and x."""
    xp, x = array_module(outcome.unit), cells.standard(cells.x)
    orders = np.array([own.order for own in question.constraints])
    on_bound = xp.stack([(cells.unit * x.ravel()) ** order / math.factorial(order) for order in orders])
    # Each constraint's curve less its bound. A contrast of order 1 or 2 does not see the level.
    offsets = outcome.centre[..., None] * (orders == 0)[:, None] - question.bounds[:, None] * on_bound
    beyond = outcome.influence.means[..., None, :] + offsets / outcome.unit[..., None]
    slack = xp.concatenate(
        [beyond[..., k, :] @ windows.matrix[windows.constraint == k].T for k in range(len(orders))], -1
    )
    fit = partial(_window_fit, windows, x, orders, outcome.influence.means)
    breadth = (windows.last + 1 - windows.first) / cells.ends.count
    errors = measured(assessment, Contrasts(windows.matrix, fit, slack, breadth))
    unit = outcome.unit * cells.unit ** (-1.0 * windows.order)
    floor = outcome.rounding / outcome.unit * unit * without_gradient(xp.abs(windows.matrix).sum(1))
    moments, root = errors.moments.scaled(unit), matrix_root(errors.covariance)
    # A window that a few clusters or rows carry can show next to nothing, so it yields its prior.
    prior = windows.prior * xp.minimum(without_gradient(errors.units) / constants.AMPLE_UNITS, 1.0) ** 2
    return Evidence(slack * unit, moments, prior, windows.matrix, root, floor, errors.units)
