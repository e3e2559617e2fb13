import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import two_processes
from numpy.testing import assert_allclose

import kshape as ks

KERNEL, GRID = ks.kernels.Gaussian(0.4), np.linspace(-0.9, 0.9, 8)


@pytest.fixture(scope="module")
def mesh():
    assert jax.device_count() == 3
    return jax.make_mesh((3,), ("any name",))


@pytest.fixture(scope="module")
def alone():
    return two_processes.results(slice(None), None)


def test_a_source_of_uneven_chunks_equals_the_data_in_memory(rng):
    x = rng.uniform(-1, 1, 9000)
    y = x + rng.normal(size=9000)

    def source():
        return ((ks.functional(x[rows]), y[rows]) for rows in np.split(np.arange(9000), [1, 700, 6000]))

    fits = [
        ks.fit_least_squares(KERNEL, *data, lam=1e-4, rank=20) for data in ((source,), (ks.functional(x), y))
    ]
    assert_allclose(*(ks.predict(fit, GRID) for fit in fits), rtol=1e-9)
    assert_allclose(*(ks.covariance(fit, GRID, hac=3) for fit in fits), rtol=1e-8, atol=1e-10)
    once = source()
    with pytest.raises(ValueError, match="start afresh"):
        ks.fit_least_squares(KERNEL, lambda: once, lam=1e-4, rank=20)


def test_memory_beyond_the_input_does_not_grow():
    def omega(x, y):
        return ks.covariance(ks.fit_least_squares(KERNEL, ks.functional(x), y, lam=1e-4), GRID)

    def working_memory(n):
        column = jax.ShapeDtypeStruct((n,), np.float64)
        return jax.jit(omega).lower(column, column).compile().memory_analysis().temp_size_in_bytes

    small, large = working_memory(400_000), working_memory(4_000_000)
    # Only the column of ones that `functional` makes may grow. Features would take 800 bytes a row.
    assert (large - small) / 3_600_000 <= 8.1 and small < 3e7


def test_several_devices_equal_one(mesh, alone):
    assert_allclose(two_processes.results(slice(None), mesh), alone, rtol=1e-5)


def test_a_mesh_works_inside_set_mesh(mesh, rng, key):
    x, y = rng.uniform(-1, 1, (2, 60))

    def pvalue(**options):
        fit = ks.fit_least_squares(KERNEL, ks.functional(x), y, lam=1e-3, rank=10, **options)
        return ks.shape_test(key, fit, GRID, "increasing", draws=400, **options).pvalue

    plain = pvalue()
    with jax.set_mesh(mesh):
        assert_allclose(pvalue(mesh=mesh), plain, rtol=1e-5)


def test_sharded_input_and_a_users_shard_map_equal_plain_calls(mesh, rng, key):
    def pvalue(x, y):
        fit = ks.fit_least_squares(KERNEL, ks.functional(x), y, lam=1e-3, rank=10)
        return ks.shape_test(key, fit, GRID, "increasing", draws=400).pvalue

    x, y, split = rng.uniform(-1, 1, (3, 60)), rng.normal(size=(3, 60)), jax.P("any name")
    plain, sharding = list(map(pvalue, x, y)), jax.NamedSharding(mesh, split)
    each = jax.shard_map(lambda x, y: pvalue(x[0], y[0])[None], mesh=mesh, in_specs=split, out_specs=split)
    assert_allclose(jax.jit(each)(*jax.device_put((x, y), sharding)), plain, rtol=1e-4)
    assert_allclose(jax.jit(pvalue)(*jax.device_put((x[0], y[0]), sharding)), plain[0], rtol=1e-4)


def test_a_batch_of_fits_holds_its_data_once(rng):
    x, y = rng.uniform(-1, 1, (2, 9000))
    fit, lams = (
        ks.fit_least_squares(KERNEL, ks.functional(x), y, lam=1e-4, rank=20),
        np.geomspace(1e-4, 1, 50),
    )
    fits = jax.vmap(lambda lam: ks.tuning.refit(fit, lam))(lams)
    assert max(leaf.size for leaf in jax.tree.leaves(fits)) < 50 * 9000 / 10
    first = jax.tree.map(lambda leaf: leaf[0], fits)
    assert_allclose(ks.covariance(first, GRID), ks.covariance(fit, GRID), rtol=1e-7)


def test_traced_clusters_equal_concrete_ones_in_little_memory(rng):
    def omega(x, y, clusters):
        fit = ks.fit_least_squares(KERNEL, ks.functional(x), y, lam=1e-4, rank=20)
        return ks.covariance(fit, GRID, clusters=clusters, leverage=True)

    x, y, clusters = *rng.uniform(-1, 1, (2, 9000)), rng.zipf(1.3, 9000) % 3000
    assert_allclose(jax.jit(omega)(x, y, clusters), omega(x, y, clusters), rtol=1e-7)
    column = jax.ShapeDtypeStruct((10**6,), np.float64)
    assert jax.jit(omega).lower(column, column, column).compile().memory_analysis().temp_size_in_bytes < 1e8


def test_chibar_draws_split_over_devices(mesh, key):
    omega = np.eye(4) + 0.5
    assert_allclose(ks.chibar_weights(key, omega, mesh=mesh), ks.chibar_weights(key, omega), rtol=1e-12)


def test_two_processes_with_their_own_rows_equal_one(alone):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [
        subprocess.Popen(
            [sys.executable, two_processes.__file__, str(number), str(port)],
            stdout=subprocess.PIPE,
            env=environment | {"JAX_NUM_CPU_DEVICES": "1"},
        )
        for number in (0, 1)
    ]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        assert_allclose(json.loads(output.splitlines()[-1]), alone, rtol=1e-5)
