"""What each correction and tuned constant buys: the same simulated samples, with it and without it."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import kshape as ks
from benchmarks import harness
from benchmarks.awkward import LOGNORMAL_MEAN, panel, skewed, unequal_clusters
from benchmarks.power import bump, random_fall
from benchmarks.switches import SWITCHES
from benchmarks.textbook import Rng, autoregressive, correlated_pair

SWITCH_BY_NAME = {name: switch for step in SWITCHES.values() for name, switch in step.items()}
Sample = tuple[np.ndarray, np.ndarray, dict[str, Any]]  # x, an outcome in each row, and options


class Design(NamedTuple):
    measure: str  # level, power or coverage
    pvalues: Callable[[Rng], np.ndarray]  # of one batch. For coverage, 0 marks a band that covers


def screened(
    measure: str,
    draw: Callable[[Rng, int], Sample],
    shape: str = "increasing",
    *,
    column: str = "pvalue",
    count: int = 64,
    **given: Any,
) -> Design:
    """Many outcomes on one draw of the design."""

    def pvalues(rng: Rng) -> np.ndarray:
        x, y, options = draw(rng, count)
        try:
            report = ks.studies.screen(
                x, y, shape, in_rows=True, seed=int(rng.integers(2**31)), **options, **given
            )
        except ValueError:  # a refusal rejects nothing
            return np.ones(count)
        return report.to_frame()[column].to_numpy()

    return Design(measure, pvalues)


def one_by_one(measure: str, pvalue: Callable[[Rng], float], count: int = 6) -> Design:
    return Design(measure, lambda rng: np.array([pvalue(rng) for _ in range(count)]))


def regressed(
    measure: str, draw: Callable[[Rng], tuple], shape: str = "increasing", count: int = 6, **given: Any
) -> Design:
    def pvalue(rng: Rng) -> float:
        x, y, options = draw(rng)
        return ks.studies.regression(
            x, y, shape, seed=int(rng.integers(2**31)), draws=1000, **options, **given
        ).pvalue

    return one_by_one(measure, pvalue, count)


def banded(draw: Callable[[Rng], tuple], truth: Callable[[Any], Any], **given: Any) -> Design:
    def misses(rng: Rng) -> float:
        x, noise, options = draw(rng)
        curve = ks.studies.regression(
            x, truth(x) + noise, "positive", draws=100, **options, **given
        ).to_frame()
        return 1.0 - truth(curve["x"]).between(curve["fit_lower"], curve["fit_upper"]).all()

    return one_by_one("coverage", misses)


def normal(rng: Rng, x: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return rng.standard_normal(size)


def curve(
    n: int,
    truth: Callable = np.zeros_like,
    noise: Callable = normal,
    design: Callable = lambda rng, n: rng.uniform(size=n),
) -> Callable[[Rng, int], Sample]:
    def draw(rng: Rng, count: int) -> Sample:
        x = design(rng, n)
        return x, truth(x) + noise(rng, x, (count, n)), {}

    return draw


def narrow(shape: str, rng: Rng, count: int) -> Sample:
    x = rng.uniform(size=200)
    return (
        x,
        np.array([random_fall(rng, x, "narrow", shape) + rng.standard_normal(200) for _ in range(count)]),
        {},
    )


def weighted(rng: Rng, count: int, *, spread: float, floor: float, fall: float) -> Sample:
    x, weights = rng.uniform(size=500), rng.lognormal(0, spread, 500)
    return (
        x,
        np.sqrt(1 / weights + floor) * rng.standard_normal((count, 500)) - fall * x,
        {"weights": weights},
    )


def many_controls(rng: Rng, count: int) -> Sample:
    return (
        rng.uniform(size=300),
        rng.standard_normal((count, 300)),
        {"controls": rng.standard_normal((300, 60))},
    )


def noisy_control(rng: Rng, count: int) -> Sample:
    x, own = rng.standard_normal((2, 200))
    return x, own**2 * rng.standard_normal((count, 200)), {"controls": x + 0.3 * own}


def by_cluster(
    rng: Rng, count: int, *, clusters: int, jitter: float = 0.0, controls: int = 0, fall: float = 0.0
) -> Sample:
    """x, any controls and most of the noise vary by cluster."""
    cluster, own = np.arange(10 * clusters) // 10, rng.uniform(size=clusters)
    x = own[cluster] + jitter * rng.uniform(size=len(cluster))
    y = (
        rng.standard_normal((count, clusters))[:, cluster]
        + 0.5 * rng.standard_normal((count, len(x)))
        - fall * x
    )
    return (
        x,
        y,
        {
            "clusters": cluster,
            "controls": rng.standard_normal((clusters, controls))[cluster] if controls else None,
        },
    )


def skewed_clusters(rng: Rng, count: int, *, size: int, clusters: int, own: float) -> Sample:
    cluster = np.arange(size * clusters) // size
    y = skewed(rng, (count, clusters))[:, cluster] + own * rng.standard_normal((count, len(cluster)))
    return rng.uniform(size=len(cluster)), y, {"clusters": cluster}


def unequal(rng: Rng, count: int) -> Sample:
    x, _, options = unequal_clusters(rng, 1000)
    return (
        x,
        (rng.standard_normal((count, 50))[:, options["clusters"]] + rng.standard_normal((count, 1000)))
        - 0.35 * x,
        options,
    )


def in_time(rho: float, truth: Callable = np.zeros_like) -> Callable[[Rng], tuple]:
    time = np.linspace(0, 1, 300)
    return lambda rng: (time, truth(time) + autoregressive(rng, 300, rho), {"hac": True})


def slow_under_white(rng: Rng) -> tuple:
    noise = rng.standard_normal(300) + 0.45 * autoregressive(rng, 300, 0.95)
    return np.arange(300), noise, {"hac": True}


def shared_season(rng: Rng) -> tuple:
    """Its frequency is beyond that of the slow waves."""
    noise = autoregressive(rng, (100, 4), 0.8).ravel() + 1.5 * rng.standard_normal(400)
    return np.tile([0, 1, 2, 1], 100) + 0.3 * rng.standard_normal(400), noise, {"hac": True}


def slow_field(rng: Rng, count: int) -> Sample:
    degrees = rng.uniform(-5, 5, (300, 2))
    root = np.linalg.cholesky(np.exp(-cdist(degrees, degrees) / 1.2))
    noise = rng.standard_normal((count, 300)) + 0.6 * rng.standard_normal((count, 300)) @ root.T
    return degrees[:, 0], noise, {"coordinates": degrees}


def uneven_beside_controls(rng: Rng, count: int) -> Sample:
    controls, own = rng.standard_normal((300, 60)), rng.standard_normal(300)
    return (
        own + controls[:, :5].sum(1) / 2,
        own**2 * rng.standard_normal((count, 300)),
        {"controls": controls},
    )


def confounded(
    rng: Rng, count: int, *, n: int, controls: int, on_x: Callable, on_y: Callable, fall: float = 0.0
) -> Sample:
    z = rng.standard_normal((controls, n))
    x = on_x(z) + rng.standard_normal(n)
    return x, on_y(z) - fall * x + rng.standard_normal((count, n)), {"controls": z.T}


def beside_two(rng: Rng, *, effect: Callable, on_x: float, on_y: float) -> tuple:
    z = rng.standard_normal((600, 2))
    x = z.sum(1) + on_x * effect(z) + 0.7 * rng.standard_normal(600)
    return np.column_stack([x, z]), on_y * effect(z) + rng.standard_normal(600), {}


def two_inputs(rng: Rng, *, truth: Callable, height: float) -> tuple:
    x = ndtr(0.9 * rng.standard_normal((500, 1)) + 0.45 * rng.standard_normal((500, 2)))
    return x, height * truth(*x.T) + rng.standard_normal(500), {}


def banded_surface(n: int, truth: Callable) -> Design:
    def misses(rng: Rng) -> float:
        x, y, _ = surface(n, truth, 0.05)(rng)
        curve = ks.studies.regression(x, y, "positive", draws=100).to_frame()
        return 1.0 - truth(curve["x"], curve["at_x1"]).between(curve["fit_lower"], curve["fit_upper"]).all()

    return one_by_one("coverage", misses, 2)


def rare_in_pairs(rng: Rng, count: int) -> Sample:
    events = 1.0 * (rng.uniform(size=(count, 400)) < 0.05)
    return rng.uniform(size=400), events, {"clusters": np.arange(400) // 2}


def surface(n: int, truth: Callable, noise: float, **options: Any) -> Callable[[Rng], tuple]:
    def draw(rng: Rng) -> tuple:
        x = correlated_pair(rng, n) @ np.array([[1.0, 0.4], [0.0, 0.5]])
        return x, truth(*x.T) + noise * rng.standard_normal(n), options

    return draw


def once(draw: Callable[[Rng, int], Sample]) -> Callable[[Rng], tuple]:
    def one(rng: Rng) -> tuple:
        x, y, options = draw(rng, 1)
        return x, y[0], options

    return one


def portfolios(factor: Callable[[Rng], np.ndarray], **options: Any) -> Design:
    def pvalue(rng: Rng) -> float:
        common, loadings = factor(rng), np.linspace(0, 1, 10)
        returns = common * loadings + 0.3 * rng.standard_normal((len(common), 10))
        return ks.studies.portfolios(returns, loadings, "increasing", draws=1000, **options).pvalue

    return one_by_one("level", pvalue)


def faintly_persistent(rng: Rng) -> float:
    slow = autoregressive(rng, (300, 10), 0.95)
    returns = rng.standard_normal((300, 10)) + 0.3 * slow / slow.std()
    return ks.studies.portfolios(returns, np.arange(10), "constant", draws=1000).pvalue


def events(chance: Callable) -> Callable:
    return lambda rng, x, size: 1.0 * (rng.uniform(size=size) < chance(x))


def lognormal_x(rng: Rng, n: int) -> np.ndarray:
    return rng.lognormal(size=n)


_GRID = np.mgrid[-0.9:0.9:7j, -0.7:0.7:5j].reshape(2, -1).T
DESIGNS: dict[str, Design] = {
    "flat": screened("level", curve(200)),
    "flat, 15 rows": screened("level", curve(15)),
    "a falling line": screened("power", curve(500, lambda x: -0.42 * x)),
    "a narrow fall": screened("power", partial(narrow, "increasing")),
    "a narrow bend": screened("power", partial(narrow, "convex"), "convex"),
    "a fall at the end": screened("power", curve(500, lambda x: -5 * abs(x - 0.85))),
    "a dip of 3% of x": screened("power", curve(2000, lambda x: 4 * x - 1.1 * bump(x, 0.5, 0.008))),
    "a dip of 0.5% of x": screened(
        "power", curve(40_000, lambda x: 3 * x - 0.5 * bump(x, 0.5, 0.002)), count=16
    ),
    "a dip where noise is low": screened(
        "power",
        curve(
            400,
            lambda x: -0.3 * bump(x, 0.2, 0.05),
            lambda rng, x, size: (0.2 + 2 * x**2) * rng.standard_normal(size),
        ),
    ),
    "a fall in log x": screened("power", curve(400, lambda x: -0.14 * np.log(x), design=lognormal_x)),
    'a line, against "constant"': screened("power", curve(500, lambda x: 0.4 * x), "constant"),
    'a bump, against "linear"': screened("power", curve(500, lambda x: 0.55 * bump(x, 0.3, 0.08)), "linear"),
    "a V is shown to turn": screened(
        "power", curve(200, lambda x: 1.8 * abs(x - 0.5)), "u-shaped", column="reverse_pvalue", count=4
    ),
    "a W, against a U": screened(
        "power", curve(200, lambda x: 0.6 * np.cos(4 * np.pi * x)), "u-shaped", count=4
    ),
    "a line is shown to rise": screened("power", curve(1000, lambda x: 4 * x), column="reverse_pvalue"),
    "rare events fall": screened("power", curve(500, noise=events(lambda x: 0.08 - 0.07 * x))),
    "a probability below its bound": screened(
        "power", curve(500, noise=events(lambda x: 0.02)), "positive", bound=0.04
    ),
    'a low mean, against "positive"': screened("power", curve(60, lambda x: 0 * x - 0.3), "positive"),
    "a small, quiet group is lower": screened(
        "power",
        curve(
            2200,
            lambda x: -0.25 * x,
            lambda rng, x, size: (3 - 2.7 * x) * rng.standard_normal(size),
            lambda rng, n: 1.0 * (np.arange(n) < 200),
        ),
    ),
    "one noisy dose of twelve": screened(
        "level",
        curve(
            120,
            noise=lambda rng, x, size: (1 + 2 * (x == 6)) * rng.standard_normal(size),
            design=lambda rng, n: np.arange(n) % 12,
        ),
    ),
    "lognormal at its bound": screened(
        "level",
        curve(400, noise=lambda rng, x, size: rng.lognormal(size=size)),
        "positive",
        bound=LOGNORMAL_MEAN,
    ),
    "exp(2·noise) at its bound": screened(
        "level",
        curve(2000, noise=lambda rng, x, size: rng.lognormal(0, 2, size)),
        "positive",
        bound=np.exp(2),
    ),
    "exp(1.5·noise) at its bound": screened(
        "level",
        curve(200, noise=lambda rng, x, size: rng.lognormal(0, 1.5, size)),
        "positive",
        bound=np.exp(1.125),
    ),
    "spending: 70% zeros": screened(
        "level",
        curve(400, noise=lambda rng, x, size: (rng.uniform(size=size) < 0.3) * rng.lognormal(size=size)),
    ),
    "means of counties": screened("level", partial(weighted, spread=1.5, floor=1.0, fall=0.0)),
    "a fall, inverse-variance weights": screened(
        "power", partial(weighted, spread=1.0, floor=0.0, fall=0.35)
    ),
    "60 controls on 300 rows": screened("level", many_controls),
    "60 controls, uneven noise": screened("level", uneven_beside_controls),
    'runs of zeros, against "constant"': screened(
        "level", curve(200, noise=events(lambda x: 0.15)), "constant"
    ),
    "50 rows, noisier far out": screened(
        "level",
        curve(
            50,
            noise=lambda rng, x, size: (1 + (x > 1.2)) * rng.standard_normal(size),
            design=lambda rng, n: rng.exponential(size=n) * (np.arange(n) % 2),
        ),
    ),
    "noise that grows with a control": screened("level", noisy_control),
    "a fall beside a wave": screened(
        "power",
        partial(
            confounded, n=500, controls=1, on_x=lambda z: 0, on_y=lambda z: 2 * np.cos(2 * z[0]), fall=0.12
        ),
    ),
    "x and y share a wave": screened(
        "level",
        partial(
            confounded, n=500, controls=1, on_x=lambda z: np.sin(6 * z[0]), on_y=lambda z: -np.sin(6 * z[0])
        ),
    ),
    "x and y share a jump": screened(
        "level",
        partial(
            confounded,
            n=300,
            controls=1,
            on_x=lambda z: 3.0 * (z[0] > 0.3),
            on_y=lambda z: -3.0 * (z[0] > 0.3),
        ),
    ),
    "x and y share a corner": screened(
        "level",
        partial(
            confounded,
            n=500,
            controls=2,
            on_x=lambda z: 3.0 * (z.min(0) > 0),
            on_y=lambda z: -2.0 * (z.min(0) > 0),
        ),
    ),
    "x bends in one of 20 controls": screened(
        "level",
        partial(confounded, n=300, controls=20, on_x=lambda z: z[0] ** 2, on_y=lambda z: -0.3 * z[0] ** 2),
    ),
    "a product of controls": screened(
        "level",
        partial(confounded, n=1000, controls=2, on_x=lambda z: z.sum(0), on_y=lambda z: 0.3 * z.prod(0)),
        "concave",
    ),
    "x and y share a product": screened(
        "level",
        partial(
            confounded,
            n=500,
            controls=3,
            on_x=lambda z: z[2] + z[0] * z[1],
            on_y=lambda z: -0.15 * z[0] * z[1],
        ),
    ),
    "a fall beside 20 lines": screened(
        "power",
        partial(confounded, n=300, controls=20, on_x=lambda z: z[0], on_y=lambda z: z[0], fall=0.16),
    ),
    "x and y jump in a corner": regressed(
        "level", partial(beside_two, effect=lambda z: z.min(1) > 0.2, on_x=3, on_y=-3), count=3
    ),
    "the lesser of two inputs": regressed(
        "level", partial(two_inputs, truth=np.minimum, height=100), count=2
    ),
    "a product of two inputs": regressed(
        "level", partial(two_inputs, truth=np.multiply, height=500), "linear", count=2
    ),
    "a control by state": screened("power", partial(by_cluster, clusters=50, controls=1, fall=1.8)),
    "x fixed in 30 clusters": screened("level", partial(by_cluster, clusters=30)),
    "x nearly fixed in 100 clusters": screened("level", partial(by_cluster, clusters=100, jitter=1e-4)),
    "12 controls by cluster": screened("level", partial(by_cluster, clusters=40, controls=12, jitter=0.5)),
    "a fall, unequal clusters": screened("power", unequal),
    "a fall, x fixed in 30 clusters": screened("power", partial(by_cluster, clusters=30, fall=1.8)),
    "rare events in pairs": screened("level", rare_in_pairs, "positive", bound=0.05),
    "lognormal effects at their bound": screened(
        "level", partial(skewed_clusters, size=12, clusters=40, own=2.0), "positive"
    ),
    "short panels": regressed("level", partial(panel, n=500, periods=5, ways=0)),
    "a panel at its bound": regressed("level", partial(panel, n=500, periods=10, ways=1), "positive"),
    "slow noise under white": regressed("level", slow_under_white),
    "a trend in time": regressed("power", in_time(0.0, lambda t: -0.7 * t)),
    "a bend in time": regressed("power", in_time(0.0, lambda t: -3 * (t - 0.5) ** 2), "convex"),
    "a dip in time": regressed("power", in_time(0.0, lambda t: -2 * bump(t, 0.6, 0.035))),
    "a fall in a series": regressed("power", once(curve(1000, lambda x: -0.35 * x)), hac=True),
    "x and the noise share a season": regressed("level", shared_season, "constant"),
    "a slow field under white noise": screened("level", slow_field, count=16),
    "a wave with a fall, in time": regressed(
        "power", in_time(0.0, lambda t: 12 * np.tanh(8 * t - 2) - 1.5 * bump(t, 0.75, 0.05))
    ),
    "sin 5x₂, with little noise": banded_surface(2000, lambda x1, x2: np.sin(5 * x2)),
    "the slope in x₂ falls with x₁": banded_surface(1000, lambda x1, x2: x1 * (1.4 - x2)),
    "a fit on a grid, flat": regressed("level", surface(60, lambda x1, x2: 0 * x1, 1.0, grid=_GRID)),
    "a fit on a grid, falling": regressed("power", surface(300, lambda x1, x2: -0.8 * x1, 1.0, grid=_GRID)),
    "a dip in the 0.97 quantile": regressed(
        "power", once(curve(600, lambda x: -1.3 * bump(x, 0.5, 0.12))), quantile=0.97
    ),
    "a falling median of counts": regressed(
        "power", once(curve(400, noise=lambda rng, x, size: rng.poisson(3 - x, size))), quantile=0.5
    ),
    "a median, 50 clusters": regressed(
        "level", once(partial(by_cluster, clusters=50, jitter=0.3)), quantile=0.5
    ),
    "bands, a peak": banded(once(curve(1000)), lambda x: 2 * bump(x, 0.5, 0.06)),
    "bands, a faint wave": banded(once(curve(1000)), lambda x: 0.12 * np.sin(14 * x)),
    "bands, a fanning median": banded(
        once(curve(1000, noise=lambda rng, x, size: np.exp(3 * x) * rng.standard_normal(size))),
        lambda x: 0 * x,
        quantile=0.5,
    ),
    "portfolios on a skewed factor": portfolios(lambda rng: skewed(rng, (120, 1))),
    "portfolios on a seasonal factor": portfolios(
        lambda rng: autoregressive(rng, (20, 6), 0.6).reshape(-1, 1)
    ),
    "portfolios, a faint slow part": one_by_one("level", faintly_persistent),
}


def paired(rng: Rng, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The p-values of one batch of the switch's design, with the default and with the switch off."""
    switch, seed = SWITCH_BY_NAME[name], rng.integers(2**63)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ks.KshapeWarning)
        default = DESIGNS[switch.design].pvalues(np.random.default_rng(seed))
        with switch.off():
            return default, DESIGNS[switch.design].pvalues(np.random.default_rng(seed))


def replicate(rng: Rng, name: str) -> dict[str, float]:
    default, without = paired(rng, name)
    return {"with": np.mean(default < 0.05), "without": np.mean(without < 0.05)}


def main() -> None:
    options = harness.monte_carlo_options(__doc__)
    cells = [(name,) for name in SWITCH_BY_NAME]
    results, rows = harness.run_cells("audit", replicate, cells, harness.fewer(options, 0.05)), []
    for step, switches in SWITCHES.items():
        for name, switch in switches.items():
            if own := results.get((name,)):
                error = np.std(own["with"] - own["without"]) / len(own["with"]) ** 0.5
                figures = (
                    f"{value:.3f}".removeprefix("0")
                    for value in (own["with"].mean(), own["without"].mean(), error)
                )
                rows.append([step, name, switch.design, DESIGNS[switch.design].measure, *figures])
    harness.publish(
        "audit",
        harness.table(
            ["step", "switched off", "design", "measure", "with", "without", "s.e. of the gap"], rows
        ),
        options,
    )


if __name__ == "__main__":
    main()
