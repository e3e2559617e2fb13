"""Loops over sizes, batches of outcomes, forks, and studies under a trace."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_transforms import compilations

import kshape as ks
from kshape._base import compiling, threads
from kshape._base.arrays import shared_size
from kshape._uncertainty import simulation

KEY, GRID = jax.random.key(0), np.linspace(-0.9, 0.9, 8)
X, Y = np.random.default_rng(0).uniform(-1, 1, (2, 1000))


def chain(x, y, rank=10, **options):
    fit = ks.fit_least_squares(ks.kernels.Gaussian(0.4), ks.functional(x), y, lam=1e-3, rank=rank)
    return ks.shape_test(KEY, fit, GRID, "increasing", draws=400, **options)


@pytest.mark.parametrize("kind", ["plain", "hac", "clusters"])
def test_a_new_size_compiles_nothing_and_padding_changes_nothing(kind):
    def options(n):
        return {"plain": {}, "hac": {"hac": True}, "clusters": {"clusters": np.arange(n) % 40}}[kind]

    chain(X[:300], Y[:300], **options(300))
    with compilations() as seen:
        padded = [chain(*jax.device_put((X[:n], Y[:n])), **options(n)) for n in (512, 257, 411)][-1]
    assert not seen
    exact = jax.jit(lambda x, y: chain(x, y, **options(411)))(X[:411], Y[:411])
    assert_allclose(padded.std_error, exact.std_error, rtol=1e-7)
    assert_allclose([padded.statistic, padded.pvalue], [exact.statistic, exact.pvalue], rtol=1e-4)


def test_sizes_are_few_and_waste_little():
    sizes = np.unique(np.geomspace(1, 1e7, 5000).astype(int))
    rooms = np.array([shared_size(int(size)) for size in sizes])
    assert np.all(rooms >= sizes) and len(set(rooms[sizes <= 10_000])) <= 16
    assert np.max((rooms / sizes)[sizes > 2**16]) < 1.07


def test_a_batch_of_outcomes_plans_little_memory():
    def pvalue(y):
        fit = ks.fit_least_squares(ks.kernels.Gaussian(0.3), ks.functional(X), y, lam=1e-4)
        return ks.shape_test(KEY, fit, np.linspace(-0.9, 0.9, 100), "increasing").pvalue

    batch = jax.jit(jax.vmap(pvalue)).lower(jax.ShapeDtypeStruct((2000, 1000), np.float64))
    assert batch.compile().memory_analysis().temp_size_in_bytes < 1e9


def test_a_study_under_jit_takes_constants_and_names_the_pure_test_otherwise():
    def pvalue(y):
        return ks.studies.regression(X, y, "increasing", kernel=ks.kernels.Gaussian(0.5)).pvalue

    assert jax.jit(lambda scale: scale * pvalue(Y + X / 10))(1.0) == pvalue(Y + X / 10)
    with pytest.raises(TypeError, match="regression_test"):
        jax.jit(pvalue)(Y)


def test_an_unknown_option_or_a_users_flag_leaves_the_other_options_on(monkeypatch):
    jax.devices()  # XLA reads its flags once, here
    known, set_by_the_user = {"xla_cpu_enable_fast_math": False}, {"xla_cpu_enable_fast_min_max": False}
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_min_max=false")
    monkeypatch.setattr(compiling, "_OPTIONS", {"xla_no_such_option": 1} | known | set_by_the_user)
    asked, jit = [], jax.jit
    monkeypatch.setattr(jax, "jit", lambda *given, **named: asked.append(named) or jit(*given, **named))
    assert compiling.program()(jnp.sin)(0.0) == 0
    assert asked[-1]["compiler_options"] == known


def test_kept_normals_equal_fresh_ones():
    draws, widest_kept = simulation.Draws(simulation.host_key(7), np.ones(50)), simulation._SHARED_WIDTH
    fresh = draws.normals(widest_kept + 1)
    for width in (3, widest_kept, 3):
        assert np.array_equal(draws.normals(width), fresh[:, :width])


FORKING = """
import multiprocessing, numpy as np, kshape as ks
def study(seed):
    return ks.studies.regression(*np.random.default_rng(seed).normal(size=(2, 50)), "increasing").pvalue
study(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.map(study, [1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_forked_worker_names_the_remedy():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, timeout=200)
    assert done.returncode == 1 and b'get_context("spawn")' in done.stderr


def test_threads_keep_the_order_and_pass_on_errors(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: 3)
    for values in (threads.WORTH_THREADS - 1, threads.WORTH_THREADS):
        assert threads.in_threads(lambda k: k * k, range(10), values) == [k * k for k in range(10)]
        assert threads.summed_in_threads(lambda k: (k, 1), range(20), values) == (190, 20)
        with pytest.raises(ZeroDivisionError):
            threads.in_threads(lambda k: 1 / (k - 4), range(10), values)


def test_grids_in_threads_keep_the_callers_float64(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: 2)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            fit = ks.fit_least_squares(ks.kernels.Gaussian(0.4), ks.functional(X), Y, lam=1e-3, rank=10)
            found = ks.shape_test_grids(KEY, fit, np.tile(GRID, (3, 1)), "increasing", chunk_size=1)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_allclose(found.theta, np.tile(found.theta[0], (3, 1)), rtol=1e-14)
