"""Fits and studies: beside their peers, at scale, and from a cold start. All data are simulated."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import kshape as ks
from benchmarks import harness
from benchmarks.timing import HEADER, in_turns, measure, ratio, require, seconds, with_jax

Work = Callable[[], Any]
MILLION = 1_000_000
_FIT, _PROJECTION = "fit, N = 1e6, d = 2, rank 100", "`wald_statistic`, 465 constraints of rank 384"
_CLUSTERED = "with 5 controls and 10,000 clusters"


def sample(n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n)
    return x, np.sin(3 * x) + 0.5 * rng.standard_normal(n)


def surface_fit(who: str) -> Work:
    """The squared errors on new observations."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (MILLION + 5000, 2))
    y = np.sin(3 * x[:, 0]) * np.cos(2 * x[:, 1]) + 0.5 * rng.standard_normal(len(x))
    (x, new), (y, expected) = np.split(x, [MILLION]), np.split(y, [MILLION])
    if who == "kshape":
        with_jax()
        fit = partial(ks.fit_least_squares, ks.kernels.Gaussian(0.4), lam=1e-6, rank=100)
        return lambda: (np.asarray(ks.predict(fit(ks.functional(x), y), new)) - expected) ** 2
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline

    model = make_pipeline(
        Nystroem(gamma=0.5 / 0.4**2, random_state=0), Ridge(1e-6 * MILLION, fit_intercept=False, copy_X=False)
    )
    return lambda: (model.fit(x, y).predict(new) - expected) ** 2


def regression(who: str, n: int, controls: int = 0, clusters: int = 0, dim: int = 1) -> Work:
    (x, y), rng = sample(n), np.random.default_rng(1)
    others = x[:, None] + rng.standard_normal((n, controls)) if controls else None
    y = y if others is None else y + others.sum(1)
    if who == "binstest":
        from benchmarks.rivals import binstest

        return lambda: binstest(x, y, "increasing", 0, w=others)
    options = {"controls": others, "clusters": rng.integers(clusters, size=n) if clusters else None}
    x = np.column_stack([x, rng.uniform(-1, 1, (n, dim - 1))])
    return lambda: ks.studies.regression(x, y, "increasing", **options).pvalue


def one_projection(who: str) -> Work:
    """465 constraints of rank 384: the slope of a rough surface. SciPy is given the covariance factored."""
    with_jax()
    rng = np.random.default_rng(0)
    x, grid = rng.uniform(-1, 1, (3000, 2)), rng.uniform(-0.9, 0.9, (465, 2))
    fit = ks.fit_least_squares(
        ks.kernels.Matern(2.5, 0.3), ks.functional(x), rng.standard_normal(3000), lam=1e-4, rank=384
    )
    theta, omega = (
        np.asarray(ks.predict(fit, grid, order=(1, 0))),
        np.asarray(ks.covariance(fit, grid, order=(1, 0))),
    )
    if who == "kshape":
        return lambda: float(ks.wald_statistic(theta, omega, 3000))
    from scipy.optimize import nnls

    values, vectors = (part[..., -384:] for part in np.linalg.eigh(omega))
    root, target = (vectors * np.sqrt(values)).T, -np.sqrt(3000 / values) * (theta @ vectors)
    return lambda: float(np.sum((root @ nnls(root, target)[0]) ** 2))


def whole_chain(n: int, streamed: bool) -> Work:
    jax, grid, kernel = with_jax(), np.linspace(-0.9, 0.9, 100), ks.kernels.Gaussian(0.3)
    x, y = sample(0 if streamed else n)

    def source() -> Any:
        for number in range(n // 100_000):
            x, y = sample(100_000, number)
            yield ks.functional(x), y

    def work() -> bool:
        fit = ks.fit_least_squares(kernel, *((source,) if streamed else (ks.functional(x), y)), lam=1e-6)
        theta, omega = ks.predict(fit, grid, order=1), ks.covariance(fit, grid, order=1)
        test = ks.wald_test(jax.random.key(0), theta, omega, n)
        return bool(
            test.converged and test.pvalue < 1e-6 and np.abs(theta - 3 * np.cos(3 * grid)).max() < 0.5
        )

    return work


def many_grids(count: int, points: int, options: dict[str, Any], rank: int = 30) -> Work:
    jax, (x, y) = with_jax(), sample(5000)
    key, fit = (
        jax.random.key(0),
        ks.fit_least_squares(
            ks.kernels.Gaussian(0.3), ks.functional(x), y - np.sin(3 * x), lam=1e-4, rank=rank
        ),
    )
    grids = ks.random_grids(key, -0.9, 0.9, count=count, points=points)
    return lambda: bool(
        ks.shape_test_grids(key, fit, grids, "increasing", progress=True, **options).converged.all()
    )


def first_test(*, printed: bool) -> Work:
    jax, (x, y), grid = with_jax(), sample(1000), np.linspace(-0.9, 0.9, 100)

    def work() -> bool:
        fit, key = (
            ks.fit_least_squares(ks.kernels.Gaussian(0.3), ks.functional(x), y, lam=1e-4),
            jax.random.key(0),
        )
        if not printed:
            return bool(ks.shape_test(key, fit, grid, "increasing").pvalue < 0.01)
        theta, omega = ks.predict(fit, grid, order=1), ks.covariance(fit, grid, order=1)
        return bool(ks.wald_test(key, theta, omega, len(y)).pvalue < 0.01)

    return work


def sdf_table(options: dict[str, Any]) -> Work:
    quotes = ks.options.VolatilityStates().quotes(2000, strikes=100)

    def work() -> bool:
        table = ks.studies.sdf(quotes, "decreasing", state="vix", grids=100, **options).to_frame("grids")
        return len(table) == 1200 and bool(table["pvalue"].notna().all())

    return work


def peers() -> str:
    fits = {who: measure(surface_fit, who, repeats=5) for who in ("kshape", "scikit-learn")}
    excess = fits["kshape"].value - fits["scikit-learn"].value
    require(excess.mean() < 2 * excess.std() / np.sqrt(len(excess)), "the fit's test error is worse")
    fits = {who: timing._replace(value=timing.value.mean()) for who, timing in fits.items()}
    plain, controlled = (
        {who: measure(regression, who, MILLION, count) for who in ("kshape", "binstest")} for count in (0, 5)
    )
    clustered, surface = (
        {"kshape": measure(regression, "kshape", MILLION, *own)} for own in ((5, 10_000), (0, 0, 2))
    )
    require(
        all(
            timing.value < 0.01 for own in (plain, controlled, clustered, surface) for timing in own.values()
        ),
        "a false null was not rejected",
    )
    solves = {who: measure(one_projection, who, repeats=9) for who in ("kshape", "SciPy")}
    require(np.isclose(solves["kshape"].value, solves["SciPy"].value, rtol=1e-6), "the statistics differ")
    rows = []
    for work, timings, result in (
        (_FIT, fits, "test error {:.5f}"),
        ("regression test, N = 1e6", plain, "p = {:.0e}"),
        ("with 5 controls", controlled, "p = {:.0e}"),
        (_CLUSTERED, clustered, "p = {:.0e}"),
        ("with d = 2", surface, "p = {:.0e}"),
        (_PROJECTION, solves, "W = {:.4f}"),
    ):
        for who, timing in timings.items():
            lead = "" if who == "kshape" else f"{timing.warm / timings['kshape'].warm:.2g}×"
            rows.append([work * (who == "kshape"), who, *timing.cells, lead, result.format(timing.value)])
    return harness.table(["work", "tool", *HEADER, "kshape is faster by", "result"], rows)


def close_contests() -> str:
    """In turns, since single runs may meet loads that differ by more than these ratios do."""
    tools = ("kshape", "scikit-learn")
    # A process for each turn, so that neither inherits the other's threads or memory.
    fits = np.array([[measure(surface_fit, who).warm for who in tools] for _ in range(5)])
    solves = in_turns(one_projection, [("kshape",), ("SciPy",)], 51)
    controlled = in_turns(regression, [(who, MILLION, 5) for who in ("kshape", "binstest")], 9)
    rows = [
        [work, seconds(np.median(own)), other, seconds(np.median(others)), ratio(own, others)]
        for work, other, (own, others) in (
            (_FIT, "scikit-learn", fits.T),
            ("regression test, N = 1e6, with 5 controls", "binstest", controlled.T),
            (_PROJECTION, "SciPy", solves.T),
        )
    ]
    return harness.table(["work", "kshape", "beside", "its time", "ratio of times"], rows)


def checked_rows(cases: dict[str, tuple[Any, ...]], repeats: int) -> str:
    rows = []
    for name, case in cases.items():
        timing = measure(*case, repeats=repeats)
        require(timing.value, name)
        rows.append([name, *timing.cells])
        rows[-1][2] = rows[-1][2] if repeats else ""
    return harness.table(["work", *HEADER], rows)


def large_samples() -> str:
    cases = {f"N = 1e{power}, in memory": (whole_chain, 10**power, False) for power in (5, 6, 7)}
    return checked_rows(cases | {"N = 1e7, from a source": (whole_chain, 10**7, True)}, 1)


def grids() -> str:
    paper = {"method": "paper", "mc_error": 0.01}
    return checked_rows(
        {
            '100 grids of 100 points, `method="paper", mc_error=0.01`': (many_grids, 100, 100, paper),
            "one grid of 1,000 points": (many_grids, 1, 1000, {}),
            'the same, `method="paper", mc_error=0.01`': (many_grids, 1, 1000, paper),
        },
        0,
    )


def absorbing(first: int, second: int, peer_terms: int = 0) -> Work:
    """Two-way effects, in both x and y, on a million rows. With `peer_terms`, pyfixest fits so many."""
    rng = np.random.default_rng(0)
    labels = np.column_stack([rng.integers(levels, size=MILLION) for levels in (first, second)])
    effects = rng.standard_normal(first)[labels[:, 0]] + rng.standard_normal(second)[labels[:, 1]]
    x = effects + rng.standard_normal(MILLION)
    y = effects - 0.01 * x + rng.standard_normal(MILLION)
    if not peer_terms:
        return lambda: (
            ks.studies.regression(x, y, "increasing", absorb=labels, clusters=labels[:, 0]).pvalue < 1e-6
        )
    import pandas as pd
    import pyfixest

    knots = np.quantile(x, np.arange(peer_terms) / peer_terms)
    hinges = {f"x{number}": np.maximum(x - knot, 0.0) for number, knot in enumerate(knots)}
    data = pd.DataFrame({"y": y, "a": labels[:, 0], "b": labels[:, 1]} | hinges)
    formula = f"y ~ {' + '.join(hinges)} | a + b"
    return lambda: bool(np.isfinite(pyfixest.feols(formula, data, vcov={"CRV1": "a"}).se()).all())


def panels() -> str:
    tools = {"kshape": 0, "pyfixest, 125 regressors": 125, "pyfixest, 1 regressor": 1}
    sizes = ((100_000, 20), (50_000, 50_000))
    cases = {
        f"{first:,} × {second:,} levels: {name}": (absorbing, first, second, terms)
        for first, second in sizes
        for name, terms in tools.items()
    }
    return checked_rows(cases, 0)


_DATA = """
import numpy as np
rng = np.random.default_rng(0)
x = rng.uniform(-1, 1, {n})
w = x[:, None] + rng.standard_normal(({n}, 5)) if {n} > 1000 else None
y = np.sin(3 * x) + 0.5 * rng.standard_normal({n})
"""
_CALLS = {
    "binstest": "import binsreg; assert binsreg.binstest(y, x, w, deriv=1, "
    "testshaper=0).testshapeR.pval[0] < 1",
    "p-value": "import kshape; assert kshape.studies.regression(x, y, 'increasing', controls=w).rejected",
    "report": "import kshape; print(kshape.studies.regression(x, y, 'increasing', controls=w))",
}


def whole_process(*arguments: str, cache: str = "") -> float:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    begun = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments],
        check=True,
        capture_output=True,
        env=environment | {"XDG_CACHE_HOME": cache},
    )
    return time.perf_counter() - begun


def start() -> str:
    """The runs take turns, so that a change in the machine's load falls on all alike."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(
            f"{folder}/data.csv", np.column_stack(sample(1000)), delimiter=",", header="x,y", comments=""
        )
        command = (
            "-m",
            "kshape",
            "regression",
            f"{folder}/data.csv",
            "--x",
            "x",
            "--y",
            "y",
            "--shape",
            "increasing",
        )
        runs = {
            (n, name): ("-c", _DATA.format(n=n) + call)
            for n in (1000, MILLION)
            for name, call in _CALLS.items()
        }
        runs[1000, "command line, second run"] = command
        whole_process(*command, cache=folder)
        rounds = [{key: whole_process(*run, cache=folder) for key, run in runs.items()} for _ in range(3)]
    times = {
        key: float(np.median([own[key] for own in rounds])) for key in sorted(runs, key=lambda key: key[0])
    }
    rows = [
        [
            "1,000" if n == 1000 else "1e6, with 5 controls",
            name,
            seconds(own),
            seconds(times[n, "binstest"]),
            f"{own / times[n, 'binstest']:.2f}",
        ]
        for (n, name), own in times.items()
        if name != "binstest"
    ]
    return harness.table(["N", "kshape gives", "kshape", "`binstest`", "ratio"], rows)


def one_of_many(fall: float, new_x: bool, new_seed: bool) -> Work:
    """Each call has a new outcome, and reads only the p-value."""
    same_x, rng = sample(1000)[0], np.random.default_rng([1, round(100 * fall)])

    def work() -> float:
        x, noise = rng.uniform(-1, 1, 1000) if new_x else same_x, rng.standard_normal(1000)
        if fall:  # the noise loses its own slope, so that the evidence varies little
            centred = x - x.mean()
            noise -= noise.mean() + centred * (centred @ noise) / (centred @ centred)
        seed = int(rng.integers(2**31)) if new_seed else 0
        return ks.studies.regression(x, noise - fall * x, "increasing", seed=seed).pvalue

    return work


def batches() -> str:
    falls = {"true": 0.0, "narrowly false": 0.16, "plainly false": 0.5}
    changes = {"y": (False, False), "x and y": (True, False), "x, y and `seed`": (True, True)}
    rows = []
    for name, change in changes.items():
        times = in_turns(one_of_many, [(fall, *change) for fall in falls.values()], 500)
        rows.append([name, *map(seconds, np.median(times, axis=0))])
    return harness.table(["new in each call", *falls], rows)


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    for marker, run in {
        "start": start,
        "batches": batches,
        "peers": peers,
        "contests": close_contests,
        "panels": panels,
        "large": large_samples,
        "grids": grids,
    }.items():
        if re.search(options.only, marker):
            harness.publish(marker, run(), options)


if __name__ == "__main__":
    main()
