"""What is kept from one regression to the next saves time, and changes no result."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kshape as ks
from kshape._base import remembering
from kshape._base.remembering import remembered
from kshape._fitting import values_at
from kshape._testing import pooled
from kshape._uncertainty import Draws, host_key, make_plan, normals, normals_of, stock_for
from kshape.studies._regression import contrasts, smoother


@pytest.fixture
def doubling():
    calls = []

    @remembered
    def double(array):
        calls.append(array)
        return 2 * array

    return double, calls


def test_equal_arguments_are_computed_twice_at_most_and_results_are_the_callers_own(doubling):
    double, calls = doubling
    for _ in range(5):
        result = double(np.arange(3.0))
        assert_array_equal(result, [0, 2, 4])
        result[:] = np.nan
    assert len(calls) == 2


def test_arguments_differ_by_value_type_and_shape(doubling):
    double, _ = doubling
    array = np.zeros(4)
    for same_bytes in (array, array, array.astype(np.int64), array.reshape(2, 2)):
        result = double(same_bytes)
        assert (result.dtype, result.shape) == (same_bytes.dtype, same_bytes.shape)
    array[0] = 1.0
    assert double(array)[0] == 2.0


@pytest.mark.parametrize("make", [lambda: np.zeros(10**6), lambda: jnp.zeros(3)], ids=["large", "JAX"])
def test_large_and_foreign_arguments_are_not_kept(doubling, make):
    double, calls = doubling
    for _ in range(3):
        double(make())
    assert len(calls) == 3


def test_kept_normals_are_those_of_each_batchs_key(monkeypatch):
    monkeypatch.setattr(normals, "_USES_BEFORE_KEEPING", 1)
    plan, seed = make_plan(None)._replace(curtailed=True), 2**40 + 7
    first, second = (stock_for(host_key(seed), plan, 16) for _ in range(2))
    assert not first.filled and second.filled and not stock_for(host_key(seed + 1), plan, 16).filled
    for number in (0, 9):
        key = jax.random.fold_in(jax.random.key(seed), number)
        for stock in (first, second):
            found = normals_of(Draws(number, key, np.ones(500)), 16, stock)
            assert_array_equal(found, jax.random.normal(key, (16, 500), jnp.float32).T)


def test_both_ways_to_average_windows_are_the_matrix_product():
    rng = np.random.default_rng(0)
    prior, terms = rng.uniform(size=37), list(rng.exponential(size=(4, 11, 37)))
    for means in (pooled._means_by_product, pooled._means_in_one_sweep):
        assert_allclose(means(jnp.asarray(prior), terms), np.array(terms) @ prior, rtol=1e-12)


def screen():
    """One x, which is then changed in place, under options that share some of the work."""
    rng = np.random.default_rng(0)
    x, weights = rng.uniform(-1, 1, 300), rng.exponential(size=300)
    options = [{}, {}, {"bound": 0.1}, {"weights": weights}, {"x_range": (-0.5, 1)}, {"seed": 1}, {"rank": 9}]
    found = []
    for _ in range(2):
        for own, shape in itertools.product(options, ("increasing", "positive", "decreasing")):
            report = ks.studies.regression(x, rng.standard_normal(300) - 0.2 * x - 0.1, shape, **own)
            found.append([report.pvalue, report.statistic, report.critical_value])
        x[:100] *= 0.5
    return np.array(found)


def test_a_screen_gives_what_separate_calls_give(monkeypatch):
    monkeypatch.setattr(normals, "_USES_BEFORE_KEEPING", 0)
    keeping = screen()
    monkeypatch.setattr(normals, "_USES_BEFORE_KEEPING", np.inf)
    monkeypatch.setattr(remembering, "_MOST_ARGUMENT_BYTES", -1)
    assert_allclose(keeping, screen(), rtol=1e-7)
    assert len(np.unique(keeping[:, 0])) > 15 and (keeping[:, 0] < 0.05).any()


def test_a_screen_on_two_regressors_builds_its_windows_twice_at_most(monkeypatch):
    rng, built, build = np.random.default_rng(0), [], contrasts._in_group
    monkeypatch.setattr(contrasts, "_in_group", lambda *arguments: built.append(1) or build(*arguments))
    x, counts = rng.uniform(-1, 1, (300, 2)), []
    for _ in range(4):
        ks.studies.regression(x, rng.standard_normal(300), "increasing")
        counts.append(len(built))
    assert 0 < counts[1] == counts[3]


def test_pivots_found_once_reproduce_the_kernel_of_a_skewed_sample():
    x = 1e3 * np.random.default_rng(0).lognormal(size=(400, 1))
    layout = smoother._layout(x, None, len(x))
    kernel = smoother._default_kernel(layout)
    basis = smoother._default_basis(x, layout, kernel, 40, 2, 0)
    features = basis.features(values_at(x))[:, :40]
    assert_allclose(features @ features.T, ks.gram(kernel, x, x), atol=1e-7)
    assert_allclose([basis.low[0], basis.high[0]], [x.min(), x.max()], rtol=1e-12)


def test_a_users_kernel_is_read_anew_after_its_closure_changes():
    rng, scale = np.random.default_rng(0), [0.3]
    x, y = rng.uniform(-1, 1, 300), rng.standard_normal(300)

    def edf(kernel):
        return ks.studies.regression(x, y, "increasing", kernel=kernel, lam=1e-3).choices["edf"]

    def own(a, b):
        return jnp.exp(-0.5 * jnp.sum((a - b) ** 2) / scale[0] ** 2)

    before = [edf(own) for _ in range(3)]
    scale[0] = 0.6
    expected = [edf(ks.kernels.Gaussian(length)) for length in (0.3, 0.6)]
    assert_allclose([before[-1], edf(own)], expected, rtol=1e-6)
