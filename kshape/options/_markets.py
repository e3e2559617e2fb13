"""Simulated markets. Each date is a draw of its own: the index starts near 1,000 every time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kshape._base.arrays import Numbers
from kshape._base.limits import checked_count

if TYPE_CHECKING:
    import pandas as pd

_YEARS = 1 / 12
_DAYS = 30
_FIRST_DATE = np.datetime64("2000-01-05")  # a Wednesday, so that options expire on Fridays
_DAYS_BETWEEN_DATES = 35
_MAX_DATES = 50_000
_TICK = 0.05


def _lognormal_calls(moneyness: np.ndarray, mean: Any, deviation: Any) -> np.ndarray:
    """E(R − m)⁺ for a lognormal R with this mean, whose logarithm has this deviation."""
    from scipy.special import ndtr  # slow to import, and only simulations need it

    upper = np.log(mean / moneyness) / deviation + deviation / 2
    return mean * ndtr(upper) - moneyness * ndtr(upper - deviation)


def _quotes(
    rng: np.random.Generator,
    moneyness: np.ndarray,
    calls: np.ndarray,
    gross_return: np.ndarray,
    rate: float,
    noise: float,
    **by_date: Any,
) -> "pd.DataFrame":
    import pandas as pd

    if not 0 <= noise <= 0.5:
        raise ValueError(f"noise must be between 0 and 0.5, got {noise!r}")
    dates, strikes = calls.shape
    forward = 1000 * np.exp(0.1 * rng.standard_normal(dates))
    mid = (
        np.stack([calls + moneyness - 1, calls], axis=-1).clip(min=0)
        * (forward * np.exp(-rate * _DAYS / 365))[:, None, None]
    )
    # Spreads follow the time value, which a put and a call share.
    half_spread = (noise * mid.min(-1, keepdims=True) + _TICK / 2) * (noise > 0)
    mid = mid + half_spread * rng.uniform(-1, 1, mid.shape)
    date = (_FIRST_DATE + _DAYS_BETWEEN_DATES * np.arange(dates)).astype("datetime64[s]")
    by_date = {
        "date": date,
        "expiry": date + np.timedelta64(_DAYS, "D"),
        "settlement": forward * gross_return,
        **by_date,
    }
    repeated = {name: np.repeat(values, 2 * strikes) for name, values in by_date.items()}
    return pd.DataFrame(
        {
            "date": repeated.pop("date"),
            "expiry": repeated.pop("expiry"),
            "strike": np.repeat((moneyness * forward[:, None]).ravel(), 2),
            "type": pd.Categorical.from_codes(np.tile([0, 1], dates * strikes), ["put", "call"]),
            "bid": (mid - half_spread).clip(min=0).ravel(),
            "ask": (mid + half_spread).ravel(),
            **repeated,
        },
        copy=False,
    )


def _sizes(dates: int, strikes: int) -> tuple[int, int]:
    return checked_count("dates", dates, 1, _MAX_DATES), checked_count("strikes", strikes, 4, 1000)


@dataclass(frozen=True, kw_only=True)
class BlackScholes:
    """Monthly lognormal returns. `mu` is the annual risk premium, and M(R) ∝ R^(−μ/σ²)."""

    mu: float = 0.08
    sigma: float = 0.2
    rate: float = 0.02

    def __post_init__(self) -> None:
        if not (self.sigma > 0 and np.isfinite([self.mu, self.sigma, self.rate]).all()):
            raise ValueError("sigma must be positive, and mu and rate finite")

    def discount_factor(self, gross_return: Numbers) -> np.ndarray:
        """The true M, which has mean 1."""
        aversion = self.mu / self.sigma**2
        return np.asarray(gross_return) ** -aversion * np.exp(
            aversion * (aversion - 1) * self.sigma**2 * _YEARS / 2
        )

    def quotes(self, dates: int, *, strikes: int = 77, noise: float = 0.0, seed: int = 0) -> "pd.DataFrame":
        """Simulated calls and puts, with strikes from e^(−1.5σ) to e^(0.75σ) times the forward.

        With `noise`, each half-spread is that share of the time value plus half a tick, and the true price
        lies anywhere between bid and ask.
        """
        (dates, strikes), rng, deviation = (
            _sizes(dates, strikes),
            np.random.default_rng(seed),
            self.sigma * np.sqrt(_YEARS),
        )
        moneyness = np.exp(self.sigma * np.linspace(-1.5, 0.75, strikes))
        calls = np.tile(_lognormal_calls(moneyness, 1.0, deviation), (dates, 1))
        gross_return = np.exp(self.mu * _YEARS - deviation**2 / 2 + deviation * rng.standard_normal(dates))
        return _quotes(rng, moneyness, calls, gross_return, self.rate, noise)


_SHAPES = ("flat", "decreasing", "u-shaped")
# The risk-neutral law mixes a calm and a crash regime: weights, and means and deviations of log R in units of
# the month's volatility.
_REGIMES = np.array([[0.85, 0.15], [0.17, -0.96], [0.75, 1.55]])
_VIX_LEVELS = 18 * np.exp(0.3 * np.linspace(-2.5, 2.5, 41))
_LATTICE = np.linspace(-9, 7, 3201)


@dataclass(frozen=True, kw_only=True)
class VolatilityStates:
    """Monthly returns with a persistent volatility, in the column `vix`, and a left skew.

    `shape` sets M, up to a factor for each state: "flat" is 1, "decreasing" is R^(−2.5), and "u-shaped" is
    1 − (R − 1) + curvature·(R − 1)², which by default doubles at returns of about ±10%.
    """

    shape: str = "decreasing"
    curvature: float = 100.0
    rate: float = 0.02

    def __post_init__(self) -> None:
        if self.shape not in _SHAPES:
            raise ValueError(f"shape must be one of {', '.join(_SHAPES)}; got {self.shape!r}")
        if not (0.25 < self.curvature < np.inf and np.isfinite(self.rate)):
            raise ValueError("curvature must exceed 0.25, which keeps M positive, and rate must be finite")

    def _unscaled(self, gross_return: np.ndarray) -> np.ndarray:
        if self.shape == "u-shaped":
            return 2 - gross_return + self.curvature * (gross_return - 1) ** 2
        return gross_return ** (0.0 if self.shape == "flat" else -2.5)

    @staticmethod
    def _regimes(vix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The month's volatility, and each regime's mean of R and deviation of log R on a last axis."""
        volatility = np.asarray(vix, dtype=float)[..., None] / 100 * np.sqrt(_YEARS)
        deviation = volatility * _REGIMES[2]
        mean = np.exp(volatility * _REGIMES[1] + deviation**2 / 2)
        return volatility, mean / (mean @ _REGIMES[0])[..., None], deviation

    def _physical_law(self, vix: float) -> tuple[np.ndarray, np.ndarray]:
        """Log returns on a lattice, and their probabilities times M's normalising factor."""
        volatility, mean, deviation = self._regimes(vix)
        log_return = volatility * _LATTICE
        standard = (log_return[:, None] - np.log(mean) + deviation**2 / 2) / deviation
        neutral = np.exp(-(standard**2) / 2) / deviation @ _REGIMES[0]
        return log_return, neutral / neutral.sum() / self._unscaled(np.exp(log_return))

    def discount_factor(self, gross_return: Numbers, vix: float) -> np.ndarray:
        """The true M in one state, where it has mean 1."""
        return self._unscaled(np.asarray(gross_return, dtype=float)) * self._physical_law(vix)[1].sum()

    def quotes(self, dates: int, *, strikes: int = 77, noise: float = 0.0, seed: int = 0) -> "pd.DataFrame":
        """Simulated calls and puts, from 5.5 monthly volatilities below the forward to 3 above.

        `noise` is as in `BlackScholes.quotes`.
        """
        (dates, strikes), rng = _sizes(dates, strikes), np.random.default_rng(seed)
        factor = rng.standard_normal(dates)
        for t in range(1, dates):
            factor[t] = 0.8 * factor[t - 1] + 0.6 * factor[t]
        level = np.round(8 * factor.clip(-2.5, 2.5) + 20).astype(int)
        volatility, mean, deviation = self._regimes(_VIX_LEVELS)
        moneyness = np.exp(volatility * np.linspace(-5.5, 3, strikes))
        calls = _lognormal_calls(moneyness[..., None], mean[:, None], deviation[:, None]) @ _REGIMES[0]
        gross_return = rng.uniform(size=dates)
        for number in np.unique(level):
            log_return, mass = self._physical_law(_VIX_LEVELS[number])
            cdf = (np.cumsum(mass) - mass / 2) / mass.sum()
            gross_return[level == number] = np.exp(np.interp(gross_return[level == number], cdf, log_return))
        return _quotes(
            rng, moneyness[level], calls[level], gross_return, self.rate, noise, vix=_VIX_LEVELS[level]
        )
