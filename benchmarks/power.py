"""Power beside binsreg's `binstest`, on the same simulated samples: x ~ U(−1, 1), normal noise of 0.5."""

import contextlib
import io
from collections.abc import Callable

import numpy as np

from benchmarks import harness
from benchmarks.size import SIZES, pvalue


def bump(x: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-(((x - centre) / width) ** 2))


# name: (null, amplitude at N = 1,000, function). Amplitudes shrink as 1/√N, so that neither test saturates.
ALTERNATIVES: dict[str, tuple[str, float, Callable[[np.ndarray], np.ndarray]]] = {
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
}
# The windows' prior was chosen with the shapes above in view, on another seed. These played no part in that.
ALTERNATIVES |= {
    "exp(−2x) ‡": ("increasing", 0.022, lambda x: np.exp(-2 * x)),
    "x + 0.6 sin 7x ‡": ("increasing", 0.28, lambda x: x + 0.6 * np.sin(7 * x)),
    "a step up at −0.2 ‡": ("convex", 0.21, lambda x: 1.0 * (x > -0.2)),
    "√(1 − x²) ‡": ("convex", 0.19, lambda x: np.sqrt(1 - x**2)),
}
# On these the null is true, so they show whether each test holds its level.
NULLS = {
    "true null: flat": ("increasing", 0.0, lambda x: x),
    "true null: tanh 8x": ("increasing", 1.0, lambda x: np.tanh(8 * x)),
    "true null: a line": ("convex", 1.0, lambda x: x),
    "true null: |x|": ("convex", 1.0, np.abs),
}


def binstest_pvalue(x: np.ndarray, y: np.ndarray, shape: str, seed: int) -> float:
    import binsreg

    with contextlib.redirect_stdout(io.StringIO()):
        result = binsreg.binstest(y, x, deriv=1 if shape == "increasing" else 2, testshaper=0, simsseed=seed)
    return float(np.ravel(result.testshapeR.pval)[0])


def replicate(rng: np.random.Generator, name: str, n: int) -> dict[str, float]:
    shape, amplitude, function = (ALTERNATIVES | NULLS)[name]
    x = rng.uniform(-1, 1, n)
    y = amplitude * (np.sqrt(1000 / n) if name in ALTERNATIVES else 1) * function(
        x
    ) + 0.5 * rng.standard_normal(n)
    return {
        "kshape": pvalue(rng, x, y, shape),
        "binstest": binstest_pvalue(x, y, shape, int(rng.integers(2**31))),
    }


def main() -> None:
    options = harness.monte_carlo_options(__doc__)
    designs = ALTERNATIVES | NULLS
    results = harness.run_cells("power", replicate, [(name, n) for name in designs for n in SIZES], options)
    sizes, names = sorted({n for _, n in results}), list(dict.fromkeys(name for name, _ in results))

    def cell(name: str, n: int, test: str) -> str:
        pvalues = results[name, n][test]
        return harness.rejection_rate(pvalues) + (
            " †" if name in NULLS and np.mean(pvalues < 0.05) > 0.07 else ""
        )

    columns = [(n, test) for n in sizes for test in ("kshape", "binstest")]
    rows = [[name, designs[name][0], *(cell(name, *column) for column in columns)] for name in names]
    false = [name for name in names if name in ALTERNATIVES]
    means = [np.mean([results[name, n][test] < 0.05 for name in false]) for n, test in columns]
    rows.insert(len(false), ["**mean power**", "", *(f"**{mean:.3f}**".replace("0.", ".") for mean in means)])
    header = ["truth", "null", *(f"{test}, N = {n:,}" for n, test in columns)]
    harness.publish("power", harness.table(header, rows), options)


if __name__ == "__main__":
    main()
