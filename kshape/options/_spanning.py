"""Carr and Madan's spanning: a smooth claim h(R) as a forward and a strip of out-of-the-money options."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base import checks
from kshape._base.arrays import Array, Numbers, array_module, is_concrete
from kshape._fitting import Observations, Term


def quadrature_weights(moneyness: Float[Array, "dates strikes"]) -> Float[Array, "dates strikes"]:
    """The stretch of strikes that each option stands for, and 0 for NaN padding.

    Puts and calls meet exactly at the forward. The integrand jumps there, so a midpoint would lose an order.
    """
    xp = array_module(moneyness)
    left, right = moneyness[:, :-1], moneyness[:, 1:]
    between = xp.where((left <= 1) & (right > 1), 1.0, xp.where(xp.isnan(right), left, (left + right) / 2))
    edges = xp.concatenate([moneyness[:, :1], between, moneyness[:, -1:]], axis=1)
    return xp.where(xp.isnan(moneyness), 0.0, xp.diff(edges, axis=1))


def payoffs(moneyness: Array, gross_return: Array) -> Array:
    """(R − m)⁺ for calls, which have m > 1, and (m − R)⁺ for puts."""
    xp = array_module(moneyness, gross_return)
    return xp.maximum(xp.where(moneyness > 1, 1.0, -1.0) * (gross_return - moneyness), 0.0)


def strip(
    moneyness: Float[Array, "dates strikes"],
    option_weights: Float[Array, "dates strikes"],
    forward_weights: Float[Array, " dates"],
    state: Float[Array, " dates"] | None,
) -> Observations:
    """Σ_k option_weights · h''(m_k) + forward_weights · h'(1), on each date."""
    xp = array_module(moneyness, state)

    def term(points: Array, weights: Array, order: int) -> Term:
        if state is None:
            return Term(points[..., None], weights, (order,))
        return Term(
            xp.stack([points, xp.broadcast_to(state[:, None], points.shape)], axis=-1), weights, (order, 0)
        )

    strikes = xp.where(xp.isnan(moneyness), 1.0, moneyness)
    return Observations(
        (term(np.ones((len(moneyness), 1)), forward_weights[:, None], 1), term(strikes, option_weights, 2))
    )


def spanning(moneyness: Any, price: Any, gross_return: Numbers, *, state: Any = None) -> Observations:
    """Each date's excess payoff h(R) − E^Q[h(R)], as a functional of h:

        h'(1)(R − 1) + Σ_k w_k h''(m_k) (payoff_k(R) − price_k)

    Args:
        moneyness: (T, K) strikes over the forward, increasing along each row and padded with NaN at its end.
        price: (T, K) forward prices of the out-of-the-money options, in units of the forward.
        gross_return: (T,) the settlement over the forward.
        state: (T,) values of a second argument of h.
    """
    xp = np if is_concrete(moneyness, price, gross_return, state) else jnp  # concrete input is checked
    gross_return = checks.finite_array("gross_return", gross_return)
    state = None if state is None else checks.finite_array("state", state)
    moneyness, price = xp.asarray(moneyness, dtype=float), xp.asarray(price, dtype=float)
    dates = moneyness.shape[:1]
    if (
        moneyness.ndim != 2
        or price.shape != moneyness.shape
        or gross_return.shape != dates
        or np.shape(gross_return if state is None else state) != dates
    ):
        raise ValueError("moneyness and price must both have shape (T, K), and gross_return and state (T,)")
    quoted = ~xp.isnan(moneyness)
    if xp is np:
        checks.finite_numpy("price", price[quoted])
        rising = (np.diff(moneyness, axis=1) > 0) | ~quoted[:, 1:]
        if not rising.all() or np.isinf(moneyness).any() or quoted.sum(1).min() < 2:
            raise ValueError(
                "each row of moneyness needs two or more increasing values, with NaN only at its end"
            )
    excess = xp.where(quoted, payoffs(moneyness, gross_return[:, None]) - price, 0.0)
    return strip(moneyness, quadrature_weights(moneyness) * excess, gross_return - 1, state)
