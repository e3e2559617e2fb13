"""Skewed, rare, clustered and persistent data. `benchmarks/size.py` measures the same designs at length."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kshape as ks
from benchmarks.awkward import AWKWARD, unequal_clusters
from benchmarks.power import LATTICE, distance_from_null, random_fall
from benchmarks.textbook import autoregressive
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
    corrected = unskewed(t, Skew(gamma, gamma, 0.0, 1.0))
    assert_allclose(corrected, stats.t.ppf([0.05, 0.95], 39), atol=0.1)
    assert t[0] < -2.1


def test_the_correction_for_skewness_keeps_the_order_of_t_ratios():
    t = np.concatenate([-np.logspace(6, -3, 500), np.logspace(-3, 6, 500)])
    for size in (0.05, 0.5, 2.0):
        assert np.all(np.diff(unskewed(t, Skew(*np.full((2, 1000), size), 0.5, 1.0))) >= 0)


def test_rare_values_of_x_do_not_borrow_the_variance_of_common_ones(rng):
    x = np.repeat(np.arange(1.0, 7), [400, 200, 100, 50, 25, 12])
    errors = [
        regression(x, x**2 * rng.normal(size=len(x)), "increasing").to_frame()["fit_std_error"]
        for _ in range(10)
    ]
    assert_allclose(
        np.mean(errors, axis=0), np.arange(1, 7) ** 2 / np.sqrt(np.bincount(x.astype(int))[1:]), rtol=0.15
    )


@pytest.mark.filterwarnings("ignore::kshape.KshapeWarning")
def test_the_largest_clusters_own_slope_is_no_evidence():
    found = []
    for rng in map(np.random.default_rng, range(20)):
        x, y, options = unequal_clusters(rng, 1000)
        slopes = np.append([-1.0, -0.7], 0.7 * rng.normal(size=48))[options["clusters"]]
        found.append(regression(x, y + slopes * x, "increasing", draws=1000, **options).rejected)
    assert np.mean(found) <= 0.25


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


@pytest.mark.filterwarnings("ignore::kshape.KshapeWarning")
def test_persistent_noise_in_time_is_not_taken_for_a_curve():
    samples = [autoregressive(np.random.default_rng([0, seed]), 400, 0.9) for seed in range(30)]
    reports = [ks.studies.regression(np.arange(400), y, "increasing", hac=True, draws=1000) for y in samples]
    assert np.quantile([report.choices["edf"] for report in reports], 0.9) < 10
    assert min(report.pvalue for report in reports) > 0.002
