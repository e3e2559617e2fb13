"""Standard errors that allow for small samples, and the normal scores that they give."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, Scalar, array_module, without_gradient
from kshape._base.errors import OUT_OF_RANGE
from kshape._uncertainty.estimates import Scores

_INFINITE_DF = 1e9
_UNDERFLOW = 1e-112


def t_ratios(theta: Float[Array, " n"], std_error: Float[Array, " n"]) -> Float[Array, " n"]:
    """θ over its standard error: ±∞ where only the error is zero, and 0 where both have underflowed."""
    xp = array_module(theta, std_error)
    certain = xp.where(xp.abs(theta) < _UNDERFLOW, 0.0, xp.where(theta > 0, np.inf, -np.inf))
    ratio = theta / xp.where(std_error == 0, 1.0, std_error)
    return xp.where((std_error == 0) & ~xp.isnan(theta), certain, ratio)


class Spread(NamedTuple):
    """Standard errors, and the degrees of freedom with which each is estimated."""

    std_error: Float[Array, " n"]
    df: Float[Array, " n"]

    def z_scores(self, estimate: Float[Array, " n"], floor: Scalar = 0.0) -> Float[Array, " n"]:
        """t-ratios as the normal scores of the same tail probability (Wallace's approximation).

        `floor` is the estimates' rounding error, which is no evidence.
        """
        xp = array_module(self, estimate)
        t = t_ratios(xp.where(xp.abs(estimate) < floor, 0.0, estimate), xp.maximum(self.std_error, floor))
        finite = xp.where(xp.isinf(t), 0.0, t)
        ratio = xp.maximum(finite**2 / self.df, 1e-30)
        z = finite * xp.sqrt(xp.log1p(ratio) / ratio) * (8 * self.df + 1) / (8 * self.df + 3)
        return xp.where(xp.isinf(t), t, z)

    def half_width(self, z: Scalar) -> Float[Array, " n"]:
        """The inverse of `z_scores`."""
        xp, scaled = array_module(self, z), z * (8 * self.df + 3) / (8 * self.df + 1)
        return self.std_error * xp.sqrt(self.df * xp.expm1(scaled**2 / self.df))


def _quadratic_forms(loadings: Float[Array, "n k"], matrix: Float[Array, "k k"]) -> Float[Array, " n"]:
    return ((loadings @ matrix) * loadings).sum(1)


def _bartlett_share(rho: Float[Array, " n"], lag: int | Array) -> Float[Array, " n"]:
    """The share of an AR(1)'s long-run variance that Bartlett's weights capture."""
    return 1 - 2 * rho * (1 - rho ** (lag + 1)) / ((lag + 1) * (1 - rho**2))


def _satterthwaite(units: Float[Array, "units k"] | None, loadings: Float[Array, "n k"]) -> Scalar:
    """Degrees of freedom of each variance: few when a few units carry it."""
    if units is None:
        return _INFINITE_DF
    squares = (units @ loadings.T) ** 2
    shares = squares / (squares.sum(0, keepdims=True) + 1e-140)
    return 3 / ((shares**2).sum(0) + 1 / _INFINITE_DF) - 2


def spread(scores: Scores, loadings: Float[Array, "n k"]) -> Spread:
    """For estimates whose errors are `loadings @ (mean score)`."""
    xp = array_module(scores, loadings)
    variance = _quadratic_forms(loadings, scores.covariance) / scores.n_obs
    df = xp.minimum(_satterthwaite(scores.units, loadings), scores.n_units - 1) * xp.ones_like(variance)
    if scores.autocovariances is not None and scores.lag is not None:
        level, first = (_quadratic_forms(loadings, matrix) for matrix in scores.autocovariances)
        persistence = xp.clip(first / xp.maximum(level, 1e-290), 0.0, 0.95)
        variance /= _bartlett_share(persistence, scores.lag)
        df /= 1 + scores.lag * 2 / 3
    if scores.under_null is not None:
        variance = xp.maximum(variance, _quadratic_forms(loadings, scores.under_null) / scores.n_obs)
    positive = variance > 0
    std_error = xp.where(positive, xp.sqrt(xp.where(positive, variance, 1.0)), 0 * variance)
    return Spread(std_error, xp.clip(df, 1.0, _INFINITE_DF))


def plain_spread(scores: Scores, loadings: Float[Array, "n k"]) -> Spread:
    """The paper's standard errors, with no allowance for small samples."""
    xp = array_module(scores, loadings)
    variance = _quadratic_forms(loadings, scores.covariance) / scores.n_obs
    return Spread(xp.sqrt(variance), xp.full(len(variance), 1e12))


def matrix_root(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """R with RR' = matrix, up to rounding, for a positive semidefinite matrix. It carries no gradient."""
    xp, matrix = array_module(matrix), without_gradient(matrix)
    if xp is np and not np.isfinite(matrix).all():
        raise ValueError(OUT_OF_RANGE)
    scale = xp.sqrt(xp.maximum(xp.diag(matrix), 1e-290))
    correlation = matrix / scale[:, None] / scale[None, :]
    return scale[:, None] * xp.linalg.cholesky(correlation + 1e-11 * xp.eye(len(matrix)))
