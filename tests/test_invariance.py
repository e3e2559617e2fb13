"""A p-value depends on the data alone: not on the sign of x, the rows' order, or the side of a threshold."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from kshape._base import arrays
from kshape._testing import rank_bins
from kshape._uncertainty import Persistence, chosen_dependence, series_scores, spread
from kshape.studies import portfolios, regression

pytestmark = pytest.mark.filterwarnings("ignore::kshape.KshapeWarning")
MIRRORED = {
    "increasing": "decreasing",
    "convex": "convex",
    "constant": "constant",
    "negative": "negative",
    "u-shaped": "u-shaped",
}


def drawn_sample(rng):
    """Of any size, with ties or none, a jump, and any of the options."""
    size = int(np.exp(rng.uniform(np.log(60), np.log(3000))))
    x = [rng.uniform(size=size), np.arange(size), rng.poisson(20, size), rng.poisson(2, size)][
        rng.integers(4)
    ]
    y = rng.exponential(size=size) - 1 + rng.choice([0, 0.5]) * (x > np.quantile(x, 0.4))
    every = {
        "weights": rng.lognormal(0, 0.5, size),
        "controls": x / x.std() + rng.normal(size=size),
        "clusters": rng.integers(25, size=size),
        "absorb": rng.integers(10, size=size),
    }
    return x, y, {name: value for name, value in every.items() if rng.uniform() < 0.3}


@pytest.mark.parametrize("seed", range(25))
def test_mirroring_x_and_shuffling_the_rows_change_nothing(seed):
    rng = np.random.default_rng(seed)
    (x, y, options), shape = drawn_sample(rng), list(MIRRORED)[seed % 5]
    order, fixed = rng.permutation(len(x)), {"draws": 2000}
    if seed % 4 == 0 and "absorb" not in options:
        fixed["quantile"] = 0.6
    report = regression(x, y, shape, **options, **fixed)
    mirrored = regression(
        -x[order], y[order], MIRRORED[shape], **{k: v[order] for k, v in options.items()}, **fixed
    )
    assert_allclose(
        np.sort(mirrored.to_frame("windows")["z"]), np.sort(report.to_frame("windows")["z"]), atol=5e-3
    )
    assert abs(mirrored.pvalue - report.pvalue) <= 4 * np.hypot(mirrored.mc_error, report.mc_error) + 1e-3
    if shape != "u-shaped":
        assert_allclose(mirrored.reverse_pvalue, report.reverse_pvalue, atol=1e-3)


def test_so_with_a_range_a_grid_another_regressor_and_time(rng):
    x, other = np.arange(400.0), rng.normal(size=400)
    y = rng.normal(size=400) + (x > 130)
    for own, mirrored in [
        ({"x_range": (50, 300)}, {"x_range": (-300, -50)}),
        ({"grid": np.arange(20, 380, 20)}, {"grid": -np.arange(20, 380, 20)}),
        ({"x": np.column_stack([x, other])}, {"x": np.column_stack([-x, other])}),
        ({"hac": True}, {"hac": True}),
    ]:
        first, second = (
            regression(**{"x": x} | own, y=y, shape="convex"),
            regression(**{"x": -x} | mirrored, y=y, shape="convex"),
        )
        assert_allclose(first.statistic, second.statistic, rtol=1e-6)


def test_so_with_portfolios(rng):
    beta, returns = rng.uniform(size=23), rng.normal(size=(100, 23))
    assert_allclose(
        portfolios(returns, beta, "increasing").statistic, portfolios(returns, -beta, "decreasing").statistic
    )


def test_an_odd_number_of_bins_favours_no_direction(rng):
    for _ in range(200):
        x, most = rng.integers(rng.integers(2, 80), size=rng.integers(2, 100)), 2 * rng.integers(1, 9) + 1
        bins = rank_bins(x, most).of(x)
        assert np.array_equal(bins, bins.max() - rank_bins(-x, most).of(-x))


@pytest.mark.parametrize("dependence", ["hac", "clusters"])
def test_skewed_noise_is_corrected_for_on_both_sides_of_8192_units(dependence):
    """The sample lacks its largest values, and so lies well below its true mean."""
    rng, found = np.random.default_rng(8), []
    x, y = rng.uniform(size=8193), np.sort(rng.lognormal(0, 2, 8200))[:8193][rng.permutation(8193)]
    for size in (8192, 8193):
        options = {"hac": True} if dependence == "hac" else {"clusters": np.arange(size)}
        whole = (
            regression(x[:size], y[:size], "positive", bound=np.exp(2), **options)
            .to_frame("windows")
            .iloc[-1]
        )
        assert whole["t_plain"] < whole["z"] - 0.3 < 0
        found.append(whole["z"])
    assert abs(found[0] - found[1]) < 0.05


@pytest.mark.parametrize("persistence", [None, Persistence(3)], ids=["independent", "serial"])
@pytest.mark.parametrize("size", [8192, 8193, 60_000])
def test_a_long_series_keeps_its_skewness_and_degrees_of_freedom(persistence, size, rng):
    (dependence,) = chosen_dependence([], persistence).of_scores(size, printed=False)
    series = rng.lognormal(0, 2, (size, 1))
    parts = (series - series.mean()) / np.linalg.norm(series - series.mean())
    moments = spread(series_scores(series, dependence), np.eye(1))
    inflation = moments.std_error / (series.std() / size**0.5)  # which leaves fewer rows to skew the mean
    expected = np.sum(parts**3) - 0.4 * np.sum(parts**6) / np.sum(parts**3)
    assert_allclose(moments.skew.gamma, expected * inflation.clip(min=1.0), rtol=0.1)
    assert moments.df < 3 / np.sum(parts**4) * 1.5


@pytest.mark.parametrize("size", [2000, 2048, 4095, 20_000, 65_535])
def test_one_more_row_changes_little_at_each_size_that_changes_the_work(size, rng):
    x = rng.uniform(size=size + 1)
    y = rng.normal(size=size + 1) - 8 * x / np.sqrt(size)
    first, second = (regression(x[:rows], y[:rows], "increasing") for rows in (size, size + 1))
    assert abs(np.sqrt(first.statistic) - np.sqrt(second.statistic)) < 0.1


def test_work_in_parts_equals_work_at_once(rng, monkeypatch):
    x, y, labels = rng.uniform(size=900), rng.normal(size=900), rng.integers(60, size=(900, 2))
    calls = [{"clusters": labels, "controls": x + rng.normal(size=900)}, {"absorb": labels}]
    calls += [{"strata": labels[:, 0] // 4, "clusters": labels[:, 1] % 7}]
    at_once = [regression(x, y, "increasing", **own).to_frame("windows")["z"] for own in calls]
    monkeypatch.setattr("kshape._uncertainty.jackknife._HELD_ENTRIES", 25 * 63)
    monkeypatch.setattr("kshape._uncertainty.jackknife._CLUSTERS_AT_ONCE", 10)
    monkeypatch.setattr("kshape._base.threads.WORTH_THREADS", 1)
    monkeypatch.setattr(arrays, "_CACHED_ROWS", 100)
    for own, expected in zip(calls, at_once, strict=True):
        assert_allclose(regression(x, y, "increasing", **own).to_frame("windows")["z"], expected, atol=1e-8)


def test_the_table_of_windows_leads_from_the_plain_t_ratio_to_z(rng):
    x = 1.0 * (rng.uniform(size=500) < 0.4)
    control = x + rng.normal(size=500)
    y = control + (1 + x) * rng.exponential(size=500)
    (row,) = regression(x, y, "increasing", linear_controls=control).to_frame("windows").itertuples()
    ols = sm.OLS(y, sm.add_constant(np.column_stack([x, control]))).fit(cov_type="HC2")
    assert_allclose([row.estimate, row.t_plain], [ols.params[1], ols.tvalues[1]], rtol=1e-3)
    assert row.t_raised <= row.t_pooled and row.skewness > 0 and row.t_unskewed > row.t_raised
    assert_allclose(row.z, stats.norm.isf(stats.t.sf(row.t_unskewed, row.df)), rtol=0.01)
