import json
from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kshape as ks
from benchmarks.overlap import black_scholes, law_of_returns, with_discount_factor
from kshape._uncertainty import spread
from kshape.options import BlackScholes, ListedMarket, VolatilityStates, chains
from kshape.studies import sdf
from kshape.studies._sdf.discount import estimate
from kshape.studies._sdf.overlap import overlap


def test_many_dates_approach_the_true_discount_factor():
    market, errors = BlackScholes(mu=0.16), []
    for dates in (200, 20_000):
        curve = sdf(market.quotes(dates), "decreasing", x_range=(0.9, 1.1)).to_frame("curve")
        truth = market.discount_factor(curve["x"])
        errors.append(np.sqrt(np.mean((curve["fit"] - truth) ** 2)))
        assert np.all(np.abs(curve["fit"] - truth) < 3.5 * curve["fit_std_error"])
    assert errors[1] < min(0.06, errors[0] / 2)


@pytest.mark.filterwarnings("ignore::kshape.GridWarning")
def test_options_that_never_paid_look_riskless_only_to_the_printed_test():
    quotes = BlackScholes(mu=0.0).quotes(156)
    calm = quotes[
        quotes["settlement"] > 0.89 * quotes.groupby("date")["strike"].transform("min") * np.exp(0.3)
    ]
    default, paper = (
        sdf(calm, "increasing and concave", x_range=(0.8, 0.92), method=method, draws=200)
        for method in ("windows", "paper")
    )
    assert paper.rejected and not default.rejected


def test_a_u_shape_is_found_in_the_states_with_the_papers_outputs(capsys):
    quotes = VolatilityStates(shape="u-shaped").quotes(2000, strikes=45, noise=0.05, seed=1)
    report = sdf(quotes, "decreasing", state="vix", grids=3, grid_points=20)
    table = report.to_frame("acceptance").groupby("shape")["acceptance_rate"].mean()
    assert report.pvalue < 0.01 and len(report.to_frame()) == 4 and "36/36" in capsys.readouterr().err
    assert table["convex"] == 1 and table["concave"] < 0.5
    assert report.to_frame("violations")["high"].min() > 1.03
    assert [len(report.plot(kind).axes) for kind in ("curve", "ecdf", "portfolio")] == [8, 3, 2]
    assert (
        json.loads(json.dumps(report.to_dict(), allow_nan=False))["tables"]["sharpe"]["annual_sharpe"][0]
        > 0.3
    )
    assert not sdf(
        quotes, "decreasing and convex", state="vix", state_values=[15, 20], x_range=(0.85, 1)
    ).rejected


@pytest.mark.filterwarnings("ignore::kshape.GridWarning")
@pytest.mark.parametrize(("grids", "points"), [(4, 6), (26, 100)], ids=["empty windows", "two stacks"])
def test_each_row_of_the_table_is_the_test_on_that_grid_alone(grids, points):
    quotes = BlackScholes(mu=0.5).quotes(400, strikes=20)
    test = partial(sdf, quotes, seed=3, progress=False)
    report = test("decreasing", x_range=(0.9, 1.1), grids=grids, grid_points=points)
    last_grid = 0.9 + 0.2 * np.sort(np.random.default_rng(3).uniform(size=(grids, points)))[-1]
    for shape, rows in report.to_frame("grids").groupby("shape"):
        alone, columns = test(shape, grid=last_grid), ["statistic", "pvalue", "critical_value"]
        assert len(rows) == grids
        assert_allclose(rows[columns].iloc[-1], [getattr(alone, name) for name in columns], 1e-4, 1e-6)


def test_a_kernel_with_wrong_derivatives_is_refused():
    def guarded(a, b):
        r = np.sqrt(5) * jax.numpy.sqrt(((a - b) ** 2).sum().clip(min=1e-36)) / 0.1
        return (1 + r + r**2 / 3) * jax.numpy.exp(-r)

    with pytest.raises(ValueError, match="kernel"):
        sdf(BlackScholes().quotes(60, strikes=10), "decreasing", kernel=guarded)


def test_the_portfolio_never_looks_ahead():
    quotes = BlackScholes().quotes(120)
    turn = quotes["date"].unique()[90]
    changed = quotes.assign(
        settlement=quotes["settlement"].where(quotes["date"] <= turn, 0.9 * quotes["settlement"])
    )
    before, after = (
        sdf(table, "decreasing").to_frame("returns").set_index("date") for table in (quotes, changed)
    )
    assert len(before[:turn]) > 30
    assert_allclose(before[:turn], after[:turn], rtol=1e-12)
    assert not np.allclose(before["portfolio"], after["portfolio"])


def test_the_listed_options_pay_the_reported_return():
    quotes = BlackScholes(rate=0.0).quotes(120)
    report, last = sdf(quotes, "decreasing"), quotes[quotes["date"] == quotes["date"].max()]
    held, settlement = report.to_frame("portfolio"), last["settlement"].iloc[0]
    forward, options = held["strike"][0], held[1:]
    prices = [
        last[(last["type"] == kind) & np.isclose(last["strike"], strike)]["bid"].item()
        for kind, strike in zip(options["type"], options["strike"], strict=True)
    ]
    payoffs = (np.where(options["type"] == "call", 1, -1) * (settlement - options["strike"])).clip(lower=0)
    profit = held["weight"][0] * (settlement - forward) + options["weight"] @ (payoffs - prices)
    assert_allclose(profit / forward, report.to_frame("returns")["portfolio"].iloc[-1], rtol=1e-7)


def test_overlapping_copies_of_a_date_add_no_evidence():
    quotes = BlackScholes(mu=0.12).quotes(150, seed=3)
    copies = pd.concat([quotes.assign(date=quotes["date"] + pd.Timedelta(days=shift)) for shift in range(3)])
    once, thrice = sdf(quotes, "increasing"), sdf(copies, "increasing")
    assert "HAC" in thrice.choices["covariance"] and "HAC" not in once.choices["covariance"]
    assert once.statistic > 1 and 0.5 < thrice.statistic / once.statistic < 1.3


def test_a_messy_panel_of_mids_with_few_pairs(rng):
    clean = BlackScholes(mu=0.2).quotes(156, strikes=138, seed=2)
    quotes = clean.assign(mid=clean["bid"] * rng.lognormal(0, 0.03, len(clean)) ** (clean["bid"] < 20))
    place = np.arange(len(quotes)) // 2 % 138
    out_of_the_money = (place >= 92) == (quotes["type"] == "call")
    kept = np.isin(place, (91, 92)) | (
        out_of_the_money & (rng.uniform(size=len(quotes)) < np.repeat(rng.uniform(0.17, 1, 156), 276))
    )
    quotes = quotes[kept].drop(columns=["bid", "ask"])
    report = sdf(pl.from_pandas(quotes), "increasing")
    assert report.n_obs == 156
    assert_allclose(report.statistic, sdf(clean, "increasing").statistic, rtol=0.15)


def test_same_day_options():
    quotes = BlackScholes(mu=0.01, sigma=0.03, rate=0.0).quotes(300)
    monthly, same_day = (
        sdf(quotes, "increasing"),
        sdf(quotes.assign(expiry=quotes["date"]), "increasing", maturity=0),
    )
    assert same_day.choices["maturity"] == "0 days"
    assert_allclose(same_day.statistic, monthly.statistic, rtol=1e-6)


def test_refusals():
    quotes = BlackScholes().quotes(60)
    for table, options, message in [
        (quotes.head(1000), {}, "at least 20 settled dates"),
        (quotes, {"x_range": (900, 1100)}, "gross returns"),
        (quotes, {"state": "vix"}, "lacks the column"),
        (quotes.assign(vix=1.0), {"state": "vix"}, "constant"),
        (quotes, {"maturity": 7}, "too far from the target"),
        (quotes, {"grids": 10**6}, "limited to"),
    ]:
        with pytest.raises(ValueError, match=message):
            sdf(table, "decreasing", **options)


@pytest.mark.parametrize("shape", ["flat", "linear", "u-shaped"])
def test_the_listed_markets_discount_factor_prices_its_options(shape):
    market = ListedMarket(shape=shape)
    quotes = market.quotes(3000, every=5, maturity=4, strikes=24)  # Monday to Friday, so periods are disjoint
    found = chains(quotes, state="vix")
    factor = np.empty(len(found.date))
    for vix in np.unique(found.state):
        own = found.state == vix
        factor[own] = market.discount_factor(found.gross_return[own], vix, days=5)
    nearest = np.nanargmin(np.abs(found.moneyness - 0.99), axis=1)[:, None]
    strike, price = (np.take_along_axis(own, nearest, 1)[:, 0] for own in (found.moneyness, found.price))
    payoff = np.maximum((found.gross_return - strike) * np.sign(strike - 1), 0)
    for error in (factor - 1, factor * (found.gross_return - 1), factor * payoff - price):
        assert abs(error.mean()) <= 3.5 * error.std() / np.sqrt(len(error)) + 1e-6
    assert found.removed["zero bid or price"][0] > 0 and stats.skew(found.gross_return) < -0.5


@pytest.mark.parametrize("jumps", [False, True])
def test_overlap_inflates_a_squared_return_as_simulation_does(jumps, rng):
    days = rng.normal(size=400_000) + jumps * rng.normal(-8, 4, 400_000) * (rng.uniform(size=400_000) < 0.02)
    returns = np.convolve(days, np.ones(4), "valid")
    squares = returns**2 - np.polyval(np.polyfit(returns, returns**2, 1), returns)
    simulated = 1 + 2 * sum(np.mean(squares[lag:] * squares[:-lag]) for lag in (1, 2, 3)) / squares.var()
    found = chains(black_scholes(rng, 5, 0.2))
    assert_allclose(
        overlap(found).inflation(stats.kurtosis(returns) - stats.skew(returns) ** 2)[:2],
        [4, simulated],
        rtol=0.03,
    )


def test_all_dates_give_more_evidence_than_disjoint_ones():
    weekly, disjoint = (
        [
            sdf(black_scholes(np.random.default_rng(seed), every, 0.16, weeks=400), "concave").statistic
            for seed in range(6)
        ]
        for every in (5, 20)
    )
    assert np.mean(weekly) > 1.1 * np.mean(disjoint) > 3


def test_the_skewness_of_a_tail_payoff_comes_from_the_quotes():
    """Under a flat M, the mean of T payoffs has their skewness over √T."""
    with jax.enable_x64(True):
        discount = estimate(chains(black_scholes(np.random.default_rng(0), 20, 0.2)), paper=False)
    nodes = np.exp(0.2 * np.sqrt(20 / 260) * stats.norm.ppf((np.arange(2000) + 0.5) / 2000) - 0.02 * 20 / 260)
    direction = discount.reciprocal_sums(np.array([1.0, 1.12]), None, np.array([[-1.0, 1.0]]))[0].loadings
    block = direction.reshape(3, -1)[1]
    payoff = discount.unlevelled(nodes, None).loadings[:, : len(block)] @ -block
    found = spread(discount.scores, direction).skew.gamma * np.sqrt(len(discount.chains.date))
    assert stats.skew(payoff) > 1.5
    assert_allclose(found, stats.skew(payoff), rtol=0.25)


def without_noise(rng, factor, dates):
    """Returns at the quantiles of their law, so that any z below zero is a bias."""
    returns, chance = law_of_returns(factor)
    settlements = np.interp((rng.permutation(dates) + 0.5) / dates, np.cumsum(chance), returns)
    return with_discount_factor(rng, np.ones_like, dates).assign(settlement=settlements.repeat(32))


def kinked(r):
    return 1 + 25 * np.maximum(0.97 - r, 0)


def test_the_ripples_beside_a_kink_are_no_evidence(rng):
    assert ks.studies.sdf(without_noise(rng, kinked, 2000), "convex")._tables["windows"]["z"].min() > -0.7


def test_the_flat_half_beside_a_kink_does_not_seem_to_rise(rng):
    windows = ks.studies.sdf(without_noise(rng, kinked, 300), "decreasing").to_frame("windows")
    upper_half = windows[(windows["high"] == windows["high"].max()) & windows["low"].between(0.98, 1.02)]
    assert upper_half["z"].min() > -0.05


@pytest.mark.parametrize("curvature", [0.0, 60.0, -20.0])
def test_a_windows_curvature_is_that_of_m_although_the_reciprocal_bends(curvature, rng):
    def factor(r):
        return np.maximum(1 - 3 * (r - 1) + curvature / 2 * (r - 1) ** 2, 0.05)

    report = ks.studies.sdf(without_noise(rng, factor, 2000), "convex", x_range=(0.93, 1.07))
    windows, (returns, chance) = report.to_frame("windows"), law_of_returns(factor)
    widest = windows.loc[(windows["high"] - windows["low"]).idxmax()]
    # M is `factor` over its mean, and is close to 1 here. With no curvature, that of 1/M is 18.
    assert_allclose(widest["estimate"], curvature * (chance @ factor(returns)), atol=4, rtol=0.15)


def test_a_line_that_stops_just_above_zero_is_convex(rng):
    quotes = without_noise(rng, lambda r: np.maximum(1 - 5 * (r - 1), 0.03), 2000)
    assert ks.studies.sdf(quotes, "convex").pvalue > 0.5


@pytest.mark.parametrize("every", [4, 8])
def test_a_line_shows_no_curvature_on_few_strikes(every, rng):
    quotes = without_noise(rng, lambda r: np.maximum(1 - 3 * (r - 1), 0.01), 2000)
    assert ks.studies.sdf(quotes.iloc[::every], "linear")._tables["windows"]["z"].min() > -0.6


def test_a_concave_discount_factor_is_found(rng):
    quotes = without_noise(rng, lambda r: np.maximum(1 - 25 * (r - 1) ** 2, 0.3), 300)
    assert ks.studies.sdf(quotes, "convex").pvalue < 0.03


def test_a_windows_estimate_is_the_slope_of_minus_the_reciprocal(rng):
    report = ks.studies.sdf(with_discount_factor(rng, lambda r: 1 / (1 + 3.5 * (r - 1)), 2000), "increasing")
    windows = report.to_frame("windows")
    assert abs(windows["estimate"][(windows["high"] - windows["low"]).idxmax()] + 3.5) < 1
    assert any("deciding" in part.get_label() for part in report.plot().axes[1].collections)
