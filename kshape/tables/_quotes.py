"""Option tables, long or wide, as the `quotes` that `studies.sdf` takes."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kshape.tables._archives import Source
from kshape.tables._columns import Columns, Dialect, naming, with_notes
from kshape.tables._conflicts import move_to_trading_day, reconciled_expiry, require_same_types
from kshape.tables._dates import is_date, parse_date, parse_dates, whole_days
from kshape.tables._large import open_table
from kshape.tables._texts import Coded, spelt_out
from kshape.tables._underlyings import names_underlying, refuse_pooled_underlyings, require_one_underlying
from kshape.tables._vendors import (
    COIN_EXPIRY_TIME,
    PRICES,
    SIDES,
    from_coin_symbols,
    from_symbols,
    from_titles,
    identify,
    without_strikes,
)

_NUMBERS = ("strike", "settlement", "forward", "spot", "rate", "discount")
_DATES = ("date", "expiry")
_FLAGS = ("am_settlement", "ss_flag")
_JUDGED_ROWS = 50_000  # enough to tell the units of a column
_ORDER = ("date", "expiry", "strike", "type", *PRICES)


def _given_date(name: str, value: Any) -> np.datetime64:
    month_first, day_first = (parse_date(str(value), order) for order in (False, True))
    if month_first != day_first:  # also true of NaT
        raise ValueError(f"{name} must be a date such as 2019-07-05, got {value!r}")
    return month_first


def _texts(codes: np.ndarray, texts: Iterable[str | None]) -> pd.Series:
    """Missing where the code is −1."""
    return spelt_out(Coded(codes, np.array(list(texts), object))).to_pandas()


def _sides(codes: np.ndarray, texts: Iterable[object]) -> np.ndarray:
    """The place of each row's type in SIDES, or −1."""
    known = {spelt: k for k, side in enumerate(SIDES) for spelt in (side, side[0], f"{side}s")}
    places = [known.get(text.lower()) if isinstance(text, str) else -1 for text in texts]
    if None in places:
        raise ValueError(
            "an option's type must be call or put (or C or P), but one is "
            f"{list(texts)[places.index(None)]!r}"
        )
    return np.array([*places, -1], np.int8)[codes]


def _flags(table: Columns, column: int) -> np.ndarray:
    codes, texts = table.distinct(column)
    off = [text.lower().removesuffix(".0") in ("0", "false", "no", "n", "pm") for text in texts]
    return np.append(~np.array(off, bool), np.nan).astype(np.float32)[codes]


def _times_of_day(table: Columns, column: int) -> np.ndarray:
    codes, texts = table.distinct(column)
    stamps = parse_dates(np.array([text if is_date(text) else f"2000-01-01 {text}" for text in texts]), False)
    return np.append(stamps - whole_days(stamps), np.timedelta64("NaT", "s"))[codes]


def _expiries(table: Columns, fields: dict[str, int]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if "expiry" in fields:
        stamps = table.dates(fields["expiry"], modern=True)
        found["expiry"] = whole_days(stamps)
        if (stamps.view(np.int64) != found["expiry"].view(np.int64)).any():
            found["expiry_time"] = stamps - found["expiry"]
    if "expiry_time" in fields:
        found["expiry_time"] = _times_of_day(table, fields["expiry_time"])
    return found


def _contract_fields(table: Columns, fields: dict[str, int]) -> dict[str, Any]:
    """The expiry, the type and the root, from their columns and from the symbols, which must agree."""
    found = _expiries(table, fields)
    if "type" in fields:
        found["type"] = _sides(*table.distinct(fields["type"]))
    if "root" in fields:
        found["root"] = _texts(*table.distinct(fields["root"]))
    codes, texts = np.zeros(0, int), np.zeros(0)
    if "symbol" in fields:
        codes, texts = table.distinct_after(fields["symbol"], without_strikes)
    symbols = from_symbols(texts)
    if symbols is None and (of_coins := from_coin_symbols(texts)) is not None:
        symbols, coins = of_coins, of_coins["root"].dropna().str.extract("([A-Z0-9]+)")[0]
        require_one_underlying(table.names[fields["symbol"]], coins.unique())
        found = {"strike": of_coins["strike"].to_numpy()[codes], "expiry_time": COIN_EXPIRY_TIME} | found
    if "underlying" in fields and not (symbols is not None and fields["underlying"] == fields["symbol"]):
        require_one_underlying(table.names[fields["underlying"]], table.distinct(fields["underlying"]).texts)
    if symbols is None:
        return found
    root = _texts(codes, symbols["root"][:-1])
    found["root"] = found["root"].where(found["root"].notna(), root) if "root" in found else root
    if symbols["expiry"].notna().any():
        expiry, sides = symbols["expiry"].to_numpy()[codes], _sides(codes, symbols["type"][:-1])
        found["expiry"] = reconciled_expiry(found.get("expiry", expiry), expiry, table.notes)
        require_same_types(found.setdefault("type", sides), sides)
    return found


def _dates_and_times(table: Columns, fields: dict[str, int]) -> dict[str, np.ndarray]:
    stamps = table.dates(fields["date"], modern=True)
    days = whole_days(stamps)
    if (stamps.view(np.int64) != days.view(np.int64)).any():
        return {"date": days, "time": stamps - days}
    if fields.get("time", fields["date"]) == fields["date"]:
        return {"date": days}
    times = _times_of_day(table, fields["time"])
    return {"date": days, "time": times} if (times > np.timedelta64(0, "s")).any() else {"date": days}


def _shared_fields(table: Columns, fields: dict[str, int], given: dict[str, Any]) -> dict[str, Any]:
    """All but the prices. Arguments come first, then columns and option symbols, and then title lines."""
    found = from_titles(table.titles, cboe="call_bid" in fields)
    found |= _contract_fields(table, fields)
    if "date" in fields:
        found |= _dates_and_times(table, fields)
    found |= {name: table.numbers(fields[name]) for name in _NUMBERS if name in fields}
    found |= {name: _flags(table, fields[name]) for name in _FLAGS if name in fields}
    if "am_settlement" in fields and "root" not in found:
        found["root"] = _texts(*table.distinct(fields["am_settlement"]))
    if "exercise_style" in fields:
        codes, texts = table.distinct(fields["exercise_style"])
        found["american"] = np.array([*(text.lower() in ("a", "american") for text in texts), False])[codes]
    if "type" in found:
        found["type"] = _texts(np.asarray(found["type"]), SIDES)
    if "date" not in found | given and (traded := table.first_of(["last_trade_date"])) is not None:
        found["date"] = pd.Series(table.dates(traded)).max().floor("D").to_datetime64()
        table.notes.append(
            f"With no date in the file, that of its last trade is used, {found['date']!s:.10}."
        )
    return found | {name: whole_days(np.atleast_1d(day))[0] for name, day in given.items()}


def _has_prices(fields: dict[str, int], prefix: str) -> bool:
    return f"{prefix}mid" in fields or {f"{prefix}bid", f"{prefix}ask"} <= set(fields)


def _long_form(table: Columns, fields: dict[str, int], shared: dict[str, Any]) -> pd.DataFrame:
    wide = all(_has_prices(fields, f"{side}_") for side in SIDES)
    absent = [
        name for name in ("date", "expiry", "strike", *(() if wide else ["type"])) if name not in shared
    ]
    absent += [] if wide or _has_prices(fields, "") else ["bid and ask, or mid"]
    if absent:
        dates = " or give date= and expiry= (--date, --expiry)" * bool({"date", "expiry"} & set(absent))
        raise ValueError(
            f"no column was recognised as {', '.join(absent)}, among {', '.join(table.names[:30])}: "
            f"map fields to columns with columns= (--map FIELD=COLUMN){dates}"
        )

    def rows(prefix: str, **own: str) -> pd.DataFrame:
        prices = {
            price: table.numbers(fields[prefix + price]) for price in PRICES if prefix + price in fields
        }
        return pd.DataFrame(shared | prices | own, copy=False)

    return pd.concat([rows(f"{side}_", type=side) for side in SIDES], ignore_index=True) if wide else rows("")


def _in_thousandths(quotes: pd.DataFrame) -> bool:
    """OptionMetrics multiplies strikes by 1,000. Prices then seem to move a thousandth as fast as strikes."""
    price = "ask" if "ask" in quotes else "mid"
    chains = quotes.head(_JUDGED_ROWS).groupby(["date", "expiry", "type"], sort=False)[[price, "strike"]]
    spans = chains.max() - chains.min()
    return not (spans[price] / spans["strike"].where(spans["strike"] > 0)).median() > 0.002


def _is_of_coins(shared: dict[str, Any]) -> bool:
    """Whether the options are on coins, whose markets never shut."""
    return "expiry_time" in shared and bool(np.any(shared["expiry_time"] == COIN_EXPIRY_TIME))


def _read_one(
    source: Source, dialect: Dialect, mapping: Mapping[str, str], given: dict[str, Any], keep: Sequence[str]
) -> pd.DataFrame:
    table = open_table(source, dialect, [*mapping.values(), *keep])
    fields = {name: column for name, column in identify(table, mapping).items() if name not in given}
    if "underlying" in fields and not names_underlying(table, fields["underlying"]):
        del fields["underlying"]
    numeric = [column for name, column in fields.items() if name in _NUMBERS or name.endswith(PRICES)]
    texts = {column for name, column in fields.items() if name not in _DATES} - set(numeric)
    table.load([*numeric, *map(table.find, keep)], texts, [fields[name] for name in _DATES if name in fields])
    shared = _shared_fields(table, fields, given) | {name: table.numbers(table.find(name)) for name in keep}
    before_open = bool(shared.pop("before_open", False)) and "date" not in fields
    quotes = _long_form(table, fields, shared)
    if "date" not in given and not _is_of_coins(shared):
        move_to_trading_day(quotes, before_open, table.notes)
    if (
        table.matching("strike_price")
        and table.first_of(["cp_flag", "exdate"]) is not None
        and _in_thousandths(quotes)
    ):
        quotes["strike"] /= 1000
        table.notes.append("Strikes were divided by 1,000, as OptionMetrics files need.")
    if "settlement" in quotes and "settlement" not in mapping:
        varies = quotes.head(_JUDGED_ROWS).groupby(["date", "expiry"])["settlement"].nunique().median() > 1
        if varies or not (quotes["settlement"] > 0).any():
            del quotes["settlement"]
            table.notes.append("The settlement column was passed over: it is not the underlying at expiry.")
    refuse_pooled_underlyings(table, fields, quotes)
    first = [name for name in _ORDER if name in quotes]
    return with_notes(quotes[[*first, *(name for name in quotes if name not in first)]], table.all_notes())


def read_quotes(
    source: Source | Sequence[Source],
    *,
    columns: Mapping[str, str] | None = None,
    date: Any = None,
    expiry: Any = None,
    keep: Sequence[str] = (),
    **dialect: Any,
) -> pd.DataFrame:
    """One option file or several, as a long table with a row for each option.

    Args:
        columns: from fields to the file's columns, where its names are not recognised. The fields are those
            of `options.chains`; in a wide table the prices are `call_bid`, `put_ask` and so on.
        date, expiry: for a file that does not hold them.
        keep: further columns of numbers, such as a state.
    """
    sources = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not sources:
        raise ValueError("no file was given")
    given = {
        name: _given_date(name, value)
        for name, value in (("date", date), ("expiry", expiry))
        if value is not None
    }
    parts = []
    for one in sources:
        with naming(one):
            parts.append(
                _read_one(
                    one, Dialect(**dialect), columns or {}, given, [keep] if isinstance(keep, str) else keep
                )
            )
    notes = [note for part in parts for note in part.attrs.pop("notes")]
    return with_notes(parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True), notes)
