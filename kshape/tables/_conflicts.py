"""Where a file of quotes disagrees with itself, or with the calendar."""

import numpy as np
import pandas as pd

from kshape._base.errors import warn

_MOST_DAYS_APART = np.timedelta64(4, "D")


def _caution(notes: list[str], message: str) -> None:
    notes.append(message)
    warn(message)


def _on_weekend(days: np.ndarray) -> np.ndarray:
    return ~np.isnat(days) & ~np.is_busday(days.astype("datetime64[D]"))


def reconciled_expiry(column: np.ndarray, symbol: np.ndarray, notes: list[str]) -> np.ndarray:
    """The symbol names the contract, so it wins. A Saturday and the Friday before it are the same expiry."""
    rows = np.flatnonzero(column.view(np.int64) != symbol.view(np.int64))
    if not len(rows):
        return column
    column = np.where(np.isnat(column), symbol, column)
    rows = rows[~np.isnat(symbol[rows])]
    own, named = column[rows].astype("datetime64[D]"), symbol[rows].astype("datetime64[D]")
    differing = np.busday_offset(own, 0, roll="backward") != np.busday_offset(named, 0, roll="backward")
    if differing.any():
        far = np.abs(own - named) > _MOST_DAYS_APART
        k = np.argmax(far if far.any() else differing)
        example = f"the expiry column says {own[k]} where the option's symbol says {named[k]}"
        if far.any():
            raise ValueError(
                f"{example}: are day and month swapped, or is another column the expiry (--map "
                "expiry=COLUMN)?"
            )
        _caution(
            notes, f"In {differing.sum():,} row(s), {example}, or the like. The symbols' expiry is used."
        )
        column[rows[differing]] = named[differing]
    return column


def require_same_types(column: np.ndarray, symbol: np.ndarray) -> None:
    """Refuse option types that differ from their symbols'. Both are 0 for a call, 1 for a put and −1 if
    unknown.
    """
    if (differing := (column >= 0) & (symbol >= 0) & (column != symbol)).any():
        raise ValueError(
            f"in {differing.sum():,} row(s) the type column says call where the option's symbol says put, "
            "or the reverse"
        )


def _trades_at_weekends(quotes: pd.DataFrame) -> bool:
    """Whether Sundays' prices differ from Saturdays', where a shut market would repeat them."""
    keys = ["date", "strike", "type", "ask" if "ask" in quotes else "mid"]
    day = quotes["date"].dt.day_of_week
    saturdays, sundays = (quotes.loc[day == own, keys].dropna().drop_duplicates() for own in (5, 6))
    repeated = saturdays.assign(date=saturdays["date"] + np.timedelta64(1, "D"))
    return 2 * len(repeated.merge(sundays)) < sundays["date"].isin(repeated["date"]).sum()


def move_to_trading_day(quotes: pd.DataFrame, before_open: bool, notes: list[str]) -> None:
    """One download made while the market was shut holds the last trading day's quotes."""
    dates = quotes["date"].to_numpy()
    distinct = np.unique(dates[np.append(True, dates[1:].view(np.int64) != dates[:-1].view(np.int64))])
    distinct = distinct[~np.isnat(distinct)].astype("datetime64[D]")
    shut = _on_weekend(distinct)
    if len(distinct) == 1 and (shut[0] or before_open):
        last = np.busday_offset(distinct[0] - np.timedelta64(1, "D"), 0, roll="backward")
        when = "a weekend" if shut[0] else "before the market opened"
        _caution(
            notes, f"The file is dated {distinct[0]}, {when}, so its quotes are taken to be those of {last}."
        )
        quotes["date"] = np.where(np.isnat(dates), dates, last.astype(dates.dtype))
    elif shut.any() and not _trades_at_weekends(quotes):
        _caution(
            notes,
            f"{shut.sum():,} of {len(distinct):,} dates fall on a weekend, the first on "
            f"{distinct[shut][0]}. Unless this market trades then, they repeat Friday's quotes, or day and "
            "month are swapped.",
        )
