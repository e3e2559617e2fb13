"""The estimate of the discount factor M = 1 − h, and its uncertainty."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kshape._bands import whitened_penalty
from kshape._estimators import TOLERANCE, Fit, fit_rows, refit
from kshape._features import Basis, build_basis
from kshape._limits import MAX_RANK, checked_count
from kshape._pytree import pytree
from kshape._rows import Block, Streamed
from kshape._scores import Scorer, Scores, checked_dependence, score_covariance
from kshape.kernels import Gaussian, _as_kernel
from kshape.options import Chains, spanning
from kshape.options._implied import ImpliedLaw, implied_deviation, implied_law, risk_neutral_covariance
from kshape.options._table import last_trading_day
from kshape.studies._evidence import Estimates, derivative_on
from kshape.studies._smoother import describe_kernel, values_at
from kshape.tuning import lam_for_edf

_LENGTHSCALE_IN_DEVIATIONS = 2.0
_STATE_LENGTHSCALE = 0.7  # in ranks, which span [0, 1]
_STATE_NEIGHBOURHOOD = 0.125
_DATES_PER_CHUNK = 64


class Design(NamedTuple):
    """Features of h, chosen from some dates alone."""

    basis: Basis
    states: np.ndarray | None  # on those dates, sorted
    label: str

    def rank_of(self, state: Any) -> Any:
        """The kernel sees the state through its rank, which tames the long tail of a volatility index."""
        if self.states is None:
            return None
        distinct, first, counts = np.unique(self.states, return_index=True, return_counts=True)
        return np.interp(state, distinct, (first + counts / 2) / len(self.states))

    def rows(self, chains: Chains) -> Streamed:
        obs = spanning(chains.moneyness, chains.price, chains.gross_return, state=self.rank_of(chains.state))
        return Streamed(lambda: [Block(obs)], len(obs), _DATES_PER_CHUNK)


def widened(chains: Chains) -> Chains:
    """Strikes padded to a multiple of 16, so that similar panels share compiled code."""
    pad = partial(np.pad, pad_width=[(0, 0), (0, -chains.price.shape[1] % 16)], constant_values=np.nan)
    return chains._replace(moneyness=pad(chains.moneyness), price=pad(chains.price))


def choose_design(chains: Chains, dates: slice, kernel: Any, rank: int | None, trend: int | None) -> Design:
    moneyness, deviation = (
        chains.moneyness[dates],
        np.median(implied_deviation(chains.moneyness[dates], chains.price[dates])),
    )
    lengthscale = _LENGTHSCALE_IN_DEVIATIONS * float(deviation)
    ends = max(np.nanmin(moneyness), 1 - 10 * deviation), min(np.nanmax(moneyness), 1 + 8 * deviation)
    candidates, default = np.linspace(*ends, 96)[:, None], Gaussian(lengthscale)
    label = f"Gaussian, lengthscale {lengthscale:.3g} in R"
    if chains.state is not None:
        candidates = np.stack(np.meshgrid(candidates, np.linspace(0, 1, 9)), axis=-1).reshape(-1, 2)
        default, label = (
            Gaussian([lengthscale, _STATE_LENGTHSCALE]),
            f"{label}, times Gaussian, {_STATE_LENGTHSCALE} in the state's rank",
        )
    rank = (24 if chains.state is None else 64) if rank is None else checked_count("rank", rank, 1, MAX_RANK)
    used = default if kernel is None else _as_kernel(kernel)
    basis = build_basis(used, values_at(candidates), rank=rank, tol=TOLERANCE, trend=trend, n_controls=0)
    return Design(
        basis,
        None if chains.state is None else np.sort(chains.state[dates]),
        label if kernel is None else describe_kernel(kernel),
    )


def overlap(chains: Chains) -> tuple[int, float]:
    """The most later dates that a holding period overlaps, and the most that this can multiply a variance by.

    Claims on two periods are no more correlated than the periods' returns (Gebelein's inequality).
    """
    start, stop = chains.date.astype(int), last_trading_day(chains.expiry, chains.date).astype(int)
    lags = int(np.max(np.searchsorted(start, stop) - np.arange(len(start)) - 1).clip(min=0))
    length, total = np.maximum(stop - start, 1), 0.0
    for lag in range(1, lags + 1):
        shared = (np.minimum(stop[:-lag], stop[lag:]) - start[lag:]).clip(min=0)
        total += np.sum(shared / np.sqrt(length[:-lag] * length[lag:]))
    return lags, 1 + 2 * total / len(start)


@pytree
class _ScoresAndPayoffs(Scorer):
    """The fit's scores, followed by the features' centred excess payoffs, which owe nothing to the fit."""

    @property
    def width(self) -> int:
        return 2 * self.model._basis.size

    def terms(self, block: Block) -> tuple[jax.Array, jax.Array, jax.Array]:
        scores, features, weight = Scorer.terms(self, block)
        return jnp.concatenate([scores, features], axis=1), features, weight


class Discount(NamedTuple):
    chains: Chains
    design: Design
    fit: Fit
    law: ImpliedLaw
    scores: Scores
    to_reciprocal: np.ndarray | None  # (Σ_Q + λ)⁻¹, in the fit's whitened coordinates
    choices: dict[str, Any]

    def law_near(self, state: float | None) -> tuple[np.ndarray, np.ndarray]:
        if state is None:
            return self.law.pooled()
        distance = np.abs(self.design.rank_of(self.chains.state) - self.design.rank_of(state))
        return self.law.pooled(distance <= max(_STATE_NEIGHBOURHOOD, distance.min()))

    def _of_h(self, returns: np.ndarray, state: float | None, order: int) -> Estimates:
        ranks = [] if state is None else [np.full(len(returns), self.design.rank_of(state))]
        values, loadings = derivative_on(self.fit, np.column_stack([returns, *ranks]), 0, order)
        return Estimates(
            values, np.pad(loadings, [(0, 0), (0, len(self.scores.covariance) - loadings.shape[1])])
        )

    def _mean_payoffs(self) -> np.ndarray:
        return np.asarray(self.fit._moments.target) / len(self.chains.date)

    def unlevelled(self, returns: np.ndarray, state: float | None) -> Estimates:
        """M, up to a constant."""
        return self._of_h(returns, state, 0).slack(-1, 0.0)

    def derivative(self, returns: np.ndarray, state: float | None, order: int) -> Estimates:
        """Of M in R. Excess payoffs leave h's level free, so it is set to give M a mean of 1."""
        h = self._of_h(returns, state, order)
        if order:
            return h.slack(-1, 0.0)
        lattice, mass = self.law_near(state)
        price = self._of_h(lattice, state, 0).combined(mass[None])
        level = 1 + self._mean_payoffs() @ np.asarray(self.fit._coef)
        return Estimates(level - (h.values - price.values), price.loadings - h.loadings)

    def reciprocal(self, returns: np.ndarray, state: float | None) -> Estimates:
        """1/M, up to a constant: the mean-variance optimum under the risk-neutral covariance.

        It rises exactly where M falls, and is linear in the mean payoffs, with no sample covariance in it.
        """
        assert self.to_reciprocal is not None
        loadings = self._of_h(returns, state, 0).loadings[:, : len(self.to_reciprocal)] @ self.to_reciprocal
        values = loadings @ (self._mean_payoffs() @ np.asarray(self.fit._root))
        return Estimates(values, np.hstack([np.zeros_like(loadings), loadings]))


def estimate(
    chains: Chains,
    *,
    paper: bool,
    kernel: Any = None,
    lam: Any = None,
    rank: int | None = None,
    hac: Any = None,
) -> Discount:
    """The trend is an unpenalised quadratic, so that shrinkage adds no slope or curvature of its own."""
    chains, dates = widened(chains), len(chains.date)
    design = choose_design(chains, slice(None), kernel, rank, 2)
    rows = design.rows(chains)
    fit = fit_rows(rows, design.basis, 2, True, np.array(1.0))
    wanted = min((2 + 0.5 * dates**0.3) * design.basis.dim**0.7, max(dates / 4, 3.5))
    fit = refit(fit, lam_for_edf(fit, wanted) if lam is None else lam)
    lags, inflation = overlap(chains)
    hac = (min(2 * lags, dates // 3) or False) if hac is None else hac
    scorer = (Scorer if paper else _ScoresAndPayoffs)(fit._model, 0.0)
    scores = jax.device_get(score_covariance(scorer, rows, checked_dependence(rows, None, hac)))
    law, to_reciprocal = implied_law(chains.moneyness, chains.price), None
    covariance = "sample" + ("" if scores.lag is None else f" HAC (Bartlett lag {int(scores.lag)})")
    if not paper:
        priced = risk_neutral_covariance(rows, design.basis, fit._root, chains.moneyness, law)
        # Read as a prior, the penalty is also the variance of the smoothing bias.
        penalty = whitened_penalty(jax.device_get(fit._model))
        unseen = np.diag(np.diag(priced + penalty) == 0)  # terms constant in R have no excess payoff
        to_reciprocal = np.linalg.inv(priced + penalty + unseen)
        # The quotes' covariance is no estimate from few events, so it needs no degrees of freedom.
        scores = scores._replace(under_null=np.tile(inflation * priced + penalty, (2, 2)), units=None)
        covariance = f"the larger of the risk-neutral one, from the quotes, and the {covariance} one"
    choices = {
        "kernel": design.label,
        "rank": int(fit.rank),
        "lam": float(fit.lam),
        "tuning": "by degrees of freedom" if lam is None else "given",
        "edf": float(fit.edf),
        "covariance": covariance,
    }
    return Discount(chains, design, fit, law, scores, to_reciprocal, choices)
