"""The estimate of the discount factor M = 1 − h, and of its reciprocal."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kshape._base.arrays import Array, to_host
from kshape._base.errors import Status
from kshape._fitting import Basis, Model, Streamed, fit_moments, lam_near_edf, moments_of, refitted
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
        placed = np.zeros((*loadings.shape[:-1], len(self.scores.covariance)))
        placed[..., block * size : (block + 1) * size] = loadings
        return placed

    def _from_block(self, block: int, loadings: Array) -> Array:
        size = len(self.model.root)
        return loadings[..., block * size : (block + 1) * size]

    def _of_h(self, returns: Float[np.ndarray, "... n"], state: float | None, order: int) -> Estimates:
        """The loadings are on the fit's block of the scores alone."""
        values, loadings = derivative_on_host(self.model, *self.design.points(returns, state, order))
        return Estimates(values.reshape(returns.shape), loadings.reshape(*returns.shape, -1))

    def _price_of_h(self, state: float | None) -> Estimates:
        if state not in self.prices:
            lattice, mass = self.law.pooled(self.dates_near(state))
            self.prices[state] = self._of_h(lattice, state, 0).combined(mass[None])
        return self.prices[state]

    def unlevelled(self, returns: np.ndarray, state: float | None, order: int = 0) -> Estimates:
        """M up to a constant, or its derivative in R."""
        values, loadings = self._of_h(returns, state, order)
        return Estimates(-values, self._in_block(FIT, -loadings))

    def derivative(self, returns: np.ndarray, state: float | None, order: int) -> Estimates:
        """The derivative of M in R.

        Excess payoffs leave h's level free, so it is set to give M a mean of 1.
        """
        if order:
            return self.unlevelled(returns, state, order)
        h, price = self._of_h(returns, state, 0), self._price_of_h(state)
        level = 1 + self.model.quadratic.target @ self.model.coef
        return Estimates(level - (h.values - price.values), self._in_block(FIT, price.loadings - h.loadings))

    def reciprocal_sums(self, returns: np.ndarray, state: float | None, *weights: Array) -> list[Estimates]:
        """Sums of 1/M − 1 over the returns, with each set of `weights`.

        That function is the mean-variance optimum under the risk-neutral covariance, less its price. So each
        sum is the mean of an excess payoff, with no sample covariance in it.
        """
        assert self.priced is not None
        excess = self._of_h(returns, state, 0).loadings - self._price_of_h(state).loadings
        sums = [own @ excess @ self.priced.to_reciprocal for own in weights]
        return [Estimates(own @ self.model.whitened_coef, self._in_block(PAYOFFS, own)) for own in sums]

    def times_return(self, payoffs: Estimates) -> Estimates:
        """For `reciprocal_sums`: the mean of each one's payoff times R − 1."""
        loadings = self._from_block(PAYOFFS, payoffs.loadings)
        return Estimates(loadings @ mean_products(self.model)[0], self._in_block(PRODUCTS, loadings))


def _fitted(rows: Streamed, basis: Basis) -> Model:
    """At λ = 1, on the host. The quotes are valid, but a user's kernel may lack the derivatives they need."""
    (block,) = rows.read()
    if not all(basis.has_derivative(term.order) for term in block.obs.terms):
        raise ValueError(Status.INVALID_KERNEL.message)
    return fit_moments(*to_host((moments_of(rows, basis), basis)), 1.0, centred=True)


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
    model = _fitted(rows, design.basis)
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
