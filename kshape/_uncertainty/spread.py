"""The moments of estimates whose errors are `loadings @ (mean score)`: those of a fit, or of a series."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kshape._base import constants
from kshape._base.arrays import Array, array_module, root_or_zero
from kshape._uncertainty.estimates import NullLaw, Scores
from kshape._uncertainty.moments import INFINITE_DF, WindowMoments, quadratic_forms, raised
from kshape._uncertainty.skewness import NO_SKEW, Skew, beyond_chance, sample_skew


class _Variance(NamedTuple):
    value: Float[Array, " n"]
    df: Float[Array, " n"]
    skew: Skew


def _standardised(units: Float[Array, "units k"], loadings: Float[Array, "n k"]) -> Float[Array, "units n"]:
    """Each unit's part in each estimate's error, scaled so that their squares sum to 1."""
    errors = units @ loadings.T
    squares = array_module(errors).einsum("un,un->n", errors, errors)
    return errors * ((squares + 1e-140) ** -0.5)[None]


def _sample_skew(scores: Scores, parts: Float[Array, "units n"]) -> Skew:
    xp, cubes = array_module(parts), parts * parts * parts
    # Noise of one scale has a sixth moment of 15, of which centring leaves 6.
    doubt = xp.where(scores.of_fit, constants.DOUBT, 6 / 15)
    return sample_skew(beyond_chance(cubes.sum(0), doubt * xp.einsum("un,un->n", cubes, cubes)))


def _satterthwaite(scores: Scores, parts: Float[Array, "pockets n"]) -> Float[Array, " n"]:
    """A variance has few degrees of freedom when a few units carry it."""
    xp, squares = array_module(parts), parts * parts
    from_sharing_pockets = 3 * xp.maximum(1 / len(parts) - 1 / scores.n_units, 0.0)
    fourth = xp.einsum("un,un->n", squares, squares) - from_sharing_pockets
    return xp.minimum(scores.n_units - 1, 3 / (fourth.clip(min=0.0) + 1 / INFINITE_DF) - 2)


def _from_units(scores: Scores, loadings: Float[Array, "n k"], variance: Float[Array, " n"]) -> _Variance:
    xp = array_module(scores, loadings)
    df, skew = (scores.n_units - 1) * xp.ones_like(variance), NO_SKEW
    if scores.units is not None:
        parts = _standardised(scores.units, loadings)
        df, skew = _satterthwaite(scores, parts), _sample_skew(scores, parts)
    if scores.lag is not None:
        df = df / (1 + scores.lag * 2 / 3)
    return _Variance(variance, df, skew)


def _null_skew(law: NullLaw, loadings: Float[Array, "n k"], estimated: Bool[Array, " n"]) -> Skew:
    """A variance that is `estimated` rises with a draw from the long tail, and one that is known does not."""
    largest = np.abs(loadings).max(1, keepdims=True).clip(min=1e-290)  # so that no cube underflows
    values = law.outcomes @ (loadings / largest).T
    powers = values * values
    variance = (law.probability @ powers).clip(min=1e-190)
    powers *= values
    gamma = law.probability @ powers / variance**1.5 / np.sqrt(law.units)
    return Skew(gamma, gamma * estimated, margin=0.0, trust=1.0)


def _floored(
    own: _Variance, scores: Scores, under_null: Float[Array, "k k"], loadings: Float[Array, "n k"]
) -> _Variance:
    """No less than under the null. For a fit to independent rows, or if the null's law is known, only an
    excess beyond chance counts."""
    xp, floor = array_module(own, under_null), quadratic_forms(loadings, under_null) / scores.n_obs
    if scores.null_law is not None:
        known = WindowMoments(root_or_zero(floor), np.full(len(floor), INFINITE_DF), NO_SKEW)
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


def spread(scores: Scores, loadings: Float[Array, "n k"]) -> WindowMoments:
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
