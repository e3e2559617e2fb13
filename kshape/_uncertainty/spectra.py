"""The variance of slow noise, from the amplitudes of the waves that the data leave free.

The slowest waves cannot be told from the curve, so their variance must be inferred from faster ones. After
Müller and Watson, it is averaged over a family of spectra, each weighted by how well it explains the
amplitudes. The family's limit on persistence is the one assumption that the test makes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, array_module, quotient, root_or_zero, without_gradient
from kshape._uncertainty.moments import quadratic_forms
from kshape._uncertainty.skewness import beyond_chance

# The family: white noise, plus a slow part that is so many times as strong at the slowest wave, and whose
# correlation halves within such a multiple of the limit. The multiples above 1 serve only to warn.
HEIGHTS = np.array([8.0, 24.0, 1e5])
REACHES = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0, 2.0, 4.0, 16.0])
_REACH = np.append(0.0, np.repeat(REACHES, len(HEIGHTS)))
WITHIN_LIMIT = _REACH <= 1

_BAND = 8  # waves that share a variance, which is about as sharp as a peak within the limit can be
_INFERRED_BANDS, _FITTED_BANDS = 2, 4
_PRESSING_ODDS = 5.0
_TINY = 1e-200


class Waves(NamedTuple):
    """Smooth functions of time or place, slowest first. They are orthonormal over the rows, and constant
    on patches of neighbouring rows. Those that the sample is too small for are zero."""

    sizes: Float[Array, " patches"]
    basis: Float[Array, "waves patches"]
    present: Bool[Array, " waves"]
    slow_spectra: Float[Array, "reaches waves"]  # each wave's variance under each reach, over the first's

    @property
    def spectra(self) -> Float[Array, "family waves"]:
        slow = (self.slow_spectra[:, None] * HEIGHTS[:, None]).reshape(-1, len(self.basis))
        return 1 + array_module(slow).pad(slow, [(1, 0), (0, 0)])

    def lower_half(self) -> Bool[Array, " waves"]:
        return 2 * np.arange(len(self.basis)) < self.present.sum()


class Variance(NamedTuple):
    value: Float[Array, " n"]
    error: Float[Array, " n"]  # its own variance

    def plus(self, other: "Variance") -> "Variance":
        return Variance(self.value + other.value, self.error + other.error)

    def times(self, factor: Float[Array, " n"]) -> "Variance":
        return Variance(self.value * factor, self.error * factor**2)

    def unless_low_by_chance(self) -> "Variance":
        """Raise a ratio of variances, which independent rows put at 1, where chance may have lowered it.

        With rare events, a low one feigns evidence.
        """
        xp = array_module(self)
        shortfall = xp.log(self.value.clip(1e-100, 1.0))
        return self.times(xp.exp(beyond_chance(shortfall, 2 * constants.DOUBT * self.inverse_df) - shortfall))

    def at_least_typical(self) -> "Variance":
        """Raise the ratios of related series to what is typical among them.

        A faint slow part can hide in one of them, but not in most.
        """
        lower_quartile = array_module(self).quantile(self.value, 0.25)
        return self.times(quotient(lower_quartile, self.value).clip(min=1.0))

    @property
    def inverse_df(self) -> Float[Array, " n"]:
        return quotient(self.error, 2 * self.value**2)


def relative_amplitudes(
    loadings: Float[Array, "n k"], gram: Float[Array, "k k"], amplitudes: Float[Array, "waves k"]
) -> Float[Array, "n waves"]:
    """Each estimate's amplitudes, in units of the error that it would have with independent rows."""
    return quotient(loadings @ amplitudes.T, root_or_zero(quadratic_forms(loadings, gram))[:, None])


def _log_prior(white_share: float) -> Float[np.ndarray, " family"]:
    """The spectra at the limit are the ones that threaten the level, so they get most of the rest."""
    at_limit, inside = _REACH == 1, (_REACH > 0) & (_REACH < 1)
    slow = (
        constants.LIMIT_SHARE * at_limit / at_limit.sum()
        + (1 - constants.LIMIT_SHARE) * inside / inside.sum()
    )
    return np.log((white_share * (_REACH == 0) + (1 - white_share) * slow)[WITHIN_LIMIT])


def log_likelihoods(
    spectra: Float[Array, "family waves"],
    squares: Float[Array, "... waves"],
    counts: Float[Array, "... waves"],
) -> tuple[Float[Array, "... family"], Float[Array, "... family"]]:
    """Whittle's, where the amplitudes have `counts` degrees of freedom; and each spectrum's best scale."""
    xp, df = array_module(spectra, squares), counts.sum(-1, keepdims=True)
    scale = quotient(squares @ (1 / spectra).T, df) + _TINY
    return -(counts @ xp.log(spectra).T + df * xp.log(scale)) / 2, scale


def _bands(kept: Float[Array, " waves"]) -> Int[Array, " waves"]:
    """Waves that a fit has taken join the band of the next ones that are free."""
    return (kept.cumsum() - kept + 0.1) // _BAND


def _inferred(waves: Waves, shares: Array, squares: Array, kept: Array, white_share: float) -> Variance:
    """The posterior of Σ shares·spectrum, summed up by the mean and the variance of its logarithm."""
    xp, spectra = array_module(waves, squares), waves.spectra[WITHIN_LIMIT]
    fit, scale = log_likelihoods(spectra, squares, kept)
    fit = fit + _log_prior(white_share)
    weight = xp.exp(fit - without_gradient(fit).max(-1, keepdims=True))
    weight, logs = weight / weight.sum(-1, keepdims=True), xp.log(scale * (shares @ spectra.T) + _TINY)
    mean = (weight * logs).sum(-1)
    doubt = (weight * (logs - mean[..., None]) ** 2).sum(-1) + 2 / kept.sum(-1).clip(min=1.0)
    return Variance(xp.exp(mean), doubt * xp.exp(2 * mean))


def slow_variance(
    waves: Waves,
    loadings: Float[Array, "n waves"],
    amplitudes: Float[Array, "... waves"],
    kept: Float[Array, "... waves"],
) -> Variance:
    """The variance of sums of the noise's true amplitudes, with these loadings.

    The observed `amplitudes` have lost all but the share `kept` of their variance to a fit. The slowest bands
    are inferred through the family, and each of the others is measured as it is, so any spectrum fits there.
    """
    band = _bands(kept.reshape(-1, kept.shape[-1]).max(0))
    shares, squares, fitted = loadings**2, amplitudes**2, band < _FITTED_BANDS
    slowest = shares * (band < _INFERRED_BANDS)
    inferred = _inferred(waves, slowest, squares * fitted, kept * fitted, constants.WHITE_SHARE)
    member = 1.0 * (band[:, None] == np.arange(_INFERRED_BANDS, len(band) // _BAND + 1))
    df = kept @ member
    measured = shares @ member * quotient(squares @ member, df)
    return inferred.plus(Variance(measured.sum(-1), (2 * measured**2 / df.clip(min=1.0)).sum(-1)))


def variance_of_sum(waves: Waves, amplitudes: Float[Array, "n waves"], white_share: float) -> Variance:
    """The variance of the sum of each of n series, over the number of rows.

    It is that of the constant wave.
    """
    number = np.arange(amplitudes.shape[-1])
    kept = 1.0 * ((number > 0) & (number <= _FITTED_BANDS * _BAND) & waves.present)
    return _inferred(waves, 1.0 * (number == 0), amplitudes**2 * kept, kept, white_share)


def presses_on_limit(
    waves: Waves, amplitudes: Float[Array, "... waves"], kept: Float[Array, " waves"]
) -> Array:
    """Above 1 if a reach beyond the limit fits better than half the limit, and far better than less."""
    xp, fitted = array_module(waves, amplitudes), _bands(kept) < _FITTED_BANDS
    fit, _ = log_likelihoods(waves.spectra, amplitudes**2 * fitted, kept * fitted)
    likelihood = xp.exp(fit - fit.max(-1, keepdims=True))
    beyond, near, short = (
        likelihood[..., own].max(-1) for own in (_REACH > 1, _REACH == 1 / 2, _REACH < 1 / 2)
    )
    return beyond / (xp.maximum(near, _PRESSING_ODDS * short) + 1e-9)
