"""The level, the power and the bands on designs that are drawn at random. All data are simulated.

Each family's worst designs are searched for in two rounds, and then measured on fresh samples, so that the
luck which made them look worst does not count. Publishing draws a new seed, unless one is given to resume.
"""

import argparse
import re
import secrets

import numpy as np

from benchmarks import harness
from benchmarks.drawn.families import FAMILIES
from benchmarks.drawn.trials import described, level_trial, power_trial

Result = dict[str, np.ndarray]
# How many designs each stage takes, and the samples of each as a share of --replications.
STAGES = {"survey": (80, 0.05), "search": (10, 0.15), "measure": (2, 1.0)}


def silent_rejections(result: Result) -> np.ndarray:
    return (result["pvalue"] < 0.05) & (result["warned"] == 0)


def run_stage(
    stage: str, numbers: dict[str, list[int]], options: argparse.Namespace
) -> dict[str, dict[int, Result]]:
    cells = [(family, options.seed, number, stage) for family, own in numbers.items() for number in own]
    results = harness.run_cells("drawn", level_trial, cells, harness.fewer(options, STAGES[stage][1]))
    return {
        family: {number: results[family, options.seed, number, stage] for number in own}
        for family, own in numbers.items()
    }


def joined(results: list[Result]) -> Result:
    return {key: np.concatenate([own[key] for own in results]) for key in results[0]}


def worst(results: dict[int, Result], count: int) -> list[int]:
    """Ties go by the rejections at 10%, which are the less noisy."""

    def badness(number: int) -> float:
        own = results[number]
        return silent_rejections(own).mean() + 0.3 * np.mean((own["pvalue"] < 0.1) & (own["warned"] == 0))

    return sorted(results, key=badness, reverse=True)[:count]


def main() -> None:
    options = harness.monte_carlo_options(__doc__, seed=None)
    if options.seed is None:
        options.seed = secrets.randbelow(10**6) if options.write else 0
    print(f"To resume this run, give --seed {options.seed}.", flush=True)
    families = [family for family in FAMILIES if re.search(options.only, family)]
    options.only = ""

    survey = run_stage("survey", {family: list(range(STAGES["survey"][0])) for family in families}, options)
    suspects = {family: worst(own, STAGES["search"][0]) for family, own in survey.items()}
    search = run_stage("search", suspects, options)
    so_far = {
        family: {number: joined([survey[family][number], own]) for number, own in search[family].items()}
        for family in families
    }
    chosen = {family: worst(own, STAGES["measure"][0]) for family, own in so_far.items()}
    measured = run_stage("measure", chosen, options)
    cells = [(family, options.seed) for family in families]
    power = harness.run_cells("drawn-power", power_trial, cells, harness.fewer(options, 0.4))

    levels, hardest = [], []
    for family in families:
        every, own = joined(list(survey[family].values())), power[family, options.seed]
        levels.append(
            [
                family,
                harness.rate(silent_rejections(every)),
                harness.rejection_rate(every["pvalue"]),
                harness.rejection_rate(every["pvalue"][every["flat"] > 0]),
                f"{every['warned'].mean():.1%}",
                harness.rate(own["covered"]),
                *(harness.rejection_rate(own[kind]) for kind in ("a fall", "a dip")),
            ]
        )
        number, result = max(measured[family].items(), key=lambda item: silent_rejections(item[1]).mean())
        words = described(family, options.seed, number)
        hardest.append(
            [family, words, harness.rate(silent_rejections(result)), f"{result['warned'].mean():.0%}"]
        )
    header = [
        "family",
        "level",
        "with warned ones",
        "on flat truths",
        "warned",
        "bands cover",
        "a fall",
        "a dip",
    ]
    harness.publish("drawn", f"{harness.table(header, levels)}\n\nThe seed was {options.seed}.", options)
    harness.publish(
        "drawn-worst", harness.table(["family", "worst design", "level", "warned"], hardest), options
    )


if __name__ == "__main__":
    main()
