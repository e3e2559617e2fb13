"""The errors of the discount factor, from the sample and from the law that the quotes imply.

The scores come in three blocks: the fit's own, the features' excess payoffs, and those payoffs times R − 1.
The last two owe nothing to the fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import Array, to_host
from kshape._base.pytree import pytree
from kshape._fitting import Block, Model, Rows
from kshape._uncertainty import (
    Estimates,
    FitScorer,
    NullLaw,
    RowTerms,
    Scores,
    checked_dependence,
    quadratic_forms,
)
from kshape.options._chains import Chains
from kshape.options._implied import ImpliedLaw, jump_kurtosis, priced_payoffs
from kshape.studies._sdf.overlap import Overlap, overlap

_LEAST_LEANING = 0.02  # on the penalty, as a share of a typical window's variance


FIT, PAYOFFS, PRODUCTS = BLOCKS = range(3)


def mean_products(model: Model) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The means of the whitened payoffs times R − 1, and their covariances with it."""
    basis, quadratic = model.basis, model.quadratic
    forward = len(basis.centres) + basis.monomials.index((0,))
    half_range = (basis.high[0] - basis.low[0]) / 2  # that feature runs from −1 to 1
    covariances = half_range * quadratic.curvature[forward] @ model.root
    return covariances + half_range * quadratic.target[forward] * model.whitened_coef, covariances


@pytree
class _ScoresAndPayoffs(FitScorer):
    @property
    def width(self) -> int:
        return len(BLOCKS) * self.model.basis.size

    def terms(self, block: Block) -> RowTerms:
        terms, (means, covariances) = FitScorer.terms(self, block), mean_products(self.model)
        payoffs = terms.design + self.model.whitened_coef[None]
        # R is an unpenalised feature, so its covariances with the whitened ones are its coefficients.
        products = payoffs * (payoffs @ covariances)[:, None] - means[None]
        return terms._replace(
            scores=jnp.hstack([terms.scores, terms.design, products]),
            design=jnp.pad(terms.design, [(0, 0), (0, self.width - len(means))]),
        )


def _loaded_scores(estimates: Estimates) -> slice:
    """The run of scores outside which the loadings are zero. Most estimates load on one block."""
    loaded = np.flatnonzero(estimates.loadings.reshape(-1, estimates.loadings.shape[-1]).any(0))
    return slice(loaded[0], loaded[-1] + 1) if len(loaded) else slice(None)


class Priced(NamedTuple):
    """What the quotes say of the scores, if M is flat. All is in the fit's whitened coordinates."""

    covariance: Float[np.ndarray, "k k"]  # of their mean
    of_smoothing: Float[np.ndarray, "k k"]  # that of the smoothing bias, with the penalty read as a prior
    to_reciprocal: Float[np.ndarray, "m m"]  # (Σ_Q + λ)⁻¹

    def projected(self, basis: Float[np.ndarray, "k fewer"]) -> "Priced":
        """The counterpart of `Scores.projected`."""
        covariance, of_smoothing = (basis.T @ own @ basis for own in (self.covariance, self.of_smoothing))
        return self._replace(covariance=covariance, of_smoothing=of_smoothing)

    def between(self, first: Estimates, second: Estimates) -> Float[np.ndarray, "... n"]:
        """The covariance of each pair of errors."""
        rows, columns = _loaded_scores(first), _loaded_scores(second)
        left = first.loadings[..., rows] @ self.covariance[rows, columns]
        return np.einsum("...k,...k->...", left, second.loadings[..., columns])

    def std_error(self, estimates: Estimates) -> Float[np.ndarray, "... n"]:
        return np.sqrt(self.between(estimates, estimates).clip(min=0.0))

    def without_ripples(self, slack: Estimates, scores: Scores, order: int) -> Estimates:
        """The evidence that is left, if ripples are a share of the steepest window's t-ratio.

        A small ripple is taken for a bias. A large one also widens each window's standard error, and more so
        where the window leans more on the penalty.
        """
        own, priced, of_smoothing = (
            quadratic_forms(slack.loadings, matrix)
            for matrix in (scores.covariance / scores.n_obs, self.covariance, self.of_smoothing)
        )
        variance = np.maximum(own, priced + of_smoothing).clip(min=1e-290)
        steepest = np.max(slack.values.clip(min=0) ** 2 / variance, axis=-1, keepdims=True)
        ripple = constants.RIPPLE[order] * np.sqrt((steepest - constants.STEEP_T**2).clip(min=0.0))
        bias = ripple.clip(max=constants.MOST_RIPPLE_BIAS) * np.sqrt(variance)
        leaning, is_empty = of_smoothing / variance, ~slack.loadings.any(-1)
        typical = np.ma.filled(np.ma.median(np.ma.array(leaning, mask=is_empty), -1, keepdims=True), 0.0)
        inflation = np.sqrt(1 + ripple**2 * leaning / typical.clip(min=_LEAST_LEANING))
        return slack._replace(values=(slack.values + bias) / inflation)


def _lag(shared: Overlap, dates: int, hac: bool | int | None) -> bool | int:
    return (min(2 * shared.lags, dates // 3) or False) if hac is None else hac


def printed_errors(chains: Chains, rows: Rows, model: Model, hac: bool | int | None) -> Scores:
    lag = _lag(overlap(chains), len(chains.date), hac)
    return to_host(checked_dependence(rows, None, lag, bartlett=True).scores(FitScorer(model, 0.0), rows))


def default_errors(
    chains: Chains, rows: Rows, model: Model, law: ImpliedLaw, hac: bool | int | None, *, stiff: bool
) -> tuple[Scores, Priced]:
    """`stiff` says that the fit has fewer degrees of freedom than the dates could afford."""
    shared, dates = overlap(chains), len(chains.date)
    lag, scorer = _lag(shared, dates, hac), _ScoresAndPayoffs(model, 0.0)
    model, scores = to_host((model, checked_dependence(rows, None, lag, bartlett=True).scores(scorer, rows)))
    if scores.lag is not None:
        scores = scores._replace(covariance=scores.covariance / shared.bartlett_share(int(scores.lag)))

    parts, outcomes, probability = priced_payoffs(rows, model.basis, model.root, chains.moneyness, law)
    inflation, penalty = shared.inflation(float(np.mean(jump_kurtosis(law)))), model.whitened_penalty
    size = len(penalty)
    curvature = parts.sum(0)[:size, :size]
    unseen = np.diag(np.diag(curvature + penalty) == 0)  # terms constant in R have no excess payoff
    columns = np.r_[:size, : 2 * size]  # if M is flat, the fit's scores are the payoffs
    priced = Priced(
        covariance=np.tensordot(inflation, parts, 1)[np.ix_(columns, columns)] / dates,
        of_smoothing=np.pad(np.tile(penalty, (2, 2)), (0, size)) / dates,
        to_reciprocal=np.linalg.inv(curvature + penalty + unseen),
    )
    # M itself allows for smoothing. The tests on 1/M do so by their ripples, of which a flat M has none; but
    # in a stiff fit, their windows are mostly the penalty's work.
    of_smoothing = dates * priced.of_smoothing if stiff else np.pad(penalty, (0, 2 * size))
    # The quotes' covariance is no estimate from few events, so it needs no degrees of freedom.
    return scores._replace(
        under_null=dates * priced.covariance + of_smoothing,
        units=None,
        null_law=NullLaw(outcomes[:, columns], probability, dates / inflation[0]),
    ), priced
