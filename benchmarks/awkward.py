"""True nulls on data as people have them: skewed, rare, clustered and persistent. All are simulated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import kshape as ks
from benchmarks.textbook import DRAWS, Rng, autoregressive

# Draws x, y and the options of `regression`. The mean of y is flat at `level`, unless a design says
# otherwise.
Sampler = Callable[[Rng, int], tuple[np.ndarray, np.ndarray, dict[str, Any]]]
SHAPES = ("positive", "increasing", "convex")
LOGNORMAL_MEAN = np.exp(0.5)


def pvalues(x: Any, y: Any, bounds: dict[str, float], seed: int, **options: Any) -> dict[str, float]:
    return {
        shape: ks.studies.regression(x, y, shape, bound=bound, seed=seed, draws=DRAWS, **options).pvalue
        for shape, bound in bounds.items()
    }


def tested(sampler: Sampler, shapes: tuple[str, ...], level: float, rng: Rng, n: int) -> dict[str, float]:
    x, y, options = sampler(rng, n)
    return pvalues(
        x, y, {shape: level * (shape == "positive") for shape in shapes}, int(rng.integers(2**31)), **options
    )


def uniform(outcome: Callable[[Rng, np.ndarray], np.ndarray]) -> Sampler:
    def draw(rng: Rng, n: int) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        x = rng.uniform(-1, 1, n)
        return x, outcome(rng, x), {}

    return draw


def skewed(rng: Rng, size: Any) -> np.ndarray:
    return rng.lognormal(size=size) - LOGNORMAL_MEAN


def spike(x: np.ndarray, centre: float) -> np.ndarray:
    return 1 + 4 * (np.abs(x - centre) < 0.06)


def staircase(rng: Rng, n: int, *, steps: int, height: float, convex: bool = False) -> Any:
    x, risers = rng.uniform(-1, 1, n), rng.uniform(-1, 1, (steps, 1))
    truth = np.sum(10 * np.maximum(x - risers, 0) if convex else x > risers, axis=0)
    return x, height * truth + rng.standard_normal(n), {}


def poisson_x(rng: Rng, n: int) -> Any:
    return rng.poisson(1.5, n), rng.exponential(size=n), {}


def thinning_values(rng: Rng, n: int) -> Any:
    x = rng.geometric(0.45, n).clip(max=8)
    return x, x * rng.standard_normal(n), {}


def noisier_when_heavy(rng: Rng, n: int) -> Any:
    weights = rng.lognormal(size=n)
    return rng.uniform(-1, 1, n), weights**0.3 * (rng.exponential(size=n) - 1), {"weights": weights}


def weighted_regions(rng: Rng, n: int) -> Any:
    """Fifty regions, weighted by population, with persistent x and noise."""
    periods = n // 50
    region, period = np.tile(np.arange(50), periods), np.repeat(np.arange(periods), 50)
    x, y = (autoregressive(rng, (periods, 50), 0.9).ravel() for _ in range(2))
    labels = np.column_stack([region, period])
    return x, y, {"absorb": labels, "clusters": region, "weights": rng.lognormal(size=50)[region]}


def trending(rng: Rng, n: int, *, rho: float) -> Any:
    return np.arange(n), autoregressive(rng, n, rho), {"hac": True}


def very_skewed(rng: Rng, n: int, *, dependence: str) -> Any:
    options = {"": {}, "hac": {"hac": True}, "clusters": {"clusters": np.arange(n) // 2}}[dependence]
    return rng.uniform(-1, 1, n), rng.lognormal(0, 2, n), options


def both_persistent(rng: Rng, n: int) -> Any:
    return autoregressive(rng, n, 0.95), autoregressive(rng, n, 0.9), {"hac": True}


def unequal_clusters(rng: Rng, n: int) -> Any:
    shares = 1 / np.arange(1, 51)
    cluster = np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(n) + 0.5) / n)
    x, y = rng.standard_normal((2, 50))[:, cluster] + rng.standard_normal((2, n))
    return x, y, {"clusters": cluster}


def unequal_slopes(rng: Rng, n: int, *, absorbed: bool) -> Any:
    """A few large clusters then carry the error of the pooled slope."""
    x, y, options = unequal_clusters(rng, n)
    cluster = options["clusters"]
    return (
        x,
        y + 0.7 * rng.standard_normal(50)[cluster] * x,
        options | ({"absorb": cluster} if absorbed else {}),
    )


def cluster_slopes(rng: Rng, n: int) -> Any:
    cluster, x = rng.integers(40, size=n), rng.uniform(-1, 1, n)
    return (
        x,
        0.5 * skewed(rng, 40)[cluster] + rng.standard_normal(40)[cluster] * x + rng.standard_normal(n),
        {"clusters": cluster},
    )


def panel(rng: Rng, n: int, *, periods: int, ways: int) -> Any:
    """Both effects are in x and in y. The noise is persistent in a unit, and with two ways has a factor
    too."""
    units = n // periods
    unit, period = np.tile(np.arange(units), periods), np.repeat(np.arange(periods), units)
    of_unit, of_period = rng.standard_normal(units)[unit], rng.standard_normal(periods)[period]
    # The level is the one at average effects: the population's in a way that is clustered, else the sample's.
    effects = of_unit - (ways < 1) * of_unit.mean() + of_period - (ways < 2) * of_period.mean()
    x, noise = (autoregressive(rng, (periods, units), 0.5).ravel() for _ in range(2))
    if ways == 2:
        loadings = rng.standard_normal(units)[unit]
        x, noise = (own + 0.7 * loadings * rng.standard_normal(periods)[period] for own in (x, noise))
    labels = np.column_stack([unit, period])
    clusters = labels[:, :ways] if ways else None
    noise = noise if ways else (1 + 0.5 * np.abs(x)) * rng.standard_normal(len(x))
    return x + effects, 2 * effects + noise, {"absorb": labels, "clusters": clusters}


def skewed_factor(rng: Rng, n: int) -> float:
    loadings = np.linspace(0, 1, 10)
    returns = skewed(rng, (n, 1)) * loadings + 0.3 * rng.standard_normal((n, 10))
    return ks.studies.portfolios(
        returns, loadings, "increasing", seed=int(rng.integers(2**31)), draws=DRAWS
    ).pvalue


def unbalanced(rng: Rng, n: int) -> float:
    beta = np.linspace(0.5, 1.5, 40)
    returns = 4 * rng.standard_normal((n, 1)) * beta + 2 * rng.standard_t(5, (n, 40))
    returns[rng.uniform(size=returns.shape) < 0.2] = np.nan
    seed = int(rng.integers(2**31))
    return ks.studies.portfolios(returns, beta, "increasing", missing="drop", seed=seed, draws=DRAWS).pvalue


def skewed_weights(rng: Rng, n: int) -> float:
    with jax.enable_x64(True):
        obs, key = ks.functional(rng.uniform(-1, 1, n), skewed(rng, n)), jax.random.key(rng.integers(2**31))
        fit = ks.fit_mean_variance(ks.kernels.Gaussian(0.3), obs, lam=1e-4, rank=30)
        return float(ks.shape_test(key, fit, np.linspace(-0.9, 0.9, 50), "positive", draws=DRAWS).pvalue)


BERNOULLI = uniform(lambda rng, x: rng.uniform(size=len(x)) < 0.1)
# name: (N, sampler, the mean of y, shapes)
_REGRESSIONS: dict[str, tuple[int, Sampler, float, tuple[str, ...]]] = {
    "Bernoulli(0.1)": (500, BERNOULLI, 0.1, SHAPES),
    "Bernoulli(0.1), bound 0.07 †": (500, BERNOULLI, 0.07, ("positive",)),
    "lognormal": (400, uniform(lambda rng, x: skewed(rng, len(x))), 0, SHAPES),
    "lognormal, skewed to the left": (400, uniform(lambda rng, x: -skewed(rng, len(x))), 0, SHAPES),
    "exp(1.5x)·(Exp(1) − 1)": (
        400,
        uniform(lambda rng, x: np.exp(1.5 * x) * (rng.exponential(size=len(x)) - 1)),
        0,
        SHAPES,
    ),
    "Poisson(1.5) x, Exp(1) y": (400, poisson_x, 1, SHAPES),
    "Poisson(0.5) counts": (400, uniform(lambda rng, x: rng.poisson(0.5, len(x))), 0.5, SHAPES),
    "spending: 70% zeros, then lognormal": (
        400,
        uniform(lambda rng, x: (rng.uniform(size=len(x)) < 0.3) * rng.lognormal(size=len(x))),
        0.3 * LOGNORMAL_MEAN,
        SHAPES,
    ),
    "noise five times as large on 6% of x": (
        400,
        uniform(lambda rng, x: spike(x, 0.2) * rng.standard_normal(len(x))),
        0,
        SHAPES,
    ),
    "the same at an end, Exp(1) noise": (
        400,
        uniform(lambda rng, x: spike(x, 0.94) * (rng.exponential(size=len(x)) - 1)),
        0,
        SHAPES,
    ),
    "8 ever rarer values of x, noise ∝ x": (400, thinning_values, 0, SHAPES),
    "lognormal weights w, noise w^0.3·(Exp(1) − 1)": (500, noisier_when_heavy, 0, SHAPES),
    "a small sample": (50, uniform(lambda rng, x: rng.standard_normal(len(x))), 0, SHAPES),
    "3 steps of 5 at random places †": (400, partial(staircase, steps=3, height=5), 0, ("increasing",)),
    "8 steps of 1 †": (400, partial(staircase, steps=8, height=1), 0, ("increasing",)),
    "3 kinks †": (400, partial(staircase, steps=3, height=5, convex=True), 0, ("convex",)),
    **{
        f"exp(2·noise){suffix}": (4000, partial(very_skewed, dependence=dependence), np.exp(2), ("positive",))
        for dependence, suffix in (("", ""), ("hac", ", HAC"), ("clusters", ", clusters of two"))
    },
    "AR(1) errors at 0.8, x is time, HAC": (300, partial(trending, rho=0.8), 0, SHAPES),
    "AR(1) errors at 0.9, x is time, HAC": (400, partial(trending, rho=0.9), 0, SHAPES),
    "AR(1) x at 0.95 and errors at 0.9, HAC": (500, both_persistent, 0, SHAPES),
    "50 clusters of sizes ∝ 1/k": (2000, unequal_clusters, 0, SHAPES),
    "50 clusters of sizes ∝ 1/k, with their own slopes": (
        1000,
        partial(unequal_slopes, absorbed=False),
        0,
        SHAPES,
    ),
    "the same, with fixed effects": (1000, partial(unequal_slopes, absorbed=True), 0, SHAPES),
    "40 clusters with their own slopes and lognormal effects": (500, cluster_slopes, 0, SHAPES),
    "two-way effects, 10 periods, clustered by unit": (
        500,
        partial(panel, periods=10, ways=1),
        0,
        SHAPES,
    ),
    "two-way effects, 50 clusters with lognormal weights, AR(1) at 0.9": (500, weighted_regions, 0, SHAPES),
    "two-way effects, 2 periods, clustered by unit": (400, partial(panel, periods=2, ways=1), 0, SHAPES),
    "two-way effects, 25 periods, clustered both ways": (
        1000,
        partial(panel, periods=25, ways=2),
        0,
        SHAPES,
    ),
    "two-way effects, 5 periods, not clustered": (500, partial(panel, periods=5, ways=0), 0, SHAPES),
}
# name: (N, a function that draws a sample and returns the p-value of each null)
AWKWARD: dict[str, tuple[int, Callable[[Rng, int], dict[str, float]]]] = {
    name: (n, partial(tested, sampler, shapes, level))
    for name, (n, sampler, level, shapes) in _REGRESSIONS.items()
}
AWKWARD["10 portfolios on a lognormal factor"] = (120, lambda rng, n: {"increasing": skewed_factor(rng, n)})
AWKWARD["40 portfolios, 20% of returns missing"] = (120, lambda rng, n: {"increasing": unbalanced(rng, n)})
AWKWARD["mean-variance, lognormal weights"] = (400, lambda rng, n: {"positive": skewed_weights(rng, n)})
