"""The moments of estimates whose errors are `loadings @ (mean score)`: those of a fit, or of a series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kshape._base import constants
from kshape._base.arrays import Array, array_module, in_one_sweep, quotient, root_or_zero, without_gradient
from kshape._uncertainty.estimates import NullLaw, Scores
from kshape._uncertainty.moments import INFINITE_DF, WindowMoments, quadratic_forms, raised
from kshape._uncertainty.skewness import NO_SKEW, Skew, beyond_chance, sample_skew

_CACHED_ESTIMATES = 16  # whose outcomes fit in a CPU's cache


class _Variance(NamedTuple):
    value: Float[Array, " n"]
    df: Float[Array, " n"]
    skew: Skew


def _power_sums(
    units: Float[Array, "units k"], loadings: Float[Array, "n k"]
) -> Sequence[Float[Array, " n"]]:
    """The sums of the third, fourth and sixth powers of the units' parts in each estimate's error.

    The parts are scaled so that their squares sum to 1.
    """
    xp = array_module(units, loadings)
    size = without_gradient(xp.abs(loadings) @ xp.abs(units).max(0))  # so that no power overflows
    parts = quotient(loadings, size[:, None]) @ units.T
    squares = parts * parts
    cubes = squares * parts
    if xp is np:
        sums = [squares.sum(1), cubes.sum(1), *(np.einsum("nu,nu->n", own, own) for own in (squares, cubes))]
    else:
        sums = list(in_one_sweep([squares, cubes, squares * squares, cubes * cubes]))
    second = sums[0] + 1e-60
    return sums[1] / second**1.5, sums[2] / second**2, sums[3] / second**3


def _satterthwaite(scores: Scores, pockets: int, fourth: Float[Array, " n"]) -> Float[Array, " n"]:
    """A variance has few degrees of freedom when a few units carry it."""
    xp = array_module(fourth)
    from_sharing_pockets = 3 * xp.maximum(1 / pockets - 1 / scores.n_units, 0.0)
    return xp.minimum(
        scores.n_units - 1, 3 / ((fourth - from_sharing_pockets).clip(min=0.0) + 1 / INFINITE_DF) - 2
    )


def _from_units(scores: Scores, loadings: Float[Array, "n k"], variance: Float[Array, " n"]) -> _Variance:
    xp = array_module(scores, loadings)
    df, skew = (scores.n_units - 1) * xp.ones_like(variance), NO_SKEW
    if scores.units is not None:
        third, fourth, sixth = _power_sums(scores.units, loadings)
        # Noise of one scale has a sixth moment of 15, of which centring leaves 6.
        doubt = xp.where(scores.of_fit, constants.DOUBT, 6 / 15)
        df, skew = (
            _satterthwaite(scores, len(scores.units), fourth),
            sample_skew(beyond_chance(third, doubt * sixth)),
        )
    if scores.lag is not None:
        df = df / (1 + scores.lag * 2 / 3)
    return _Variance(variance, df, skew)


def _null_skew(law: NullLaw, loadings: Float[Array, "... n k"], estimated: Bool[Array, "... n"]) -> Skew:
    """A variance that is `estimated` rises with a draw from the long tail, and one that is known does not."""
    rows = loadings.reshape(estimated.size, -1)
    largest = np.abs(rows).max(1, keepdims=True).clip(min=1e-290)  # so that no cube underflows
    outcomes = np.ascontiguousarray(law.outcomes.T)

    def skewness(own: Array) -> Array:
        values = own @ outcomes
        powers = values * values
        variance = (powers @ law.probability).clip(min=1e-190)
        powers *= values
        return powers @ law.probability / variance**1.5

    parts = np.split(rows / largest, range(_CACHED_ESTIMATES, len(rows), _CACHED_ESTIMATES))
    gamma = np.concatenate([skewness(own) for own in parts]).reshape(estimated.shape) / np.sqrt(law.units)
    return Skew(gamma, gamma * estimated, margin=0.0, trust=1.0)


def _floored(
    own: _Variance, scores: Scores, under_null: Float[Array, "k k"], loadings: Float[Array, "n k"]
) -> _Variance:
    """No less than under the null. For a fit to independent rows, or if the null's law is known, only an
    excess beyond chance counts."""
    xp, floor = array_module(own, under_null), quadratic_forms(loadings, under_null) / scores.n_obs
    if scores.null_law is not None:
        known = WindowMoments(root_or_zero(floor), np.full(floor.shape, INFINITE_DF), NO_SKEW)
        found, own_share = raised(known, own.value, own.df)
        return _Variance(
            found.std_error**2, found.df, _null_skew(scores.null_law, loadings, np.asarray(own_share) > 0)
        )
    independent = scores.of_fit & (scores.n_units == scores.n_obs) & (scores.lag is None)
    larger = xp.maximum(own.value, floor)
    unit = xp.maximum(larger, 1e-140)
    share = beyond_chance((larger - floor) / unit, 2 * (floor / unit) ** 2 / xp.maximum(own.df, 1.0))
    return own._replace(value=xp.where(independent, floor + share * unit, larger))


def plain_spread(scores: Scores, loadings: Float[Array, "n k"]) -> WindowMoments:
    """The paper's standard errors, with no allowance for small samples."""
    xp = array_module(scores, loadings)
    variance = quadratic_forms(loadings, scores.covariance) / scores.n_obs
    return WindowMoments(xp.sqrt(variance), xp.full(len(variance), 1e12), NO_SKEW)


def spread(scores: Scores, loadings: Float[Array, "... n k"]) -> WindowMoments:
    """The loadings may be a stack if the scores have neither `units` nor a `correlation`."""
    plain = quadratic_forms(loadings, scores.covariance) / scores.n_obs
    found = _from_units(scores, loadings, plain)
    if scores.under_null is not None:
        found = _floored(found, scores, scores.under_null, loadings)
    df, record = found.df.clip(1.0, INFINITE_DF), ({"plain": root_or_zero(plain)},)
    moments = WindowMoments(root_or_zero(found.value), df, found.skew, record)
    if scores.correlation is not None:
        inflation = scores.correlation.inflation(loadings)
        moments = moments.correlated(inflation.value, inflation.inverse_df)
    return moments.after("robust")
