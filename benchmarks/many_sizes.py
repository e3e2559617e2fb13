"""A loop over 1,000 sizes of sample, as in an expanding window. The data are simulated. It needs Linux."""

import os
from pathlib import Path

import numpy as np

import kshape as ks
from benchmarks import harness
from benchmarks.speed import sample
from benchmarks.timing import with_jax

SIZES, SHOWN = range(1001, 2001), (1, 50, 500, 1000)


def held() -> list[str]:
    """The process's memory maps, and its resident memory."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    maps = len(Path("/proc/self/maps").read_text().splitlines())
    return [f"{maps:,}", f"{pages * os.sysconf('SC_PAGE_SIZE') / 1e9:.2f} GB"]


def main() -> None:
    options, jax, (x, y) = harness.parser(__doc__).parse_args(), with_jax(), sample(SIZES[-1])
    events, rows, grid = [], [], np.linspace(-0.9, 0.9, 100)
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
    for done, n in enumerate(SIZES, 1):
        fit = ks.fit_least_squares(ks.kernels.Gaussian(0.3), ks.functional(x[:n]), y[:n], lam=1e-4, rank=30)
        assert ks.shape_test(jax.random.key(0), fit, grid, "increasing").pvalue < 0.01
        if done in SHOWN:
            rows.append(
                [f"{done:,}", sum(own.endswith("backend_compile_duration") for own in events), *held()]
            )
    harness.publish(
        "sizes", harness.table(["sizes done", "compilations", "memory maps", "memory"], rows), options
    )


if __name__ == "__main__":
    main()
