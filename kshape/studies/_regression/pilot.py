"""A first fit on a link's scale, around which the mean is then tested as a weighted regression.

Each round of Fisher scoring smooths the cells' means, since a cell with no events has no estimate of its own.
Only a cell that stands out from that curve keeps its own level or slope, as at a step.
"""

import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import Array, quotient, totals
from kshape._fitting import FixedEffects
from kshape._regression import Design, Link, Outcome, Smoother, make_smoother, mean_outcome
from kshape._uncertainty import beyond_chance
from kshape.studies._regression.designs import binning, design_of
from kshape.studies._regression.others import other_regressors
from kshape.studies._regression.region import Region
from kshape.studies._regression.sample import Sample

_ROWS_PER_CELL = 20  # so that the controls' effects lose little to the cells' means
_TUNED_ROUNDS, _FULL_ROUNDS, _MOST_ROUNDS = 3, 8, 60
_LONGEST_STEP, _STANDS_OUT, _SETTLED = 3.0, 3.0, 0.25
_TREND_TERMS = 3


class SeparationError(ValueError):
    """No finite curve fits on the link's scale."""


def reweighted(sample: Sample, factor: Float[np.ndarray, " rows"]) -> Sample:
    weight = factor if sample.weight is None else factor * sample.weight
    weight = weight / np.average(weight, weights=sample.counts)
    mass, effects = weight * sample.repeats, sample.effects
    if effects is not None:
        effects = FixedEffects(effects.levels - effects.levels.min(0), mass)
    return sample._replace(weight=weight, mass=mass, effects=effects)


def _leverages(design: Design) -> Float[np.ndarray, " rows"]:
    """Each row's leverage through the controls and the curve's trend."""
    basis, layout = design.estimator.basis, design.layout
    return layout.weight * (np.einsum("cr,cr->r", basis, basis) + _TREND_TERMS / layout.size)


def _own_part(departure: Array, precision: Array, noise: float) -> Array:
    return beyond_chance(departure, _STANDS_OUT**2 * quotient(noise, precision)) * (precision > 0)


def _curve(design: Design, smoother: Smoother, outcome: Outcome, lam: Array, noise: float) -> Array:
    """The pilot's curve at each row, in the outcome's standard units."""
    layout, (offset, segment, spread), means = design.layout, design.slopes, outcome.influence.means
    misfit = smoother.misfit(means, lam)[0]
    levels = means - misfit + _own_part(misfit, layout.cell_mass, noise)
    x = layout.x - layout.x @ layout.cell_mass / layout.size
    trend = quotient(x * levels @ layout.cell_mass, x * x @ layout.cell_mass)
    local = quotient(totals(layout.mass * offset * outcome.adjusted, segment, len(spread)), spread)
    return layout.of_rows(levels) + (trend + _own_part(local - trend, spread, noise))[segment] * offset


def fitted_pilot(sample: Sample, region: Region, link: Link, grain: np.ndarray | float) -> np.ndarray:
    """The pilot fit at each row, on the link's scale. `grain` is what one event adds to its y."""
    others, y = other_regressors(sample, region.axis), sample.y
    cap = min(max(sample.size // (_ROWS_PER_CELL * len(others.lines)), 3) | 1, constants.FINEST_CELLS)
    binned = binning(sample, region, len(others.lines), cap)
    pilot = link.of_mean((y + np.average(y, weights=sample.mass)) / 2)
    for number in range(_MOST_ROUNDS):
        mean = link.mean(pilot)
        variance = link.variance(mean)
        design = design_of(reweighted(sample, variance), region.axis, binned, others.slabs, others.columns)
        layout, smoother = design.layout, make_smoother(design)
        # Firth's share of an event keeps the controls' effects finite where few events inform them.
        working = link.working(y + grain * _leverages(design) * link.skewing(mean) / 2, pilot)
        outcome = mean_outcome(design, working)
        squares = outcome.influence.residuals**2, grain / variance / outcome.unit**2
        noise = max(float(own @ layout.squared_mass / layout.size) for own in squares)
        if number < _TUNED_ROUNDS:
            lam = smoother.best_lam(outcome.influence.means, noise * smoother.data / layout.size)
        step = (
            working
            - outcome.unit * (outcome.adjusted - _curve(design, smoother, outcome, lam, noise))
            - pilot
        )
        pilot = pilot + step.clip(-_LONGEST_STEP, _LONGEST_STEP) / max(number / _FULL_ROUNDS, 1)
        # What is left of the pilot's error counts by its square, and only beside the noise.
        if step**2 @ layout.mass < _SETTLED * max(noise * outcome.unit.item() ** 2, 1e-3 * layout.size):
            return pilot
    raise SeparationError(
        f'link="{link.name}" did not converge in {_MOST_ROUNDS} rounds. The likely cause is separation: x '
        f"and the controls predict {sample.response} perfectly in some rows. Use fewer controls, or "
        f'link="identity"'
    )
