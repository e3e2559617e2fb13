"""The curvature of M over windows, as the error with which a line prices a butterfly.

A window has two excess payoffs: a spread g₁, which rises across it, and a butterfly g₂, which is high at its
ends. Take the line 1 − β(R − centre) that prices the spread as M does. If M is convex it exceeds that line at
the ends, so the line values the butterfly too low:

    β mean(g₂ (R − centre)) − mean(g₂) ≥ 0,    with β = mean(g₁) / mean(g₁ (R − centre)).

For a linear M this is zero, whatever the strikes and the smoothing have made of the two payoffs. In a narrow
window it measures M″/M². It inverts no sample covariance, which would be poor in the tails.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import applied
from kshape._uncertainty import Estimates, beyond_chance
from kshape.studies._sdf.discount import Discount
from kshape.studies._sdf.errors import Priced
from kshape.studies._sdf.places import Place


class _Moments(NamedTuple):
    """The moments of each window's payoff g."""

    mean: Estimates
    product: Estimates  # the mean of g (R − centre)


def _moments(discount: Discount, payoffs: Estimates, centre: Float[np.ndarray, "... windows"]) -> _Moments:
    (values, loadings), offset = discount.times_return(payoffs), centre - 1
    return _Moments(
        payoffs, Estimates(values - offset * payoffs.values, loadings - offset[..., None] * payoffs.loadings)
    )


def _clear_part(estimates: Estimates, priced: Priced) -> Float[np.ndarray, "... windows"]:
    return np.asarray(beyond_chance(estimates.values, priced.std_error(estimates) ** 2))


def curvature_sums(
    discount: Discount,
    place: Place,
    mass: Float[np.ndarray, "... windows n"],
    contrasts: Float[np.ndarray, "... windows n"],
    sign: float,
) -> Estimates:
    """`contrasts` are each window's risk-neutral `mass` times its quadratic. `sign` is that of the null."""
    priced = discount.priced
    assert priced is not None
    centre = applied(mass, place.grid) / mass.sum(-1).clip(min=1e-290)
    distance = place.grid[..., None, :] - centre[..., None]
    payoffs = discount.reciprocal_sums(place.grid, place.state, mass * distance, contrasts)
    spread, butterfly = (_moments(discount, own, centre) for own in payoffs)
    expected = np.sum(mass * distance**2, axis=-1).clip(min=1e-290)  # of the spread's product, if M is flat
    # Where few returns fell, that product may come out at zero or below. Both terms then shrink alike.
    divisor = np.maximum(spread.product.values, priced.std_error(spread.product) + 1e-9 * expected)

    # Noise in two factors lifts their product. That hides violations of "convex", so the lift is taken off.
    # It would feign those of "concave", so there each factor counts only as far as it is clear.
    factors = spread.mean, butterfly.product
    first, second = ((own.values if sign > 0 else _clear_part(own, priced)) / divisor for own in factors)
    values = first * second * divisor - butterfly.mean.values * spread.product.values / divisor
    if sign > 0:
        most = constants.MOST_PRODUCT_BIAS * priced.std_error(butterfly.mean)
        values -= np.minimum(priced.between(*factors) / expected, most)
    loadings = (
        first[..., None] * butterfly.product.loadings
        + second[..., None] * (spread.mean.loadings - first[..., None] * spread.product.loadings)
        - butterfly.mean.loadings
    )
    return Estimates(values, loadings)
