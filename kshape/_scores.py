"""The covariance of the scores, over independent rows, clusters or time.

All three sum the outer products of *units*: single rows, clusters, or the moving sums whose squares make
up Bartlett's estimator. The leverage correction divides a unit by one minus the leverage of its mean.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kshape import _checks as checks
from kshape._estimators import Fit
from kshape._limits import checked_count
from kshape._moments import row_weights
from kshape._pytree import pytree, static
from kshape._rows import Block, Rows, Sharded

# Units are kept, to estimate degrees of freedom, up to this many. Past it, they are taken as infinite.
MAX_KEPT_UNITS = 8192
_MAX_LEVERAGE = 0.99
_AUTOMATIC_MAX_LAG = 63


@pytree
class Scorer:
    """Turns rows into scores, in the coordinates where the fit's inverse curvature is the identity."""

    model: Fit
    leverage: Any

    @property
    def width(self) -> int:
        return self.model._basis.size

    def terms(self, block: Block) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each row's scores, its whitened features, and its weight."""
        model = self.model
        curvature, mean = model._moments.quadratic(model._centred)
        features = model._basis.mapped(model._root, block.obs, block.controls)
        coef = mean @ model._root
        if model._centred:
            features -= coef[None]
            residual, centre = 1 - features @ coef, -model._coef @ curvature @ model._root
        else:
            residual, centre = block.y - features @ coef, coef - model._coef @ curvature @ model._root
        weight = self.relative_weight(block)
        return features * (weight * residual)[:, None] - centre[None], features, weight

    def relative_weight(self, block: Block) -> jax.Array:
        moments = self.model._moments
        return (
            row_weights(block._replace(repeats=jnp.ones_like(block.repeats))) * moments.n_obs / moments.weight
        )

    def row_sums(self, block: Block) -> tuple[jax.Array, jax.Array, jax.Array]:
        """What a unit sums over its rows: scores, weighted features and weights."""
        scores, features, weight = self.terms(block)
        weight = weight * block.repeats
        return scores * block.repeats[:, None], features * weight[:, None], weight

    def corrected(self, scores: jax.Array, features: jax.Array, weight: jax.Array) -> jax.Array:
        leverage = jnp.sum(features**2, axis=1) / (jnp.maximum(weight, 1e-100) * self.model.n_obs)
        return scores * self.inflation(self.leverage * jnp.minimum(leverage, _MAX_LEVERAGE))[:, None]

    def inflation(self, leverage: jax.Array) -> jax.Array:
        return 1 / (1 - leverage)


@pytree
class Dependence:
    clusters: Any = None  # codes from 0
    lag: Any = None  # negative for automatic
    capacity: int = static(default=0)  # a bound on the clusters, or on the lag plus one


class Scores(NamedTuple):
    covariance: Any  # of √N times the mean score
    n_obs: Any
    n_units: Any
    units: Any
    lag: Any = None
    autocovariances: Any = None  # (2, k, k), at lags 0 and 1
    under_null: Any = None  # a second covariance, below which no variance is taken

    @property
    def for_draws(self) -> jax.Array:
        """What the correlations of simulated errors come from."""
        return self.covariance if self.under_null is None else self.covariance + self.under_null


def cluster_codes(name: str, clusters: Any, size: int) -> Any:
    """Labels of any type as codes from 0, in sorted order."""
    if np.shape(clusters) != (size,):
        raise ValueError(f"{name} has shape {np.shape(clusters)}, which does not match {size} observations")
    if not checks.is_concrete(clusters):
        return jnp.unique(clusters, return_inverse=True, size=size)[1]
    labels = np.asarray(clusters)
    try:
        missing = np.any(labels != labels) or (
            labels.dtype == object and any(label is None for label in labels)
        )
    except TypeError:  # pandas' NA has no truth value
        missing = True
    if missing:
        raise ValueError(f"{name} has missing values (NaN): give every row a label")
    try:
        names, codes = np.unique(labels, return_inverse=True)
    except TypeError:  # labels of mixed types have no order
        names, codes = np.unique(labels.astype(str), return_inverse=True)
    if len(names) < 2:
        raise ValueError(f"{name} needs at least two distinct labels")
    return codes


def checked_dependence(rows: Rows, clusters: Any, hac: bool | int) -> Dependence:
    if hac is False or hac is None:
        if clusters is None:
            return Dependence()
        codes = cluster_codes("clusters", clusters, rows.size)
        # A power of two, so that samples with similar numbers of clusters share compiled code.
        return Dependence(
            codes,
            None,
            max(64, 1 << int(codes.max()).bit_length()) if checks.is_concrete(codes) else rows.size,
        )
    if clusters is not None:
        raise ValueError("choose clusters or hac, not both; for a panel over time, use studies.portfolios")
    if isinstance(rows, Sharded):
        raise ValueError("hac needs the rows in order on one device: fit without mesh=, or cluster by period")
    if hac is True:
        return Dependence(None, -1, _AUTOMATIC_MAX_LAG + 1)
    lag = checked_count("hac (the lag)", hac, 0, rows.size - 1)
    return Dependence(None, lag, max(lag, _AUTOMATIC_MAX_LAG) + 1)


def _row_step(keep: bool, scorer: Scorer, total: jax.Array, block: Block) -> tuple[jax.Array, Any]:
    scores, features, weight = scorer.terms(block)
    units = scorer.corrected(scores, features * weight[:, None], weight) * jnp.sqrt(block.repeats)[:, None]
    return total + units.T @ units, units if keep else None


def _cluster_step(scorer: Scorer, totals: tuple[jax.Array, ...], block: Block) -> tuple[Any, None]:
    codes, own = block.labels
    parts = scorer.row_sums(block._replace(labels=own))
    return tuple(total.at[codes].add(part) for total, part in zip(totals, parts, strict=True)), None


def _autocovariance_step(
    scorer: Scorer, carry: tuple[jax.Array, jax.Array], block: Block
) -> tuple[Any, None]:
    total, previous = carry
    scores = scorer.row_sums(block)[0]
    lagged = jnp.concatenate([previous[None], scores[:-1]])
    return (total + jnp.stack([scores.T @ scores, scores.T @ lagged]), scores[-1]), None


def _moving_units(scorer: Scorer, lag: Any, recent: Any, new: Any) -> tuple[jax.Array, Any]:
    """The units that end at each new row, and the latest rows, for the next chunk."""
    kept, length = len(recent[0]), len(new[0])
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), recent, new)

    def moving_sum(values: jax.Array) -> jax.Array:
        running = jnp.cumsum(values, axis=0)
        return running[kept:] - jax.lax.dynamic_slice_in_dim(running, kept - lag - 1, length)

    units = scorer.corrected(*map(moving_sum, joined)) / jnp.sqrt(lag + 1.0)
    return units, jax.tree.map(lambda values: values[length:], joined)


def _bartlett_step(keep: bool, parameters: tuple[Scorer, Any], carry: Any, block: Block) -> tuple[Any, Any]:
    (scorer, lag), (total, recent) = parameters, carry
    units, recent = _moving_units(scorer, lag, recent, scorer.row_sums(block))
    return (total + units.T @ units, recent), units if keep else None


_ROW_STEPS = {keep: partial(_row_step, keep) for keep in (False, True)}
_BARTLETT_STEPS = {keep: partial(_bartlett_step, keep) for keep in (False, True)}


def bartlett_lag(rho: Any, n_obs: Any) -> Any:
    """Andrews' AR(1) rule, and no less than Newey and West's 4(N/100)^(2/9)."""
    rho = abs(rho).clip(max=0.97)
    andrews = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * n_obs) ** (1 / 3)
    return (andrews.clip(min=4 * (n_obs / 100) ** (2 / 9)).clip(max=n_obs / 4) // 1).astype(int)


@jax.jit
def _chosen_lag(autocovariances: jax.Array, n_obs: Any, lag: Any) -> jax.Array:
    variance, first = jnp.trace(jax.lax.stop_gradient(autocovariances), axis1=1, axis2=2)
    automatic = bartlett_lag(first / jnp.maximum(variance, 1e-300), n_obs).clip(0, _AUTOMATIC_MAX_LAG)
    return jnp.where(lag < 0, automatic, lag)


@jax.jit
def _cluster_units(scorer: Scorer, totals: tuple[jax.Array, ...]) -> Scores:
    units, n_obs = scorer.corrected(*totals), scorer.model.n_obs
    return Scores(units.T @ units / n_obs, n_obs, jnp.sum(totals[2] > 0), units)


@jax.jit
def _last_units(scorer: Scorer, lag: Any, total: jax.Array, recent: Any) -> tuple[jax.Array, jax.Array]:
    """The moving sums that run off the end of the sample."""
    units, _ = _moving_units(scorer, lag, recent, jax.tree.map(jnp.zeros_like, recent))
    return (total + units.T @ units) / scorer.model.n_obs, units


def score_covariance(scorer: Scorer, rows: Rows, dependence: Dependence, labels: Any = None) -> Scores:
    """One pass over the rows, or two for HAC. `labels` reach the scorer as `block.labels`."""
    width, n_obs, keep = scorer.width, scorer.model.n_obs, rows.size <= MAX_KEPT_UNITS
    square = np.zeros((width, width))
    sums = tuple(
        np.zeros((dependence.capacity, *shape)) for shape in ((width,), (scorer.model._basis.size,), ())
    )
    if dependence.clusters is not None:
        scores = _cluster_units(
            scorer, rows.fold(_cluster_step, scorer, sums, (dependence.clusters, labels))[0]
        )
        return scores if dependence.capacity <= MAX_KEPT_UNITS or keep else scores._replace(units=None)
    if dependence.lag is None:
        total, units = rows.fold(_ROW_STEPS[keep], scorer, square, labels)
        return Scores(total / n_obs, n_obs, n_obs, units)
    (autocovariances, _), _ = rows.fold(
        _autocovariance_step, scorer, (np.stack([square] * 2), square[0]), labels
    )
    lag = _chosen_lag(autocovariances, n_obs, dependence.lag)
    carry, units = rows.fold(_BARTLETT_STEPS[keep], (scorer, lag), (square, sums), labels)
    covariance, last = _last_units(scorer, lag, *carry)
    return Scores(
        covariance, n_obs, n_obs, jnp.concatenate([units, last]) if keep else None, lag, autocovariances
    )


@jax.jit
def _covariance_at_zero(model: Fit) -> jax.Array:
    return model._root.T @ model._moments.quadratic(True)[0] @ model._root


def fit_scores(fit: Fit, leverage: bool, clusters: Any, hac: bool | int) -> Scores:
    """With the mean-variance objective, noise in ĥ shrinks the very scores that should measure it. Their
    covariance at h = 0 is free of that, and serves as a floor."""
    checks.require_float64()
    assert fit._rows is not None
    dependence = checked_dependence(fit._rows, clusters, hac)
    scores = score_covariance(Scorer(fit._model, float(leverage)), fit._rows, dependence)
    return scores._replace(under_null=_covariance_at_zero(fit._model)) if fit._centred else scores
