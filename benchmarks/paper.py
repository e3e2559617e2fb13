"""The simulation of section 5.1 of Rohan Sen, "Kernel-Based Nonparametric Tests For Shape Constraints"."""

import itertools
import time
from functools import partial
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import kshape as ks
from benchmarks import covariances, harness

DESIGNS = {
    "identity": np.eye,
    "decaying spectrum": covariances.decaying,
    "spiked spectrum": covariances.spiked,
}
GRID_SIZES = {50: (200, 10_000), 100: (500, 12_000)}  # the paper's replications and calibration draws
SIZES = (500, 1250, 1500)
VIOLATED_SHARES = {"mild": 0.05, "moderate": 0.10, "strong": 0.25}
SIGNAL = 0.045  # ‖θ‖ = SIGNAL·√(log n)
PLUG_IN_DRAWS = 100
CURVES = ("size, true Ω", "size, estimated Ω", *VIOLATED_SHARES)


@jax.jit
def rejections(key: Any, thetas: Any, omega: Any, n_obs: Any) -> Any:
    """For the null and each violation, with a critical value of this Ω's own."""
    null = ks.wald_test(key, thetas[0], omega, n_obs, draws=PLUG_IN_DRAWS)
    statistics = jax.lax.map(partial(ks.wald_statistic, omega=omega, n_obs=n_obs), thetas[1:])
    return jax.numpy.append(null.statistic, statistics) - null.critical_value


def cell(rng: np.random.Generator, omega: np.ndarray, critical: float, n_obs: int) -> np.ndarray:
    """(replications, curves): the statistic less its critical value."""
    n, lower, rows = len(omega), np.linalg.cholesky(omega), []
    for _ in range(GRID_SIZES[n][0]):
        draws, thetas = rng.standard_normal((n_obs, n)), np.zeros((1 + len(VIOLATED_SHARES), n))
        for theta, share in zip(thetas[1:], VIOLATED_SHARES.values(), strict=True):
            theta[rng.choice(n, int(share * n), replace=False)] = -SIGNAL * np.sqrt(
                np.log(n) / int(share * n)
            )
        thetas += lower @ draws.mean(0)
        estimated = rejections(
            jax.random.key(rng.integers(2**31)), thetas, lower @ np.cov(draws.T) @ lower.T, n_obs
        )
        rows.append(np.append(ks.wald_statistic(thetas[0], omega, n_obs) - critical, estimated))
    if np.isnan(rows).any():
        raise SystemExit("a solve had no certificate")
    return np.array(rows)


def draw(results: dict[tuple[str, int, int], np.ndarray]) -> Any:
    figure, panels = plt.subplots(2, 3, figsize=(11, 6), sharex=True, sharey=True, layout="constrained")
    for axes, (n, design) in zip(panels.flat, itertools.product(GRID_SIZES, DESIGNS), strict=True):
        rates = np.array([np.mean(results[design, n, size] > 0, axis=0) for size in SIZES])
        for curve, name in zip(rates.T, CURVES, strict=True):
            axes.plot(SIZES, curve, "s:" if "size" in name else "o-", label=name)
        axes.axhline(0.05, color="black", linestyle="--", linewidth=0.8)
        axes.set(title=f"{design}, n = {n}", xticks=SIZES, ylim=(0, 1.02))
    figure.supxlabel("N")
    figure.supylabel("rejection rate at 5%")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    return figure


def main() -> None:
    options, begun = harness.parser(__doc__).parse_args(), time.perf_counter()
    jax.config.update("jax_enable_x64", True)
    rng, results = np.random.default_rng(harness.PUBLISHED_SEED), {}
    for design, n in tqdm(list(itertools.product(DESIGNS, GRID_SIZES)), unit="panel"):
        omega = DESIGNS[design](n)
        omega *= n / np.trace(omega)
        critical = ks.wald_test(
            jax.random.key(0), np.zeros(n), omega, 1, draws=GRID_SIZES[n][1]
        ).critical_value
        with threadpool_limits(1):
            results |= {(design, n, size): cell(rng, omega, float(critical), size) for size in SIZES}
    draw(results).savefig(harness.ROOT / "docs" / "paper.png" if options.write else "paper.png", dpi=100)
    rows = [
        [
            design,
            n,
            *(harness.rate(results[design, n, size][:, curve] > 0) for curve in (0, 1) for size in SIZES),
        ]
        for design, n in itertools.product(DESIGNS, GRID_SIZES)
    ]
    header = [
        "design",
        "n",
        *(f"{omega} Ω, N = {size:,}" for omega in ("true", "estimated") for size in SIZES),
    ]
    harness.publish(
        "paper",
        f"{harness.table(header, rows)}\n\nThe run took {time.perf_counter() - begun:.0f} s.",
        options,
    )


if __name__ == "__main__":
    main()
