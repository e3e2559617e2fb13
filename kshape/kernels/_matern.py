"""The Matérn profile as a function of the squared distance, with derivatives that hold at zero.

With u = z² and f_ν(u) ∝ z^ν K_ν(z), df_ν/du = −f_{ν−1}/2. Differentiating by that rule never
passes through the square root, and no two terms cancel as z → 0.
"""

from functools import partial
from math import factorial

import jax
import jax.numpy as jnp

# For ν < 0, f_ν has a pole at zero. In every derivative that the kernel supports it meets a higher power of
# the distance, so the product vanishes. Below this z we take that limit, well before the pole overflows.
_POLE_CUTOFF = 1e-20


def _bessel_coefficients(degree: int) -> list[float]:
    """The reverse Bessel polynomial, highest power first."""
    return [factorial(degree + k) / (factorial(degree - k) * factorial(k) * 2**k) for k in range(degree + 1)]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _profile(nu: float, u: jax.Array) -> jax.Array:
    z = jnp.sqrt(u)
    polynomial: jax.Array | float = 1.0
    for coefficient in _bessel_coefficients(int(abs(nu)))[1:]:
        polynomial = polynomial * z + coefficient
    value = polynomial * jnp.exp(-z)
    if nu > 0:
        return value
    return jnp.where(z < _POLE_CUTOFF, 0.0, value / jnp.maximum(z, _POLE_CUTOFF) ** int(-2 * nu))


@_profile.defjvp
def _profile_jvp(
    nu: float, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _profile(nu, *primals), -0.5 * _profile(nu - 1, *primals) * tangents[0]


def matern(nu: float, squared_distance: jax.Array) -> jax.Array:
    return _profile(nu, 2 * nu * squared_distance) / _bessel_coefficients(int(nu))[-1]
