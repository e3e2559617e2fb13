"""Standard errors that allow for small samples, and the normal scores that they give."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kshape._base import constants
from kshape._base.arrays import Array, Scalar, array_module, root_or_zero
from kshape._uncertainty.estimates import Level, Noise, NullLaw, Scores
from kshape._uncertainty.skewness import Skew, beyond_chance, unskewed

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
    skew: Skew | None = None

    def z_scores(self, estimate: Float[Array, " n"], floor: Scalar = 0.0) -> Float[Array, " n"]:
        """t-ratios as the normal scores of the same tail probability (Wallace's approximation).

        `floor` is the estimates' rounding error, which is no evidence.
        """
        xp = array_module(self, estimate)
        t = t_ratios(xp.where(xp.abs(estimate) < floor, 0.0, estimate), xp.maximum(self.std_error, floor))
        finite = xp.where(xp.isinf(t), 0.0, t)
        finite = finite if self.skew is None else unskewed(finite, self.skew)
        ratio = xp.maximum(finite**2 / self.df, 1e-30)
        z = finite * xp.sqrt(xp.log1p(ratio) / ratio) * (8 * self.df + 1) / (8 * self.df + 3)
        return xp.where(xp.isinf(t), t, z)

    def half_width(self, z: Scalar) -> Float[Array, " n"]:
        """The inverse of `z_scores`, apart from skewness, whose effects on the two ends of a band cancel."""
        xp, scaled = array_module(self, z), z * (8 * self.df + 3) / (8 * self.df + 1)
        return self.std_error * xp.sqrt(self.df * xp.expm1(scaled**2 / self.df))


def quadratic_forms(loadings: Float[Array, "n k"], matrix: Float[Array, "k k"]) -> Float[Array, " n"]:
    return ((loadings @ matrix) * loadings).sum(1)


def _bartlett_share(rho: Float[Array, " n"], lag: int | Array) -> Float[Array, " n"]:
    """The share of an AR(1)'s long-run variance that Bartlett's weights capture."""
    return 1 - 2 * rho * (1 - rho ** (lag + 1)) / ((lag + 1) * (1 - rho**2))


class _Variance(NamedTuple):
    value: Float[Array, " n"]
    df: Float[Array, " n"]
    skew: Skew | None


def _is_plain_mean(loadings: Float[Array, "n k"]) -> Bool[Array, " n"]:
    return abs(loadings.sum(1)) > constants.PLAIN_MEAN * array_module(loadings).abs(loadings).sum(1)


def _standardised(units: Float[Array, "units k"], loadings: Float[Array, "n k"]) -> Float[Array, "units n"]:
    """Each unit's part in each estimate's error, scaled so that their squares sum to 1."""
    errors = units @ loadings.T
    squares = array_module(errors).einsum("un,un->n", errors, errors)
    return errors * ((squares + 1e-140) ** -0.5)[None]


def _sample_skew(scores: Scores, parts: Float[Array, "units n"], loadings: Float[Array, "n k"]) -> Skew:
    xp, cubes = array_module(parts), parts * parts * parts
    # Noise of one scale has a sixth moment of 15, of which centring leaves 6. A contrast of clusters mixes
    # scales.
    mixed_scales = (scores.n_units < scores.n_obs) & ~_is_plain_mean(loadings)
    doubt = xp.where(scores.of_fit, constants.FIT_SKEWNESS_DOUBT, xp.where(mixed_scales, 1.0, 6 / 15))
    gamma = xp.asarray(beyond_chance(cubes.sum(0), doubt * xp.einsum("un,un->n", cubes, cubes)))
    return Skew(gamma, gamma, gamma, constants.HIDDEN_SKEWNESS, trust=0.0)


def _from_units(scores: Scores, loadings: Float[Array, "n k"]) -> _Variance:
    """A variance has few degrees of freedom when a few units carry it (Satterthwaite's)."""
    xp = array_module(scores, loadings)
    variance = quadratic_forms(loadings, scores.covariance) / scores.n_obs
    df, skew = (scores.n_units - 1) * xp.ones_like(variance), None
    if scores.units is not None:
        parts = _standardised(scores.units, loadings)
        squares = parts * parts
        df = xp.minimum(df, 3 / (xp.einsum("un,un->n", squares, squares) + 1 / _INFINITE_DF) - 2)
        # Moving sums would blur the skewness.
        skew = _sample_skew(
            scores, parts if scores.periods is None else _standardised(scores.periods, loadings), loadings
        )
    if scores.autocovariances is not None and scores.lag is not None:
        level, first = (quadratic_forms(loadings, matrix) for matrix in scores.autocovariances)
        persistence = xp.clip(first / xp.maximum(level, 1e-290), 0.0, constants.MOST_PERSISTENCE)
        variance /= _bartlett_share(persistence, scores.lag)
        # Both Bartlett's sum and that correction are estimates.
        of_correction = 2 * persistence * (1 + persistence) / ((1 - persistence) * scores.n_obs)
        df = 1 / ((1 + scores.lag * 2 / 3) / df + of_correction)
    return _Variance(variance, df, skew)


def _from_two_ways(scores: Scores, loadings: Float[Array, "n k"]) -> _Variance:
    """Both ways less their intersection, but no less than either alone, which keeps it positive."""
    first, second = (_from_units(way, loadings) for way in scores.ways)
    larger = np.maximum(first.value, second.value)
    variance = np.maximum(quadratic_forms(loadings, scores.covariance) / scores.n_obs, larger)
    noise = sum(
        (way.value / variance.clip(min=1e-290)) ** 2 / way.df.clip(min=1.0) for way in (first, second)
    )
    df = 1 / np.maximum(noise, 1 / _INFINITE_DF)
    return _Variance(variance, df, min(first, second, key=lambda way: way.df.mean()).skew)


def _from_noise(scores: Scores, noise: Noise, loadings: Float[Array, "n k"]) -> _Variance:
    """The smooth variance, raised towards an estimate's own where that is larger than chance explains."""
    variance = quadratic_forms(loadings, scores.covariance) / scores.n_obs
    size = np.where(variance > 0, np.sqrt(variance), np.inf)[:, None]
    weights = loadings / size  # to unit variance
    squares = weights * weights
    pooled, chance = squares @ noise.pooling, noise.smooth**2 / noise.df
    excess = np.asarray(
        beyond_chance((squares @ (noise.own - noise.smooth)).clip(min=0.0), 2 * (squares * squares) @ chance)
    )
    own_share = excess / (1 + excess)

    third, nearby = noise.skewness * noise.smooth**1.5, (squares @ noise.nearby).clip(min=1e-30)
    gamma, rho = (squares * weights) @ third, (pooled * weights) @ third
    own_gamma = (squares * weights) @ (noise.skewness * noise.nearby**1.5) / nearby**1.5
    own_noise = (squares * squares) @ (noise.nearby**2 / noise.df) / nearby**2
    inverse_df = (1 - own_share) * ((pooled * pooled) @ chance) + own_share * own_noise
    estimated = (squares @ (noise.smooth * noise.pooling.any(1))).clip(max=1.0)  # and not known from the null
    skew = Skew(
        gamma=gamma + own_share * (own_gamma - gamma),
        rho=rho + own_share * (own_gamma - rho),
        cautious_rho=rho + np.maximum(own_share, constants.LEAST_OWN_SHARE * estimated) * (own_gamma - rho),
        margin=noise.margin,
        # The skewness of a plain mean is the sample's. That of a contrast also follows the variances' errors.
        trust=1.0 + estimated * np.where(_is_plain_mean(weights), 1.0, noise.margin),
    )
    return _Variance(variance * (1 + excess), 1 / inverse_df.clip(min=1 / _INFINITE_DF), skew)


def _steadied(
    robust: _Variance, scores: Scores, working: Float[Array, "k k"], loadings: Float[Array, "n k"]
) -> _Variance:
    """Raised towards the working model's. A model with degrees of freedom also explains a small excess."""
    modelled = quadratic_forms(loadings, working) / scores.n_obs
    ratio = robust.value / modelled.clip(min=1e-140)
    excess, shortfall = (ratio - 1).clip(0.0, 1e100), (1 - ratio).clip(min=0.0)
    level_df = scores.working_df if scores.level is None else scores.level.df
    model_df = np.where(_is_plain_mean(loadings), level_df, scores.working_df)
    if not scores.working_is_floor:
        excess = np.asarray(beyond_chance(excess, (model_df > 0) * 2 / robust.df.clip(min=1.0)))
    distrust = robust.df / (constants.WORKING_MODEL_DF + robust.df)
    variance = np.maximum(modelled * (1 + excess - distrust * shortfall), robust.value * (modelled < 1e-140))
    return _Variance(variance, robust.df + model_df / (1 + excess) ** 2, robust.skew)


def _with_level_skew(skew: Skew, level: Level, loadings: Float[Array, "n k"]) -> Skew:
    """Plain means share the clusters' effects, whose skewness the whole sample shows best."""
    of_level = Skew(level.gamma, level.rho, level.rho, constants.HIDDEN_SKEWNESS, trust=0.0)
    plain = _is_plain_mean(loadings)
    return Skew(*(np.where(plain, shared, own) for shared, own in zip(of_level, skew, strict=True)))


def _null_skew(law: NullLaw, loadings: Float[Array, "n k"], estimated: Bool[Array, " n"]) -> Skew:
    """A variance that is `estimated` rises with a draw from the long tail, and one that is known does not."""
    largest = np.abs(loadings).max(1, keepdims=True).clip(min=1e-290)  # so that no cube underflows
    values = law.outcomes @ (loadings / largest).T
    powers = values * values
    variance = (law.probability @ powers).clip(min=1e-190)
    powers *= values
    gamma = law.probability @ powers / variance**1.5 / np.sqrt(law.units)
    return Skew(
        gamma,
        gamma * estimated,
        gamma * estimated,
        margin=0.0,
        trust=1.0,
    )


def _floored(
    own: _Variance, scores: Scores, under_null: Float[Array, "k k"], loadings: Float[Array, "n k"]
) -> _Variance:
    """No less than under the null. For a fit to independent rows, only an excess beyond chance counts."""
    xp, floor = array_module(own, under_null), quadratic_forms(loadings, under_null) / scores.n_obs
    independent = scores.of_fit & (scores.n_units == scores.n_obs) & (scores.lag is None)
    larger = xp.maximum(own.value, floor)
    unit = xp.maximum(larger, 1e-140)
    share = beyond_chance((larger - floor) / unit, 2 * (floor / unit) ** 2 / xp.maximum(own.df, 1.0))
    skew = own.skew if scores.null_law is None else _null_skew(scores.null_law, loadings, own.value > floor)
    return _Variance(xp.where(independent, floor + share * unit, larger), own.df, skew)


def spread(scores: Scores, loadings: Float[Array, "n k"]) -> Spread:
    """For estimates whose errors are `loadings @ (mean score)`."""
    xp = array_module(scores, loadings)
    if scores.noise is not None:
        robust = _from_noise(scores, scores.noise, loadings)
    else:
        robust = (_from_two_ways if scores.ways else _from_units)(scores, loadings)
    variance, df, skew = (
        robust if scores.working is None else _steadied(robust, scores, scores.working, loadings)
    )
    if scores.level is not None and skew is not None:
        skew = _with_level_skew(skew, scores.level, loadings)
    if scores.under_null is not None:
        variance, df, skew = _floored(_Variance(variance, df, skew), scores, scores.under_null, loadings)
    return Spread(root_or_zero(variance), xp.clip(df, 1.0, _INFINITE_DF), skew)


def plain_spread(scores: Scores, loadings: Float[Array, "n k"]) -> Spread:
    """The paper's standard errors, with no allowance for small samples."""
    xp = array_module(scores, loadings)
    variance = quadratic_forms(loadings, scores.covariance) / scores.n_obs
    return Spread(xp.sqrt(variance), xp.full(len(variance), 1e12))
