"""Rows in time order, whose noise may be serially correlated.

Where x is time, a cell's mean absorbs its slow noise, and no robust variance can see it. So the rows' moments
are scaled by what a first-order autoregression would add, and then raised towards Bartlett's variance.
"""

from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import Array, array_module, on_host, quotient, root_or_zero, without_gradient
from kshape._base.linalg import in_turn
from kshape._base.pytree import pytree, static
from kshape._uncertainty.independent_rows import row_model
from kshape._uncertainty.influence import Assessment, Contrasts, Errors, Estimator, Influence
from kshape._uncertainty.moments import raised
from kshape._uncertainty.serial import bartlett_lag, unit_root_doubt
from kshape._uncertainty.spread import quadratic_forms

_ENTRIES_AT_ONCE = 2**22
_PERSISTENT = 0.75


def _about_smooth_curve(influence: Influence, terms: int) -> Float[Array, " rows"]:
    """The residuals if each slab's curve were a line plus cosines, with `terms` coefficients in all."""
    layout, xp = influence.estimator.layout, array_module(influence.means)
    cosines = xp.cos(np.pi * np.arange(terms - 1)[:, None] * layout.position.clip(-0.1, 1.1))
    curve = xp.vstack([layout.x, cosines])
    basis = (curve * (layout.slab == np.arange(layout.slabs)[:, None, None])).reshape(-1, len(layout.x))
    weighted = basis * layout.cell_mass
    inverse = in_turn(partial(xp.linalg.pinv, rtol=1e-12, hermitian=True), weighted @ basis.T)
    coef = inverse @ (weighted @ influence.means)
    noise = influence.residuals + influence.local_trend + layout.of_rows(influence.means - coef @ basis)
    return noise * root_or_zero(layout.mass)


def _autoregression(influence: Influence) -> tuple[Array, Array, Array]:
    """Its coefficient ρ and its variance about a smooth curve, and its coefficient about a line.

    Schwarz's criterion says how smooth the curve is, lest persistent noise pass for a part of it.
    """
    layout, xp, rows = influence.estimator.layout, array_module(influence.means), len(influence.residuals)
    noise = xp.stack([_about_smooth_curve(influence, terms) for terms in constants.CURVE_TERMS])
    variance, change = (noise**2).mean(1), (xp.diff(noise) ** 2).mean(1) / 2
    rho = quotient(variance - change, variance).clip(-0.99, 1 - 1 / rows)
    terms = layout.slabs * np.array(constants.CURVE_TERMS)
    best = xp.argmin(rows * xp.log(variance * (1 - rho**2) + 1e-290) + np.log(rows) * terms)
    # The curve takes slow noise with it, the more so the more slowly x moves (Kendall's bias).
    position = layout.position[layout.cell].clip(0.0, 1.0)
    slowness = (1 - quotient((xp.diff(position) ** 2).mean() / 2, position.var())) * rho
    rho = (rho + terms / rows * (1 - rho) * (1 + slowness) / (1 - slowness)).clip(max=1 - 1 / rows)
    return rho[best], (change / (1 - rho))[best], rho[0]


def _correlated(values: Float[Array, "... rows"], correlations: Float[Array, " lags"]) -> Array:
    """`values` times the matrix that has these correlations at lags from 0."""
    xp, rows = array_module(values, correlations), values.shape[-1]
    length = 2 * rows + -2 * rows % 2 ** (rows // 8).bit_length()  # with small factors, for speed
    spectrum = 2 * xp.fft.rfft(correlations, length).real - correlations[0]
    return xp.fft.irfft(xp.fft.rfft(values, length) * spectrum, length)[..., :rows]


def _long_run(estimator: Estimator, values: Array, correlations: Array) -> Float[Array, "cells cells"]:
    """The covariance of the means of `values` times a series with these correlations."""

    def columns(units: Array) -> Array:
        return estimator.means(values * _correlated(estimator.coefficients(units) * values, correlations))

    units = np.eye(len(estimator.layout.cell_mass))
    if on_host(values):
        parts = min(len(units) * len(values) // _ENTRIES_AT_ONCE + 1, len(units))
        return np.vstack([columns(own) for own in np.array_split(units, parts)])
    return jax.lax.map(columns, units[:, None])[:, 0]  # in turn, since a `vmap` multiplies the memory


@pytree
class SerialRows:
    """For one outcome at a time."""

    lag: int | None = static()  # Bartlett's; None chooses one

    def assess(self, influence: Influence) -> Assessment:
        estimator, layout, rows = influence.estimator, influence.estimator.layout, row_model(influence)
        xp, lags = array_module(influence.means), np.arange(len(layout.cell))
        rho, variance, about_line = _autoregression(influence)
        lag = bartlett_lag(without_gradient(rho), len(lags)) if self.lag is None else np.array(self.lag)

        # Three covariances of the cells' means.
        white = estimator.sandwich(quotient(1.0, layout.mass)) * (layout.mass * rows.noise.squares).mean()
        powers = xp.where(rho < 0, 1 - 2 * (lags % 2), 1) * xp.abs(rho).clip(min=1e-9) ** lags
        modelled = variance * _long_run(estimator, root_or_zero(quotient(1.0, layout.mass)), powers)
        residuals = (influence.residuals + influence.local_trend) / estimator.kept() ** 0.5
        taper, effects = (1 - lags / (lag + 1)).clip(min=0.0), influence.effects * layout.mass / layout.size
        bartlett = _long_run(estimator, residuals, taper) + effects @ _correlated(effects, taper)
        profile = root_or_zero(quotient(rows.pooled.diagonal(), white.diagonal()))

        def errors(contrasts: Contrasts) -> Errors:
            of, own = partial(quadratic_forms, contrasts.matrix), rows.moments(contrasts.matrix)
            inflation = quotient(of(modelled), of(white))
            # The error of ρ matters in full where a window is long enough to get all of (1 + ρ)/(1 − ρ).
            reach = xp.log(inflation.clip(min=1.0)) / xp.log((1 + rho) / (1 - rho)).clip(min=0.1)
            df = 1 / (1 / own.df + reach.clip(max=1.0) ** 2 * 2 * (1 + rho) / ((1 - rho) * len(lags)))
            model = own.correlated(inflation)._replace(df=df.clip(min=1.0)).after("autoregressive")
            bartlett_df = (rows.own_df(contrasts.matrix**2) / (1 + 2 * lag / 3)).clip(min=1.0)
            moments, _ = raised(model, of(bartlett), bartlett_df)
            return Errors(moments.after("bartlett"), profile[:, None] * modelled * profile + bartlett)

        # A curve can pass a random walk off as its own, so persistent noise is also judged about a line.
        highest = xp.where(rho > _PERSISTENT, xp.maximum(rho, about_line), rho)
        return Assessment(errors, lambda: f"HAC, Bartlett lag {lag}", [unit_root_doubt(highest, len(lags))])
