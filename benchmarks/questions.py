"""Turns, lines, groups, quantiles and higher derivatives: level and power in simulated data."""

import argparse
import itertools
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import kshape as ks
from benchmarks import harness, rivals
from benchmarks.awkward import pvalues
from benchmarks.other_studies import other_studies
from benchmarks.power import bump, side_by_side
from benchmarks.textbook import DRAWS, Rng

Curve = Callable[[np.ndarray], np.ndarray]
N = 500


def seed_from(rng: Rng) -> int:
    return int(rng.integers(2**31))


def regression(rng: Rng, x: Any, y: Any, shape: str, **options: Any) -> ks.studies.Report:
    return ks.studies.regression(x, y, shape, seed=seed_from(rng), draws=DRAWS, **options)


# name: (the curve on [0, 1], under standard normal noise; the ends of the set where it is lowest, if it
# turns).
TURNS: dict[str, tuple[Curve, tuple[float, float] | None]] = {
    "flat": (np.zeros_like, None),
    "−2 log(x + 0.02)": (lambda x: -2 * np.log(x + 0.02), None),
    "4 exp(−5x)": (lambda x: 4 * np.exp(-5 * x), None),
    "a fall to a plateau at 0.4": (lambda x: 8 * np.maximum(0.4 - x, 0), None),
    "a parabola": (lambda x: 3.5 * (x - 0.5) ** 2, (0.5, 0.5)),
    "a parabola that turns at 0.7": (lambda x: 12 * (x - 0.7) ** 2, (0.7, 0.7)),
    "lopsided: 4 exp(−8x) + 2x": (lambda x: 4 * np.exp(-8 * x) + 2 * x, (np.log(16) / 8,) * 2),
    "a V": (lambda x: 1.6 * np.abs(x - 0.5), (0.5, 0.5)),
    "a V at 0.25, steep and then gentle": (
        lambda x: np.maximum(5 * (0.25 - x), 0.8 * (x - 0.25)),
        (0.25, 0.25),
    ),
    "flat from 0.3 to 0.7": (lambda x: 3 * np.maximum(np.abs(x - 0.5) - 0.2, 0), (0.3, 0.7)),
    "a trough in a flat curve": (lambda x: -0.7 * bump(x, 0.6, 0.15), (0.6, 0.6)),
    "a deep V at 0.6": (lambda x: 20 * np.abs(x - 0.6), (0.6, 0.6)),
    "no U: a hill": (lambda x: -3.5 * (x - 0.5) ** 2, None),
    "no U: a W": (lambda x: 0.4 * np.cos(4 * np.pi * x), None),
}


def replicate_turn(rng: Rng, name: str) -> dict[str, float]:
    (curve, lowest), x = TURNS[name], rng.uniform(0, 1, N)
    y = curve(x) + rng.standard_normal(N)
    report = regression(rng, x, y, "u-shaped")
    _, low, high = report.turning_point
    truth = np.nan if lowest is None else rng.uniform(*lowest)
    found = {"pvalue": report.pvalue, "reverse": report.reverse_pvalue}
    found |= {"quadratic": rivals.lind_mehlum(x, y), "two lines": rivals.two_lines(x, y)}
    return found | {"covered": low <= truth <= high, "width": high - low}


def turns(options: argparse.Namespace) -> str:
    results, tests, rows = (
        harness.run_cells("turns", replicate_turn, [(name,) for name in TURNS], harness.fewer(options, 0.5)),
        ("reverse", "two lines", "quadratic"),
        [],
    )
    turning = {name: own for (name,), own in results.items() if TURNS[name][1]}
    for (name,), own in results.items():
        interval = (
            [harness.rate(own["covered"]), f"{np.median(own['width']):.2f}"] if name in turning else ["", ""]
        )
        rows.append([name, *(harness.rejection_rate(own[test]) for test in ("pvalue", *tests)), *interval])
    if turning:
        means = (
            harness.rejection_rate(np.concatenate([own[test] for own in turning.values()])) for test in tests
        )
        rows.append(["mean over those that turn", "", *means, "", ""])
    header = [
        "truth",
        "U rejected",
        "turn found",
        "by two lines",
        "by a quadratic",
        "turn covered",
        "interval's width",
    ]
    return harness.table(header, rows)


# (null, truth): the curve on [0, 1]. The noise is standard normal, or lognormal where the name says so.
EQUALITIES: dict[tuple[str, str], Curve] = {
    ("constant", "true"): np.zeros_like,
    ("constant", "true, lognormal noise"): np.zeros_like,
    ("constant", "a line"): lambda x: 0.4 * x,
    ("constant", "a bump"): lambda x: 0.5 * bump(x, 0.4, 0.08),
    ("linear", "true"): lambda x: 5 * x,
    ("linear", "true, lognormal noise"): lambda x: 5 * x,
    ("linear", "a parabola"): lambda x: 1.6 * x**2,
    ("linear", "log(x + 0.3)"): lambda x: 1.6 * np.log(x + 0.3),
    ("linear", "a bump"): lambda x: x + 0.55 * bump(x, 0.3, 0.08),
    ("linear", "a narrow bump"): lambda x: x + 0.9 * bump(x, 0.8, 0.03),
    ("linear", "a bump and a dent"): lambda x: x + 0.5 * (bump(x, 0.45, 0.05) - bump(x, 0.6, 0.05)),
}


def replicate_equality(test: str, rng: Rng, shape: str, name: str) -> dict[str, float]:
    x = rng.uniform(0, 1, N)
    y = EQUALITIES[shape, name](x) + (rng.lognormal if "lognormal" in name else rng.normal)(size=N)
    if test == "binstest":
        return {test: rivals.binstest(x, y, shape, seed_from(rng))}
    return {
        test: regression(rng, x, y, shape).pvalue,
        "t-test": rivals.top_term(x, y, 1 + (shape == "linear")),
    }


def equalities(options: argparse.Namespace) -> str:
    results = side_by_side(
        "equalities", replicate_equality, list(EQUALITIES), options, harness.fewer(options, 0.25)
    )
    rows = [[*cell, *map(harness.rejection_rate, own.values())] for cell, own in results.items()]
    return harness.table(["null", "truth", "kshape", "t-test of the next term", "binstest"], rows)


# name: the outcome at x on [0, 1], whose quantile at `level` is flat
OUTCOMES: dict[str, Callable[[Rng, np.ndarray, float], np.ndarray]] = {
    "Cauchy": lambda rng, x, level: rng.standard_cauchy(len(x)),
    "fanning": lambda rng, x, level: np.exp(2 * x) * (rng.exponential(size=len(x)) + np.log1p(-level)),
    "tied: Poisson(2.5)": lambda rng, x, level: rng.poisson(2.5, len(x)),
}
LEVELS, QUANTILE_ROWS = (0.1, 0.5, 0.9), 1000


def replicate_quantile(rng: Rng, name: str, level: float) -> dict[str, float]:
    x, options = rng.uniform(0, 1, QUANTILE_ROWS), {}
    if name in OUTCOMES:
        y = OUTCOMES[name](rng, x, level)
    else:
        cluster, control = rng.integers(50, size=len(x)), 2 * x + rng.standard_normal(len(x))
        x = (x + rng.uniform(size=50)[cluster]) / 2
        y = control + rng.standard_normal(50)[cluster] + rng.standard_cauchy(len(x))
        options = {"controls": control, "clusters": cluster}
    return pvalues(x, y, {"increasing": 0.0, "convex": 0.0}, seed_from(rng), quantile=level, **options)


def quantile_levels(options: argparse.Namespace) -> str:
    cells = [*itertools.product(OUTCOMES, LEVELS), ("Cauchy, a control and 50 clusters", 0.5)]
    results = harness.run_cells("quantile-size", replicate_quantile, cells, harness.fewer(options, 0.4))
    rows = [[*cell, *map(harness.rejection_rate, own.values())] for cell, own in results.items()]
    return harness.table(["outcome", "quantile", "increasing", "convex"], rows)


FALLS: dict[str, Curve] = {
    "true null: flat": np.zeros_like,
    "a line": lambda x: -0.45 * x,
    "a dip": lambda x: 0.5 * x - 0.7 * bump(x, 0.5, 0.1),
}


def replicate_quantile_power(test: str, rng: Rng, name: str, level: float) -> dict[str, float]:
    x = rng.uniform(0, 1, QUANTILE_ROWS)
    y = FALLS[name](x) * (1 if level == 0.5 else 6) + rng.standard_cauchy(len(x))
    if test == "binstest":
        return {test: rivals.binstest(x, y, "increasing", seed_from(rng), estmethod="qreg", quantile=level)}
    return {test: regression(rng, x, y, "increasing", quantile=level).pvalue}


def quantile_powers(options: argparse.Namespace) -> str:
    cells = list(itertools.product(FALLS, (0.5, 0.9)))
    ours, theirs = harness.fewer(options, 0.2), harness.fewer(options, 0.1)
    results = side_by_side("quantile-power", replicate_quantile_power, cells, ours, theirs)
    rows = [[*cell, *map(harness.rejection_rate, own.values())] for cell, own in results.items()]
    return harness.table(["truth", "quantile", "kshape", "binstest"], rows)


# name: the curve, from x and the group
GROUPS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "all flat": lambda x, group: 1.0 * group,
    "all 3 tanh 8(x − ½)": lambda x, group: group + 3 * np.tanh(8 * (x - 0.5)),
    "one falls by 0.9": lambda x, group: group - 0.9 * x * (group == 1),
}


def replicate_groups(rng: Rng, name: str) -> dict[str, float]:
    group = rng.choice(3, N, p=[0.5, 0.3, 0.2])
    x = rng.beta(1 + 0.5 * group, 1)
    report = regression(
        rng, x, GROUPS[name](x, group) + (0.6 + 0.3 * group) * rng.standard_normal(N), "increasing", by=group
    )
    return {"joint": report.pvalue, "parallel": report.parallel_pvalue}


def groups(options: argparse.Namespace) -> str:
    results = harness.run_cells(
        "groups", replicate_groups, [(name,) for name in GROUPS], harness.fewer(options, 0.5)
    )
    rows = [[*cell, *map(harness.rejection_rate, own.values())] for cell, own in results.items()]
    return harness.table(
        ["truth, apart from shifts", '"increasing" rejected', "parallel curves rejected"], rows
    )


# (order, truth): the function on [−1, 1]^d
DERIVATIVES: dict[tuple[Any, str], Curve] = {
    ((1, 1), "true: 0"): lambda x: 0 * x[:, 0],
    ((1, 1), "true: x₁ + sin 2x₂"): lambda x: x[:, 0] + np.sin(2 * x[:, 1]),
    ((1, 1), "−0.25 x₁x₂"): lambda x: -0.25 * x[:, 0] * x[:, 1],
    (3, "true: 0"): lambda x: 0 * x[:, 0],
    (3, "true: x − x²"): lambda x: x[:, 0] - x[:, 0] ** 2,
    (3, "−0.5x³"): lambda x: -0.5 * x[:, 0] ** 3,
}


def replicate_derivative(rng: Rng, order: Any, name: str) -> dict[str, float]:
    dim = np.size(order)
    x, axis = rng.uniform(-1, 1, (N, dim)), np.linspace(-0.9, 0.9, 49 if dim == 1 else 7)
    y, grid = (
        DERIVATIVES[order, name](x) + 0.5 * rng.standard_normal(N),
        np.array(list(itertools.product(axis, repeat=dim))),
    )
    with jax.enable_x64(True):
        fit = ks.fit_least_squares(
            ks.kernels.Gaussian(0.6), ks.functional(x), y, lam=1e-4, rank=20 if dim == 1 else 60, trend=2
        )
        return {
            "pvalue": float(
                ks.shape_test(
                    jax.random.key(seed_from(rng)), fit, grid, "positive", order=order, draws=DRAWS
                ).pvalue
            )
        }


def derivatives(options: argparse.Namespace) -> str:
    results = harness.run_cells("derivatives", replicate_derivative, DERIVATIVES, options)
    return harness.table(
        ["order", "truth", "rejected"],
        [[*cell, harness.rejection_rate(own["pvalue"])] for cell, own in results.items()],
    )


def main() -> None:
    options = harness.monte_carlo_options(__doc__)
    for table in (derivatives, turns, equalities, other_studies, quantile_levels, quantile_powers, groups):
        if re.search(options.tables, table.__name__):
            harness.publish(table.__name__.replace("_", "-"), table(options), options)


if __name__ == "__main__":
    main()
