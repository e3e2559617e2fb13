"""Coverage of the 95% simultaneous bands of `studies.regression`, and the level of its reverse test.

Simulated data: x ~ U(−1, 1), normal noise of 0.5.
"""

import numpy as np

import kshape as ks
from benchmarks import harness
from benchmarks.size import SIZES

# The function and its slope. All but the first two have a point where the slope is not positive.
TRUTHS = {
    "x": (lambda x: x, lambda x: 1 + 0 * x),
    "exp x": (np.exp, np.exp),
    "sin 3x": (lambda x: np.sin(3 * x), lambda x: 3 * np.cos(3 * x)),
    "1/(1 + 4x²)": (lambda x: 1 / (1 + 4 * x**2), lambda x: -8 * x / (1 + 4 * x**2) ** 2),
    "4x³": (lambda x: 4 * x**3, lambda x: 12 * x**2),
}
_WEIGHTED = "sin 3x, lognormal weights"
TRUTHS[_WEIGHTED] = TRUTHS["sin 3x"]


def replicate(rng: np.random.Generator, name: str, n: int) -> dict[str, float]:
    x = rng.uniform(-1, 1, n)
    y = TRUTHS[name][0](x) + 0.5 * rng.standard_normal(n)
    weights = rng.lognormal(size=n) if name == _WEIGHTED else None
    report = ks.studies.regression(x, y, "increasing", weights=weights, seed=int(rng.integers(2**31)))
    curve, covered = report.to_frame(), {}
    for quantity, truth in zip(("fit", "slope"), TRUTHS[name], strict=True):
        covered[quantity] = (
            truth(curve["x"]).between(curve[f"{quantity}_lower"], curve[f"{quantity}_upper"]).all()
        )
    return {**covered, "reverse": report.reverse_pvalue < 0.05}


def main() -> None:
    options = harness.monte_carlo_options(__doc__)
    results = harness.run_cells("bands", replicate, [(name, n) for name in TRUTHS for n in SIZES], options)
    rows = [[name, f"{n:,}", *map(harness.rate, result.values())] for (name, n), result in results.items()]
    header = ["truth", "N", "function covered", "slope covered", "reverse test rejects"]
    harness.publish("bands", harness.table(header, rows), options)


if __name__ == "__main__":
    main()
