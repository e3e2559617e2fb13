"""The estimate of the discount factor M = 1 − h, and its uncertainty."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from kshape._base import constants
from kshape._base.arrays import to_host
from kshape._base.pytree import pytree
from kshape._fitting import Block, Model, fit_rows, lam_at_edf, refitted
from kshape._uncertainty import (
    Estimates,
    FitScorer,
    NullLaw,
    RowTerms,
    Scores,
    checked_dependence,
    derivative_on_host,
)
from kshape.kernels._algebra import KernelLike
from kshape.options._chains import Chains
from kshape.options._implied import ImpliedLaw, implied_law, jump_kurtosis, priced_payoffs
from kshape.studies._sdf.design import Design, choose_design, widened
from kshape.studies._sdf.overlap import overlap
from kshape.studies._shared.progress import now

_STATE_NEIGHBOURHOOD = 0.125
_LEAST_LEANING = 0.02  # on the penalty, as a share of a typical window's variance


@pytree
class _ScoresAndPayoffs(FitScorer):
    """The fit's scores, followed by the features' centred excess payoffs, which owe nothing to the fit."""

    @property
    def width(self) -> int:
        return 2 * self.model.basis.size

    def extended(self, terms: RowTerms, block: Block) -> RowTerms:
        payoffs = terms.design
        return terms._replace(
            scores=jnp.hstack([terms.scores, payoffs]), design=jnp.hstack([payoffs, 0 * payoffs])
        )


class Discount(NamedTuple):
    chains: Chains
    design: Design
    model: Model
    law: ImpliedLaw
    scores: Scores
    to_reciprocal: np.ndarray | None  # (Σ_Q + λ)⁻¹, in the fit's whitened coordinates
    choices: dict[str, object]

    def dates_near(self, state: float | None) -> Bool[np.ndarray, " dates"]:
        if state is None:
            return np.ones(len(self.chains.date), bool)
        distance = np.abs(self.design.rank_of(self.chains.state) - self.design.rank_of(state))
        return distance <= max(_STATE_NEIGHBOURHOOD, distance.min())

    def law_near(self, state: float | None) -> tuple[np.ndarray, np.ndarray]:
        return self.law.pooled(self.dates_near(state))

    def ripple_inflation(self, slack: Estimates, order: int) -> Float[np.ndarray, " windows"]:
        """Of each window's standard error. Those that lean more on the penalty ripple more."""
        scores, penalty = self.scores, np.tile(self.model.whitened_penalty, (2, 2))
        assert scores.under_null is not None
        own, priced, of_penalty = (
            np.sum(slack.loadings @ matrix * slack.loadings, axis=1)
            for matrix in (scores.covariance, scores.under_null, penalty)
        )
        variance = np.maximum(own, priced).clip(min=1e-290)
        steepest, leaning = (
            np.max(scores.n_obs * slack.values.clip(min=0) ** 2 / variance),
            of_penalty / variance,
        )
        ripple = constants.RIPPLE[order] ** 2 * max(steepest - constants.STEEP_T**2, 0.0)
        return np.sqrt(1 + ripple * leaning / max(np.median(leaning), _LEAST_LEANING))

    def _of_h(self, returns: np.ndarray, state: float | None, order: int) -> Estimates:
        points, index = returns[:, None], (order,) + (0,) * (state is not None)
        if state is not None:
            points = np.column_stack([returns, np.full(len(returns), self.design.rank_of(state))])
        values, loadings = derivative_on_host(self.model, points, index)
        payoff_columns = len(self.scores.covariance) - loadings.shape[1]
        return Estimates(values, np.pad(loadings, [(0, 0), (0, payoff_columns)]))

    def _mean_payoffs(self) -> np.ndarray:
        return np.asarray(self.model.moments.target) / len(self.chains.date)

    def unlevelled(self, returns: np.ndarray, state: float | None) -> Estimates:
        """M, up to a constant."""
        return self._of_h(returns, state, 0).scaled(-1)

    def derivative(self, returns: np.ndarray, state: float | None, order: int) -> Estimates:
        """Of M in R. Excess payoffs leave h's level free, so it is set to give M a mean of 1."""
        h = self._of_h(returns, state, order)
        if order:
            return h.scaled(-1)
        lattice, mass = self.law_near(state)
        price = self._of_h(lattice, state, 0).combined(mass[None])
        level = 1 + self._mean_payoffs() @ self.model.coef
        return Estimates(level - (h.values - price.values), price.loadings - h.loadings)

    def reciprocal(self, returns: np.ndarray, state: float | None) -> Estimates:
        """1/M, up to a constant: the mean-variance optimum under the risk-neutral covariance.

        It rises exactly where M falls, and is linear in the mean payoffs, with no sample covariance in it.
        """
        assert self.to_reciprocal is not None
        loadings = self._of_h(returns, state, 0).loadings[:, : len(self.to_reciprocal)] @ self.to_reciprocal
        values = loadings @ (self._mean_payoffs() @ self.model.root)
        return Estimates(values, np.hstack([np.zeros_like(loadings), loadings]))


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
    model = refitted(model, lam_at_edf(model, wanted) if lam is None else lam)
    now("measuring the errors", 0.6)
    shared, automatic = overlap(chains), hac is None
    if automatic:
        hac = min(2 * shared.lags, dates // 3) or False
    scorer = (FitScorer if paper else _ScoresAndPayoffs)(model, 0.0)
    model, scores = to_host((model, checked_dependence(rows, None, hac).scores(scorer, rows)))
    law, to_reciprocal = implied_law(chains.moneyness, chains.price), None
    covariance = "sample" + ("" if scores.lag is None else f" HAC (Bartlett lag {int(scores.lag)})")
    if not paper:
        parts, outcomes, probability = priced_payoffs(rows, design.basis, model.root, chains.moneyness, law)
        priced = parts.sum(0)
        inflation = shared.inflation(float(np.mean(jump_kurtosis(law))))
        overlapping = np.tensordot(inflation, parts, 1)
        if automatic and hac:  # the overlap is known, so no autoregression need stand in for it
            whole = scores.covariance / shared.bartlett_share(hac)
            scores = scores._replace(covariance=whole, autocovariances=None)
        # Read as a prior, the penalty is also the variance of the smoothing bias.
        penalty = model.whitened_penalty
        unseen = np.diag(np.diag(priced + penalty) == 0)  # terms constant in R have no excess payoff
        to_reciprocal = np.linalg.inv(priced + penalty + unseen)
        # The quotes' covariance is no estimate from few events, so it needs no degrees of freedom.
        scores = scores._replace(
            under_null=np.tile(overlapping + penalty, (2, 2)),
            units=None,
            null_law=NullLaw(np.tile(outcomes, 2), probability, dates / inflation[0]),
        )
        covariance = f"the larger of the risk-neutral one, from the quotes, and the {covariance} one"
    choices = {
        "kernel": design.label,
        "rank": int(model.basis.rank),
        "lam": float(model.lam),
        "tuning": "by degrees of freedom" if lam is None else "given",
        "edf": float(model.edf),
        "covariance": covariance,
    }
    return Discount(chains, design, model, law, scores, to_reciprocal, choices)
