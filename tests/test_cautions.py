"""Fits that are solved but mislead, and input that goes wrong without an error. Each must say so."""

import pickle
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import kshape as ks
from kshape.studies._shared.scope import study_scope

RNG = np.random.default_rng(2)
X, NOISE = RNG.uniform(-1, 1, 500), 0.1 * RNG.normal(size=500)
GRID, KEY = np.linspace(-0.9, 0.9, 20), jax.random.key(0)


def fitted(scale=0.3, y=2 * X + NOISE, x=X, lam=1e-4, rank=30):
    return ks.fit_least_squares(ks.kernels.Gaussian(scale), ks.functional(x), y, lam=lam, rank=rank)


def tested(fit, grid=GRID, **options):
    return ks.shape_test(KEY, fit, grid, "increasing", draws=1000, **options)


tested.__test__ = False


@pytest.mark.parametrize(
    ("options", "grid", "caution", "advice"),
    [
        ({"scale": 0.04}, GRID, "LOW_RANK", "raise rank="),
        ({"scale": 1e-3}, GRID, "SHORT_LENGTHSCALE", "too short"),
        ({"scale": 100.0}, GRID, "LONG_LENGTHSCALE", "far longer"),
        ({}, 30 * GRID, "OUTSIDE_DATA", "outside the data"),
        ({"y": 2 * X + NOISE + 100}, GRID, "NO_INTERCEPT", "trend="),
    ],
)
def test_a_misleading_fit_warns_and_shows_it_under_a_trace(options, grid, caution, advice):
    fit = fitted(**options)
    for call in (tested, lambda fit, grid: ks.confidence_band(KEY, fit, grid, order=1, draws=1000)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert ks.Caution[caution] in ks.Caution(int(call(fit, grid).caution))
        assert any(advice in str(own.message) for own in caught)
    assert ks.Caution[caution] in ks.Caution(int(jax.jit(tested)(fit, grid).caution))


def test_a_harmless_residual_is_quiet_and_results_unpack_as_before():
    fit = fitted(0.16)
    assert not fit.rank_sufficient and fit.residual < 1e-8
    test, band = tested(fit), ks.confidence_band(KEY, fit, GRID, order=1, draws=1000)
    assert test.caution == band.caution == fit.caution == 0 and (len(test), len(band)) == (12, 4)
    assert pickle.loads(pickle.dumps(test._replace(caution=3)))._replace(draws=0).caution == 3


def test_the_deviation_bound_warns_of_a_low_rank():
    fit = ks.fit_mean_variance(ks.kernels.Gaussian(0.04), ks.functional(X, NOISE), lam=1e-4, rank=30)
    with pytest.warns(ks.KshapeWarning, match="rank"):
        ks.deviation_bound(fit)


def test_a_fit_does_not_follow_the_callers_arrays():
    x, y, scale = X.copy(), NOISE - X, np.array([0.3])
    fit = fitted(scale, y, x)
    before = tested(fit).statistic
    for array in (x, y, scale):
        array *= 100
    assert tested(fit).statistic == before > 100


def test_device_arrays_stay_where_they_are():
    x, y = jnp.asarray(X), jnp.asarray(NOISE)
    leaves = jax.tree.leaves(fitted(y=y, x=x))
    assert any(leaf is y for leaf in leaves) and all(isinstance(leaf, jax.Array) for leaf in leaves)
    with pytest.raises(ValueError, match="position 3"):
        fitted(y=y.at[3].set(np.nan))


def test_a_pickle_keeps_float64_whenever_it_is_opened():
    fit = fitted(y=NOISE)
    with jax.enable_x64(False):
        opened, rounded = (
            pickle.loads(pickle.dumps(fit)),
            jax.jit(lambda fit: fit)(pickle.loads(pickle.dumps(fit))),
        )
    assert tested(opened).pvalue == tested(fit).pvalue
    with pytest.raises(ValueError, match="float32"):
        tested(rounded)


def test_bad_labels_under_a_trace_give_no_pvalue():
    fit, good = fitted(y=NOISE), np.arange(500.0) % 25
    labels = np.stack([good, 0 * good, np.append(good[1:], np.nan)])
    test = jax.jit(jax.vmap(lambda own: tested(fit, clusters=own)))(labels)
    assert test.status.tolist() == [0, ks.Status.INVALID_INPUT, ks.Status.INVALID_INPUT]
    assert np.isfinite(test.pvalue).tolist() == [True, False, False]


@pytest.mark.parametrize("options", [{"lam": 1e200}, {"y": -1e-200 * X}])
def test_an_estimate_that_underflows_is_refused(options):
    fit = fitted(**options)
    assert np.isnan(jax.jit(tested)(fit, GRID).pvalue)
    with pytest.raises(ValueError, match="too large or too small"):
        tested(fit)
    with pytest.raises(ValueError, match="too large or too small"):
        ks.confidence_band(KEY, fit, GRID, order=1, draws=1000)


def test_requests_that_would_hang_are_refused():
    obs = ks.functional(RNG.normal(size=(50, 10)))
    with pytest.raises(ValueError, match="8,008 terms"):
        ks.fit_mean_variance(ks.kernels.Gaussian(), obs, lam=1.0, trend=6)
    with pytest.raises(ValueError, match="limited"):
        ks.random_grids(KEY, 0.0, 1.0, count=10**8)


def test_overlapping_studies_restore_the_blas_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    entered, leave = threading.Event(), threading.Event()
    second = threading.Thread(target=study_scope(lambda: (entered.set(), leave.wait(30))))
    with threadpool_limits(2, "blas"):
        *_, during = study_scope(lambda: (second.start(), entered.wait(30), threads()))()
        leave.set()
        second.join()
        assert (during, threads()) == ({1}, {2})
