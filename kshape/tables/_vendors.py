"""Which columns of an option table hold what, under the names that vendors use."""

import re
import string
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kshape.tables._columns import Columns
from kshape.tables._dates import parse_date
from kshape.tables._numbers import parse_number
from kshape.tables._texts import cleaned

PRICES = ("bid", "ask", "mid")
SIDES = ("call", "put")
# In order of preference. Case, spaces, brackets and underscores do not count.
_NAMES = {
    "date": ("date", "quote_date", "trade_date", "data_date", "as_of_date", "quote_datetime", "quote_time",
             "snapshot_utc", "snapshot_time", "snapshot_date", "snapshot", "timestamp", "creation_timestamp",
             "timestamp_utc", "datetime", "ts"),
    "expiry": ("expiry", "expiration", "expiration_date", "expire_date", "exdate", "expiry_date",
               "option_expiration", "exp_date", "expir_date", "expiration_timestamp", "expiry_utc",
               "exp_time", "maturity"),
    "expiry_time": ("expiry_time",),
    "strike": ("strike", "strike_price", "exercise_price", "stk"),
    "type": ("type", "cp_flag", "option_type", "call_put", "put_call", "right", "cp", "opt_type", "side"),
    "bid": ("bid", "best_bid", "bid_price", "bid_eod", "bid_1545", "best_bid_price", "bid_px"),
    "ask": ("ask", "best_offer", "offer", "best_ask", "ask_price", "ask_eod", "ask_1545",
            "best_ask_price", "ask_px"),
    "mid": ("mid", "mid_price", "mean_price", "mark", "mark_price", "mark_px"),
    "settlement": ("settlement",),
    "forward": ("forward", "forward_price", "fwd_px"),
    "spot": ("spot", "underlying_last", "underlying_price", "stock_price_close", "spot_price", "stock_price",
             "stk_px", "index_price", "idx_px"),
    "rate": ("rate", "risk_free_rate", "interest_rate"),
    "discount": ("discount",),
    "root": ("root",),
    "am_settlement": ("am_settlement",),
    "ss_flag": ("ss_flag",),
    "exercise_style": ("exercise_style", "style"),
    "time": ("quote_time", "time", "quote_datetime", "quote_readtime", "timestamp"),
    "symbol": ("contract_symbol", "option_symbol", "option_root", "calls", "symbol", "instrument_name",
               "instrument", "inst_id"),
    "underlying": ("secid", "ticker", "underlying_symbol", "underlying", "symbol"),
}  # fmt: skip
FIELDS = (*_NAMES, *(f"{side}_{price}" for side in SIDES for price in PRICES))
_OCC_SYMBOL = r"^(?:O:)?(?P<root>[A-Z][A-Z0-9.]{0,5}?)\s*(?P<expiry>\d{6})(?P<type>[CP])(?P<strike>\d+)$"
# Until 2010: a root, and a letter each for the month and the strike.
_OLD_SYMBOL = r"^\+?(?P<root>[A-Z]{1,5})[. -][A-X][A-Z0-9](?:-E)?$"
# Deribit and Bybit spell the expiry 19MAR21, and OKX and Binance 210319. Deribit writes 0d625 for 0.625.
_COIN_SYMBOL = (
    r"^(?P<root>[A-Z0-9_]+(?:-USD[A-Z_]*)?)-(?:(?P<spelt>\d\d?[A-Z]{3}\d\d)|(?P<expiry>\d{6}))"
    r"-(?P<strike>\d+(?:[D.]\d+)?)-(?P<type>[CP])(?:-USD[A-Z]?)?$"
)
COIN_EXPIRY_TIME = np.timedelta64(8 * 3600, "s")  # in UTC, on all of those exchanges
_ZERO, _NOTHING = pa.scalar("0", pa.large_string()), pa.scalar("", pa.large_string())
_MARKET_OPENS = np.timedelta64(9 * 60 + 30, "m")
_TITLE_DATE = re.compile(
    r"[a-z]{3,9}\.? \d\d?,? \d{4}|\d\d? [a-z]{3,9},? \d{4}|\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d{4}", re.IGNORECASE
)


def identify(table: Columns, mapping: Mapping[str, str]) -> dict[str, int]:
    """The column of each field that the table has."""
    if unknown := set(mapping) - set(FIELDS):
        raise ValueError(f"{unknown.pop()!r} is not a field of a quote; they are {', '.join(FIELDS)}")
    found: dict[str, int | None] = {field: table.find(name) for field, name in mapping.items()}
    for field, aliases in _NAMES.items():
        if field in found:
            continue
        twice = next((own for alias in aliases if len(own := table.matching(alias)) == 2), None)
        if field in PRICES and twice:  # calls on the left of the strike, unless labels say otherwise
            if (puts := table.matching("puts")) and puts < table.matching("calls"):
                twice.reverse()
            found = {f"call_{field}": twice[0], f"put_{field}": twice[1], **found}
        elif field == "symbol" and twice:  # two tables of one exchange, side by side
            found[field] = twice[0]
        else:
            found[field] = table.first_of(aliases)
    for side in SIDES:
        for price in PRICES:
            tags = (side, side[0], f"{side}s")
            aliases = tuple(name for tag in tags for own in _NAMES[price] for name in (tag + own, own + tag))
            found.setdefault(f"{side}_{price}", table.first_of(aliases))
    # pandas renames the second of two equal names.
    for price in PRICES:
        if found.get(price) is not None and (
            second := [k for k, name in enumerate(table.names) if name.lower() == f"{price}.1"]
        ):
            found |= {f"call_{price}": found.pop(price), f"put_{price}": second[0]}
    return {field: column for field, column in found.items() if column is not None}


def _stems(symbols: pa.Array) -> tuple[pa.Array, pa.BooleanArray]:
    """The symbols without their last digits, and whether those were enough for a strike."""
    stems = pc.ascii_rtrim(symbols, string.digits)
    return stems, pc.greater(pc.subtract(pc.binary_length(symbols), pc.binary_length(stems)), 1)


def without_strikes(symbols: pa.Array) -> pa.DictionaryArray:
    """Symbols that differ in their strike alone become one, which ends in 0."""
    stems, has_strike = _stems(symbols)
    if pc.all(has_strike).as_py():
        few = stems.dictionary_encode()
        return pa.DictionaryArray.from_arrays(few.indices, _with_zero(few.dictionary), safe=False)
    stems, has_strike = _stems(symbols := cleaned(symbols))
    return pc.if_else(has_strike, _with_zero(stems), symbols).dictionary_encode()


def _with_zero(stems: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(stems, _ZERO, _NOTHING)


def from_symbols(symbols: np.ndarray) -> pd.DataFrame | None:
    """The root, expiry and type in each of distinct symbols such as SPXW190705C02990000, and then a blank
    row.

    Old symbols give the root alone. None if the texts are no options' symbols.
    """
    texts = pd.Series([*symbols, ""], dtype=str)
    parts = texts.str.extract(_OCC_SYMBOL)
    if parts["root"].isna().sum() > 1 and len(symbols) > 3:  # a few tickers, such as BRK.AB, are not options
        parts["root"] = parts["root"].where(parts["root"].notna(), texts.str.extract(_OLD_SYMBOL)["root"])
    if 2 * parts["root"].notna().sum() <= len(symbols):
        return None
    parts["expiry"] = pd.to_datetime(parts["expiry"], format="%y%m%d", errors="coerce").astype(
        "datetime64[s]"
    )
    return parts


def from_coin_symbols(symbols: np.ndarray) -> pd.DataFrame | None:
    """Likewise for symbols such as BTC-19MAR21-900-C, which also give the strike."""
    parts = pd.Series([*symbols, ""], dtype=str).str.upper().str.extract(_COIN_SYMBOL)
    if 2 * parts["root"].notna().sum() <= len(symbols):
        return None
    spelt = {text: parse_date(text, True) for text in parts["spelt"].dropna().unique()}
    numbered = pd.to_datetime(parts["expiry"], format="%y%m%d", errors="coerce").astype("datetime64[s]")
    parts["expiry"] = np.array(
        [spelt.get(text, day) for text, day in zip(parts["spelt"], numbered.to_numpy(), strict=True)]
    )
    parts["strike"] = parts["strike"].str.replace("D", ".").astype(float)
    return parts


def from_titles(titles: list[list[str]], cboe: bool) -> dict[str, object]:
    """The date and the index level in the lines above a Cboe quote table."""
    text, found = "\n".join(", ".join(line) for line in titles), dict[str, object]()
    if not cboe or not titles:
        return found
    dates = [date for spelt in _TITLE_DATE.findall(text) if not np.isnat(date := parse_date(spelt, False))]
    if dates:
        clock = re.search(r"\d\d?:\d\d(?::\d\d)?\s*(?:[ap]m)?(?=\s*E[SD]?T)", text, re.IGNORECASE)
        stamp = parse_date(f"{dates[0].astype('datetime64[D]')} {clock[0]}", False) if clock else dates[0]
        found["date"] = dates[0]
        found["before_open"] = bool(clock) and stamp - dates[0] < _MARKET_OPENS
    levels = [
        re.sub(r"(?i)^last:?\s*", "", cell)
        for line in titles
        for cell in line
        if cell.lower().startswith("last")
    ]
    for level in levels or titles[0][1:2]:
        values = [value for mark in ".," if (value := parse_number(level, mark)) > 0]
        if values:
            found["spot"] = values[0]
    return found
