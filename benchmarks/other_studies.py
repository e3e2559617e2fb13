"""Turns, lines and constants in sorted portfolios and in the discount factor. All data are simulated."""

import argparse
from collections.abc import Callable

import numpy as np

import kshape as ks
from benchmarks import harness
from benchmarks.overlap import tested, with_discount_factor
from benchmarks.textbook import DRAWS, Rng

DATES, BETA, EQUALITIES = 300, np.linspace(0.5, 1.5, 10), ("linear", "constant")
# (study, truth): the curve, and where it turns
TRUTHS: dict[tuple[str, str], tuple[Callable[[np.ndarray], np.ndarray], float | None]] = {
    ("portfolios", "flat"): (np.zeros_like, None),
    ("portfolios", "a line"): (lambda beta: 1 - beta, None),
    ("portfolios", "a fall to a plateau"): (lambda beta: 3 * np.maximum(1 - beta, 0), None),
    ("portfolios", "a V"): (lambda beta: 2 * np.abs(beta - BETA[4]), BETA[4]),
    ("discount factor", "flat"): (np.ones_like, None),
    ("discount factor", "a line"): (lambda r: 1 - 2.5 * (r - 1), None),
    ("discount factor", "a fall to a plateau"): (lambda r: 1 + 25 * np.maximum(0.97 - r, 0), None),
    ("discount factor", "a parabola"): (lambda r: 1 + 200 * (r - 1.01) ** 2, 1.01),
}


def replicate(rng: Rng, study: str, name: str) -> dict[str, float]:
    (curve, turn), options = TRUTHS[study, name], {"seed": int(rng.integers(2**31)), "draws": DRAWS}
    if study == "portfolios":
        returns = (
            curve(BETA) + 4 * rng.standard_normal((DATES, 1)) * BETA + 2 * rng.standard_t(5, (DATES, 10))
        )
        report = ks.studies.portfolios(returns, BETA, "u-shaped", **options)
        found = {null: ks.studies.portfolios(returns, BETA, null, **options).pvalue for null in EQUALITIES}
    else:
        quotes = with_discount_factor(rng, curve, DATES)
        report, found = ks.studies.sdf(quotes, "u-shaped", **options), tested(rng, quotes, None, EQUALITIES)
    _, low, high = report.turning_point
    return found | {
        "U": report.pvalue,
        "turn": report.reverse_pvalue,
        "covered": low <= (turn or np.nan) <= high,
    }


def other_studies(options: argparse.Namespace) -> str:
    rows = []
    for cell, own in harness.run_cells(
        "other-studies", replicate, TRUTHS, harness.fewer(options, 0.3)
    ).items():
        rates = [harness.rejection_rate(own[test]) for test in (*EQUALITIES, "U", "turn")]
        rows.append([*cell, *rates, harness.rate(own["covered"]) if TRUTHS[cell][1] else ""])
    header = [
        "study",
        "truth",
        '"linear" rejected',
        '"constant" rejected',
        "U rejected",
        "turn found",
        "turn covered",
    ]
    return harness.table(header, rows)
