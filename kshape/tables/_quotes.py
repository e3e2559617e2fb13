"""Option tables, long or wide, as the `quotes` that `studies.sdf` takes."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from kshape.tables._columns import Columns, Dialect, naming, open_table, with_notes
from kshape.tables._dates import parse_date
from kshape.tables._files import Source
from kshape.tables._vendors import PRICES, SIDES, from_symbols, from_titles, identify

_NUMBERS = ("strike", "settlement", "forward", "spot", "rate", "discount")
_ORDER = ("date", "expiry", "strike", "type", *PRICES)


def _given_date(name: str, value: Any) -> np.datetime64:
    month_first, day_first = (parse_date(str(value), order) for order in (False, True))
    if month_first != day_first:  # also true of NaT
        raise ValueError(f"{name} must be a date such as 2019-07-05, got {value!r}")
    return month_first


def _require_one_underlying(table: Columns, column: int) -> None:
    names = sorted(set(table.text(column)) - {None})
    prices = table.kind(column) == "numbers" and table.names[column].lower() != "secid"
    # SPX and SPXW are roots of one underlying.
    if not prices and not all(name.removesuffix("W") == names[0].removesuffix("W") for name in names):
        raise ValueError(
            f"column {table.names[column]!r} has several underlyings ({', '.join(names[:5])}): keep one"
        )


def _shared_fields(table: Columns, fields: dict[str, int], given: dict[str, Any]) -> dict[str, Any]:
    """All but the prices. Arguments come first, then columns, option symbols, and title lines."""
    symbols = from_symbols(table.text(fields["symbol"])) if "symbol" in fields else {}
    if "underlying" in fields and not (symbols and fields["underlying"] == fields["symbol"]):
        _require_one_underlying(table, fields["underlying"])
    found = from_titles(table.titles, cboe="call_bid" in fields) | symbols
    found |= {
        name: table.dates(fields[name]) for name in ("date", "expiry") if name in fields and name not in given
    }
    found |= {name: table.numbers(fields[name]) for name in _NUMBERS if name in fields}
    found |= {name: table.text(fields[name]) for name in ("type", "root") if name in fields}
    found |= given
    if "date" not in found and (traded := table.first_of(["last_trade_date"])) is not None:
        found["date"] = pd.Series(table.dates(traded)).max()
        table.notes.append(
            f"With no date in the file, that of its last trade is used, {found['date']:%Y-%m-%d}."
        )
    return found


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
        return pd.DataFrame(shared | prices | own)

    return pd.concat([rows(f"{side}_", type=side) for side in SIDES], ignore_index=True) if wide else rows("")


def _in_thousandths(quotes: pd.DataFrame) -> bool:
    """OptionMetrics multiplies strikes by 1,000. Prices then seem to move a thousandth as fast as strikes."""
    prices = quotes.assign(price=quotes["ask" if "ask" in quotes else "mid"])
    chains = prices.groupby(["date", "expiry", "type"])[["price", "strike"]]
    spans = chains.max() - chains.min()
    return not (spans["price"] / spans["strike"].where(spans["strike"] > 0)).median() > 0.002


def _read_one(
    source: Source, dialect: Dialect, mapping: Mapping[str, str], given: dict[str, Any], keep: Sequence[str]
) -> pd.DataFrame:
    table = open_table(source, dialect, [*mapping.values(), *keep])
    fields = identify(table, mapping)
    shared = _shared_fields(table, fields, given) | {name: table.numbers(table.find(name)) for name in keep}
    quotes = _long_form(table, fields, shared)
    for name in ("date", "expiry"):
        quotes[name] = quotes[name].astype("datetime64[s]").dt.floor("D")
    spelt = quotes["type"].astype(object).where(quotes["type"].notna(), None)
    kinds = {
        kind: side
        for kind in spelt.dropna().unique()
        for side in SIDES
        if kind.lower() in (side, side[0], f"{side}s")
    }
    if unknown := set(spelt.dropna()) - set(kinds):
        raise ValueError(f"an option's type must be call or put (or C or P), but one is {min(unknown)!r}")
    quotes["type"] = spelt.map(kinds)
    if (
        table.matching("strike_price")
        and table.first_of(["cp_flag", "exdate"]) is not None
        and _in_thousandths(quotes)
    ):
        quotes["strike"] /= 1000
        table.notes.append("Strikes were divided by 1,000, as OptionMetrics files need.")
    if "settlement" in quotes and "settlement" not in mapping:
        varies = quotes.groupby(["date", "expiry"])["settlement"].nunique().median() > 1
        if varies or not (quotes["settlement"] > 0).any():
            del quotes["settlement"]
            table.notes.append("The settlement column was passed over: it is not the underlying at expiry.")
    first = [name for name in _ORDER if name in quotes]
    return with_notes(quotes[[*first, *(name for name in quotes if name not in first)]], table.notes)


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
    return with_notes(pd.concat(parts, ignore_index=True), notes)
