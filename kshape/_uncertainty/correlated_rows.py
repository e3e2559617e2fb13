"""Rows whose noise is correlated with that of their neighbours, in time or in space, in any form.

A contrast is split into its part on the slow waves and the rest. The slow part's variance comes from the
spectrum of the noise, since a curve can absorb slow noise where no robust variance would see it. That of the
rest comes from its own scores, so it needs no model. Their sum scales the moments of independent rows.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, array_module, quotient, root_or_zero, totals, without_gradient
from kshape._base.errors import Caution, Doubt
from kshape._base.pytree import pytree, static
from kshape._uncertainty.dependence import ScoreDependence
from kshape._uncertainty.independent_rows import row_model
from kshape._uncertainty.influence import LEAST_KEPT, Assessment, Contrasts, Errors, Influence, Layout
from kshape._uncertainty.long_run import LongRun
from kshape._uncertainty.moments import quadratic_forms
from kshape._uncertainty.noise import Noise
from kshape._uncertainty.periods import Persistence, patch_of
from kshape._uncertainty.places import Map, default_radius, waves_in_space
from kshape._uncertainty.serial import Serial
from kshape._uncertainty.spectra import (
    Waves,
    slow_variance,
    variance_of_sum,
)
from kshape._uncertainty.trends import Series, Trend, fitted_trend, series_of


def _row_deviations(layout: Layout, noise: Noise) -> Float[Array, " rows"]:
    """The standard deviation of each row, as the model of independent rows has it."""
    of_cell = quotient(noise.pooled * layout.cell_mass**2, layout.total(layout.squared_mass * noise.relative))
    of_cell = of_cell + 1e-4 * of_cell.mean() + 1e-40
    return root_or_zero(without_gradient(layout.of_rows(of_cell) * noise.relative))


def _without_own_signal(
    series: Series, trend: Trend, matrix: Array, loadings: Array, white: Array
) -> tuple[Float[Array, "n waves"], Float[Array, "n waves"]]:
    """The amplitudes and their kept shares with each contrast as one more term, lest its signal pass for noise."""
    on_terms = matrix @ trend.terms.T
    apart, length = (
        loadings - on_terms @ (trend.terms @ series.of_cells),
        1.001 * white - (on_terms**2).sum(1),
    )
    amplitudes = trend.amplitudes - quotient(matrix @ (series.means - trend.curve), length)[:, None] * apart
    return amplitudes, (trend.kept - quotient(apart**2, length[:, None])).clip(min=0.0)


def _assessed(
    influence: Influence, patch: Int[Array, " rows"], waves: Waves, caution: Caution, text: Callable[[], str]
) -> Assessment:
    estimator, layout, rows = influence.estimator, influence.estimator.layout, row_model(influence)
    xp, patches, deviation = (
        array_module(influence.means),
        len(waves.sizes),
        _row_deviations(layout, rows.noise),
    )
    outcome = influence.residuals + influence.local_trend + layout.of_rows(influence.means)
    series = series_of(influence, outcome, deviation, patch, waves)
    found, pressure = fitted_trend(series, layout)
    slow = waves.basis @ estimator.parts(deviation, patch, patches)  # each cell's loading on each wave

    # The scores of what is left of each cell, with noise that has lost its slowest waves.
    slowest = (found.amplitudes * waves.lower_half()) @ waves.basis
    fast_noise = layout.counts * ((outcome - layout.of_rows(found.curve)) / deviation - slowest[patch])
    scores = estimator.parts(deviation * fast_noise, patch, patches)
    scores = scores - totals(fast_noise, patch, patches)[:, None] * (waves.basis.T @ slow)
    effects = totals(layout.mass * influence.effects, patch, patches)[:, None] / layout.size
    fast = layout.size**0.5 * waves.basis @ (scores + effects)
    independent, own = estimator.sandwich(xp.stack([deviation**2, (deviation * fast_noise) ** 2]))
    free = (layout.counts @ estimator.kept(patch) - (found.terms**2 @ series.precision).sum()).clip(
        min=LEAST_KEPT * layout.size
    )
    fast_power = fast_noise @ fast_noise / free

    def errors(contrasts: Contrasts) -> Errors:
        matrix = contrasts.matrix
        loadings, white = matrix @ slow.T, quadratic_forms(matrix, independent)
        amplitudes, kept = _without_own_signal(series, found, matrix, loadings, white)
        of_slow = slow_variance(waves, quotient(loadings, root_or_zero(white)[:, None]), amplitudes, kept)
        # As a share of the same rows' own variance, so that the luck of a few rows cancels.
        scale = root_or_zero(quotient(fast_power, quadratic_forms(matrix, own)))[:, None]
        of_fast = variance_of_sum(waves, scale * (matrix @ fast.T), constants.WHITE_SHARE_OF_SCORES)
        inflation = of_slow.plus(of_fast)
        moments = rows.moments(contrasts).correlated(inflation.value, inflation.inverse_df)
        return Errors(moments.after("correlated"), covariance)

    spectrum = slow_variance(waves, np.eye(len(slow)), found.amplitudes, found.kept).value
    covariance = slow.T * spectrum @ slow + fast_power * (independent - slow.T @ slow)
    return Assessment(errors, text, [Doubt(caution, pressure > 1, pressure)])


@pytree
class SerialRows:
    """Rows in time order."""

    persistence: Persistence = static()
    takes_batches = False

    def assess(self, influence: Influence) -> Assessment:
        layout, persistence = influence.estimator.layout, self.persistence
        patch = patch_of((layout.counts > 0).cumsum() - 1, layout.size)  # padding takes no time
        waves = persistence.waves(layout.size, len(patch))
        return _assessed(
            influence, patch, waves, Caution.UNIT_ROOT, lambda: persistence.describe(layout.size)
        )

    def of_scores(self, rows: int, *, printed: bool) -> list[ScoreDependence]:
        if printed:
            return [Serial(self.persistence.lag)]
        return [LongRun(patch_of(np.arange(rows), rows), self.persistence.waves(rows, rows))]


class SpatialRows:
    """Rows on a map. It runs on the host."""

    takes_batches = False

    def __init__(self, places: Map, radius: float | None) -> None:
        self.patch, self.radius = places.patch, radius or default_radius(places)
        self.waves = waves_in_space(places, self.radius)

    def assess(self, influence: Influence) -> Assessment:
        text = (
            f"spatial, of any form, if correlations halve within {float(f'{self.radius:.3g}'):,g} km (radius)"
        )
        return _assessed(influence, self.patch, self.waves, Caution.SPATIAL_REACH, lambda: text)

    def of_scores(self, rows: int, *, printed: bool) -> list[ScoreDependence]:
        if printed:
            raise ValueError(
                "the paper's test has no spatial errors: use the default method with coordinates"
            )
        return [LongRun(self.patch, self.waves)]
