"""The risk-neutral law that each date's quotes imply, and the covariance of payoffs under it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from kshape._base.arrays import Array, Scalar
from kshape._fitting import Basis, Block, Observations, Rows, Term
from kshape.options._spanning import payoffs, quadrature_weights

_OUTCOME_STEP = 8  # in dates. It must divide the size of a chunk
_OUTCOME_DATES = 32


class ImpliedLaw(NamedTuple):
    """Probabilities on each date's strikes and on one point beyond each end."""

    knots: Float[np.ndarray, "dates strikes+2"]
    probability: Float[np.ndarray, "dates strikes+2"]

    def pooled(self, date_weights: Scalar = 1.0, nodes: int = 256) -> tuple[np.ndarray, np.ndarray]:
        """The mixture over dates, on an even lattice. Splitting mass between neighbours keeps the mean."""
        lattice = np.linspace(self.knots.min(), self.knots.max(), nodes)
        place = (self.knots.ravel() - lattice[0]) / (lattice[1] - lattice[0])
        below = place.astype(int).clip(max=nodes - 2)
        mass, share = (self.probability * np.reshape(date_weights, (-1, 1))).ravel(), place - below
        total = np.bincount(below, mass * (1 - share), nodes) + np.bincount(below + 1, mass * share, nodes)
        return lattice, total / total.sum()

    def pooled_cdf(
        self, dates: Bool[np.ndarray, " dates"], nodes: int = 256
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distribution function of the mixture over those dates, on an even lattice.

        The quotes give it midway between knots.

        Between those points it is linear, so that no stretch between two strikes is left without mass.
        """
        knots, below = self.knots[dates], np.cumsum(self.probability[dates], axis=1)
        lattice = np.linspace(knots.min(), knots.max(), nodes)
        edges = np.column_stack([knots[:, 0], (knots[:, 1:] + knots[:, :-1]) / 2, knots[:, -1]])
        by_date = (
            np.interp(lattice, *own) for own in zip(edges, np.pad(below, [(0, 0), (1, 0)]), strict=True)
        )
        return lattice, sum(by_date, np.zeros(nodes)) / len(knots)


def jump_kurtosis(law: ImpliedLaw) -> Float[np.ndarray, " dates"]:
    """The excess kurtosis of each date's log return, less the part that its skewness accounts for.

    Returns are clipped to their central 99%, beyond which the tested payoffs do not grow as powers do.
    """
    cdf = np.cumsum(law.probability, axis=1)
    ends = (
        np.take_along_axis(law.knots, np.argmax(cdf > level, axis=1)[:, None], 1) for level in (0.005, 0.995)
    )
    centred = np.log(law.knots.clip(*ends).clip(min=1e-3))
    centred -= np.sum(law.probability * centred, axis=1, keepdims=True)
    squares = centred * centred
    second, third, fourth = (
        np.sum(law.probability * squares * own, axis=1) for own in (1.0, centred, squares)
    )
    second = second.clip(min=1e-30)
    return fourth / second**2 - 3 - third**2 / second**3


def _polynomials(law: ImpliedLaw) -> Float[np.ndarray, "dates degrees knots"]:
    """Of degrees 1 and 2 in the log return, orthonormal under each date's law, and times its
    probabilities."""
    log_return, found = np.log(law.knots.clip(min=1e-3)), [np.ones_like(law.knots)]
    for _ in range(2):
        new = found[-1] * log_return
        for lower in found:
            new = new - lower * np.sum(law.probability * lower * new, axis=1, keepdims=True)
        found.append(new / np.sqrt(np.sum(law.probability * new**2, axis=1, keepdims=True)).clip(min=1e-12))
    return np.stack(found[1:], axis=1) * law.probability[:, None]


def implied_deviation(moneyness: np.ndarray, price: np.ndarray) -> np.ndarray:
    """Each date's risk-neutral standard deviation of R, from the strip that spans (R − 1)²."""
    return np.sqrt(2 * np.nansum(quadrature_weights(moneyness) * price, axis=1))


def _monotone_rows(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Isotonic regression within each row, in one call: rows are stacked so high that none can pool."""
    from scipy.optimize import isotonic_regression  # slow to import, and only this study needs it

    used = weights > 0
    offsets = np.broadcast_to((np.ptp(values[used]) + 1) * np.arange(len(values))[:, None], values.shape)[
        used
    ]
    result = np.ones_like(values)
    result[used] = isotonic_regression(values[used] + offsets, weights=weights[used]).x - offsets
    return result.clip(0.0, 1.0)


def implied_law(moneyness: np.ndarray, price: np.ndarray) -> ImpliedLaw:
    """The slope of the put price is the distribution function. It is made monotone where noise breaks that.

    Past the last strikes, one knot gives each tail its quoted mean and an exponential's second moment.
    """
    dates, last = np.arange(len(price)), np.sum(~np.isnan(moneyness), axis=1) - 1
    gaps = np.nan_to_num(np.diff(moneyness, axis=1))
    slopes = np.diff(price + np.maximum(moneyness - 1, 0), axis=1) / np.where(gaps > 0, gaps, 1.0)
    inner = _monotone_rows(slopes, gaps)
    deviation = implied_deviation(moneyness, price)

    def tail(end_price: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reach = 2 * np.clip(end_price / np.maximum(mass, 1e-12), 0.1 * deviation, 1.5 * deviation)
        return reach, end_price / reach

    down, below = tail(price[:, 0], inner[:, 0])
    up, above = tail(price[dates, last], 1 - inner[dates, last - 1])
    top = moneyness[dates, last]
    knots = np.column_stack(
        [moneyness[:, 0] - down, np.where(np.isnan(moneyness), top[:, None], moneyness), top + up]
    )
    cdf = np.column_stack([below, np.where(gaps > 0, inner, 1 - above[:, None]), 1 - above])
    cdf = np.maximum.accumulate(cdf.clip(0.0, 1.0), axis=1)
    return ImpliedLaw(knots, np.diff(cdf, axis=1, prepend=0.0, append=1.0))


def per_position(basis: Basis, term: Term, matrix: Array) -> jax.Array:
    """(T, K, m): the term's derivative of `features @ matrix`, at each of its points."""
    points = term.points.reshape(-1, 1, term.points.shape[-1])
    single = Observations((Term(points, jnp.ones(points.shape[:2]), term.order),))
    return basis.mapped(matrix, single).reshape(*term.weights.shape, -1)


def _payoffs_at_knots(basis: Basis, root: jax.Array, block: Block) -> Float[jax.Array, "dates knots m"]:
    """The payoffs of the spanned `features @ root` at each knot, less their prices."""
    (forward, options), (weights, knots, probability, _) = block.obs.terms, block.extras
    option_payoffs = payoffs(options.points[:, None, :, 0], knots[..., None]) * weights[:, None, :]
    values = option_payoffs @ per_position(basis, options, root)
    values += (knots[..., None] - 1) * per_position(basis, forward, root)
    return values - probability[:, None, :] @ values


def _covariance_step(
    parameters: tuple[Basis, jax.Array], total: jax.Array, block: Block
) -> tuple[jax.Array, jax.Array]:
    _, knots, probability, polynomials = block.extras
    excess = _payoffs_at_knots(*parameters, block)
    products = excess * (knots[..., None] - 1)
    values = jnp.concatenate([excess, products - probability[:, None, :] @ products], axis=-1)
    scaled = (values * jnp.sqrt(probability * block.counts[:, None])[..., None]).reshape(-1, total.shape[1])
    parts = polynomials @ values * jnp.sqrt(block.counts)[:, None, None]
    linear, quadratic = jnp.einsum("tki,tkj->kij", parts, parts)
    rest = scaled.T @ scaled - linear - quadratic
    return total + jnp.stack([linear, quadratic, rest]), values[::_OUTCOME_STEP]


class PricedPayoffs(NamedTuple):
    """The risk-neutral law of the spanned `features @ root`, and after them of their products with R − 1."""

    # Of their linear and quadratic terms in the log return, and of the rest.
    covariance: Float[np.ndarray, "3 2m 2m"]
    outcomes: Float[np.ndarray, "outcomes 2m"]  # on some of the dates
    probability: Float[np.ndarray, " outcomes"]


def priced_payoffs(
    rows: Rows, basis: Basis, root: Float[Array, "m m"], moneyness: np.ndarray, law: ImpliedLaw
) -> PricedPayoffs:
    """A sample cannot give this in the tails, where options seldom pay and so look riskless."""
    extras = (quadrature_weights(moneyness), *law, _polynomials(law))
    width = 2 * len(root)
    total, outcomes = rows.fold(_covariance_step, (basis, root), np.zeros((3, width, width)), extras)
    probability = law.probability[::_OUTCOME_STEP]
    kept = np.arange(len(probability))[:: -(-len(probability) // _OUTCOME_DATES)]
    return PricedPayoffs(
        np.asarray(total) / rows.size,
        outcomes[kept].reshape(-1, width),
        probability[kept].ravel() / len(kept),
    )
