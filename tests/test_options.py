import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kshape as ks
from kshape.options import BlackScholes, VolatilityStates, chains, spanning
from kshape.options._implied import implied_law
from kshape.options._markets import _lognormal_calls

MARKET = BlackScholes(mu=0.08, rate=0.05)


def applied(obs, polynomial):
    return sum(
        (term.weights * polynomial.deriv(term.order[0])(term.points[..., 0])).sum(1) for term in obs.terms
    )


def test_spanning_reproduces_a_cubic_less_its_black_scholes_price(rng):
    cubic, returns, errors = np.polynomial.Polynomial([1, -2, 0.5, 3]), np.linspace(0.8, 1.2, 41), []
    price = cubic.coef @ np.exp(0.06**2 * np.arange(4) * np.arange(-1, 3) / 2)
    for strikes in (40, 160, 640):
        moneyness = np.tile(
            0.6 + 0.9 * (np.arange(strikes) + rng.uniform(0, 0.7, strikes)) / strikes, (41, 1)
        )
        quotes = _lognormal_calls(moneyness, 1.0, 0.06) + np.minimum(moneyness - 1, 0)
        errors.append(
            np.abs(applied(spanning(moneyness, quotes, returns), cubic) - cubic(returns) + price).max()
        )
    assert errors[0] > 5 * errors[1] > 25 * errors[2] and errors[2] < 2e-5


def test_the_implied_law_has_the_lognormal_moments():
    found = chains(MARKET.quotes(3))
    knots, mass = implied_law(found.moneyness, found.price)
    assert_allclose(np.sum(mass * knots, 1), 1, atol=1e-5)
    assert_allclose(np.sum(mass * (knots - 1) ** 2, 1), np.expm1(0.04 / 12), rtol=0.01)


def test_parity_recovers_forward_and_discount_despite_a_stale_quote():
    quotes = MARKET.quotes(4)
    forward = quotes.groupby("date")["strike"].min().to_numpy() / np.exp(-0.3)
    quotes.loc[100, ["bid", "ask"]] += 7
    found = chains(quotes)
    assert_allclose(found.forward, forward, rtol=1e-6)
    assert_allclose(found.discount, np.exp(-0.05 * 30 / 365), rtol=1e-4)


@pytest.mark.parametrize("shape", ["flat", "decreasing", "u-shaped"])
def test_the_simulated_discount_factor_prices_the_simulated_options(shape):
    market = VolatilityStates(shape=shape)
    found = chains(market.quotes(20_000, strikes=8), state="vix")
    factor = np.empty(20_000)
    for vix in np.unique(found.state):
        factor[found.state == vix] = market.discount_factor(found.gross_return[found.state == vix], vix)
    for error in (
        factor - 1,
        factor * (found.gross_return - 1),
        factor * (found.moneyness[:, 4] - found.gross_return).clip(min=0) - found.price[:, 4],
    ):
        assert abs(error.mean()) <= 3.5 * error.std() / np.sqrt(20_000) + 1e-9


def test_each_filter_is_counted_and_the_rest_is_unchanged():
    quotes = MARKET.quotes(6, strikes=20).assign(root="A")
    quotes.loc[quotes["date"] == quotes["date"].max(), "settlement"] = np.nan
    clean, first = chains(quotes), quotes.head(40)
    dirt = [
        first.head(2).assign(bid=0.0),
        first.head(3).assign(bid=9e3),
        first.head(4),
        first.head(5).assign(root="B", bid=1.0, ask=2.0),
        first.head(1).assign(strike=np.nan),
        first.assign(expiry=first["expiry"] + pd.Timedelta(days=60)),
    ]
    messy = pd.concat([quotes, *dirt]).sample(frac=1, random_state=0)
    found = chains(messy)
    assert_allclose(found.price, clean.price)
    for reason, counts in {
        "zero bid": (2, 0),
        "crossed": (3, 0),
        "duplicate": (4, 0),
        "another root": (5, 0),
        "missing": (1, 0),
        "another expiry": (20, 0),
        "not settled": (20, 1),
    }.items():
        assert [own for name, own in found.removed.items() if name.startswith(reason)] == [counts]
    assert sum(count for count, _ in found.removed.values()) + np.isfinite(found.price).sum() == len(messy)


def test_saturday_expiries_settle_on_friday_and_late_ones_wait():
    quotes = MARKET.quotes(5)
    prices = quotes.groupby("expiry")["settlement"].first()
    saturdays = quotes.drop(columns="settlement").assign(expiry=quotes["expiry"] + pd.Timedelta(days=1))
    found = chains(saturdays, settlement=prices[:-1])
    assert_allclose(found.gross_return, chains(quotes).gross_return[:-1])
    assert found.removed["not settled"][1] == 1


def test_parity_forwards_match_the_vendors(shared):
    quotes = ks.tables.read_quotes(shared / "spx_ivolatility_2011.csv").assign(settlement=1280.0)
    misses = [
        abs(chains(chain.drop(columns=["forward", "spot"])).forward[0] / chain["forward"].median() - 1)
        for (date, expiry), chain in quotes.groupby(["date", "expiry"])
        if (expiry - date).days <= 80 and chain["forward"].notna().any()
    ]
    print(f"{len(misses)} chains: median {np.median(misses):.3%}, worst {max(misses):.3%}")
    assert len(misses) > 15 and np.median(misses) < 5e-4 and max(misses) < 3e-3


@pytest.mark.parametrize(
    ("name", "level", "options"),
    [
        ("spx_ivolatility_2011.csv", 1280, {}),
        ("spx_long_20190705.csv", 2990, {}),
        ("spx_wide_20130419.csv", 1555, {"date": "2013-04-19", "expiry": "2013-06-20"}),
    ],
)
def test_every_real_chain_yields_an_observation(shared, name, level, options):
    for _, chain in ks.tables.read_quotes(shared / name, **options).groupby(["date", "expiry"]):
        found = chains(chain.assign(settlement=level))
        assert len(spanning(found.moneyness, found.price, found.gross_return)) == 1
        assert abs(found.gross_return[0] - 1) < 0.05


def test_refusals():
    quotes = MARKET.quotes(3)
    for table, message in [
        (quotes.drop(columns="strike"), "lacks the column"),
        (quotes.drop(columns="settlement"), "settlement is needed"),
        (quotes.assign(settlement=1.02), "units of the strikes"),
        (quotes.assign(rate=5.0), "percentage"),
        (quotes.assign(date="01/02/2000"), "must hold dates"),
        (quotes.assign(bid=0.0), "no usable quotes"),
    ]:
        with pytest.raises(ValueError, match=message):
            chains(table)
