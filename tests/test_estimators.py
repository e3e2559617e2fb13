import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge

import kshape as ks
from kshape._fitting import moments

POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (3, 1), (3, 0), (2, 1)])
KERNEL = ks.kernels.Gaussian(0.3)
GRID = np.linspace(-0.9, 0.9, 7)


def monomials(x, order):
    """An explicit feature map and its derivatives, without autodiff."""
    factor = np.prod(
        [
            np.prod([p - k for k in range(times)], axis=0) * np.ones(len(p))
            for p, times in zip(POWERS.T, order, strict=True)
        ],
        axis=0,
    )
    return factor * np.prod(x[..., None, :] ** np.maximum(POWERS - order, 0), axis=-1)


def monomial_kernel(a, b):
    """The sum over POWERS, factored so that its derivatives compile quickly."""
    first, second = a * b
    return (1 + first) * (1 + first**2) * (1 + second)


@pytest.fixture
def data(rng):
    x = rng.uniform(-1, 1, 200)
    return x, np.sin(3 * x) + 0.3 * rng.normal(size=200)


@pytest.mark.parametrize("rank", [12, None])
@pytest.mark.parametrize("objective", ["mean-variance", "least squares"])
def test_fit_and_covariance_equal_the_operator_definitions(objective, rank, rng):
    n, lam = 60, 0.02
    x, many, grid = rng.uniform(-1, 1, (n, 2)), rng.uniform(-1, 1, (n, 3, 2)), rng.uniform(-1, 1, (5, 2))
    w, v, y = rng.normal(0.3, 1, n), rng.normal(size=(n, 3)), rng.normal(size=n)
    obs = ks.functional(x, w) + ks.functional(many, v, order=(1, 1))
    psi = w[:, None] * monomials(x, (0, 0)) + np.einsum("np,npm->nm", v, monomials(many, (1, 1)))
    if objective == "mean-variance":
        fit = ks.fit_mean_variance(monomial_kernel, obs, lam=lam, rank=rank)
        centred = psi - psi.mean(0)
        curvature = centred.T @ centred / n
        h = np.linalg.solve(curvature + lam * np.eye(8), psi.mean(0))
        scores = centred * (1 - centred @ h)[:, None] + curvature @ h
    else:
        fit = ks.fit_least_squares(monomial_kernel, obs, y, lam=lam, rank=rank)
        curvature = psi.T @ psi / n
        h = np.linalg.solve(curvature + lam * np.eye(8), psi.T @ y / n)
        scores = psi * (y - psi @ h)[:, None]
        scores -= scores.mean(0)
    inverse, on_grid = np.linalg.inv(curvature + lam * np.eye(8)), monomials(grid, (1, 0))
    errors = scores @ inverse @ on_grid.T
    assert_allclose(ks.predict(fit, grid, order=(1, 0)), on_grid @ h, rtol=1e-8)
    assert_allclose(ks.covariance(fit, grid, order=(1, 0)), errors.T @ errors / n, rtol=1e-8)
    assert_allclose([fit.edf, fit.rkhs_norm], [np.trace(inverse @ curvature), np.linalg.norm(h)], rtol=1e-8)
    assert fit.rank == 8 and fit.rank_sufficient


def test_least_squares_equals_kernel_ridge(data, rng):
    (x, y), weight = data, rng.uniform(0.2, 3, 200)
    for w in (None, weight):
        ridge = KernelRidge(alpha=1e-3 * (200 if w is None else w.sum()), kernel="rbf", gamma=0.5 / 0.3**2)
        fit = ks.fit_least_squares(KERNEL, ks.functional(x), y, lam=1e-3, sample_weight=w)
        assert_allclose(ks.predict(fit, GRID), ridge.fit(x[:, None], y, w).predict(GRID[:, None]), atol=1e-8)


def test_low_rank_converges_to_dense_on_derivative_observations(data):
    x, y = data
    obs, kernel = ks.functional(x, y) + ks.functional(x, 0.2, order=1), ks.kernels.Matern(3.5, 0.6)
    dense = ks.predict(ks.fit_mean_variance(kernel, obs, lam=1e-2, rank=None), GRID, order=1)
    fits = [ks.fit_mean_variance(kernel, obs, lam=1e-2, rank=rank) for rank in (10, 300)]
    coarse, fine = (np.abs(ks.predict(fit, GRID, order=1) - dense).max() for fit in fits)
    assert fine < 1e-4 < coarse
    assert not fits[0].rank_sufficient and fits[0].residual > 1e3 * fits[1].residual


def test_the_trend_and_controls_are_not_penalised(data, rng):
    (x, y), control = data, rng.normal(size=200)
    fit = ks.fit_least_squares(KERNEL, ks.functional(x), y + control, lam=1e9, trend=2, controls=control)
    coef = np.linalg.lstsq(np.column_stack([np.vander(x, 3), control]), y + control)[0]
    assert_allclose(ks.predict(fit, GRID), np.polyval(coef[:3], GRID), atol=1e-8)
    assert_allclose([fit.control_coef[0], fit.edf], [coef[3], 4], atol=1e-7)


def test_the_deviation_bound_exceeds_the_error_and_falls_with_n(rng):
    # With k(x, y) = xy, h is a slope, and R = h·w for w ~ N(0.5, 1), so h_λ = 0.5/(1 + λ).
    kernel, bounds = ks.kernels.Polynomial(1, offset=0.0), []
    for n in (200, 20_000):
        fit = ks.fit_mean_variance(kernel, ks.functional(np.ones(n), rng.normal(0.5, 1, n)), lam=0.5, rank=1)
        bounds.append(ks.deviation_bound(fit))
        assert abs(ks.predict(fit, [1.0])[0] - 1 / 3) < bounds[-1]
    assert 7 < bounds[0] / bounds[1] < 14
    # The population's bound: w has variance 1 and fourth moment 3, and ‖h_λ‖ = 1/3.
    constant = np.sqrt(2 * (1 + 1 / 9) * (1 + 3 - 1) / 0.05) + 2 / 3 / 0.05
    assert_allclose(bounds[1], constant / (0.5 * np.sqrt(20_000)), rtol=0.03)


def test_integer_float32_and_tied_input(data):
    x, y = np.round(3 * data[0]), np.round(5 * data[1])
    expected = (
        KernelRidge(alpha=0.2, kernel="rbf", gamma=0.5 / 0.3**2).fit(x[:, None], y).predict(GRID[:, None])
    )
    for dtype in (np.int32, np.float32):
        fit = ks.fit_least_squares(KERNEL, ks.functional(x.astype(dtype)), y.astype(dtype), lam=1e-3)
        assert_allclose(ks.predict(fit, GRID), expected, atol=1e-9)
        assert fit.rank == 7


def test_bad_input_names_its_cause(data, key):
    x, y = data
    obs = ks.functional(x)
    fit = ks.fit_least_squares(KERNEL, obs, y, lam=1e-3)
    for call, message in [
        (lambda: ks.functional(np.append(x, np.nan)), "x must be finite"),
        (lambda: ks.functional(x, y[:-1]), "does not match"),
        (lambda: obs + ks.functional(x[:5]), "mismatched"),
        (lambda: ks.fit_least_squares(KERNEL, obs, y * np.inf, lam=1e-3), "y must be finite"),
        (lambda: ks.fit_least_squares(KERNEL, obs, y[1:], lam=1e-3), "does not match"),
        (lambda: ks.fit_least_squares(KERNEL, obs, y, lam=0.0), "lam must be positive"),
        (lambda: ks.fit_least_squares(KERNEL, obs, y, lam=1.0, rank=10**6), "limited to"),
        (lambda: ks.fit_least_squares(KERNEL, ks.functional(x, 0.0), y, lam=1e-3), "all zero"),
        (
            lambda: ks.fit_mean_variance(KERNEL, ks.functional(np.zeros(10**6)), lam=1.0, rank=None),
            "give a rank",
        ),
        (lambda: ks.predict(fit, []), "empty"),
        (lambda: ks.covariance(fit, np.zeros(6000)), "limited to"),
        (lambda: ks.shape_test(key, fit, GRID, "increasng"), "Did you mean 'increasing'"),
        (lambda: ks.shape_test(key, fit, GRID, "convex", axis=1), "does not exist"),
        (lambda: ks.shape_test(key, fit, GRID, "convex", draws=10**9), "limited to"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_without_float64_the_error_gives_the_line_to_add():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        ks.gram(KERNEL, jnp.zeros(2), jnp.zeros(2))


def test_whitening_the_sums_equals_whitening_each_row(rng, monkeypatch):
    x, control, weight = rng.uniform(-1, 1, 3000), rng.normal(size=3000), rng.uniform(size=3000)

    def fitted(kernel):
        options = {"lam": 1e-9, "rank": 12, "trend": 0, "controls": control, "sample_weight": weight}
        return ks.fit_least_squares(kernel, ks.functional(x), np.sin(3 * x) + control, **options)

    kernels = KERNEL, ks.kernels.Gaussian(0.9)  # the second's pivots are too nearly dependent
    by_row = list(map(fitted, kernels))
    monkeypatch.setattr(moments, "_MANY_ROWS", 0)
    summed, unchanged = map(fitted, kernels)
    assert 0 < np.abs(ks.predict(summed, GRID) - ks.predict(by_row[0], GRID)).max() < 1e-8
    assert_allclose(summed.residual, by_row[0].residual, rtol=0.3)
    assert np.array_equal(ks.predict(unchanged, GRID), ks.predict(by_row[1], GRID))


def test_a_weight_of_zero_has_the_gradient_of_a_small_one(rng):
    x = rng.uniform(-1, 1, 50)
    y = np.sin(3 * x) + rng.normal(size=50)

    def estimate(first_weight):
        weights = jnp.ones(50).at[0].set(first_weight)
        fit = ks.fit_least_squares(KERNEL, ks.functional(x), y, lam=1e-2, rank=12, sample_weight=weights)
        return ks.predict(fit, x[:1])[0]

    assert_allclose(jax.grad(estimate)(0.0), (estimate(1e-6) - estimate(0.0)) / 1e-6, rtol=1e-4)
