from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kshape as ks

KERNEL, GRID = ks.kernels.Gaussian(0.3), np.linspace(-0.9, 0.9, 50)


@pytest.fixture(scope="module")
def bowl():
    """(x₁ + 2)²: positive, increasing and convex along axis 1."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (600, 2))
    y = (x[:, 1] + 2) ** 2 - x[:, 0] + 0.2 * rng.normal(size=600)
    fit = ks.fit_least_squares(ks.kernels.Gaussian(1.5), ks.functional(x), y, lam=1e-4, rank=30, trend=2)
    return fit, rng.uniform(-0.7, 0.7, (12, 2))


@pytest.mark.parametrize(
    ("holds", "fails"), [("positive", "negative"), ("increasing", "decreasing"), ("convex", "concave")]
)
def test_six_shapes_along_an_axis(bowl, holds, fails, key):
    kept, rejected = (ks.shape_test(key, *bowl, shape, axis=1) for shape in (holds, fails))
    assert kept.pvalue == 1 and kept.reverse_pvalue < 0.01 and not kept.violation.any()
    assert rejected.pvalue < 1e-6 and rejected.reverse_pvalue > 0.5 and rejected.violation.any()


def test_joint_shapes_and_bounds(bowl, key):
    def pvalue(*bounds):
        return ks.shape_test(key, *bowl, "decreasing and convex", axis=1, bound=bounds).pvalue

    assert pvalue(6.0, 1.5) > 0.5
    assert max(pvalue(4.0, 1.5), pvalue(6.0, 2.5)) < 0.001


def test_the_paper_method_is_the_wald_test_of_the_paper_formulas(bowl, key):
    fit, grid = bowl
    theta, omega = ks.predict(fit, grid, order=(1, 0)) + 1, ks.covariance(fit, grid, order=(1, 0))
    expected, found = (
        ks.wald_test(key, theta, omega, 600),
        ks.shape_test(key, fit, grid, "increasing", bound=-1, method="paper"),
    )
    assert found.statistic > 0
    assert_allclose(found[:3], expected[:3], rtol=1e-3)


def test_the_default_holds_the_level_where_the_printed_test_does_not():
    def rejects(method, seed):
        rng, key = np.random.default_rng(seed), jax.random.key(seed)
        obs = ks.functional(rng.uniform(-1, 1, 200), rng.standard_t(5, 200))
        fit = ks.fit_mean_variance(KERNEL, obs, lam=1e-4, rank=30)
        return ks.shape_test(key, fit, GRID, "increasing", method=method, draws=500).pvalue < 0.05

    assert 0.01 < np.mean([rejects("windows", seed) for seed in range(200)]) < 0.08
    assert np.mean([rejects("paper", seed) for seed in range(30)]) > 0.2


def test_many_grids_equal_single_ones_whatever_the_chunk(bowl, key, capsys):
    grids = ks.random_grids(key, [-0.7, -0.7], [0.7, 0.7], count=5, points=12)
    whole = ks.shape_test_grids(key, bowl[0], grids, "increasing", bound=-1.0, progress=True)
    assert "5/5" in capsys.readouterr().err
    jax.tree.map(
        partial(assert_allclose, rtol=1e-12),
        whole,
        ks.shape_test_grids(key, bowl[0], grids, "increasing", bound=-1.0, chunk_size=2),
    )
    single = ks.shape_test(key, bowl[0], grids[3], "increasing", bound=-1.0)
    assert_allclose([whole.statistic[3], whole.pvalue[3]], single[:2], rtol=1e-6)
    assert len(np.unique(whole.std_error[:, 0])) == 5


@pytest.mark.parametrize("options", [{"clusters": np.arange(300) // 5}, {"method": "paper", "draws": 200}])
def test_features_that_pivoting_left_idle_change_no_grids_test(rng, key, options):
    x, z = rng.uniform(-1, 1, (2, 300))
    y, grids = z + rng.exponential(size=300), np.sort(rng.uniform(-1, 1, (2, 12)))
    fit = ks.fit_least_squares(
        ks.kernels.Gaussian(0.6), ks.functional(x), y, lam=1e-4, rank=40, trend=1, controls=z[:, None]
    )
    assert fit.rank < 20
    many = ks.shape_test_grids(key, fit, grids, "convex", **options)
    single = ks.shape_test(key, fit, grids[1], "convex", **options)
    assert single.statistic > 0
    for name in ("statistic", "pvalue", "critical_value", "std_error", "caution"):
        assert_allclose(getattr(many, name)[1], getattr(single, name), rtol=1e-5)


def test_a_band_at_one_point_is_the_normal_interval(bowl, key):
    fit, grid = bowl
    single, joint = (ks.confidence_band(key, fit, points, draws=100_000) for points in (grid[:1], grid))
    assert_allclose((single.upper - single.estimate) / single.std_error, stats.norm.ppf(0.975), rtol=0.03)
    multiple = (joint.upper - joint.estimate) / joint.std_error
    assert np.all((multiple > 2.2) & (multiple < 1.05 * stats.norm.isf(0.025 / 12)))


def test_a_band_allows_for_the_shrinkage_of_a_ridge_regression(key, rng):
    # With k(x, y) = xy, h is a slope. Wahba's variance is σ²/N(A + λ), and the sandwich σ²A/N(A + λ)².
    x = rng.choice([-1.0, 1.0], 4000)
    y = 0.01 * x + rng.normal(size=4000)
    fit = ks.fit_least_squares(ks.kernels.Polynomial(1, offset=0.0), ks.functional(x), y, lam=3.0, rank=1)
    assert_allclose(ks.confidence_band(key, fit, [1.0]).std_error, y.std() / np.sqrt(4000 * 4), rtol=0.01)


def test_mean_variance_errors_are_no_smaller_than_at_zero(key, rng):
    # For a slope h and right-skewed weights, the sandwich falls below its value at h = 0.
    weights = 0.2 + rng.exponential(size=4000) - 1
    fit = ks.fit_mean_variance(
        ks.kernels.Polynomial(1, offset=0.0), ks.functional(np.ones(4000), weights), lam=1e-9, rank=1
    )
    at_zero = 1 / np.sqrt(weights.var() * 4000)
    assert np.sqrt(ks.covariance(fit, [1.0])[0, 0] / 4000) < 0.9 * at_zero
    assert_allclose(ks.shape_test(key, fit, [1.0], "positive").std_error, at_zero, rtol=1e-6)


def test_dummies_for_the_clusters_leave_the_errors_finite(key, rng):
    unit, x = np.arange(600) // 20, rng.uniform(-1, 1, 600)
    y, kernel = -0.6 * x + rng.normal(size=600), ks.kernels.Gaussian(0.5)
    fit = ks.fit_least_squares(
        kernel, ks.functional(x), y, lam=1e-2, rank=10, trend=1, controls=np.eye(30)[unit, 1:]
    )
    plain, corrected = (
        np.diag(ks.covariance(fit, GRID, order=1, clusters=unit, leverage=on)) for on in (False, True)
    )
    assert_allclose(corrected, plain * (30 / 29) ** 2, rtol=0.01)
    assert ks.shape_test(key, fit, GRID, "increasing", clusters=unit).pvalue < 1e-3


def test_any_derivative_has_a_sign(bowl, key, rng):
    x = rng.uniform(-1, 1, (600, 2))
    y = x[:, 0] * x[:, 1] - x[:, 1] ** 3 + 0.05 * rng.normal(size=600)
    fit = ks.fit_least_squares(ks.kernels.Gaussian(1.5), ks.functional(x), y, lam=1e-7, rank=30, trend=2)
    mixed = ks.shape_test(key, fit, bowl[1], "positive", order=(1, 1))
    third = ks.shape_test(key, fit, bowl[1], "positive", order=3, axis=1)
    assert mixed.pvalue > 0.5 and mixed.reverse_pvalue < 1e-4 and third.pvalue < 1e-6
    assert_allclose([mixed.theta.mean(), third.theta.mean()], [1, -6], rtol=0.1)
    with pytest.raises(ValueError, match="test that with studies"):
        ks.shape_test(key, fit, bowl[1], "linear")
