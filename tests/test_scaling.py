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
