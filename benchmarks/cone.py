"""The cone solver and the p-value at n = 100, beside SciPy, quadprog and jaxopt."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks.covariances import COVARIANCES
from benchmarks.timing import HEADER, in_turns, measure, ratio, require, seconds, with_jax

DRAWS = {"kshape": 2000, "SciPy": 2000, "quadprog": 500, "jaxopt": 200}
REPEATS = {"kshape": 5, "SciPy": 1, "quadprog": 1, "jaxopt": 1}
ROUNDS = 15
TARGET_ERROR = 0.001


def problem(name: str, draws: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A correlation matrix, its Cholesky factor, and standard normal draws."""
    omega = COVARIANCES[name]()
    correlation = omega / np.sqrt(np.outer(np.diag(omega), np.diag(omega)))
    return (
        correlation,
        np.linalg.cholesky(correlation),
        np.random.default_rng(0).standard_normal((draws, 100)),
    )


def solver(who: str, name: str, draws: int) -> Callable[[], Any]:
    """Each draw's W, and whether it has a KKT certificate where the solver gives one."""
    correlation, lower, normals = problem(name, draws)
    t, upper = normals @ lower.T, np.ascontiguousarray(lower.T)

    def statistics(u: Any) -> np.ndarray:
        return -2 * np.sum(u * t, 1) - np.sum((u @ correlation) * u, 1)

    if who == "SciPy":
        from scipy.optimize import nnls

        return lambda: (statistics(np.array([nnls(upper, -z)[0] for z in normals])), None)
    if who == "quadprog":
        from quadprog import solve_qp

        inverse, identity, zero = np.linalg.inv(upper), np.eye(100), np.zeros(100)
        return lambda: (
            statistics(np.array([solve_qp(inverse, -row, identity, zero, 0, True)[0] for row in t])),
            None,
        )
    jax = with_jax()
    from kshape._testing.cone import nnls as ours
    from kshape._testing.cone.problem import on_correlation_scale

    @jax.jit
    def solve(factored: Any, t: Any) -> Any:
        u, certified = ours.solve(factored, t, "exact" if who == "kshape" else who)
        return -2 * (u * t).sum(1) - ((u @ correlation) * u).sum(1), certified

    factored = jax.jit(on_correlation_scale)(correlation, 0.0).problem
    return lambda: jax.device_get(solve(factored, t))


def pvalue(name: str) -> Callable[[], Any]:
    jax = with_jax()
    import kshape as ks

    correlation, lower, normals = problem(name, 1)
    theta = -np.abs(lower @ normals[0])
    rough = ks.wald_test(jax.random.key(0), theta, correlation, 1, draws=2000)
    theta *= float(np.sqrt(rough.critical_value / rough.statistic))
    return lambda: jax.device_get(
        ks.wald_test(jax.random.key(1), theta, correlation, 1, mc_error=TARGET_ERROR)
    )._asdict()


def draws_table() -> str:
    rows = []
    for name in COVARIANCES:
        timings = {
            who: measure(solver, who, name, draws, repeats=REPEATS[who]) for who, draws in DRAWS.items()
        }
        ours, exact = timings["kshape"], timings["SciPy"].value[0]
        require(ours.value[1].all(), f"a draw on the {name} has no certificate")
        for who, timing in timings.items():
            statistics, certified = timing.value
            error = np.max(np.abs(statistics - exact[: len(statistics)]) / (1 + statistics))
            require(who == "jaxopt" or error < 1e-6, f"{who} is {error:.1e} from SciPy on the {name}")
            each = timing.warm / DRAWS[who]
            rows.append([
                name * (who == "kshape"), who, f"{DRAWS[who]:,}", *timing.cells, f"{1e6 * each:,.0f}",
                "" if who == "SciPy" else f"{error:.0e}",
                "" if certified is None else f"{certified.mean():.1%}",
            ])  # fmt: skip
    return harness.table(
        [
            "covariance",
            "solver",
            "draws",
            *HEADER,
            "µs a draw",
            "error in W",
            "certified",
        ],
        rows,
    )


def lead_table() -> str:
    rows = []
    for name in COVARIANCES:
        ours, theirs = in_turns(solver, [(who, name, DRAWS[who]) for who in ("kshape", "SciPy")], ROUNDS).T
        rows.append([name, seconds(np.median(ours)), seconds(np.median(theirs)), ratio(theirs, ours)])
    return harness.table(["covariance", "kshape", "SciPy", "kshape is faster by"], rows)


def pvalue_table() -> str:
    rows, needed = [], round(0.05 * 0.95 / TARGET_ERROR**2)
    for name in COVARIANCES:
        ours, theirs = measure(pvalue, name, repeats=7), measure(solver, "SciPy", name, needed, repeats=0)
        result = ours.value
        counted = np.mean(theirs.value[0] > result["statistic"])
        require(result["converged"] and result["mc_error"] <= TARGET_ERROR, "the target error was missed")
        require(abs(counted - result["pvalue"]) < 4 * np.sqrt(2) * TARGET_ERROR, "the two p-values differ")
        rows.append([
            name, f"{result['pvalue']:.4f}", f"{result['draws']:,}", *ours.cells, f"{counted:.4f}",
            seconds(theirs.warm), f"{theirs.warm / ours.warm:.0f}×",
        ])  # fmt: skip
    return harness.table(
        ["covariance", "p", "draws", *HEADER, f"p from {needed:,} SciPy solves", "their time", "ratio"], rows
    )


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    for marker, run in {"lead": lead_table, "cone": draws_table, "pvalue": pvalue_table}.items():
        if re.search(options.only, marker):
            harness.publish(marker, run(), options)


if __name__ == "__main__":
    main()
