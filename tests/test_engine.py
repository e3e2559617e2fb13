"""The engine on estimates whose law is known, so that each of its parts has a closed form to meet."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.signal import lfilter
from statsmodels.stats.sandwich_covariance import S_hac_simple

from kshape._testing import Slacks, cell_windows, decide, local_polynomials, make_question
from kshape._testing.grid_windows import grid_windows
from kshape._testing.pooled import tail_bound
from kshape._uncertainty import (
    NO_SKEW,
    Estimates,
    Independent,
    Persistence,
    Scores,
    Serial,
    WindowMoments,
    chosen_dependence,
    series_scores,
    simulation,
    spread,
)


def verdict(z, correlation=None, draws=400_000):
    """Of standard normal estimates."""
    z = np.asarray(z, float)
    scores = Scores(np.eye(len(z)) if correlation is None else correlation, 1.0, 1e12, None)
    question = make_question(jax.random.key(0), "positive", draws=draws)
    return decide(question, Slacks(Estimates(z, np.eye(len(z))), np.ones(len(z))), scores)


def test_one_window_is_the_z_test_at_the_price_of_selection():
    found = verdict([-1.0])
    assert_allclose(found.statistic, 1.0, rtol=1e-6)
    assert_allclose(found.pvalue, 1.08 * stats.norm.cdf(-1.0), rtol=0.01)
    assert_allclose(found.critical_value, stats.norm.ppf(0.05 / 1.08) ** 2, rtol=0.01)


def test_windows_far_inside_the_null_cost_almost_nothing():
    alone, among_slack, among_flat = (verdict([-2.5, *others]).pvalue for others in ([], [9] * 4, [0] * 4))
    assert among_slack < 1.3 * alone and among_flat > 4 * alone


def test_the_statistic_averages_likelihood_ratios():
    assert_allclose(verdict([-2.0, -1.0, 0.1]).statistic, 2 * np.log(np.mean(np.exp([2, 0.5, 0]))), rtol=1e-6)


def test_copies_of_a_window_are_one_test():
    assert_allclose(verdict([-1.0] * 3, np.ones((3, 3))).pvalue, verdict([-1.0]).pvalue, rtol=0.03)


def test_beyond_the_draws_the_pvalue_is_a_close_upper_bound():
    # So far out, one of independent windows decides alone, which gives the exact tail.
    for windows in (2, 200):
        found = verdict([-7.0] + [0.0] * (windows - 1), draws=1000)
        exact = windows * stats.norm.cdf(-7.0)
        assert exact < found.pvalue < 15 * exact and found.flagged.sum() == found.flagged[0] == 1


def test_the_bound_on_far_tails_holds_where_the_draws_can_check_it():
    for windows, rho in ((2, 0.0), (20, 0.7), (200, 0.8)):
        found = verdict([-3.0] * windows, rho + (1 - rho) * np.eye(windows), draws=200_000)
        assert found.pvalue / 1.08 < tail_bound(np.sqrt(found.statistic), np.full(windows, 1 / windows))


def test_curtailed_draws_give_the_verdict_of_all_draws(monkeypatch):
    # Draws depend on the size of a batch, so the full run gets that of the curtailed one.
    monkeypatch.setattr(simulation, "_PAIRS_PER_BATCH", simulation._PAIRS_PER_CURTAILED_BATCH)
    scores = Scores(np.eye(1), 1.0, 1e12, None)
    question = make_question(jax.random.key(0), "positive", draws=11_000)  # which no other test compiles
    curtailed = dataclasses.replace(question, plan=question.plan._replace(curtailed=True))
    draws = []
    for z in (-0.3, *np.linspace(-1.6, -1.75, 30)):
        slacks = Slacks(Estimates(np.array([z]), np.eye(1)), np.ones(1))
        full, short = (decide(own, slacks, scores) for own in (question, curtailed))
        assert (full.pvalue < 0.05) == (short.pvalue < 0.05) and abs(
            full.pvalue - short.pvalue
        ) < 3 * short.mc_error
        draws.append(short.draws)
    assert (draws[0], draws[-1]) == (1000, 11_000)


def test_overwhelming_evidence_needs_one_batch_of_draws():
    scores, question = Scores(np.eye(1), 1.0, 1e12, None), make_question(jax.random.key(0), "positive")
    curtailed = dataclasses.replace(question, plan=question.plan._replace(curtailed=True))
    slacks = Slacks(Estimates(np.array([-5.0]), np.eye(1)), np.ones(1))
    full, short = (decide(own, slacks, scores) for own in (question, curtailed))
    assert (full.draws, short.draws) == (10_000, 1000)
    assert short.pvalue == full.pvalue == pytest.approx(1.08 * stats.norm.cdf(-5.0))


def test_the_monte_carlo_error_is_the_spread_over_keys():
    scores, slacks = (
        Scores(np.eye(2), 1.0, 1e12, None),
        Slacks(Estimates(np.array([-1.0, -0.5]), np.eye(2)), np.ones(2)),
    )
    found = [decide(make_question(jax.random.key(seed), "positive"), slacks, scores) for seed in range(100)]
    assert_allclose(
        np.std([own.pvalue for own in found]), np.mean([own.mc_error for own in found]), rtol=0.25
    )


@pytest.mark.parametrize("df", [3.0, 10.0, 100.0])
def test_normal_scores_have_the_tails_of_students_t(df):
    t, errors = np.array([-4.0, -2.0, 1.0]), WindowMoments(np.ones(3), np.full(3, df), NO_SKEW)
    assert_allclose(errors.z_scores(t), stats.norm.ppf(stats.t.cdf(t, df)), rtol=0.012)
    assert_allclose(errors.half_width(errors.z_scores(t)), np.abs(t), rtol=1e-9)


def test_a_variance_that_rests_on_few_rows_has_few_degrees_of_freedom(rng):
    series = rng.normal(size=(4000, 2))
    series[400:, 1] = 0
    assert_allclose(spread(series_scores(series, Independent()), np.eye(2)).df, [4000, 400], rtol=0.15)


def test_the_long_run_variance_of_an_autoregression_is_not_cut_short(rng):
    series = lfilter([1], [1, -0.8], rng.normal(size=(100_000, 50)), axis=0)
    (dependence,) = chosen_dependence([], Persistence(half_life=4.0)).of_scores(100_000, printed=False)
    errors = spread(series_scores(series, dependence), np.eye(50)).std_error
    assert_allclose(np.sqrt(np.mean(errors**2)), 5 / np.sqrt(100_000), rtol=0.05)


@pytest.mark.parametrize("order", [1, 2])
def test_windows_on_a_grid_cancel_the_noise_of_a_rough_derivative(order):
    """Differences of white noise: a window with hard edges would keep the noise of its two ends."""
    n = 200
    differences = np.diff(np.eye(n + order), order, axis=0)
    widest = np.asarray(grid_windows(np.linspace(0, 1, n)[:, None], 0, (order,)).weight[0])
    assert np.linalg.norm(widest @ differences) < 0.2 * np.linalg.norm(np.ones(n) / n @ differences)


def test_windows_on_an_uneven_grid_average_over_length():
    grid = np.linspace(0, 1, 200) ** 3
    assert_allclose(grid_windows(grid[:, None], 0, (0,)).weight[0] @ grid, 0.5, atol=0.01)


def test_inner_windows_over_cells_match_a_fall_between_rises():
    """The best contrast is the fall's distance from its isotonic projection, which fades at both ends."""
    x, efficiencies = np.linspace(0, 1, 64), []
    contrasts, _ = local_polynomials(x, np.ones(64), cell_windows(64, 1).weight, 1)
    for start in np.linspace(0.35, 0.45, 8):
        truth = x - 2 * np.clip(x - start, 0, 0.2)
        best = truth - optimize.isotonic_regression(truth).x
        efficiencies.append(-contrasts @ best / np.linalg.norm(contrasts, axis=1) / np.linalg.norm(best))
    assert np.max(efficiencies) > 0.96


def test_bartletts_covariance_of_a_series_equals_statsmodels(rng):
    series = lfilter([1], [1, -0.5], rng.normal(size=(60, 2)), axis=0)
    assert_allclose(
        series_scores(series, Serial(7)).covariance, S_hac_simple(series - series.mean(0), 7) / 60
    )


@pytest.mark.parametrize("method", ["windows", "paper"])
def test_the_draws_do_not_depend_on_the_coordinates_of_the_scores(method, rng):
    """Rounding chooses those, and so they differ between processors."""
    loadings, values = rng.normal(size=(30, 16)), rng.normal(size=30) - 1
    question = make_question(jax.random.key(0), "positive", draws=400, method=method)
    rotation = np.linalg.qr(rng.normal(size=(16, 16)))[0]
    found = [
        decide(
            question, Slacks(Estimates(values, own), np.ones(30)), Scores(np.eye(own.shape[1]), 1, 1e9, None)
        )
        for own in (loadings, loadings @ rotation, np.insert(loadings, 3, 0.0, axis=1))
    ]
    assert_allclose([own.critical_value for own in found], found[0].critical_value, rtol=1e-4)
