import numpy as np
import pandas as pd
import polars as pl
import pytest
from linearmodels.datasets import french
from numpy.testing import assert_allclose

from kshape.studies import portfolios

BETA = np.linspace(0.5, 1.5, 10)


def panel(rng, means):
    return means + 4 * rng.normal(size=(300, 1)) * BETA + 2 * rng.normal(size=(300, 10))


def test_the_published_result_on_beta_deciles(shared):
    report = portfolios(
        pd.read_csv(shared / "beta_deciles.csv"), np.arange(10), "increasing", hac=5, method="paper"
    )
    assert_allclose(report.statistic, 0.548539, atol=1e-6)
    assert_allclose(report.pvalue, 0.961, atol=0.003)


@pytest.mark.filterwarnings("ignore:The noise may be more persistent")  # one sample in a hundred looks so
def test_the_level_holds_with_a_common_factor(rng):
    assert (
        0.01 <= np.mean([portfolios(panel(rng, 0), BETA, "increasing").rejected for _ in range(150)]) <= 0.09
    )


def test_real_momentum_returns_rise_with_past_returns():
    returns = french.load()[["S1M1", "S1M3", "S1M5"]]
    rising = portfolios(returns, [1, 3, 5], "increasing")
    assert rising.pvalue == 1 and rising.reverse_pvalue < 0.05
    assert portfolios(returns, [1, 3, 5], "decreasing").rejected
    assert portfolios(returns, [1, 3, 5], "decreasing", hac=False).pvalue < 1e-4
    assert_allclose(rising.to_frame()["fit"], returns.mean())


def test_the_order_of_portfolios_may_change_by_date(rng):
    returns, order = panel(rng, -2 * (BETA - 1) ** 2), rng.permuted(np.tile(np.arange(10), (300, 1)), axis=1)
    fixed = portfolios(returns, BETA, "convex")
    moving = portfolios(np.take_along_axis(returns, order, 1), BETA[order], "convex")
    named = portfolios(pd.DataFrame(returns).add_prefix("p"), pd.Series(BETA).add_prefix("p")[::-1], "convex")
    assert fixed.statistic > 1
    assert_allclose([moving.statistic, named.statistic], fixed.statistic, rtol=1e-8)


def test_refusals(rng):
    returns = panel(rng, 0)
    for arguments, message in [
        ((returns, BETA[1:]), "got shapes"),
        ((returns, 0 * BETA), "constant"),
        ((returns[:5], BETA), "at least 20 dates"),
        ((np.where(returns > 9, np.nan, returns), BETA), "missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            portfolios(*arguments, "increasing")


def test_labels_are_matched_whatever_their_type_or_refused(rng):
    returns, labels = panel(rng, 2 * BETA), np.arange(1, 11)
    expected, table = (
        portfolios(returns, BETA, "convex").statistic,
        pd.DataFrame(returns, columns=labels.astype(str)),
    )
    backwards = pd.DataFrame(np.tile(BETA, (300, 1)), columns=table.columns).iloc[:, ::-1]
    for own, characteristic in [
        (table, pd.Series(BETA, labels)[::-1]),
        (pl.from_pandas(table), pl.from_pandas(backwards)),
        (table, dict(zip(labels[::-1] * 1.0, BETA[::-1], strict=True))),
        (table.add_prefix("p"), pd.Series(BETA)),
    ]:
        assert_allclose(portfolios(own, characteristic, "convex").statistic, expected, rtol=1e-8)
    for characteristic in (pd.Series(BETA), pd.Series(BETA).add_prefix("q")):
        with pytest.raises(ValueError, match="no label"):
            portfolios(table, characteristic, "convex")


def test_an_unbalanced_panel_keeps_its_dates_and_ignores_common_shocks(rng):
    x = np.linspace(0, 1, 200)
    returns = -0.3 * x + rng.normal(size=(240, 200))
    gaps = (rng.uniform(size=returns.shape) < 0.02) | ((np.arange(240) < 100)[:, None] & (x > 0.8))
    returns[gaps] = np.nan
    boom = 50.0 * (np.arange(240) >= 100)[:, None]
    plain, shocked = (
        portfolios(own, x, "increasing", missing="drop", hac=3) for own in (returns, returns + boom)
    )
    assert plain.n_obs == 240 and plain.pvalue < 1e-4 and f"{gaps.sum():,} return(s)" in plain.notes[0]
    assert_allclose(shocked.statistic, plain.statistic, rtol=1e-6)
    assert_allclose(np.polyfit(shocked.to_frame()["x"], shocked.to_frame()["fit"], 1)[0], -0.3, atol=0.05)


@pytest.mark.parametrize("moving", [False, True])
def test_a_long_table_equals_the_wide_one(moving, rng):
    returns, x = panel(rng, -((BETA - 1) ** 2)), BETA + moving * 0.2 * rng.normal(size=(300, 10))
    returns[rng.uniform(size=returns.shape) < 0.1] = np.nan
    months = np.repeat(pd.date_range("1990", periods=300, freq="MS"), 10)
    table = (
        pd.DataFrame({"date": months, "beta": x.ravel(), "ret": returns.ravel()})
        .dropna()
        .sample(frac=1, random_state=0)
    )
    wide = portfolios(returns, x if moving else BETA, "convex", missing="drop")
    assert_allclose(portfolios("ret", "beta", "convex", data=table).statistic, wide.statistic, rtol=1e-8)
    with pytest.raises(ValueError, match="time order"):
        portfolios("ret", "beta", "convex", data=table, date=table["date"].dt.strftime("%b %Y"))
