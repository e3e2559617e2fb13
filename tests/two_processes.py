"""One of two processes that fit and test together: `python two_processes.py NUMBER PORT`."""

import json
import sys
from functools import partial

import jax
import numpy as np
from jaxlib import _jax

import kshape as ks


def results(rows, mesh):
    rng, key = np.random.default_rng(4), jax.random.key(1)
    x = rng.uniform(-1, 1, 1001)
    y = 0.1 * x**2 + rng.normal(size=1001)
    fit = ks.fit_least_squares(
        ks.kernels.Gaussian(0.4), ks.functional(x[rows]), y[rows], lam=1e-3, rank=20, mesh=mesh
    )
    grids = np.sort(rng.uniform(-0.9, 0.9, (5, 8)), axis=1)
    one = ks.shape_test(key, fit, grids[0], "increasing", clusters=np.arange(1001) % 40, mesh=mesh)
    many = ks.shape_test_grids(key, fit, grids, "convex", mesh=mesh)
    return np.concatenate(
        [ks.predict(fit, grids[0]), [one.statistic, one.pvalue], many.statistic, many.pvalue]
    ).tolist()


if __name__ == "__main__":
    number, address = int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}"
    # Gloo would otherwise listen on whatever address the machine's name resolves to.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address, 2, number, coordinator_bind_address=address, initialization_timeout=120
    )
    mesh = jax.sharding.Mesh(jax.devices(), ("rows",))
    print("\n" + json.dumps(results(slice(0, 400) if number == 0 else slice(400, None), mesh)))
