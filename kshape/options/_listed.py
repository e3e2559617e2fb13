"""A simulated market that looks like the listed one: one price path, quoted daily, with a known M."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Numbers
from kshape._base.limits import checked_count

if TYPE_CHECKING:
    import pandas as pd

_SHAPES = ("flat", "linear", "decreasing", "u-shaped")
_FIRST_DATE = np.datetime64("2000-01-03")
_MAX_DATES, _MAX_MATURITY = 20_000, 90
_TICK = 0.05
# Volatility moves between these levels, and mostly stays. A shock takes about two months to halve.
_VOLATILITIES = 0.13 * np.exp(0.22 * np.arange(-3, 5))
_REVERSION = 0.016
# Crashes come this often a year at a volatility of 13%, and more often in proportion to its square.
_CRASHES, _CRASH_MEAN, _CRASH_DEVIATION = 0.8, -0.06, 0.05
_LOG_RETURNS = np.arange(-2048, 2048) / 2048 * 1.5


def _transitions() -> Float[np.ndarray, "levels levels"]:
    """Ehrenfest's urn, whose long-run law is binomial."""
    top = len(_VOLATILITIES) - 1
    up, down = _REVERSION * 0.42 * (top - np.arange(top)), _REVERSION * 0.58 * np.arange(1, top + 1)
    moves = np.diag(up, 1) + np.diag(down, -1)
    return moves + np.diag(1 - moves.sum(1))


class _Day(NamedTuple):
    """The law of a day's log return at each level of volatility."""

    drift: np.ndarray
    deviation: np.ndarray
    crash: np.ndarray  # its probability


def _day() -> _Day:
    deviation = _VOLATILITIES / np.sqrt(252)
    crash = _CRASHES / 252 * (_VOLATILITIES / 0.13) ** 2
    jump = np.expm1(_CRASH_MEAN + _CRASH_DEVIATION**2 / 2)
    return _Day(-(deviation**2) / 2 - np.log1p(crash * jump), deviation, crash)


@lru_cache(maxsize=4)
def _physical_laws(days: int) -> Float[np.ndarray, "days levels returns"]:
    """Of the log return over 1 to `days` trading days, from its characteristic function."""
    day, step = _day(), _LOG_RETURNS[1] - _LOG_RETURNS[0]
    u = -2 * np.pi * np.fft.rfftfreq(len(_LOG_RETURNS), step)[:, None]
    crash = np.exp(1j * u * _CRASH_MEAN - (u * _CRASH_DEVIATION) ** 2 / 2)
    one_day = np.exp(1j * u * day.drift - (u * day.deviation) ** 2 / 2) * (1 + day.crash * (crash - 1))
    transform, laws, moves = np.ones_like(one_day), [], _transitions()
    for _ in range(days):
        transform = one_day * (transform @ moves.T)
        laws.append(np.fft.fftshift(np.fft.irfft(transform.T), axes=1).clip(min=0))
    return np.array(laws)


def _path(
    rng: np.random.Generator, days: int
) -> tuple[Int[np.ndarray, " days"], Float[np.ndarray, " days+1"]]:
    """Each day's level of volatility, and the index when it begins."""
    moves, level, levels = np.cumsum(_transitions(), axis=1), rng.binomial(len(_VOLATILITIES) - 1, 0.42), []
    for chance in rng.uniform(size=days):
        levels.append(level)
        level = int(moves[level].searchsorted(chance))
    drift, deviation, crash = (field[levels] for field in _day())
    jumps = (rng.uniform(size=days) < crash) * rng.normal(_CRASH_MEAN, _CRASH_DEVIATION, days)
    return np.array(levels), 2000 * np.exp(np.append(0.0, np.cumsum(rng.normal(drift, deviation) + jumps)))


def _expiries(dates: np.ndarray, maturity: int) -> np.ndarray:
    """The Friday nearest to `maturity` days ahead, or with 0 the day itself."""
    if not maturity:
        return dates
    return np.busday_offset(
        dates + np.timedelta64(max(maturity - 3, 1), "D"), 0, roll="forward", weekmask="Fri"
    )


class _Prices(NamedTuple):
    """Option prices under the risk-neutral law, for each horizon and level.

    Returns are over the index, not the forward.
    """

    mean: Float[np.ndarray, "days levels"]
    deviation: Float[np.ndarray, "days levels"]
    puts: Float[np.ndarray, "days levels returns"]


@dataclass(frozen=True, kw_only=True)
class ListedMarket:
    """One index, with persistent volatility in the column `vix`, crashes, and so a steep smile.

    Options are quoted each morning for a listed Friday expiry, so holding periods overlap. `shape` sets M, up
    to a factor for each date, in the index's return G: "flat" is 1, "linear" is 1 − 2.5(G − 1) while that is
    positive, "decreasing" is G^(−2.5), and "u-shaped" is 1 − (G − 1) + curvature·(G − 1)². There is no
    interest.
    """

    shape: str = "decreasing"
    curvature: float = 40.0

    def __post_init__(self) -> None:
        if self.shape not in _SHAPES:
            raise ValueError(f"shape must be one of {', '.join(_SHAPES)}; got {self.shape!r}")
        if not 0.25 < self.curvature < np.inf:
            raise ValueError("curvature must exceed 0.25, which keeps M positive")

    def _unscaled(self, growth: np.ndarray) -> np.ndarray:
        if self.shape == "linear":
            return (1 - 2.5 * (growth - 1)).clip(min=0.01)
        if self.shape == "u-shaped":
            return 2 - growth + self.curvature * (growth - 1) ** 2
        return growth ** (0.0 if self.shape == "flat" else -2.5)

    @lru_cache(maxsize=4)  # noqa: B019  (a frozen value of two numbers)
    def _prices(self, days: int) -> _Prices:
        growth = np.exp(_LOG_RETURNS)
        neutral = _physical_laws(days) * self._unscaled(growth)
        neutral /= neutral.sum(-1, keepdims=True)
        mean = neutral @ growth
        puts = growth * np.cumsum(neutral, axis=-1) - np.cumsum(neutral * growth, axis=-1)
        return _Prices(mean, np.sqrt(neutral @ growth**2 - mean**2), puts)

    def _vix(self) -> Float[np.ndarray, " levels"]:
        return (100 * np.sqrt(12) * self._prices(21).deviation[-1]).round(2)

    def discount_factor(self, gross_return: Numbers, vix: float, *, days: int = 21) -> np.ndarray:
        """The true M over `days` trading days, in R = settlement/forward, at the level nearest to `vix`."""
        days, level = checked_count("days", days, 1, _MAX_MATURITY), np.abs(self._vix() - vix).argmin()
        growth = np.asarray(gross_return, dtype=float) * self._prices(days).mean[-1, level]
        return self._unscaled(growth) / (
            _physical_laws(days)[-1, level] @ self._unscaled(np.exp(_LOG_RETURNS))
        )

    def quotes(
        self, dates: int, *, every: int = 1, maturity: int = 28, strikes: int = 70, seed: int = 0
    ) -> "pd.DataFrame":
        """Simulated calls and puts on `dates` mornings, `every` so many trading days apart.

        They expire about `maturity` calendar days later, at the close. Strikes are round numbers from 8
        standard deviations below the index to 4 above. Quotes are in ticks of 0.05, so the far ones have no
        bid.
        """
        import pandas as pd

        dates, every = checked_count("dates", dates, 1, _MAX_DATES), checked_count("every", every, 1, 60)
        maturity, strikes = (
            checked_count("maturity", maturity, 0, _MAX_MATURITY),
            checked_count("strikes", strikes, 8, 1000),
        )
        rng, start = np.random.default_rng(seed), every * np.arange(dates)
        date = np.busday_offset(_FIRST_DATE, start)
        expiry = _expiries(date, maturity)
        days = np.busday_count(date, expiry) + 1
        levels, index = _path(rng, int(np.max(start + days)))
        prices, spot, row = self._prices(int(days.max())), index[start], (days - 1, levels[start])
        spacing = 12 * prices.deviation[row] * spot / strikes
        unit = 10 ** np.floor(np.log10(spacing)) / 2
        spacing = (np.round(spacing / unit) * unit)[:, None]
        strike = spacing * (np.round(spot[:, None] / spacing) + np.arange(strikes) - 2 * strikes // 3)
        strike = np.where(strike > 0.25 * spot[:, None], strike, np.nan)
        place = np.interp(
            np.nan_to_num(strike / spot[:, None]), np.exp(_LOG_RETURNS), np.arange(len(_LOG_RETURNS)) * 1.0
        )
        below = place.astype(int).clip(max=len(_LOG_RETURNS) - 2)
        lower, upper = (prices.puts[row[0][:, None], row[1][:, None], own] for own in (below, below + 1))
        put = spot[:, None] * (lower + (place - below) * (upper - lower))
        value = np.stack([put, put + (prices.mean[row] * spot)[:, None] - strike], axis=-1).clip(min=0)
        half_spread = 0.02 * value.min(-1, keepdims=True) + _TICK / 2
        centre = value + half_spread * rng.uniform(-0.5, 0.5, value.shape)
        by_date = {
            "date": date,
            "expiry": expiry,
            "settlement": index[start + days],
            "vix": self._vix()[row[1]],
        }
        table = {name: np.repeat(values, 2 * strikes) for name, values in by_date.items()} | {
            "strike": np.repeat(strike.ravel(), 2),
            "type": pd.Categorical.from_codes(np.tile([0, 1], dates * strikes), ["put", "call"]),
            "bid": (_TICK * np.floor((centre - half_spread) / _TICK)).clip(min=0).ravel(),
            "ask": (_TICK * np.ceil((centre + half_spread) / _TICK)).ravel(),
        }
        return pd.DataFrame(table).dropna(ignore_index=True)
