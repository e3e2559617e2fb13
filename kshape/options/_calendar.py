"""On which days a market trades, and which price settles an option."""

import numpy as np

Dated = tuple[np.ndarray, np.ndarray]  # sorted days or moments, and their values
_LONGEST_CLOSURE = np.timedelta64(4, "D")
_FURTHEST_MOMENT = 12 * 3600  # seconds between an expiry and the price that stands in for its settlement
_WEEKDAYS, _EVERY_DAY = "1111100", "1111111"


def trading_week(date: np.ndarray, expiry: np.ndarray) -> str:
    """The days on which the market trades, as NumPy's `weekmask`.

    A market trades every day if it is often quoted, or expires, at weekends.
    """
    at_weekends = ~np.is_busday(np.unique(date))
    on_sundays = np.is_busday(np.unique(expiry), weekmask="Sun")
    return _EVERY_DAY if max(at_weekends.mean(), 2 * on_sundays.mean()) > 1 / 7 else _WEEKDAYS


def trading_days(date: np.ndarray, expiry: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Of each date and each expiry, counted from the first date; and how many a year has."""
    week = trading_week(date, expiry)
    start, stop = (
        np.busday_count(date[0], days, weekmask=week) for days in (date, last_trading_day(expiry, date))
    )
    return start, stop, 252 if week == _WEEKDAYS else 365


def last_trading_day(expiry: np.ndarray, date: np.ndarray) -> np.ndarray:
    """Monthly options were long dated on the Saturday after they stopped trading."""
    week = trading_week(date, expiry)
    return np.maximum(np.busday_offset(expiry, 0, roll="backward", weekmask=week), date)


def on_dates(series: Dated, dates: np.ndarray) -> np.ndarray:
    days, values = series
    place = np.searchsorted(days, dates).clip(max=len(days) - 1)
    return np.where(days[place] == dates, values[place], np.nan)


def settlements(series: Dated, date: np.ndarray, expiry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last price on or before each expiry, and whether it predates the last trading day (a holiday).

    It is NaN if the series ends too soon, or has a gap longer than a market closure.
    """
    days, values = series
    place = (np.searchsorted(days, expiry, side="right") - 1).clip(min=0)
    found, due = days[place], last_trading_day(expiry, date)
    early = found < due
    usable = (found <= expiry) & (
        ~early | ((days[-1] > expiry) & (found > date) & (expiry - found <= _LONGEST_CLOSURE))
    )
    if trading_week(date, expiry) == _EVERY_DAY and not np.is_busday(days).all():
        usable &= ~early  # such a market has no holidays
    return np.where(usable, values[place], np.nan), usable & early


def moments(days: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Join days and times of day, as seconds since 1970."""
    return days.astype("datetime64[s]").astype(np.int64) + seconds


def nearest(series: Dated, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The price nearest to each of some `moments`, and its moment. NaN if none is near, or it is to come."""
    stamps, values = series
    place = np.searchsorted((stamps[1:] + stamps[:-1]) / 2, wanted)
    known = (np.abs(stamps[place] - wanted) <= _FURTHEST_MOMENT) & (wanted <= stamps[-1] + 3600)
    return np.where(known, values[place], np.nan), stamps[place]
