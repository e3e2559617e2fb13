"""The estimate of the discount factor M = 1 − h, and of its reciprocal."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from kshape._base.arrays import Array, to_host
from kshape._fitting import Model, fit_rows, lam_near_edf, refitted
from kshape._uncertainty import (
    Estimates,
    Scores,
    derivative_on_host,
)
from kshape.kernels._algebra import KernelLike
from kshape.options._chains import Chains
from kshape.options._implied import ImpliedLaw, implied_law
from kshape.studies._sdf.design import Design, choose_design, widened
from kshape.studies._sdf.errors import (
    FIT,
    PAYOFFS,
    PRODUCTS,
    Priced,
    default_errors,
    mean_products,
    printed_errors,
)
from kshape.studies._shared.progress import now

_STATE_NEIGHBOURHOOD = 0.125


class Discount(NamedTuple):
    chains: Chains
    design: Design
    model: Model
    law: ImpliedLaw
    scores: Scores
    priced: Priced | None  # None for the paper's test
    choices: dict[str, object]
    prices: dict[float | None, Estimates]  # of h, by state; kept, since many grids ask for the same

    def dates_near(self, state: float | None) -> Bool[np.ndarray, " dates"]:
        if state is None:
            return np.ones(len(self.chains.date), bool)
        distance = np.abs(self.design.rank_of(self.chains.state) - self.design.rank_of(state))
        return distance <= max(_STATE_NEIGHBOURHOOD, distance.min())

    def _in_block(self, block: int, loadings: Array) -> Array:
        size = len(self.model.root)
        after = len(self.scores.covariance) - (block + 1) * size
        return np.pad(loadings, [(0, 0), (block * size, after)])

    def _from_block(self, block: int, loadings: Array) -> Array:
        size = len(self.model.root)
        return loadings[:, block * size : (block + 1) * size]

    def _of_h(self, returns: np.ndarray, state: float | None, order: int) -> Estimates:
        points, index = returns[:, None], (order,) + (0,) * (state is not None)
        if state is not None:
            points = np.column_stack([returns, np.full(len(returns), self.design.rank_of(state))])
        values, loadings = derivative_on_host(self.model, points, index)
        return Estimates(values, self._in_block(FIT, loadings))

    def _price_of_h(self, state: float | None) -> Estimates:
        if state not in self.prices:
            lattice, mass = self.law.pooled(self.dates_near(state))
            self.prices[state] = self._of_h(lattice, state, 0).combined(mass[None])
        return self.prices[state]

    def unlevelled(self, returns: np.ndarray, state: float | None) -> Estimates:
        """M, up to a constant."""
        return self._of_h(returns, state, 0).scaled(-1)

    def derivative(self, returns: np.ndarray, state: float | None, order: int) -> Estimates:
        """The derivative of M in R.

        Excess payoffs leave h's level free, so it is set to give M a mean of 1.
        """
        h = self._of_h(returns, state, order)
        if order:
            return h.scaled(-1)
        price, level = self._price_of_h(state), 1 + self.model.quadratic.target @ self.model.coef
        return Estimates(level - (h.values - price.values), price.loadings - h.loadings)

    def reciprocal(self, returns: np.ndarray, state: float | None) -> Estimates:
        """1/M − 1: the mean-variance optimum under the risk-neutral covariance, less its price.

        Each value is the mean of an excess payoff, with no sample covariance in it.
        """
        assert self.priced is not None
        excess = self._of_h(returns, state, 0).loadings - self._price_of_h(state).loadings
        loadings = self._from_block(FIT, excess) @ self.priced.to_reciprocal
        return Estimates(loadings @ self.model.whitened_coef, self._in_block(PAYOFFS, loadings))

    def times_return(self, payoffs: Estimates) -> Estimates:
        """For sums of `reciprocal`: the mean of each one's payoff times R − 1."""
        loadings = self._from_block(PAYOFFS, payoffs.loadings)
        return Estimates(loadings @ mean_products(self.model)[0], self._in_block(PRODUCTS, loadings))


def estimate(
    chains: Chains,
    *,
    paper: bool,
    kernel: KernelLike | None = None,
    lam: float | None = None,
    rank: int | None = None,
    hac: bool | int | None = None,
) -> Discount:
    """The trend is an unpenalised quadratic, so that shrinkage adds no slope or curvature of its own."""
    chains, dates = widened(chains), len(chains.date)
    design = choose_design(chains, slice(None), kernel, rank, 2)
    rows = design.rows(chains)
    model = fit_rows(rows, design.basis, n_terms=2, centred=True, lam=np.array(1.0))
    wanted = min((2 + 0.5 * dates**0.3) * design.basis.dim**0.7, max(dates / 4, 3.5))
    model = refitted(model, lam_near_edf(model, wanted) if lam is None else lam)
    now("measuring the errors", 0.6)
    law, priced = implied_law(chains.moneyness, chains.price), None
    if paper:
        scores = printed_errors(chains, rows, model, hac)
    else:
        scores, priced = default_errors(chains, rows, model, law, hac, stiff=bool(model.edf < 0.95 * wanted))
    covariance = "sample" + ("" if scores.lag is None else f" HAC (Bartlett lag {int(scores.lag)})")
    if not paper:
        covariance = f"risk-neutral, from the quotes, and raised where the {covariance} one is clearly larger"
    choices = {
        "kernel": design.label,
        "rank": int(model.basis.rank),
        "lam": float(model.lam),
        "tuning": "by degrees of freedom" if lam is None else "given",
        "edf": float(model.edf),
        "covariance": covariance,
    }
    return Discount(chains, design, to_host(model), law, scores, priced, choices, {})
