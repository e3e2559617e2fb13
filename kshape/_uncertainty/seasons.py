"""Seasons in a series whose mean is estimated. It runs on the host.

A season puts a narrow peak at the slowest waves, and a trough beside it. In a short series the two blur into
a spectrum that looks flat. The correlation at the season's lag still shows it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, Scalar, quotient
from kshape._uncertainty.estimates import Correlation
from kshape._uncertainty.spectra import Variance

_FEWEST_CYCLES, _LONGEST_SEASON = 5, 64
_CLEAR_SEASON = 3.0  # standard errors
_MOST_CORRELATION = 0.9


def _lagged(series: Float[np.ndarray, "dates n"], lag: int) -> Float[Array, " n"]:
    """Each series' correlation with its own past."""
    return quotient(np.einsum("dn,dn->n", series[lag:], series[:-lag]), np.einsum("dn,dn->n", series, series))


def _long_run_factor(correlation: Float[Array, " n"]) -> Float[Array, " n"]:
    """By which an autoregression at any one lag multiplies the variance of a mean."""
    correlation = correlation.clip(-_MOST_CORRELATION, _MOST_CORRELATION)
    return (1 + correlation) / (1 - correlation)


class WithSeasons(NamedTuple):
    """A `Correlation` that inflates no variance by less than a clear season does."""

    slow: Correlation
    centred: Float[np.ndarray, "dates k"]

    @property
    def covariance(self) -> Float[Array, "k k"]:
        return self.slow.covariance

    def pressure(self, loading: Float[Array, " k"]) -> Scalar:
        return self.slow.pressure(loading)

    def inflation(self, loadings: Float[Array, "n k"]) -> Variance:
        found, dates = self.slow.inflation(loadings), len(self.centred)
        if not (lags := range(2, min(dates // _FEWEST_CYCLES, _LONGEST_SEASON) + 1)):
            return found
        series = self.centred @ np.asarray(loadings).T
        first = _lagged(series, 1)
        shocks = series[1:] - first * series[:-1]  # or slow noise would show at every lag
        season = np.max([_lagged(shocks, lag) * dates / (dates - lag) for lag in lags], 0)
        least = _long_run_factor(first) * _long_run_factor(season) * (season > _CLEAR_SEASON / dates**0.5)
        return found.times(quotient(least, found.value).clip(min=1.0))
