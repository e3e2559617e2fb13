import numpy as np
import pandas as pd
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


def test_the_level_holds_with_a_common_factor(rng):
    assert (
        0.01 <= np.mean([portfolios(panel(rng, 0), BETA, "increasing").rejected for _ in range(150)]) <= 0.09
    )


def test_real_momentum_returns_rise_with_past_returns():
    returns = french.load()[["S1M1", "S1M3", "S1M5"]]
    rising = portfolios(returns, [1, 3, 5], "increasing")
    assert rising.pvalue == 1 and rising.reverse_pvalue < 0.01
    assert portfolios(returns, [1, 3, 5], "decreasing").pvalue < 1e-4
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
