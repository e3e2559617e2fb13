"""From a table of quotes to one clean chain a date, with an account of all that was removed."""

from typing import Any, NamedTuple

import numpy as np

from kshape._base.limits import checked_count
from kshape.options import _table as table
from kshape.options._parity import group_median, parity, ranks_within

_USUAL_MATURITY = 30


class Chains(NamedTuple):
    """One expiry a date, in date order, ready for `spanning`.

    Attributes:
        date, expiry, forward, discount: (T,).
        moneyness, price: (T, K) out-of-the-money strikes and forward prices, over the forward; NaN-padded.
        gross_return: (T,) the settlement over the forward.
        state: (T,), or None.
        removed: for each filter that removed something, the numbers of quotes and of dates.
        notes: assumptions that had to be made.
    """

    date: np.ndarray
    expiry: np.ndarray
    forward: np.ndarray
    discount: np.ndarray
    moneyness: np.ndarray
    price: np.ndarray
    gross_return: np.ndarray
    state: np.ndarray | None
    removed: dict[str, tuple[int, int]]
    notes: tuple[str, ...]


class _Quotes:
    """The quotes that remain, and a ledger of the rest."""

    def __init__(self, columns: table.Columns) -> None:
        self._columns, self.rows = columns, np.arange(len(columns["date"]))
        self.removed: dict[str, tuple[int, int]] = {}
        self._dates = self._count_dates()

    def __getitem__(self, name: str) -> np.ndarray:
        return self._columns[name][self.rows]

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def add(self, name: str, values: np.ndarray) -> None:
        self._columns[name] = np.zeros(len(self._columns["date"]), values.dtype)
        self._columns[name][self.rows] = values

    def _count_dates(self) -> int:
        days = self["date"]
        return len(np.unique(days[_starts(days) & ~np.isnat(days)]))

    def drop(self, reason: str, unwanted: np.ndarray) -> None:
        if not unwanted.any():
            return
        self.rows = self.rows[~unwanted]
        before, self._dates = self._dates, self._count_dates()
        self.removed[reason] = (int(unwanted.sum()), before - self._dates)
        if not len(self.rows):
            account = "; ".join(f"{name}: {count:,}" for name, (count, _) in self.removed.items())
            raise ValueError(f"no usable quotes are left. Removed: {account}")


def _starts(*keys: np.ndarray) -> np.ndarray:
    """Where a run of equal keys begins."""
    return np.append(True, np.any([key[1:] != key[:-1] for key in keys], axis=0))


def _drop_bad_quotes(quotes: _Quotes) -> None:
    absent = np.isnat(quotes["date"]) | np.isnat(quotes["expiry"]) | ~(quotes["strike"] > 0)
    quotes.drop(
        "missing date, expiry, strike, type or price",
        absent | np.isnan(quotes["call"] + quotes["bid"] + quotes["ask"]),
    )
    quotes.drop("already expired", quotes["expiry"] < quotes["date"])
    quotes.drop("crossed (bid above ask)", quotes["bid"] > quotes["ask"])


def _needed_without_bid(quotes: _Quotes, wanted: int) -> np.ndarray:
    """Just before expiry no option out of the money has a bid. Those nearest the money then stay."""
    first = _starts(quotes["chain"], quotes["strike"])
    starts, call = np.flatnonzero(first), quotes["call"] == 1
    bids, asks = (
        sum(np.logical_or.reduceat((quotes[price] > 0) & side, starts).astype(int) for side in (call, ~call))
        for price in ("bid", "ask")
    )
    chain = quotes["chain"][starts]
    lacking = np.flatnonzero((np.bincount(chain, bids == 2)[chain] < wanted) & (asks == 2) & (bids > 0))
    order, rank = ranks_within(chain[lacking], np.maximum.reduceat(quotes["ask"], starts)[lacking])
    return np.isin(np.cumsum(first) - 1, lacking[order[rank < wanted]]) & (quotes["ask"] > 0)


def _sort_and_deduplicate(quotes: _Quotes, min_strikes: int) -> None:
    """Sorts by chain, strike and type, and leaves one quote of each option, with its `chain` and `mid`."""
    quotes.rows = quotes.rows[np.lexsort([quotes[name] for name in ("call", "strike", "expiry", "date")])]
    quotes.add("chain", np.cumsum(_starts(quotes["date"], quotes["expiry"])) - 1)
    if (unbid := quotes["bid"] <= 0).any():
        quotes.drop("zero bid or price", unbid & ~_needed_without_bid(quotes, min_strikes))
        quotes.add("chain", np.cumsum(_starts(quotes["chain"])) - 1)
    if "root" in quotes:
        # Roots can settle at different times of day, so a chain keeps to its most quoted one.
        counts = np.zeros((quotes["chain"][-1] + 1, quotes["root"].max() + 1))
        np.add.at(counts, (quotes["chain"], quotes["root"]), 1)
        quotes.drop("another root of the same expiry", quotes["root"] != counts.argmax(1)[quotes["chain"]])
    first, mid = (
        _starts(quotes["chain"], quotes["strike"], quotes["call"]),
        (quotes["bid"] + quotes["ask"]) / 2,
    )
    if not first.all():
        option, width = np.cumsum(first) - 1, quotes["ask"] - quotes["bid"]
        tightest = width <= np.minimum.reduceat(width, np.flatnonzero(first))[option]
        mid = group_median(option[tightest], mid[tightest], option[-1] + 1)[option]
    quotes.add("mid", mid)
    quotes.drop("duplicate (the tightest is kept)", ~first)


def _by_chain(quotes: _Quotes, name: str, size: int) -> np.ndarray:
    return group_median(quotes["chain"], quotes[name], size) if name in quotes else np.full(size, np.nan)


def _forwards(quotes: _Quotes, days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each chain's forward and discount, and whether the forward rests on the spot."""
    size, years = len(days), days / 365
    forward, discount, rate, spot = (
        _by_chain(quotes, name, size) for name in ("forward", "discount", "rate", "spot")
    )
    forward, discount = (
        np.where(forward > 0, forward, np.nan),
        np.where(discount > 0, discount, np.exp(-rate * years)),
    )
    carried = spot / np.where(days == 0, 1.0, discount)
    chain, strike, mid = quotes["chain"], quotes["strike"], quotes["mid"]
    calls = np.flatnonzero(~_starts(chain, strike))  # each follows its put
    forward, discount = parity(
        chain[calls], strike[calls], mid[calls] - mid[calls - 1], years, forward, discount
    )
    return np.where(np.isnan(forward), carried, forward), discount, np.isnan(forward)


def _maturity_window(maturity: Any) -> tuple[float, float, float]:
    if maturity is None:
        return _USUAL_MATURITY, 0, np.inf
    ends = np.asarray(maturity)
    if (
        ends.dtype.kind not in "iuf"
        or ends.shape not in ((), (2,))
        or not np.all(ends >= 0)
        or ends.ravel()[0] > ends.ravel()[-1]
    ):
        raise ValueError(f"maturity must be a number of days, or (least, most); got {maturity!r}")
    return (ends.mean(), ends[0], ends[1]) if ends.ndim else (float(ends), ends / 2, ends * 1.5)  # type: ignore[return-value]


def _choose_expiries(quotes: _Quotes, date: np.ndarray, days: np.ndarray, maturity: Any) -> None:
    target, least, most = _maturity_window(maturity)
    quotes.drop("too far from the target maturity", ((days < least) | (days > most))[quotes["chain"]])
    left = np.unique(quotes["chain"])
    left = left[np.lexsort((np.abs(days[left] - target), date[left]))]
    quotes.drop("another expiry is nearer the target", ~np.isin(quotes["chain"], left[_starts(date[left])]))


class _Terms(NamedTuple):
    """What holds for a whole chain. Each field has an entry for every chain."""

    date: np.ndarray
    expiry: np.ndarray
    days: np.ndarray
    forward: np.ndarray
    discount: np.ndarray
    final: np.ndarray
    state: np.ndarray | None
    assumed: dict[str, np.ndarray]  # for each assumption, the chains that needed it


def _chain_terms(quotes: _Quotes, settlement: Any, state: Any) -> _Terms:
    first = _starts(quotes["chain"])
    date, expiry = quotes["date"][first], quotes["expiry"][first]
    days, size = (table.last_trading_day(expiry, date) - date).astype(int), len(date)
    forward, discount, from_spot = _forwards(quotes, days)
    final, early = _by_chain(quotes, "settlement", size), np.zeros(size, bool)
    if settlement is not None:
        final, early = table.settlements(table.dated_series("settlement", settlement), date, expiry)
    states = None
    if isinstance(state, str):
        states = _by_chain(quotes, "state", size)
    elif state is not None:
        states = table.on_dates(table.dated_series("state", state), date)
    assumed = {
        "had no call-put pair, so the forward is the spot carried at the rate, with no dividends": from_spot,
        "had no price on the last trading day, so an earlier close settles them": early,
    }
    return _Terms(date, expiry, days, forward, discount, final, states, assumed)


def _keep_out_of_the_money(quotes: _Quotes, forward: np.ndarray, min_strikes: int) -> None:
    quotes.drop("no forward: no call-put pair, nor spot and rate", ~(forward > 0)[quotes["chain"]])
    quotes.drop("in the money", (quotes["strike"] > forward[quotes["chain"]]) != (quotes["call"] == 1))
    most = np.minimum(quotes["strike"], forward[quotes["chain"]])
    quotes.drop("priced above its no-arbitrage bound", quotes["mid"] >= most)
    counts = np.bincount(quotes["chain"], minlength=len(forward))
    calls = np.bincount(quotes["chain"], quotes["call"], len(forward))
    thin = (counts < min_strikes) | (calls == 0) | (calls == counts)
    quotes.drop(f"fewer than {min_strikes} strikes, or one side only", thin[quotes["chain"]])


def _as_chains(quotes: _Quotes, terms: _Terms) -> Chains:
    chain = quotes["chain"]
    first = _starts(chain)
    kept, row = chain[first], np.cumsum(first) - 1
    gross_return = terms.final[kept] / terms.forward[kept]
    if not 0.5 < np.median(gross_return) < 2:
        raise ValueError(
            f"the settlement is typically {np.median(gross_return):.3g} times the forward: it must be "
            "the level of the underlying at expiry, in the units of the strikes"
        )
    column = np.arange(len(chain)) - np.flatnonzero(first)[row]
    moneyness, price = np.full((2, len(kept), column.max() + 1), np.nan)
    moneyness[row, column] = quotes["strike"] / terms.forward[chain]
    price[row, column] = quotes["mid"] / (terms.discount * terms.forward)[chain]
    unbid = np.bincount(chain, quotes["bid"] <= 0, len(terms.date)) > 0
    assumed = terms.assumed | {
        "had almost no bids, so the options nearest the money count at half their ask": unbid
    }
    notes = [f"{flags[kept].sum():,} date(s) {text}." for text, flags in assumed.items() if flags[kept].any()]
    return Chains(
        date=terms.date[kept],
        expiry=terms.expiry[kept],
        forward=terms.forward[kept],
        discount=terms.discount[kept],
        moneyness=moneyness,
        price=price,
        gross_return=gross_return,
        state=None if terms.state is None else terms.state[kept],
        removed=quotes.removed,
        notes=tuple(notes),
    )


def chains(
    quotes: Any, *, settlement: Any = None, maturity: Any = None, state: Any = None, min_strikes: int = 4
) -> Chains:
    """Clean a long table of quotes, and keep one expiry a date.

    Args:
        quotes: columns `date`, `expiry`, `strike`, `type`, and `bid` with `ask`, or `mid`. Optional ones are
            `settlement`, `forward`, `discount`, `rate` (annual, continuous), `spot` and `root`.
        settlement: the underlying's prices by date, in place of the `settlement` column.
        maturity: the target in calendar days, give or take a half; or (least, most). 0 is same-day.
            By default, each date's expiry nearest 30 days.
        state: the name of a conditioning column, or a series by date.
        min_strikes: the fewest out-of-the-money strikes that a chain may have.
    """
    min_strikes = checked_count("min_strikes", min_strikes, 2)
    left = _Quotes(table.quote_columns(quotes, state if isinstance(state, str) else None))
    if settlement is None and "settlement" not in left:
        raise ValueError(
            "a settlement is needed: the underlying at expiry, as a column or as a series of prices by date"
        )
    _drop_bad_quotes(left)
    _sort_and_deduplicate(left, min_strikes)
    terms = _chain_terms(left, settlement, state)
    _keep_out_of_the_money(left, terms.forward, min_strikes)
    _choose_expiries(left, terms.date, terms.days, maturity)
    left.drop("not settled", ~(terms.final > 0)[left["chain"]])
    if terms.state is not None:
        left.drop("no state", np.isnan(terms.state)[left["chain"]])
    return _as_chains(left, terms)
