"""How often the defaults reject true nulls, at 5% and at 1%. All data are simulated."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np

import kshape as ks
from benchmarks import harness
from benchmarks.awkward import AWKWARD, SHAPES
from benchmarks.textbook import TEXTBOOK, Rng

SIZES = (200, 1000, 5000)


def with_warnings(pvalues: Callable[[], dict[str, float]]) -> dict[str, float]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = pvalues()
    return found | {"warned": any(issubclass(own.category, ks.KshapeWarning) for own in caught)}


def replicate_textbook(rng: Rng, name: str, n: int) -> dict[str, float]:
    return with_warnings(lambda: {"pvalue": TEXTBOOK[name](rng, n)})


def replicate_awkward(rng: Rng, name: str, n: int) -> dict[str, float]:
    return with_warnings(lambda: AWKWARD[name][1](rng, n))


def rates(result: dict[str, np.ndarray] | None, key: str = "pvalue") -> str:
    if result is None or key not in result:
        return ""
    pvalues = result[key]
    failed = f", {np.isnan(pvalues).sum()} NaN" if np.isnan(pvalues).any() else ""
    return f"{np.mean(pvalues < 0.05):.3f} / {np.mean(pvalues < 0.01):.3f}".replace("0.", ".") + failed


def warned(results: list[dict[str, np.ndarray] | None]) -> str:
    return f"{max(result['warned'].mean() for result in results if result):.1%}"


def textbook_table(options: argparse.Namespace) -> str:
    cells = [(name, n) for name in TEXTBOOK for n in SIZES]
    results, rows = harness.run_cells("size", replicate_textbook, cells, options), []
    sizes = sorted({n for _, n in results})
    for name in TEXTBOOK:
        if any(own := [results.get((name, n)) for n in sizes]):
            rows.append([name, *map(rates, own), warned(own)])
    return harness.table(["true null", *(f"N = {n:,}" for n in sizes), "warned"], rows)


def awkward_table(options: argparse.Namespace) -> str:
    cells = [(name, n * factor) for name, (n, _) in AWKWARD.items() for factor in (1, 5)]
    results = harness.run_cells("awkward", replicate_awkward, cells, options)
    rows = [
        [name, f"{n:,}", *(rates(own, shape) for shape in SHAPES), warned([own])]
        for (name, n), own in results.items()
    ]
    return harness.table(["data", "N", *SHAPES, "warned"], rows)


def main() -> None:
    options = harness.monte_carlo_options(__doc__)
    harness.publish("awkward", awkward_table(options), options)
    harness.publish("size", textbook_table(options), options)


if __name__ == "__main__":
    main()
