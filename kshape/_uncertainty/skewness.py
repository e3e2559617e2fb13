"""The correction of a t-ratio for skewed noise.

To first order, t + a·t² + γ/6 is normal, with a = (3ρ − γ)/6. Here γ is the estimate's skewness, and ρ the
covariance of its standardised error with the relative error of its variance. With a variance from the same
rows ρ = γ, and with a known one ρ = 0.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import Array, Scalar, array_module

_GAMMA_LAW_AT_ONE = float(np.sqrt(2 * (np.log(2.5) - 0.6)) / 1.5)


class Skew(NamedTuple):
    """Each field is one number, or one for each estimate."""

    gamma: Scalar
    rho: Scalar
    margin: Scalar  # the relative standard error of both
    trust: Scalar  # how much of the correction is made where it strengthens the evidence


NO_SKEW = Skew(0.0, 0.0, 0.0, 0.0)


def sample_skew(gamma: Scalar) -> Skew:
    """For an estimate whose variance and skewness both come from its own units. It only weakens evidence."""
    return Skew(gamma, gamma, constants.HIDDEN_SKEWNESS, trust=0.0)


def beyond_chance(estimate: Scalar, variance: Scalar) -> Scalar:
    """Zero within a standard error of it, and all but unchanged far outside (Breiman's garrote)."""
    xp = array_module(estimate, variance)
    return estimate * xp.maximum(1 - variance / xp.maximum(estimate**2, 1e-60), 0.0)


def _weakening(bend: Float[Array, " n"]) -> Float[Array, " n"]:
    """The factor on t, for bend = a·|t|: Hall's cubic, or far out the likelihood ratio of a gamma law."""
    xp = array_module(bend)
    u = 1.5 * xp.maximum(bend, 1e-3)
    gamma_law = xp.sqrt(2 * (xp.log1p(u) - u / (1 + u))) / u
    # The cubic is flat at a bend of 1. The law takes over from there, scaled to meet it.
    return xp.where(bend < 1, 1 - bend + bend**2 / 3, gamma_law / (3 * _GAMMA_LAW_AT_ONE))


def unskewed(t: Float[Array, " n"], skew: Skew) -> Float[Array, " n"]:
    xp = array_module(t, skew.gamma)
    # Mirrored so that t is negative, where positive skewness weakens the evidence.
    mirror, size = xp.where(t > 0, -1.0, 1.0), xp.minimum(xp.abs(t), 1e100)
    gamma, rho = mirror * skew.gamma, mirror * skew.rho
    rate = (3 * rho - gamma) / 6
    factor = xp.where(rate > 0, 1 + skew.margin, skew.trust)
    bend = factor * xp.abs(rate) * size
    # A first-order correction is not relied on for more than a share of the evidence.
    strengthening = 1 + bend / (1 + bend / constants.MOST_STRENGTHENING)
    corrected = size * xp.where(rate > 0, _weakening(bend), strengthening)
    shift = factor * gamma / 6 * xp.where(gamma > 0, 1.0, xp.minimum(size, 1.0))  # no evidence stays none
    return -mirror * xp.maximum(corrected - shift, 0.0)
