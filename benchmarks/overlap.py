"""Size and power of `studies.sdf` when holding periods overlap. All markets are simulated."""

import argparse
import itertools
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import kshape as ks
from benchmarks import harness
from benchmarks.sdf import FALLING, FLAT, pvalues
from kshape.options._markets import _lognormal_calls

WEEKS, PRICED = 780, 0.2
# Trading days between dates. A period lasts 20.
SPACINGS = {"disjoint": 20, "weekly": 5, "daily": 1}


def black_scholes(
    rng: np.random.Generator, every: int, sigma: float, mu: float = 0.0, weeks: int = WEEKS
) -> pd.DataFrame:
    """Four-week options priced at σ = 0.2, on one path with volatility `sigma`. The state is a mere label."""
    start = np.arange(0, 5 * weeks, every)
    steps = rng.normal((mu - sigma**2 / 2) / 260, sigma / np.sqrt(260), 5 * weeks + 20)
    path, moneyness = np.append(0.0, np.cumsum(steps)), np.exp(PRICED * np.linspace(-1.5, 0.9, 32))
    calls = _lognormal_calls(moneyness, 1.0, PRICED * np.sqrt(20 / 260))
    date = np.busday_offset("2000-01-07", start)
    by_date = {
        "date": date,
        "expiry": date + np.timedelta64(28, "D"),
        "settlement": np.exp(path[start + 20] - path[start]),
        "vix": np.sin(start / 150),
    }
    by_strike = {
        "strike": moneyness,
        "type": np.where(moneyness > 1, "C", "P"),
        "mid": calls + np.minimum(moneyness - 1, 0),
    }
    table = {name: np.repeat(values, len(moneyness)) for name, values in by_date.items()}
    return pd.DataFrame(
        table | {name: np.tile(values, len(start)) for name, values in by_strike.items()}
    ).assign(forward=1.0, discount=1.0)


def law_of_returns(factor: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Returns on a lattice, and the chances under which M is a multiple of `factor`."""
    normal, deviation = np.linspace(-5, 5, 4000), PRICED * np.sqrt(20 / 260)
    returns = np.exp(deviation * normal - deviation**2 / 2)
    chance = stats.norm.pdf(normal) / factor(returns)
    return returns, chance / chance.sum()


def with_discount_factor(
    rng: np.random.Generator, factor: Callable[[np.ndarray], np.ndarray], dates: int
) -> pd.DataFrame:
    """The same options on disjoint dates, with returns drawn from `law_of_returns`."""
    quotes, (returns, chance) = black_scholes(rng, 20, PRICED, weeks=4 * dates), law_of_returns(factor)
    return quotes.assign(settlement=np.repeat(rng.choice(returns, dates, p=chance), 32))


def listed(shape: str, rng: np.random.Generator, every: int, maturity: int = 28) -> pd.DataFrame:
    dates = 5 * WEEKS // 2 // every
    every = every + 5 * (every == 20)  # a listed period takes in both of its ends
    return ks.options.ListedMarket(shape=shape).quotes(
        dates, every=every, maturity=maturity, seed=int(rng.integers(2**31))
    )


# name: (quotes, the true nulls)
MARKETS: dict[str, tuple[Callable[[np.random.Generator, int], pd.DataFrame], tuple[str, ...]]] = {
    "Black–Scholes, flat": (partial(black_scholes, sigma=PRICED, weeks=WEEKS // 2), FLAT),
    "Black–Scholes, μ = 0.08": (partial(black_scholes, sigma=PRICED, mu=0.08, weeks=WEEKS // 2), FALLING),
    "listed, flat": (partial(listed, "flat"), FLAT),
    "listed, linear": (partial(listed, "linear"), ("decreasing", "convex", "concave")),
    "listed, U-shaped": (partial(listed, "u-shaped"), ("convex",)),
}
SAME_DAY = "listed, flat, same-day options"
MARKETS[SAME_DAY] = (partial(listed, "flat", maturity=0), FLAT)


def tested(
    rng: np.random.Generator, quotes: pd.DataFrame, state: str | None, nulls: tuple[str, ...]
) -> dict[str, float]:
    found = pvalues(
        ks.options.chains(quotes, state=state), {"default": None}, nulls, int(rng.integers(2**31))
    )
    return {null: found[f"windows/default/{null}"] for null in nulls}


def replicate_size(
    rng: np.random.Generator, market: str, spacing: str, state: str | None
) -> dict[str, float]:
    quotes, nulls = MARKETS[market]
    return tested(rng, quotes(rng, SPACINGS[spacing]), state, nulls)


def replicate_power(rng: np.random.Generator, spacing: str) -> dict[str, float]:
    quotes = black_scholes(rng, SPACINGS[spacing], 0.175)
    squares = np.log(quotes["settlement"].to_numpy()[::32]) ** 2 / (PRICED**2 * 20 / 260)
    shared = 1 - np.arange(SPACINGS[spacing], 20, SPACINGS[spacing]) / 20
    error = np.sqrt(2 * (1 + 2 * np.sum(shared**2)) / len(squares))
    return tested(rng, quotes, None, ("decreasing", "concave")) | {
        "squares": stats.norm.cdf((squares.mean() - 1) / error)
    }


# name: (M, the true nulls). All are tested on disjoint dates.
FACTORS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], tuple[str, ...]]] = {
    "1 + 25(0.97 − R)⁺": (lambda r: 1 + 25 * np.maximum(0.97 - r, 0), FALLING),
    "1 + 40(0.95 − R)⁺": (lambda r: 1 + 40 * np.maximum(0.95 - r, 0), FALLING),
    "max(1 − 5.5(R − 1), 0.05)": (lambda r: np.maximum(1 - 5.5 * (r - 1), 0.05), FALLING),
    "1 − 3(R − 1)": (lambda r: 1 - 3 * (r - 1), (*FALLING, "concave")),
}
# (M, dates, every how many strikes are quoted, state)
HARD_CELLS = [
    ("1 + 25(0.97 − R)⁺", 300, 1, None),
    ("1 + 40(0.95 − R)⁺", 2000, 1, None),
    ("1 + 40(0.95 − R)⁺", 1000, 1, "vix"),
    ("max(1 − 5.5(R − 1), 0.05)", 150, 1, None),
    ("max(1 − 5.5(R − 1), 0.05)", 1000, 1, None),
    ("1 − 3(R − 1)", 150, 1, None),
    ("1 − 3(R − 1)", 1000, 4, None),
]


def replicate_hard(
    rng: np.random.Generator, name: str, dates: int, every: int, state: str | None
) -> dict[str, float]:
    factor, nulls = FACTORS[name]
    return tested(rng, with_discount_factor(rng, factor, dates).iloc[::every], state, nulls)


def replicate_concave(rng: np.random.Generator, dates: int) -> dict[str, float]:
    quotes = with_discount_factor(rng, lambda r: np.maximum(1 - 20 * (r - 1) ** 2, 0.3), dates)
    return tested(rng, quotes, None, ("convex",))


def size_cells() -> list[harness.Cell]:
    cells = itertools.product(MARKETS, SPACINGS, (None, "vix"))
    return [cell for cell in cells if cell[0] != SAME_DAY or cell[1] == "daily"]


def run(
    name: str, replicate: harness.Replicate, cells: list[harness.Cell], options: argparse.Namespace
) -> dict[harness.Cell, dict[str, np.ndarray]]:
    """Daily dates and states are slow, and get two fifths of the replications."""
    slow = [cell for cell in cells if "daily" in cell or "vix" in cell]
    fewer = harness.fewer(options, 0.4)
    results = harness.run_cells(name, replicate, [cell for cell in cells if cell not in slow], options)
    results |= harness.run_cells(name, replicate, slow, fewer)
    return {cell: results[cell] for cell in cells if cell in results}


def rates(result: dict[str, np.ndarray], nulls: Iterable[str]) -> list[str]:
    return [harness.rejection_rate(result[null]) if null in result else "" for null in nulls]


def main() -> None:
    options = harness.monte_carlo_options(__doc__)
    results = run("overlap-power", replicate_power, [(spacing,) for spacing in SPACINGS], options)
    rows = [
        [spacing, *map(harness.rejection_rate, result.values())] for (spacing,), result in results.items()
    ]
    header = ["dates", 'rejects "decreasing"', 'rejects "concave"', "a test of the mean squared return"]
    harness.publish("overlap-power", harness.table(header, rows), options)

    rows = [
        [market, spacing, "yes" if state else "no", *rates(result, FLAT)]
        for (market, spacing, state), result in run(
            "overlap-size", replicate_size, size_cells(), options
        ).items()
    ]
    harness.publish("overlap-size", harness.table(["market", "dates", "state", *FLAT], rows), options)

    nulls = (*FALLING, "concave")
    rows = [
        [name, f"{dates:,}", 32 // every, "yes" if state else "no", *rates(result, nulls)]
        for (name, dates, every, state), result in run(
            "hard-factors", replicate_hard, HARD_CELLS, options
        ).items()
    ]
    harness.publish("hard-factors", harness.table(["M", "dates", "strikes", "state", *nulls], rows), options)

    results = run("concave", replicate_concave, [(150,), (600,)], options)
    rows = [[dates, *rates(result, ["convex"])] for (dates,), result in results.items()]
    harness.publish("concave", harness.table(["dates", 'rejects "convex"'], rows), options)


if __name__ == "__main__":
    main()
