"""Seeded calls of every study. To record them: `python tests/released/seeded.py pvalues.json`."""

import json
import sys
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd

import kshape as ks

RNG = np.random.default_rng(7)
X, CONTROL = RNG.uniform(-1, 1, (2, 400))
Y = 0.15 * X**2 + 0.5 * RNG.normal(size=400)
BETA = np.linspace(0.5, 1.5, 6)
RETURNS = RNG.normal(size=(150, 1)) * BETA + RNG.normal(size=(150, 6)) - 0.3 * BETA**2
LARGE = RNG.uniform(-1, 1, (2, 21_000))


def sdf(shape, overlap=False, **options):
    quotes = ks.options.VolatilityStates().quotes(200, strikes=16, seed=1)
    if overlap:
        quotes = pd.concat([quotes, quotes.assign(date=quotes["date"] + pd.Timedelta(days=7))])
    return ks.studies.sdf(quotes, shape, **options)


def shape_test(shape, **options):
    with jax.enable_x64(True):
        fit = ks.fit_mean_variance(ks.kernels.Gaussian(0.4), ks.functional(X, Y), lam=1e-3, rank=20)
        return ks.shape_test(jax.random.key(0), fit, np.linspace(-0.9, 0.9, 8), shape, **options)


regression, portfolios = ks.studies.regression, ks.studies.portfolios
PAIR = np.column_stack([X, CONTROL])
PAPER = {"method": "paper", "draws": 400}
CALLS = {
    "regression": partial(regression, X, Y, "increasing and concave"),
    "regression, bound": partial(regression, X, Y, "positive", bound=0.08, x_range=(-0.5, 1)),
    "regression, clusters": partial(
        regression, X, Y, "increasing", controls=CONTROL, weights=2 + X, clusters=np.arange(400) % 40
    ),
    "regression, hac": partial(regression, X, Y, "increasing", hac=True),
    "regression, few values": partial(regression, np.round(2 * X), Y, "concave"),
    "regression, d = 2": partial(regression, PAIR, Y, "increasing"),
    "regression, d = 2, grid": partial(regression, PAIR, Y, "increasing", grid=0.8 * PAIR[:20]),
    "regression, large": partial(regression, *LARGE, "increasing"),
    "regression, paper": partial(regression, X, Y, "increasing", grid=np.linspace(-0.8, 0.8, 6), **PAPER),
    "portfolios": partial(portfolios, RETURNS, BETA, "convex"),
    "portfolios, moving": partial(portfolios, RETURNS, BETA + 0.01 * RETURNS[::-1], "convex", hac=False),
    "portfolios, paper": partial(portfolios, RETURNS, BETA, "convex", **PAPER),
    "sdf": partial(sdf, "increasing"),
    "sdf, states": partial(sdf, "increasing and concave", state="vix"),
    "sdf, overlap": partial(sdf, "increasing", overlap=True),
    "sdf, paper": partial(sdf, "concave", grid=np.linspace(0.92, 1.06, 6), **PAPER),
    "shape_test": partial(shape_test, "increasing"),
    "shape_test, paper": partial(shape_test, "increasing", **PAPER),
}


def result(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ks.KshapeWarning)
        test = CALLS[name]()
    return {
        field: float(getattr(test, field)) for field in ("statistic", "reverse_pvalue", "pvalue", "mc_error")
    }


if __name__ == "__main__":
    with open(sys.argv[1], "w") as file:
        rows = (f"  {json.dumps(name)}: {json.dumps(result(name))}" for name in CALLS)
        file.write("{\n" + ",\n".join(rows) + "\n}\n")
