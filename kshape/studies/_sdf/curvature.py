"""The curvature of M over windows, as the error with which a line prices a butterfly.

A window has two excess payoffs: a spread g₁, which rises across it, and a butterfly g₂, which is high at its
ends. Take the line 1 − β(R − centre) that prices the spread as M does. If M is convex it exceeds that line at
the ends, so the line values the butterfly too low:

    β mean(g₂ (R − centre)) − mean(g₂) ≥ 0,    with β = mean(g₁) / mean(g₁ (R − centre)).

For a linear M this is zero, whatever the strikes and the smoothing have made of the two payoffs. In a narrow
window it measures M″/M². It inverts no sample covariance, which would be poor in the tails.
"""

import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._uncertainty import Estimates
from kshape.studies._sdf.discount import Discount
from kshape.studies._sdf.places import Place


def curvature_sums(
    discount: Discount,
    place: Place,
    mass: Float[np.ndarray, "windows n"],
    contrasts: Float[np.ndarray, "windows n"],
    sign: float,
) -> Estimates:
    """`contrasts` are each window's risk-neutral `mass` times its quadratic. `sign` is that of the null."""
    payoffs, priced = discount.reciprocal(place.grid, place.state), discount.priced
    assert priced is not None
    centre = mass @ place.grid / mass.sum(1).clip(min=1e-290)
    distance = place.grid - centre[:, None]

    def mean_and_product(weights: np.ndarray) -> tuple[Estimates, Estimates]:
        mean = payoffs.combined(weights)
        (product, loadings), offset = discount.times_return(mean), centre - 1
        return mean, Estimates(product - offset * mean.values, loadings - offset[:, None] * mean.loadings)

    spread, spread_product = mean_and_product(mass * distance)
    butterfly, butterfly_product = mean_and_product(contrasts)
    expected = np.sum(mass * distance**2, axis=1).clip(min=1e-290)  # of the spread's product, if M is flat
    # Where few returns fell, that product may come out at zero or below. Both terms then shrink alike.
    divisor = np.maximum(spread_product.values, priced.std_error(spread_product) + 1e-9 * expected)
    slope = spread.values / divisor
    slope_loadings = (spread.loadings - slope[:, None] * spread_product.loadings) / divisor[:, None]
    sums = Estimates(
        slope * butterfly_product.values - butterfly.values * spread_product.values / divisor,
        butterfly_product.values[:, None] * slope_loadings
        + slope[:, None] * butterfly_product.loadings
        - butterfly.loadings,
    )
    if sign < 0:  # the standard error grows with the first term, which offsets its bias on this side
        return sums
    bias = priced.between(spread, butterfly_product) / expected
    return sums.shifted(-np.minimum(bias, constants.MOST_PRODUCT_BIAS * priced.std_error(butterfly)))
