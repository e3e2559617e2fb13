"""Averages of a derivative of the discount factor, over windows of the returns.

A place may hold a stack of grids. Their axes, written `...`, then come first.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kshape._base import constants
from kshape._base.arrays import Array, Scalar
from kshape._testing import Constraint, Windows, cell_windows, local_polynomials
from kshape._uncertainty import Estimates
from kshape.studies._sdf.curvature import curvature_sums
from kshape.studies._sdf.discount import Discount
from kshape.studies._sdf.places import Place

_WINDOW_CELLS = 16


class Averages(NamedTuple):
    """The averages of one shape's derivative, signed so that the null makes them non-negative."""

    slack: Estimates
    prior: Float[Array, "... windows"]  # zero for a window that holds too few grid points
    covered: Bool[Array, "... windows n"]
    unit: Float[Array, "... windows"]  # the slack that an average derivative of 1 would have


def _windows(place: Place, constraint: Constraint) -> Windows:
    order = constraint.order
    windows = cell_windows(_WINDOW_CELLS, order, kind="turn" if constraint.turns else "sign")
    length = np.sqrt(place.mass)  # between even steps in R and in probability
    position = (length.cumsum(-1) - length / 2) / length.sum(-1, keepdims=True)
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
    cell = (position * _WINDOW_CELLS).astype(int)
    return Windows(np.ascontiguousarray(windows.weight.T[cell].mT), prior)


def window_averages(discount: Discount, place: Place, constraint: Constraint, bound: Scalar) -> Averages:
    """Weighting by risk-neutral mass makes each average the payoff of least variance with the right sign.

    1/M is estimated without the sample covariance, so it is used wherever the null can be stated in it.
    """
    (weight, prior), order, mass = _windows(place, constraint), constraint.order, place.mass
    reciprocal = bound == 0 and order in (1, 2)
    if not reciprocal:
        mass = (mass / mass.max(-1, keepdims=True)) ** constants.CONCENTRATION
    contrasts, precision = local_polynomials(place.grid - 1, mass, weight, order)
    if not precision.any(-1).all():
        raise ValueError(f"testing {constraint.name!r} needs at least {order + 1} distinct grid points")
    if order == 0:
        sums = discount.derivative(place.grid, place.state, 0).combined(contrasts)
    elif not reciprocal:
        sums = discount.unlevelled(place.grid, place.state).combined(contrasts)
    elif order == 1:
        (sums,) = discount.reciprocal_sums(place.grid, place.state, -contrasts)
    else:
        in_windows = mass[..., None, :] * weight
        sums = curvature_sums(discount, place, in_windows, np.asarray(contrasts), constraint.sign)
    # Scaled to like variances, so that summing over states weights them alike.
    scale = constraint.sign / np.sqrt(np.where(precision > 0, precision, np.inf))
    slack = Estimates(scale * (sums.values - precision * bound), scale[..., None] * sums.loadings)
    return Averages(slack, prior * (precision > 0), weight > 0, np.sqrt(precision))
