"""Power with weights, controls, clusters, fixed effects and serial correlation. All data are simulated.

Each design is one of those whose level `benchmarks.size` measures, with a fall added to its mean.
"""

from functools import partial

import numpy as np
from scipy.stats import rankdata

from benchmarks import awkward, harness
from benchmarks.textbook import Rng, correlated_pair, pvalue


def equal_clusters(rng: Rng, n: int, *, shared_x: float) -> tuple:
    cluster = np.arange(n) % 30
    x = shared_x * rng.uniform(-1, 1, 30)[cluster] + (1 - shared_x) * rng.uniform(-1, 1, n)
    return x, 0.7 * (rng.standard_normal(30)[cluster] + rng.standard_normal(n)), {"clusters": cluster}


def inverse_variances(rng: Rng, n: int) -> tuple:
    weights = rng.lognormal(size=n)
    return rng.uniform(-1, 1, n), rng.standard_normal(n) / np.sqrt(weights), {"weights": weights}


def sampling_weights(rng: Rng, n: int) -> tuple:
    return rng.uniform(-1, 1, n), rng.standard_normal(n), {"weights": rng.lognormal(size=n)}


def five_controls(rng: Rng, n: int) -> tuple:
    x = rng.uniform(-1, 1, n)
    controls = 0.5 * x[:, None] + rng.standard_normal((n, 5))
    return x, controls.sum(1) + rng.standard_normal(n), {"controls": controls}


def two_regressors(rng: Rng, n: int) -> tuple:
    x = correlated_pair(rng, n)
    return x, np.sin(3 * x[:, 1]) + rng.standard_normal(n), {}


# name: (N, sampler, how far the mean falls over all of x, how deep a dip is)
DESIGNS: dict[str, tuple[int, awkward.Sampler, float, float]] = {
    "inverse-variance weights": (500, inverse_variances, 0.4, 0.6),
    "lognormal sampling weights": (500, sampling_weights, 0.8, 1.3),
    "5 controls, correlated with x": (500, five_controls, 0.55, 0.8),
    "d = 2, correlated x, sin 3x₂": (1000, two_regressors, 0.45, 0.6),
    "30 clusters": (1000, partial(equal_clusters, shared_x=0.5), 1.0, 0.5),
    "30 clusters, x fixed within each": (1000, partial(equal_clusters, shared_x=1.0), 1.6, 3.0),
    "50 clusters of sizes ∝ 1/k": (2000, awkward.unequal_clusters, 1.5, 0.6),
    "two-way effects, 10 periods, clustered by unit": (
        1000,
        partial(awkward.panel, periods=10, ways=1),
        0.8,
        0.6,
    ),
    "two-way effects, 25 periods, clustered both ways": (
        1000,
        partial(awkward.panel, periods=25, ways=2),
        1.2,
        0.8,
    ),
    "white noise, x is time, HAC": (600, partial(awkward.trending, rho=0.0), 0.45, 0.8),
    "the same, with a larger fall and dip": (600, partial(awkward.trending, rho=0.0), 0.53, 1.3),
    "AR(1) errors at 0.6, x is time, HAC": (600, partial(awkward.trending, rho=0.6), 0.9, 1.5),
    "the same errors, with a larger fall and dip": (600, partial(awkward.trending, rho=0.6), 1.07, 2.5),
    "AR(1) x at 0.95 and errors at 0.9, HAC": (500, awkward.both_persistent, 1.6, 0.9),
}


def replicate(rng: Rng, name: str) -> dict[str, float]:
    n, sampler, fall, depth = DESIGNS[name]
    x, noise, options = sampler(rng, n)
    rank = rankdata(x if x.ndim == 1 else x[:, 0]) / n
    truths = {"a fall": -fall * rank, "a dip": -depth * np.exp(-(((rank - 0.6) / 0.05) ** 2))}
    return {kind: pvalue(rng, x, truth + noise, "increasing", **options) for kind, truth in truths.items()}


def main() -> None:
    options = harness.monte_carlo_options(__doc__)
    results = harness.run_cells(
        "dependent", replicate, [(name,) for name in DESIGNS], harness.fewer(options, 0.5)
    )
    rows = [
        [name, f"{DESIGNS[name][0]:,}", *map(harness.rejection_rate, own.values())]
        for (name,), own in results.items()
    ]
    harness.publish("dependent", harness.table(["data", "N", "a fall", "a dip"], rows), options)


if __name__ == "__main__":
    main()
