"""Skewed, rare, clustered and persistent data. `benchmarks/size.py` measures the same designs at length."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import toeplitz

import kshape as ks
from benchmarks.awkward import AWKWARD, pvalues, unequal_clusters
from benchmarks.power import LATTICE, distance_from_null, random_fall
from benchmarks.textbook import autoregressive
from kshape._uncertainty import (
    Clustering,
    autoregression,
    cell_moments,
    cluster_effects,
    persistence,
    slope_variance,
    smooth_noise,
)
from kshape._uncertainty.skewness import Skew, unskewed
from kshape.studies import portfolios, regression


@pytest.mark.filterwarnings("ignore::kshape.KshapeWarning")
@pytest.mark.parametrize("name", ["Bernoulli(0.1)", "lognormal"])
def test_a_true_bound_is_seldom_rejected(name):
    n, design = AWKWARD[name]
    assert np.mean([design(np.random.default_rng(seed), n)["positive"] < 0.05 for seed in range(150)]) < 0.09


def test_a_bound_on_a_probability_has_the_binomial_mid_pvalue():
    x, y = np.repeat([0.0, 1.0], 400), np.tile(np.arange(400) < 28, 2)
    report = regression(x, y, "positive", bound=0.1, x_range=(None, 0.5))
    assert_allclose(
        np.sqrt(report.statistic), stats.norm.isf(stats.binom.cdf([27, 28], 400, 0.1).mean()), rtol=0.01
    )


def test_a_skewed_t_ratio_gets_the_tail_of_its_exact_law(rng):
    samples = rng.exponential(size=(200_000, 40)) - 1
    t = np.quantile(samples.mean(1) / samples.std(1, ddof=1) * np.sqrt(40), [0.05, 0.95])
    gamma = np.full(2, 2 / np.sqrt(40))
    corrected = unskewed(t, Skew(gamma, gamma, gamma, 0.0, 1.0))
    assert_allclose(corrected, stats.t.ppf([0.05, 0.95], 39), atol=0.1)
    assert t[0] < -2.1


def test_the_correction_for_skewness_keeps_the_order_of_t_ratios():
    t = np.concatenate([-np.logspace(6, -3, 500), np.logspace(-3, 6, 500)])
    for size in (0.05, 0.5, 2.0):
        assert np.all(np.diff(unskewed(t, Skew(*np.full((3, 1000), size), 0.5, 1.0))) >= 0)


def test_the_variance_is_pooled_where_it_is_constant_and_follows_a_spike(rng):
    cell, position = np.arange(640) // 10, np.arange(64) / 64

    def variances(scale):
        moments = cell_moments(scale * rng.normal(size=640), cell, 64, None, None)
        return 10 * smooth_noise(moments, position, np.zeros(64, int)).smooth

    assert np.abs(variances(1.0) - 1).max() < 0.35  # a cell's own is out by 1 or more somewhere
    spiked = variances(1 + 4 * (np.abs(cell - 30) < 4))
    assert spiked[30] > 12 and np.median(spiked) < 1.3


def test_cell_moments_are_scipys_k_statistics(rng):
    values = rng.lognormal(size=30)
    moments = cell_moments(values, np.arange(30) // 15, 2, None, None)
    expected = [stats.kstat(values.reshape(2, 15), order, axis=1) for order in (2, 3)]
    assert_allclose([moments.variance, moments.third], expected)


def test_a_cells_variance_is_unbiased_under_unequal_weights(rng):
    weight = np.tile([1.0, 2.0, 5.0], 20_000)
    moments = cell_moments(rng.normal(size=60_000), np.arange(60_000) // 3, 20_000, weight, None)
    assert_allclose(moments.variance.mean(), 1, rtol=0.02)


@pytest.mark.parametrize("power", [-0.5, 0.3])
def test_a_heavy_rows_cell_gets_the_variance_of_heavy_rows(power, rng):
    weight, cell = rng.lognormal(size=6400), np.arange(6400) // 8
    moments = cell_moments(weight**power * rng.normal(size=6400), cell, 800, weight, None)
    found = np.average(moments.variance, weights=moments.df) * moments.exposure
    exact = np.bincount(cell, weight ** (2 + 2 * power)) / np.bincount(cell, weight) ** 2
    assert_allclose(found, exact, rtol=0.25)


def test_rare_values_of_x_do_not_borrow_the_variance_of_common_ones(rng):
    x = np.repeat(np.arange(1.0, 7), [400, 200, 100, 50, 25, 12])
    errors = [
        regression(x, x**2 * rng.normal(size=len(x)), "increasing").to_frame()["fit_std_error"]
        for _ in range(10)
    ]
    assert_allclose(
        np.mean(errors, axis=0), np.arange(1, 7) ** 2 / np.sqrt(np.bincount(x.astype(int))[1:]), rtol=0.15
    )


def test_small_clusters_show_how_far_slopes_differ(rng):
    clusters = np.repeat(np.arange(300), 3000 // np.arange(1, 301))
    x, noise = rng.normal(size=(2, len(clusters)))
    slopes, ones = 0.7 * rng.normal(size=300), np.ones(len(x))
    way = Clustering(clusters, ones, ones, np.bincount(clusters), lambda: stats.norm.cdf(x))
    fits_error = np.sin(2 * x)
    assert_allclose(
        slope_variance(noise + fits_error + slopes[clusters] * x, x, way), slopes.var(), rtol=0.15
    )
    assert slope_variance(noise + fits_error, x, way) < 0.01


@pytest.mark.filterwarnings("ignore::kshape.KshapeWarning")
def test_the_largest_clusters_own_slope_is_no_evidence():
    found = []
    for rng in map(np.random.default_rng, range(20)):
        x, y, options = unequal_clusters(rng, 1000)
        slopes = np.append([-1.0, -0.7], 0.7 * rng.normal(size=48))[options["clusters"]]
        found.append(regression(x, y + slopes * x, "increasing", draws=1000, **options).rejected)
    assert np.mean(found) <= 0.25


def test_the_working_models_equal_their_dense_forms(rng):
    cell, mass, clusters = rng.integers(-1, 4, 6000), rng.uniform(size=6000), np.arange(6000) // 20
    columns = (cell[:, None] == np.arange(4)) * mass[:, None]
    expected = columns[:300].T @ toeplitz(0.9 ** np.arange(300)) @ columns[:300]
    assert_allclose(autoregression(0.9, cell[:300], 4, mass[:300]), expected, rtol=1e-5)
    effects = 2 * rng.normal(size=300)
    noise = effects[clusters] + rng.normal(size=6000)
    variance, pattern = cluster_effects(noise, clusters, cell, 4, mass, np.ones(6000), np.full(300, 1 / 300))
    sums = columns.reshape(300, 20, 4).sum(1)
    assert_allclose(pattern, sums.T @ sums)
    assert_allclose(variance, np.mean(effects**2), rtol=0.03)


def test_persistence_allows_for_what_the_fit_absorbed(rng):
    time = np.linspace(0, 1, 300)
    fit = np.linalg.qr(np.vander(time, 8))[0]
    noise = autoregressive(rng, (300, 200), 0.8)
    residuals = noise - fit @ (fit.T @ noise)
    assert np.mean(residuals[1:] * residuals[:-1]) / np.mean(residuals**2) < 0.76
    rho, variance = np.mean([persistence(own, time, 8 / 1.25) for own in residuals.T], axis=0)
    assert abs(rho - 0.8) < 0.01 and abs(variance - 1) < 0.06 < 1 - np.mean(residuals**2)


@pytest.mark.parametrize(
    ("shape", "values", "expected"),
    [("increasing", -LATTICE, 12**-0.5), ("convex", -(LATTICE**2), 180**-0.5)],
)
def test_the_benchmarks_distance_has_its_closed_form(shape, values, expected):
    assert_allclose(distance_from_null(values, shape), expected, rtol=1e-3)


def test_a_short_fall_between_rises_is_often_found():
    found = []
    for rng in map(np.random.default_rng, range(150)):
        x = rng.uniform(0, 1, 200)
        y = random_fall(rng, x, "narrow", "increasing") + rng.normal(size=200)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ks.TuningWarning)
            found.append(regression(x, y, "increasing", draws=2000).rejected)
    assert np.mean(found) > 0.42


@pytest.mark.filterwarnings("ignore::kshape.TuningWarning")
def test_hopeless_samples_warn_and_name_the_cause(rng):
    x, y, rows = *rng.normal(size=(2, 400)), np.arange(400)
    for arguments, options, cause in [
        ((x, rows < 4), {}, "only 4 events"),
        ((x, y), {"clusters": (rows - 200).clip(min=0) // 4}, "dominant cluster holds 51%"),
        ((x, y + 100 * (rows == 7)), {}, "One row carries"),
        ((x, y), {"weights": np.where(rows < 5, 1e3, 1)}, "equivalent of 6 rows"),
        ((x, np.cumsum(y)), {"hac": True}, "unit root"),
        ((rows, np.cumsum(y)), {"hac": True}, "unit root"),
        ((rows, autoregressive(rng, 400, 0.7)), {}, "serial correlation"),
    ]:
        with pytest.warns(ks.KshapeWarning, match=cause) as caught:
            report = regression(*arguments, "increasing", **options)
        assert cause in " ".join(report.notes) and caught[0].filename == __file__
    with pytest.warns(ks.KshapeWarning, match="unit root"):
        portfolios(np.cumsum(rng.normal(size=(200, 4)), axis=0), np.arange(4), "increasing")


def test_sorted_textbook_data_and_a_true_jump_are_quiet(rng):
    x = np.linspace(-1, 1, 400)
    for y in (np.sin(3 * x) + rng.normal(size=400), (x > 0) + 0.05 * rng.normal(size=400)):
        assert regression(x, y, "increasing").notes == ()


def test_the_benchmark_measures_the_public_call(rng):
    x, y, options = unequal_clusters(rng, 500)
    bounds = {"positive": 0.1, "increasing": 0.0, "convex": 0.0}
    expected = {
        shape: regression(x, y, shape, bound=bound, seed=3, draws=1000, **options).pvalue
        for shape, bound in bounds.items()
    }
    assert pvalues(x, y, bounds, 3, **options) == expected


@pytest.mark.filterwarnings("ignore::kshape.KshapeWarning")
def test_persistent_noise_in_time_is_not_taken_for_a_curve():
    samples = [autoregressive(np.random.default_rng([0, seed]), 400, 0.9) for seed in range(30)]
    reports = [ks.studies.regression(np.arange(400), y, "increasing", hac=True, draws=1000) for y in samples]
    assert np.quantile([report.choices["edf"] for report in reports], 0.9) < 10
    assert min(report.pvalue for report in reports) > 0.002
