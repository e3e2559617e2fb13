"""Power beside binsreg's `binstest`, on the same simulated samples."""

import argparse
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression, nnls

from benchmarks import harness
from benchmarks.rivals import binstest
from benchmarks.textbook import Rng, pvalue

WIDTHS = {"narrow": (0.04, 0.1), "medium": (0.1, 0.3), "broad": (0.3, 0.9)}
SIZES = (200, 2000)
# √N times the truth's distance from the null. A test that is told the truth then has power 0.90.
DISTANCE = 2.926
LATTICE = (np.arange(1000) + 0.5) / 1000


def distance_from_null(values: np.ndarray, shape: str) -> float:
    """In L2, for a function on the lattice."""
    if shape == "increasing":
        return float(np.sqrt(np.mean((values - isotonic_regression(values).x) ** 2)))
    x, values = LATTICE[2::5], values[2::5]
    columns = np.column_stack([np.maximum(x[:, None] - x[1:-1], 0), values])
    line = np.linalg.qr(np.vander(x, 2))[0]
    columns -= line @ (line.T @ columns)
    return float(nnls(columns[:, :-1], columns[:, -1], maxiter=20_000)[1] / np.sqrt(len(x)))


def random_fall(rng: Rng, x: np.ndarray, width: str, shape: str) -> np.ndarray:
    """The tested derivative is −1 on a random interval, and has a random positive value elsewhere."""
    length, rise = rng.uniform(*WIDTHS[width]), np.exp(rng.uniform(np.log(0.03), np.log(3)))
    start = rng.uniform(0, 1 - length)
    order = 1 if shape == "increasing" else 2

    def truth(t: np.ndarray) -> np.ndarray:
        inside = np.maximum(t - start, 0) ** order - np.maximum(t - start - length, 0) ** order
        return rise * t**order - (1 + rise) * inside

    return truth(x) * DISTANCE / (np.sqrt(len(x)) * distance_from_null(truth(LATTICE), shape))


def dip(x: np.ndarray) -> np.ndarray:
    return x - 0.45 * np.exp(-50 * (x - 0.5) ** 2)


def early_dip(x: np.ndarray) -> np.ndarray:
    return 15 * np.minimum(x - 0.5, 0) ** 3 + 0.3 * (x - 0.5) - np.exp(-250 * (x - 0.25) ** 2)


def nearest_null(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    return np.interp(x, LATTICE, isotonic_regression(function(LATTICE)).x)


# name: (N, outcome), for x on [0, 1] and the null "increasing".
OUTCOMES: dict[str, tuple[int, Callable[[Rng, np.ndarray], np.ndarray]]] = {
    "Bernoulli(0.08 − 0.07x)": (500, lambda rng, x: 1.0 * (rng.uniform(size=len(x)) < 0.08 - 0.07 * x)),
    "exp(−0.9x)·lognormal(0, 1.25)": (400, lambda rng, x: np.exp(-0.9 * x) * rng.lognormal(0, 1.25, len(x))),
    "x − 0.45 exp(−50(x − ½)²), noise 0.15": (200, lambda rng, x: rng.normal(dip(x), 0.15)),
    "true null: its isotonic projection": (200, lambda rng, x: rng.normal(nearest_null(dip, x), 0.15)),
    "15 min(x − ½, 0)³ + 0.3(x − ½) − exp(−250(x − ¼)²), noise 0.5": (
        200,
        lambda rng, x: rng.normal(early_dip(x), 0.5),
    ),
}


def bump(x: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-(((x - centre) / width) ** 2))


# name: (null, amplitude, function), for x on [−1, 1], noise 0.5 and N = 1,000.
CURVES: dict[str, tuple[str, float, Callable[[np.ndarray], np.ndarray]]] = {
    "−x": ("increasing", 0.075, lambda x: -x),
    "x²": ("increasing", 0.2, lambda x: x**2),
    "x − 1.5 exp(−50x²)": ("increasing", 0.26, lambda x: x - 1.5 * np.exp(-50 * x**2)),
    "a step down at 0.3": ("increasing", 0.11, lambda x: -1.0 * (x > 0.3)),
    "cos 4x": ("increasing", 0.07, lambda x: np.cos(4 * x)),
    "x³ − x": ("increasing", 0.25, lambda x: x**3 - x),
    "a narrow trough at −0.4": ("increasing", 0.33, lambda x: -bump(x, -0.4, 0.08)),
    "a rise that turns at 0.6": ("increasing", 0.5, lambda x: -np.abs(x - 0.6)),
    "log(x + 1.5)": ("convex", 0.55, lambda x: np.log(x + 1.5)),
    "tanh 3x": ("convex", 0.27, lambda x: np.tanh(3 * x)),
    "min(x, 0.3)": ("convex", 0.33, lambda x: np.minimum(x, 0.3)),
    "x² with a narrow peak at 0.2": ("convex", 0.26, lambda x: x**2 + bump(x, 0.2, 0.15)),
    "exp(−2x)": ("increasing", 0.022, lambda x: np.exp(-2 * x)),
    "x + 0.6 sin 7x": ("increasing", 0.28, lambda x: x + 0.6 * np.sin(7 * x)),
    "a step up at −0.2": ("convex", 0.21, lambda x: 1.0 * (x > -0.2)),
    "√(1 − x²)": ("convex", 0.19, lambda x: np.sqrt(1 - x**2)),
}


def result(test: str, rng: Rng, x: np.ndarray, y: np.ndarray, shape: str) -> dict[str, float]:
    if test == "kshape":
        return {test: pvalue(rng, x, y, shape, draws=2000)}
    return {test: binstest(x, y, shape, int(rng.integers(2**31)))}


def side_by_side(
    name: str, replicate: Any, cells: list[harness.Cell], ours: argparse.Namespace, theirs: argparse.Namespace
) -> dict[harness.Cell, dict[str, np.ndarray]]:
    """The slower `binstest` may run on the first of the samples only."""
    kshape, binstest = (
        harness.run_cells(f"{name}-{test}", partial(replicate, test), cells, options)
        for test, options in (("kshape", ours), ("binstest", theirs))
    )
    return {cell: kshape[cell] | binstest[cell] for cell in kshape}


def replicate_fall(test: str, rng: Rng, shape: str, width: str, n: int) -> dict[str, float]:
    x = rng.uniform(0, 1, n)
    return result(test, rng, x, random_fall(rng, x, width, shape) + rng.standard_normal(n), shape)


def replicate_named(test: str, rng: Rng, name: str) -> dict[str, float]:
    if name in OUTCOMES:
        x = rng.uniform(0, 1, OUTCOMES[name][0])
        return result(test, rng, x, OUTCOMES[name][1](rng, x), "increasing")
    (shape, amplitude, function), x = CURVES[name], rng.uniform(-1, 1, 1000)
    return result(test, rng, x, rng.normal(amplitude * function(x), 0.5), shape)


def falls_table(options: argparse.Namespace) -> str:
    cells = list(itertools.product(("increasing", "convex"), WIDTHS, SIZES))
    results, rows = side_by_side("falls", replicate_fall, cells, options, harness.fewer(options, 0.25)), {}
    for (shape, width, _), own in results.items():
        rows.setdefault((shape, width), [shape, width]).extend(map(harness.rejection_rate, own.values()))
    header = [f"{test}, N = {n:,}" for n in SIZES for test in ("kshape", "binstest")]
    return harness.table(["null", "fall", *header], rows.values())


def named_table(options: argparse.Namespace) -> str:
    results = side_by_side(
        "named", replicate_named, [(name,) for name in OUTCOMES], options, harness.fewer(options, 0.25)
    )
    fewer = harness.fewer(options, 0.25)
    results |= side_by_side("named", replicate_named, [(name,) for name in CURVES], fewer, fewer)
    rows = []
    for (name,), own in results.items():
        shape, n = ("increasing", OUTCOMES[name][0]) if name in OUTCOMES else (CURVES[name][0], 1000)
        rows.append([name, shape, f"{n:,}", *map(harness.rejection_rate, own.values())])
    return harness.table(["truth", "null", "N", "kshape", "binstest"], rows)


def main() -> None:
    options = harness.monte_carlo_options(__doc__)
    harness.publish("falls", falls_table(options), options)
    harness.publish("power", named_table(options), options)


if __name__ == "__main__":
    main()
