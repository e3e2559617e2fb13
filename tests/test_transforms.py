"""jit, vmap, grad and export, through the whole chain."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kshape as ks

RNG = np.random.default_rng(1)
X = RNG.uniform(-1, 1, 150)
Y = np.sin(3 * X) + 0.5 * RNG.normal(size=150)
GRID, KEY = np.linspace(-0.8, 0.8, 6), jax.random.key(0)


def fitted(lam, y=Y, lengthscale=0.4, rank=30):
    return ks.fit_least_squares(ks.kernels.Gaussian(lengthscale), ks.functional(X), y, lam=lam, rank=rank)


def chain(lam, y, method):
    return ks.shape_test(KEY, fitted(lam, y), GRID, "increasing", method=method, draws=1000)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("method", ["windows", "paper"])
def test_jit_and_vmap_equal_plain_calls_and_failures_become_nan(method):
    lams, ys = np.array([1e-3, 1e-1, -1.0, 1e-3]), np.stack([0.3 * Y + X, -Y, Y, np.append(Y[1:], np.nan)])
    batch = jax.jit(jax.vmap(lambda lam, y: chain(lam, y, method)))(lams, ys)
    for k in (0, 1):
        plain = chain(lams[k], ys[k], method)
        assert_allclose([batch.statistic[k], batch.pvalue[k]], [plain.statistic, plain.pvalue], rtol=1e-4)
    assert np.isnan(batch.pvalue[2:]).all() and not batch.converged[2:].any()
    assert batch.status.tolist() == [0, 0, ks.Status.INVALID_INPUT, ks.Status.INVALID_INPUT]


def test_a_new_lam_or_new_data_compiles_nothing():
    chain(1e-3, Y, "windows")
    with compilations() as seen:
        chain(0.5, Y[::-1], "windows")
    with compilations() as fresh:
        jax.jit(lambda x: x + 1)(1)
    assert not seen and fresh


@pytest.mark.parametrize(
    ("kernel", "rank"), [(ks.kernels.Gaussian, 30), (lambda scale: ks.kernels.Matern(2.5, scale), None)]
)
def test_gradients_equal_finite_differences(kernel, rank):
    @jax.jit
    def outputs(logs):
        lam, scale = jnp.exp(logs)
        obs = ks.functional(X, Y) + ks.functional(X, 0.1 * Y[::-1], order=1)
        fit = ks.fit_mean_variance(kernel(scale), obs, lam=lam, rank=rank)
        theta, omega = ks.predict(fit, GRID, order=1), ks.covariance(fit, GRID, order=1)
        return jnp.stack([theta[1], omega[1, 2], ks.wald_statistic(theta, omega, fit.n_obs)])

    at = np.log([1e-2, 0.4])
    numeric = np.stack([outputs(at + step) - outputs(at - step) for step in 1e-4 * np.eye(2)], axis=1) / 2e-4
    assert np.abs(numeric).min() > 1e-3
    assert_allclose(jax.jit(jax.jacrev(outputs))(at), numeric, rtol=1e-5)


@pytest.mark.parametrize("method", ["windows", "paper"])
def test_the_hot_paths_lower_for_cuda_without_callbacks(method):
    exported = jax.export.export(jax.jit(lambda lam, y: tuple(chain(lam, y, method))), platforms=["cuda"])(
        1e-3, Y
    )
    calls = set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))
    assert exported.platforms == ("cuda",)
    assert not [name for name in calls if "callback" in name or "lapack" in name]
