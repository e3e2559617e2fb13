"""Size and power of `studies.sdf` in the simulated markets, with the paper's printed test beside the default.

Each simulated panel is fitted once, and then tested on every range and null, through the
functions that `studies.sdf` calls.
"""

from typing import Any

import numpy as np
from scipy import stats

import kshape as ks
from benchmarks import harness
from kshape.studies._sdf.discount import estimate
from kshape.studies._sdf.joint import joint_test
from kshape.studies._sdf.places import chosen_places, chosen_states
from kshape.studies._shared.scope import Notes, open_inquiry, study_scope

DATES = (156, 273, 2000)
RANGES = {"default": None, "left tail": (0.80, 0.92), "centre": (0.88, 1.10), "right tail": (1.06, 1.15)}
FLAT, FALLING = ("increasing", "decreasing", "convex", "concave"), ("decreasing", "convex")
PLAIN, NOISY, SPARSE = {"strikes": 77}, {"strikes": 45, "noise": 0.05}, {"strikes": 32, "noise": 0.05}
U_SHAPED = ks.options.VolatilityStates(shape="u-shaped")
# name: (market, options of its quotes, state, the nulls to test)
SIZE = {
    "Black–Scholes, no premium": (ks.options.BlackScholes(mu=0.0), PLAIN, None, FLAT),
    "Black–Scholes, μ = 0.08": (ks.options.BlackScholes(mu=0.08), PLAIN, None, FALLING),
    "states, flat": (ks.options.VolatilityStates(shape="flat"), SPARSE, "vix", FLAT),
    "states, decreasing": (ks.options.VolatilityStates(shape="decreasing"), SPARSE, "vix", FALLING),
}
MILD_U = ks.options.VolatilityStates(shape="u-shaped", curvature=40.0)
POWER = {
    ("Black–Scholes, μ = 0.08", 273): (ks.options.BlackScholes(mu=0.08), PLAIN, None, ("increasing",)),
    ("U-shaped, all dates together", 2000): (U_SHAPED, NOISY, None, ("decreasing", "concave")),
    ("U-shaped, by state", 2000): (U_SHAPED, NOISY, "vix", ("decreasing", "concave")),
    ("a milder U (`curvature=40`), by state", 2000): (MILD_U, NOISY, "vix", ("decreasing", "concave")),
}
PAPER_POINTS, PAPER_DRAWS, DRAWS = 20, 100, 1000


@study_scope
def pvalues(chains: Any, ranges: dict[str, Any], nulls: Any, seed: int) -> dict[str, float]:
    discount, found = estimate(chains, paper=False), {}  # it holds the paper's covariance too
    states = chosen_states(discount, None)
    for name, limits in ranges.items():
        places = chosen_places(discount, states, limits, None, Notes())
        coarse = [p._replace(grid=np.linspace(p.grid[0], p.grid[-1], PAPER_POINTS)) for p in places]
        for null in nulls:
            question = open_inquiry(null, seed, draws=DRAWS).question
            found[f"windows/{name}/{null}"] = joint_test(question, discount, places).verdict.pvalue
            if limits and null in FALLING:
                question = open_inquiry(null, seed, method="paper", draws=PAPER_DRAWS).question
                found[f"paper/{name}/{null}"] = joint_test(question, discount, coarse).verdict.pvalue
    return found


def simulated(rng: np.random.Generator, design: tuple[Any, ...], dates: int) -> tuple[Any, int]:
    market, options, state, _ = design
    quotes = market.quotes(dates, seed=int(rng.integers(2**31)), **options)
    return ks.options.chains(quotes, state=state), int(rng.integers(2**31))


def replicate_size(rng: np.random.Generator, name: str, dates: int) -> dict[str, float]:
    chains, seed = simulated(rng, SIZE[name], dates)
    return pvalues(chains, RANGES, SIZE[name][3], seed)


def replicate_power(rng: np.random.Generator, name: str, dates: int) -> dict[str, float]:
    chains, seed = simulated(rng, POWER[name, dates], dates)
    found = pvalues(chains, {"default": None}, POWER[name, dates][3], seed)
    return found | {"t-test": stats.ttest_1samp(chains.gross_return, 1.0, alternative="greater").pvalue}


def main() -> None:
    options = harness.monte_carlo_options(__doc__)
    rows = []
    for (name, dates), result in harness.run_cells("sdf-power", replicate_power, POWER, options).items():
        for null in POWER[name, dates][3]:
            peer = harness.rejection_rate(result["t-test"]) if null == "increasing" else ""
            rows.append(
                [name, f"{dates:,}", null, harness.rejection_rate(result[f"windows/default/{null}"]), peer]
            )
    header = ["market", "dates", "false null", "rejected", "t-test of the mean return"]
    harness.publish("sdf-power", harness.table(header, rows), options)

    def worst(result: dict[str, np.ndarray], method: str, limits: str) -> str:
        own = [values for key, values in result.items() if key.startswith(f"{method}/{limits}/")]
        return harness.rejection_rate(max(own, key=lambda values: np.mean(values < 0.05)))

    results = harness.run_cells(
        "sdf-size", replicate_size, [(n, dates) for n in SIZE for dates in DATES], options
    )
    columns = [("windows", name) for name in RANGES] + [("paper", name) for name in RANGES if RANGES[name]]
    header = [
        "market",
        "dates",
        *(name if method == "windows" else f"paper, {name}" for method, name in columns),
    ]
    rows = [
        [name, f"{dates:,}", *(worst(result, *column) for column in columns)]
        for (name, dates), result in results.items()
    ]
    harness.publish("sdf-size", harness.table(header, rows), options)


if __name__ == "__main__":
    main()
