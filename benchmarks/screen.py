"""`studies.screen`: its speed, its memory and its false discovery rate. All data are simulated."""

import argparse
import re
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import false_discovery_control

import kshape as ks
from benchmarks import harness
from benchmarks.release import EARLIER_RELEASE, earlier_release
from benchmarks.textbook import Rng
from benchmarks.timing import HEADER, measure, require, seconds, with_jax

OUTCOMES, ROWS = 10_000, 400
LOOPED = 1000

# It times the calls after the first, so the loop's compilation is not counted against it.
_LOOP = """
import time, numpy as np, kshape as ks
x, y = np.load("x.npy"), np.load("y.npy")
ks.studies.regression(x, y[0], "increasing").pvalue
start = time.perf_counter()
for own in y:
    ks.studies.regression(x, own, "increasing").pvalue
print((time.perf_counter() - start) / len(y))
"""


def falling_tenth(count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Every tenth outcome falls, by 2 to 8 standard errors of its slope. The others are flat."""
    rng = np.random.default_rng(harness.PUBLISHED_SEED)
    x, y = rng.uniform(size=rows), rng.standard_normal((count, rows))
    y[::10] -= np.outer(rng.uniform(2, 8, count // 10), x) * np.sqrt(12 / rows)
    return x, y


def finds_falls(rejected: np.ndarray, most_false: float) -> bool:
    return bool(rejected[::10].mean() > 0.4 and np.delete(rejected, np.s_[::10]).mean() <= most_false)


def screened() -> Callable[[], bool]:
    x, y = falling_tenth(OUTCOMES, ROWS)

    def work() -> bool:
        table = ks.studies.screen(x, y, "increasing", in_rows=True).to_frame()
        return finds_falls(table["rejected"].to_numpy(), 0.005)

    return work


def mapped() -> Callable[[], bool]:
    jax, (x, y) = with_jax(), falling_tenth(2000, 1000)
    test = jax.jit(jax.vmap(lambda own: ks.regression_test(jax.random.key(0), x, own, "increasing")))
    return lambda: finds_falls(np.asarray(test(y).pvalue) < 0.05, 0.07)


def earlier_loop() -> float:
    """Seconds for each outcome, in the release before the screen. It needs the project's git history."""
    x, y = falling_tenth(OUTCOMES, ROWS)
    with earlier_release() as folder:
        np.save(f"{folder}/x.npy", x)
        np.save(f"{folder}/y.npy", y[:LOOPED])
        return float(subprocess.check_output([sys.executable, "-c", _LOOP], cwd=folder))


def speed(options: argparse.Namespace) -> str:
    screen, loop, vmap = measure(screened), earlier_loop(), measure(mapped, repeats=1)
    require(screen.value and vmap.value, "the falls were not told from the flat outcomes")
    lead = f"{loop * OUTCOMES / screen.cold:.0f}× cold, {loop * OUTCOMES / screen.warm:.0f}× warm"
    rows = [
        ["`screen`, 10,000 × 400 rows", *screen.cells, seconds(screen.warm / OUTCOMES), lead],
        [f"a loop of `regression` in release {EARLIER_RELEASE}", "", "", "", "", seconds(loop), ""],
        ["`vmap` of `regression_test`, 2,000 × 1,000 rows", *vmap.cells, seconds(vmap.warm / 2000), ""],
    ]
    return harness.table(["work", *HEADER, "for each outcome", "faster than the loop"], rows)


def _on_factors(rng: Rng, size: tuple[int, int]) -> np.ndarray:
    shared = rng.standard_normal((size[0], 3)) @ rng.standard_normal((3, size[1])) / np.sqrt(3)
    return (shared + rng.standard_normal(size)) / np.sqrt(2)


NOISES: dict[str, Callable[[Rng, tuple[int, int]], Any]] = {
    "independent": lambda rng, size: rng.standard_normal(size),
    "on three shared factors": _on_factors,
    "t(5)": lambda rng, size: rng.standard_t(5, size) * np.sqrt(0.6),
    "Exp(1)": lambda rng, size: rng.exponential(size=size),
}
SCREENED = 500


def replicate(rng: Rng, noise: str, rows: int, doses: int) -> dict[str, float]:
    x = np.arange(rows) % doses / (doses - 1) if doses else rng.uniform(size=rows)
    y, false = NOISES[noise](rng, (SCREENED, rows)), np.arange(SCREENED) % 10 == 0
    y[false] -= np.outer(rng.uniform(3, 12, false.sum()), x) / (x.std() * np.sqrt(rows))
    table = ks.studies.screen(x, y, "increasing", in_rows=True, seed=int(rng.integers(2**31))).to_frame()
    rejected, of_flat = table["rejected"].to_numpy(), table["pvalue"].to_numpy()[~false]
    return {
        "false discovery rate": rejected[~false].sum() / max(rejected.sum(), 1),
        # With no false null, the rate is the chance of any discovery.
        "the same, with no falls": false_discovery_control(of_flat, method="by").min() < 0.05,
        "falls found": rejected[false].mean(),
        "flat, p < .05": np.mean(of_flat < 0.05),
        "flat, p < .001": np.mean(of_flat < 0.001),
    }


def discoveries(options: argparse.Namespace) -> str:
    cells = [(noise, *design) for noise in NOISES for design in ((15, 5), (15, 0), (30, 0), (100, 0))]
    results = harness.run_cells("screen", replicate, cells, harness.fewer(options, 0.05))

    def mean(values: np.ndarray) -> str:
        return f"{values.mean():.4f} ({values.std() / len(values) ** 0.5:.4f})".replace("0.", ".")

    rows = [
        [noise, rows, f"{doses} doses" if doses else "uniform", *map(mean, own.values())]
        for (noise, rows, doses), own in results.items()
    ]
    return harness.table(["noise", "N", "x", *next(iter(results.values()))], rows)


def main() -> None:
    options = harness.monte_carlo_options(__doc__)
    for marker, run in {"screen-speed": speed, "discoveries": discoveries}.items():
        if re.search(options.tables, marker):
            harness.publish(marker, run(options), options)


if __name__ == "__main__":
    main()
