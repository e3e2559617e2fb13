"""A quotes table, and series by date, as plain arrays."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from kshape.options._calendar import Dated, moments

Columns = dict[str, np.ndarray]
_OPTIONAL = ("settlement", "forward", "spot", "rate", "discount", "am_settlement", "ss_flag", "american")
# Their monthly options settle on the opening prices of the expiry.
_SETTLED_AT_THE_OPEN = ("SPX", "NDX", "RUT", "DJX")
_ROWS_AT_ONCE = 500_000
_SNAPSHOT = 600  # seconds


def as_days(name: str, values: Any) -> np.ndarray:
    """Dates, with NaT where missing. Text must be ISO, since day and month could otherwise be swapped."""
    array = np.asarray(values)
    if array.dtype.kind == "M":
        return array.astype("datetime64[D]")
    import pandas as pd

    codes, distinct = pd.factorize(array)
    text = [f"{value:.0f}" if array.dtype.kind in "iuf" else str(value).strip() for value in distinct]
    parsed = pd.to_datetime(
        [entry[:10] if len(entry) >= 8 else "?" for entry in text], format="ISO8601", errors="coerce"
    )
    if parsed.isna().any():
        raise ValueError(
            f"{name} must hold dates such as 2019-07-05 or 20190705, but has "
            f"{text[parsed.isna().argmax()]!r}; kshape.tables.read_quotes reads other spellings"
        )
    return np.append(parsed.to_numpy().astype("datetime64[D]"), np.datetime64("NaT", "D"))[codes]


def _as_numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = (
            values.to_numpy(dtype=float, na_value=np.nan)
            if hasattr(values, "iloc")
            else np.asarray(values, dtype=float)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    return np.where(np.isinf(array), np.nan, array)


def _call_flags(values: Any) -> np.ndarray:
    """1 for a call, 0 for a put, NaN if missing."""
    import pandas as pd

    codes, names = pd.factorize(values if hasattr(values, "iloc") else np.asarray(values))
    flags = {"c": 1.0, "call": 1.0, "calls": 1.0, "p": 0.0, "put": 0.0, "puts": 0.0}
    for name in names:
        if str(name).strip().lower() not in flags:
            raise ValueError(f"type must be call or put (or C or P), but has {name!r}")
    return np.array([flags[str(name).strip().lower()] for name in names] + [np.nan])[codes]


def column_names(quotes: Any) -> list[str]:
    if not (hasattr(quotes, "columns") or isinstance(quotes, dict)):
        raise TypeError("quotes must be a table; to read a file, use kshape.tables.read_quotes")
    return list(quotes.columns if hasattr(quotes, "columns") else quotes)


def by_dates(quotes: Any) -> Iterator[Any]:
    """A long table in pieces of whole dates, in order, so that what is made from it at once stays small."""
    names = column_names(quotes)
    if "date" not in names or len(quotes["date"]) <= _ROWS_AT_ONCE:
        yield quotes
        return
    days = as_days("date", quotes["date"]).view(np.int64)
    edges = np.unique(np.sort(days[::997])[_ROWS_AT_ONCE // 997 :: _ROWS_AT_ONCE // 997])
    piece = np.searchsorted(edges, days, side="right").astype(np.int16)
    order, ends = np.argsort(piece, kind="stable"), np.cumsum(np.bincount(piece))
    del days, piece
    for rows in filter(len, np.split(order, ends[:-1])):
        if isinstance(quotes, dict):
            yield {name: np.asarray(quotes[name])[rows] for name in names}
        else:
            yield quotes.iloc[rows] if hasattr(quotes, "iloc") else quotes[rows]


def seconds_of_day(name: str, value: object) -> float:
    found = re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)?", str(value).strip())
    if not found or int(found[1]) > 23 or int(found[2]) > 59:
        raise ValueError(f"{name} must be a time of day such as 15:45, got {value!r}")
    return 3600.0 * int(found[1]) + 60 * int(found[2]) + int(found[3] or 0)


def _times(quotes: Any, present: list[str]) -> np.ndarray | None:
    """The quotes' times of day, from a column of their own or from the dates."""
    seconds = _since_midnight(quotes["time" if "time" in present else "date"])
    return seconds if "expiry_time" in present or np.any(seconds > 0) else None


def _since_midnight(column: object) -> np.ndarray:
    """The time of day, in seconds."""
    import pandas as pd

    values = np.asarray(column)
    if values.dtype.kind == "M":
        values = values - values.astype("datetime64[D]")
    if values.dtype.kind == "m":
        seconds = values / np.timedelta64(1, "s")
    else:
        codes, distinct = pd.factorize(values)
        clocks = [re.search(r"\d\d?:\d\d(:\d\d)?", str(value)) for value in distinct]
        seconds = np.array([*(seconds_of_day("time", own[0]) if own else 0.0 for own in clocks), 0.0])[codes]
    return np.nan_to_num(seconds)


def _root_columns(roots: Any, flags: np.ndarray | None) -> Columns:
    """A code for each root, and whether it settles at the open (1), at the close (0), or is not known to."""
    import pandas as pd

    codes, distinct = pd.factorize(roots if hasattr(roots, "iloc") else np.asarray(roots), sort=True)
    names = [str(name).strip("^$ ").upper() for name in distinct]
    stems = [re.sub(r"(W|P|PM)$", "", name) for name in names]
    weekly = [
        name != stem and stem in (*names, *_SETTLED_AT_THE_OPEN)
        for name, stem in zip(names, stems, strict=True)
    ]
    style = np.where(weekly, 0.0, np.where(np.isin(names, _SETTLED_AT_THE_OPEN), 1.0, np.nan))
    style = np.append(style, np.nan)[codes]
    return {
        "root": codes + 1,
        "adjusted": np.array([*(name[-1:].isdigit() for name in names), False])[codes],
        "am_settlement": style if flags is None else np.where(np.isnan(flags), style, flags),
    }


def quote_columns(quotes: Any, state: str | None) -> Columns:
    present = column_names(quotes)
    two_sided = "bid" in present and "ask" in present
    needed = [
        "date",
        "expiry",
        "strike",
        "type",
        *(() if two_sided else ["mid"]),
        *([state] if state else ()),
    ]
    if absent := [name for name in needed if name not in present]:
        wanted = ", ".join("'mid' (or 'bid' and 'ask')" if name == "mid" else repr(name) for name in absent)
        raise ValueError(f"quotes lacks the column(s) {wanted}; it has {', '.join(map(str, present))}")
    columns = {name: as_days(name, quotes[name]) for name in ("date", "expiry")}
    columns["call"] = _call_flags(quotes["type"])
    columns |= {name: _as_numbers(name, quotes[name]) for name in ("strike", *_OPTIONAL) if name in present}
    mid: Any = _as_numbers("mid", quotes["mid"]) if "mid" in present else np.nan
    columns["bid"], columns["ask"] = (
        (_as_numbers(name, quotes[name]) for name in ("bid", "ask")) if two_sided else (mid, mid)
    )  # type: ignore[assignment]
    only_mid = np.isnan(columns["bid"]) & np.isnan(columns["ask"])
    columns |= {side: np.where(only_mid, mid, columns[side]) for side in ("bid", "ask")}
    if state:
        columns["state"] = _as_numbers(state, quotes[state])
    if "root" in present:
        columns |= _root_columns(quotes["root"], columns.get("am_settlement"))
    if (times := _times(quotes, present)) is not None:
        columns["time"] = times
    if "expiry_time" in present:
        columns["expiry_time"] = _since_midnight(quotes["expiry_time"])
    if len({len(column) for column in columns.values()}) > 1 or not len(columns["date"]):
        raise ValueError("quotes is empty, or its columns differ in length")
    if "rate" in columns and np.any(np.abs(columns["rate"]) > 0.5):
        raise ValueError("rate must be an annual decimal, such as 0.05 for 5%; it looks like a percentage")
    return columns


def dated_series(name: str, series: Any) -> Dated:
    """Sorted dates and their values, from a Series, a mapping or a table of two columns."""
    if hasattr(series, "columns") and len(series.columns) == 1 and hasattr(series, "iloc"):
        series = series.iloc[:, 0]
    if hasattr(series, "columns") and len(series.columns) == 2:
        dates, values = (series[column] for column in series.columns)
    elif isinstance(series, dict):
        dates, values = list(series), list(series.values())
    elif hasattr(series, "iloc") and series.ndim == 1:
        dates, values = series.index, series
    else:
        raise ValueError(
            f"{name} must be a Series indexed by date, a mapping, or a table of dates and values"
        )
    days, numbers = as_days(f"the dates of {name}", dates), _as_numbers(name, values)
    known = ~np.isnat(days) & ~np.isnan(numbers)
    unique, first, back = np.unique(days[known], return_index=True, return_inverse=True)
    if not known.any() or np.any(numbers[known][first][back] != numbers[known]):
        raise ValueError(f"{name} is empty, or has different values for one date")
    return unique, numbers[known][first]


def closes_and_opens(settlement: Any) -> tuple[Dated, Dated | None]:
    """From what `dated_series` takes, or from a table with columns named close and open."""
    names = {str(name).strip().lower(): name for name in getattr(settlement, "columns", ())}
    if not {"close", "open"} <= set(names):
        return dated_series("settlement", settlement), None
    dates = settlement[names["date"]] if "date" in names else getattr(settlement, "index", ())
    closes, opens = (
        dict(
            zip(
                as_days("the dates of settlement", dates),
                _as_numbers("settlement", settlement[names[name]]),
                strict=True,
            )
        )
        for name in ("close", "open")
    )
    return dated_series("settlement", closes), dated_series("settlement", opens)


def prices_by_moment(settlement: Any) -> Dated | None:
    """Read a Series with several prices a day. None for any other."""
    if np.ndim(settlement) != 1 or not hasattr(getattr(settlement, "index", None), "normalize"):
        return None
    known = settlement[settlement.index.notna()].dropna().sort_index()
    if known.index.normalize().nunique() == known.index.nunique():
        return None
    stamps = known.index.tz_convert(None) if known.index.tz else known.index
    return moments(stamps.to_numpy(), np.zeros(len(known))), _as_numbers("settlement", known)


def own_prices(quotes: Any) -> Dated | None:
    """The underlying's price at each snapshot, from the first expiry, since later ones may quote futures."""
    present = column_names(quotes)
    if (
        not {"date", "expiry", "expiry_time", "spot"} <= set(present)
        or (times := _times(quotes, present)) is None
    ):
        return None
    date, expiry = (as_days(name, quotes[name]) for name in ("date", "expiry"))
    spot = _as_numbers("spot", quotes["spot"])
    known = np.flatnonzero((spot > 0) & (expiry >= date))
    stamps = moments(date[known], times[known])
    order = np.lexsort((expiry[known], stamps // _SNAPSHOT))
    first = order[np.unique(stamps[order] // _SNAPSHOT, return_index=True)[1]]
    return (stamps[first], spot[known][first]) if len(first) else None
