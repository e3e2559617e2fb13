"""True nulls on well-behaved data, all simulated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.signal import lfilter

import kshape as ks

Rng = np.random.Generator
Design = Callable[[Rng, int], float]  # draws a sample of a given size, and returns its p-value
# A tenth of the default, to save time. The number of draws adds noise to a p-value, but no bias.
DRAWS = 1000


def autoregressive(rng: Rng, shape: Any, rho: float) -> np.ndarray:
    """Stationary, with unit variance, along the first axis."""
    shocks = rng.standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], shocks, axis=0)


def pvalue(rng: Rng, x: np.ndarray, y: np.ndarray, shape: str, draws: int = DRAWS, **options: Any) -> float:
    return ks.studies.regression(x, y, shape, seed=int(rng.integers(2**31)), draws=draws, **options).pvalue


def curve(
    truth: Callable[..., Any],
    shape: str = "increasing",
    *,
    noise: Callable[[Rng, np.ndarray], np.ndarray] = lambda rng, x: 0.5 * rng.standard_normal(len(x)),
    design: Callable[[Rng, int], np.ndarray] = lambda rng, n: rng.uniform(-1, 1, n),
    **options: Any,
) -> Design:
    def run(rng: Rng, n: int) -> float:
        x = design(rng, n)
        return pvalue(rng, x, truth(x) + noise(rng, x), shape, **options)

    return run


def clustered(rng: Rng, n: int, *, shared_x: float) -> float:
    cluster = np.arange(n) % 30
    x = shared_x * rng.uniform(-1, 1, 30)[cluster] + (1 - shared_x) * rng.uniform(-1, 1, n)
    return pvalue(
        rng,
        x,
        0.35 * (rng.standard_normal(30)[cluster] + rng.standard_normal(n)),
        "increasing",
        clusters=cluster,
    )


def with_controls(rng: Rng, n: int) -> float:
    x = rng.uniform(-1, 1, n)
    control, weights = np.sin(3 * x) + 0.5 * rng.standard_normal(n), rng.lognormal(0, 0.5, n)
    return pvalue(
        rng, x, 2 * control + 0.5 * rng.standard_normal(n), "increasing", controls=control, weights=weights
    )


def weighted_step(rng: Rng, n: int) -> float:
    """Whatever the fit smooths away could pass to the control's coefficient."""
    x = rng.uniform(-1, 1, n)
    control = np.sin(6 * x) + 0.5 * rng.standard_normal(n)
    y = np.tanh(8 * x) + 2 * control + 0.5 * rng.standard_normal(n)
    return pvalue(rng, x, y, "increasing", controls=control, weights=rng.lognormal(size=n))


def weighted_pair(rng: Rng, n: int) -> float:
    x = correlated_pair(rng, n)
    y = np.sin(3 * x[:, 1]) + 0.5 * rng.standard_normal(n)
    return pvalue(rng, x, y, "increasing", weights=rng.lognormal(size=n))


def panel(rng: Rng, n: int, *, shape: str, slope: float) -> float:
    beta = np.linspace(0.5, 1.5, 10)
    returns = slope * beta + 4 * autoregressive(rng, (n, 1), 0.2) * beta + 2 * rng.standard_t(5, (n, 10))
    return ks.studies.portfolios(returns, beta, shape, seed=int(rng.integers(2**31)), draws=DRAWS).pvalue


def mean_variance(
    rng: Rng, n: int, *, df: float, tuned: bool, derivative: bool = False, method: str = "windows"
) -> float:
    """The true h is zero. Without `tuned`, λ = 1e-4."""
    x, key = rng.uniform(-1, 1, n), int(rng.integers(2**31))
    with jax.enable_x64(True):
        obs = ks.functional(x, rng.standard_t(df, n))
        if derivative:
            obs += ks.functional(x, 0.3 * rng.standard_t(df, n), order=1)
        fit = ks.fit_mean_variance(ks.kernels.Gaussian(0.3), obs, lam=1e-4, rank=30)
        fit = ks.tuning.cross_validate(fit).fit if tuned else fit
        draws = 400 if method == "paper" else DRAWS
        grid = np.linspace(-0.9, 0.9, 50)
        return float(
            ks.shape_test(jax.random.key(key), fit, grid, "increasing", method=method, draws=draws).pvalue
        )


def flat(x: np.ndarray) -> np.ndarray:
    return np.zeros(len(x))


def faint(rng: Rng, x: np.ndarray) -> np.ndarray:
    return 0.02 * rng.standard_normal(len(x))


def persistent(rng: Rng, x: np.ndarray) -> np.ndarray:
    return 0.5 * autoregressive(rng, len(x), 0.5)


def correlated_pair(rng: Rng, n: int) -> np.ndarray:
    return rng.uniform(-1, 1, (n, 2)) @ np.array([[1.0, 0.4], [0.0, 0.8]])


TEXTBOOK: dict[str, Design] = {
    "flat": curve(flat),
    "2(x⁺)²": curve(lambda x: 2 * np.maximum(x, 0) ** 2),
    "tanh 8x": curve(lambda x: np.tanh(8 * x)),
    "2x⁺": curve(lambda x: 2 * np.maximum(x, 0)),
    "convex: a line": curve(lambda x: x, "convex"),
    "convex: |x|": curve(np.abs, "convex"),
    "convex: exp": curve(np.exp, "convex"),
    "flat, t(5) noise": curve(flat, noise=lambda rng, x: 0.5 * rng.standard_t(5, len(x))),
    "flat, heteroskedastic": curve(flat, noise=lambda rng, x: (0.1 + x**2) * rng.standard_normal(len(x))),
    "a step, noise 0.02": curve(lambda x: 1.0 * (x > 0.2), noise=faint),
    "convex: |x|, noise 0.02": curve(np.abs, "convex", noise=faint),
    "flat, lognormal x": curve(flat, design=lambda rng, n: rng.lognormal(size=n)),
    "flat, x on 7 values": curve(flat, design=lambda rng, n: rng.binomial(6, 0.4, n)),
    "d = 2, correlated x, sin 3x₂": curve(lambda x: np.sin(3 * x[:, 1]), design=correlated_pair),
    "flat, a control and weights": with_controls,
    "tanh 8x, a control and lognormal weights": weighted_step,
    "d = 2 as above, lognormal weights": weighted_pair,
    "flat, AR(1) errors and x, HAC": curve(
        flat, noise=persistent, design=lambda rng, n: autoregressive(rng, n, 0.8), hac=True
    ),
    "flat, AR(1) errors, x is time, HAC": curve(
        flat, noise=persistent, design=lambda rng, n: np.arange(n), hac=True
    ),
    "flat, 30 clusters": partial(clustered, shared_x=0.5),
    "flat, 30 clusters, x fixed within each": partial(clustered, shared_x=1.0),
    "portfolios, common factor, flat": partial(panel, shape="increasing", slope=0.0),
    "portfolios, convex: a line": partial(panel, shape="convex", slope=0.5),
    "mean-variance, normal": partial(mean_variance, df=1e9, tuned=False),
    "mean-variance, t(5)": partial(mean_variance, df=5, tuned=False),
    "mean-variance, normal, λ tuned": partial(mean_variance, df=1e9, tuned=True),
    "mean-variance, t(5), λ tuned": partial(mean_variance, df=5, tuned=True),
    "mean-variance, h and h′ terms, λ tuned": partial(mean_variance, df=5, tuned=True, derivative=True),
    'mean-variance, t(5), `method="paper"`': partial(mean_variance, df=5, tuned=False, method="paper"),
}
