import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import kshape as ks
from benchmarks.covariances import COVARIANCES, kernel
from kshape._testing.cone import nnls
from kshape._testing.cone.problem import on_correlation_scale


def toeplitz(rho, n):
    return rho ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


@pytest.fixture
def problem(rng):
    factor = rng.normal(size=(12, 30))
    return rng.normal(size=12), factor @ factor.T / 30


def test_the_statistic_equals_scipy(rng):
    for _ in range(30):
        theta, factor = rng.normal(size=12), rng.normal(size=(12, 30))
        whiten = np.linalg.inv(np.linalg.cholesky(factor @ factor.T))
        distance = optimize.nnls(whiten, whiten @ theta)[1]
        assert_allclose(ks.wald_statistic(theta, factor @ factor.T, 50), 50 * distance**2, rtol=1e-8)


@pytest.mark.parametrize("rank", [3, nnls.LOW_RANK, nnls.LOW_RANK + 1])
def test_directions_that_fill_a_space_give_its_chi_square_law_at_any_rank(rng, key, rank):
    """At the highest low rank, every support outgrows the short program, and the whole one takes over."""
    directions = rng.normal(size=(rank + 1, rank))
    directions = np.resize(np.vstack([directions, -directions.sum(0)]), (24, rank))
    error = rng.normal(size=rank)
    test = ks.wald_test(key, directions @ error, directions @ directions.T, 1, draws=200)
    assert test.converged and test.weights[rank] == 1
    assert_allclose(test.pvalue, stats.chi2.sf(error @ error, rank), rtol=1e-5)


def test_singular_covariances():
    assert_allclose(ks.wald_statistic([-3, 3], [[1, -1], [-1, 1]], 1), 9)
    assert_allclose(ks.wald_statistic([-3, -1], np.ones((2, 2)), 1), 9)
    assert ks.wald_statistic([-3, 1], [[1, -1], [-1, 1]], 1) == np.inf
    assert ks.wald_statistic([1, -1], np.diag([1.0, 0.0]), 1) == np.inf
    assert_allclose(ks.wald_statistic([-2, 1], np.diag([1.0, 0.0]), 1), 4)


def test_rescaling_permuting_and_duplicating_change_nothing(problem, rng):
    theta, omega = problem
    expected, scale = ks.wald_statistic(theta, omega, 7), rng.permutation(np.logspace(-12, 12, 12))
    assert_allclose(ks.wald_statistic(theta * scale, omega * np.outer(scale, scale), 7), expected, rtol=1e-9)
    for index in (rng.permutation(12), np.tile(np.arange(12), 2)):
        assert_allclose(ks.wald_statistic(theta[index], omega[np.ix_(index, index)], 7), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("rho", "published"),
    [
        (0.9, [0.42821685, 0.5, 0.07178315]),
        (0.9, [0.378356616, 0.491611346, 0.121643384, 0.008388654]),
        (-0.9, [0.02195419, 0.25836296, 0.47804581, 0.24163704]),
        (0.0, stats.binom.pmf(np.arange(4), 3, 0.5)),
    ],
)
def test_weights_equal_those_of_ic_infer(rho, published, key):
    assert_allclose(
        ks.chibar_weights(key, toeplitz(rho, len(published) - 1), draws=200_000), published, atol=0.003
    )


@pytest.mark.parametrize(("n", "upper"), list(enumerate([5.138, 7.045, 8.761, 10.371, 11.911], 2)))
def test_critical_values_reach_the_kodde_palm_bounds(n, upper, key):
    def critical(rho):
        omega = np.zeros((6, 6))  # coordinates without variance take no part
        omega[:n, :n] = np.where(np.eye(n), 1.0, rho)
        return ks.wald_test(key, np.zeros(6), omega, 1).critical_value

    assert_allclose([critical(1.0), critical(-(1 - 1e-7) / (n - 1))], [2.706, upper], atol=0.02)
    assert 2.706 < critical(0.2) < upper


def test_the_pvalue_and_its_error_under_independence():
    theta = np.array([-2.0, -1.0, 0.5, -0.3, 1.0, 2.0])
    exact = stats.binom.pmf(np.arange(1, 7), 6, 0.5) @ stats.chi2.sf(5.09, np.arange(1, 7))
    tests = [ks.wald_test(jax.random.key(seed), theta, np.eye(6), 1) for seed in range(40)]
    misses = np.array([(test.pvalue - exact) / test.mc_error for test in tests])
    assert abs(misses.mean()) < 0.5 and 0.65 < misses.std() < 1.4
    assert_allclose(tests[0].nearest, np.maximum(theta, 0), atol=1e-9)
    inside = ks.wald_test(jax.random.key(0), np.abs(theta), np.eye(6), 1)
    assert (inside.statistic, inside.pvalue) == (0, 1) and inside.critical_value > 2.706


def test_a_target_error_sets_the_draws(problem, key):
    loose, tight = (ks.wald_test(key, *problem, 0.4, mc_error=target) for target in (3e-3, 3e-4))
    assert loose.mc_error <= 3e-3 and tight.mc_error <= 3e-4 and tight.draws > 10 * loose.draws


@pytest.mark.parametrize("name", COVARIANCES)
def test_every_draw_is_certified_and_equals_scipy(name, rng):
    scaled = on_correlation_scale(COVARIANCES[name](), 0.0)
    t = rng.normal(size=(300, 100)) @ np.asarray(scaled.root).T
    u, certified = jax.jit(nnls.solve, static_argnums=2)(scaled.problem, t, "exact")
    upper = np.linalg.cholesky(scaled.problem.gram).T
    expected = np.array([optimize.nnls(upper, -np.linalg.solve(upper.T, row), maxiter=5000)[0] for row in t])
    assert certified.all()
    assert_allclose(np.sum(u * t, 1), np.sum(expected * t, 1), rtol=1e-6, atol=1e-9)
    assert np.mean((np.asarray(u) > 0).sum(1) == (expected > 0).sum(1)) > 0.98


def test_a_fine_singular_grid_has_the_law_of_a_coarse_one(key):
    fine, coarse = (ks.wald_test(key, -np.ones(n), kernel(0.0, n), 1, draws=400) for n in (400, 100))
    assert fine.converged and coarse.converged
    assert_allclose(fine.statistic, coarse.statistic, rtol=0.01)
    assert_allclose(fine.critical_value, coarse.critical_value, rtol=0.04)


def test_jaxopt_agrees_when_it_converges_and_says_when_it_does_not(problem, key):
    assert_allclose(
        ks.wald_statistic(*problem, 1, solver="jaxopt"), ks.wald_statistic(*problem, 1), rtol=1e-7
    )
    grid = np.linspace(0, 1, 12)
    hard = np.asarray(ks.gram(ks.kernels.Gaussian(2.0), grid, grid, left=1, right=1))
    with pytest.warns(ks.ConvergenceWarning, match="draws failed"):
        test = ks.wald_test(key, np.ones(12), hard, 1, draws=200, solver="jaxopt")
    assert np.isnan(test.pvalue) and not test.converged and test.failed_draws > 0


def test_refusals(key):
    for theta, omega, message in [
        ([1, 1], [[1, 2], [2, 1]], "positive semidefinite"),
        ([1, 1], [[1, 0.5], [0, 1]], "symmetric"),
        ([1, np.nan], np.eye(2), "finite"),
        ([1, 1, 1], np.eye(2), "does not match"),
        ([], np.zeros((0, 0)), "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            ks.wald_statistic(theta, omega, 1)
    with pytest.raises(TypeError, match="random key"):
        ks.wald_test(0, [1.0], [[1.0]], 1)
    assert np.isnan(jax.jit(ks.wald_statistic)(-np.ones(2), np.array([[1.0, 2], [2, 1]]), 1))


def test_one_large_singular_projection_equals_scipy(rng):
    root = rng.normal(size=(200, 150)) / np.arange(1, 151) ** 0.5
    normals = rng.normal(size=150)
    solution, _ = optimize.nnls(root.T, -normals)
    assert np.count_nonzero(solution) > 64
    assert_allclose(
        ks.wald_statistic(root @ normals, root @ root.T, 1), np.sum((solution @ root) ** 2), rtol=1e-7
    )


def test_a_large_projection_along_no_variance_is_infinite(rng):
    root = rng.normal(size=(200, 150))
    root -= root.mean(0)  # so the sum of θ is known exactly
    assert ks.wald_statistic(root @ rng.normal(size=150) - 1, root @ root.T, 1) == np.inf
