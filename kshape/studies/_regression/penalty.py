"""A regression's λ, chosen from the data."""

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array, stacked_map, to_host
from kshape._base.errors import TuningWarning
from kshape._fitting import (
    Moments,
    decompose,
    default_lams,
    held_out_losses,
    moments_of_differences,
)
from kshape.studies._regression.rows import RowSums
from kshape.studies._regression.sample import Sample
from kshape.studies._shared.scope import Notes

_FOLDS = 5
# Bands need less bias than prediction does, so λ is this much below the best for prediction.
_UNDERSMOOTHING = 5.0


def _folds(sample: Sample) -> Int[np.ndarray, " rows"] | None:
    if sample.serial:
        return np.arange(len(sample.y)) * 4 * _FOLDS // len(sample.y) % _FOLDS
    if sample.clusters is not None and sample.clusters[:, 0].max() >= _FOLDS - 1:
        return sample.clusters[:, 0] % _FOLDS
    return None


def moments_in_folds(rows: RowSums, sample: Sample) -> tuple[Moments, Moments | None]:
    """Those of all rows and, if they are dependent, of each fold."""
    if (folds := _folds(sample)) is None:
        return rows.moments(), None
    by_fold = stacked_map(lambda fold: rows.moments(folds == fold), np.arange(_FOLDS))
    return Moments(*(own.sum(0) for own in by_fold)), by_fold


def _most_edf(sample: Sample, distinct: int) -> float:
    if sample.clusters is not None and distinct <= sample.clusters.max() + 1:
        return (sample.clusters.max() + 1) / 3  # x may not vary within clusters
    return (sample.size - sample.absorbed_df) / 3


def _beyond_persistence(
    moments: Moments, rows: RowSums, coefs: Float[Array, "lams m"], edf: Float[Array, " lams"]
) -> int:
    """The λ that Schwarz's criterion picks if the noise is a first-order autoregression.

    Cross-validation alone can take persistent noise for a curve in time, which hides it from the errors.
    """
    size, differences = round(float(moments.n_obs)), to_host(moments_of_differences(rows, rows.basis))
    level, change = (own.loss(False, coefs).clip(min=1e-290) for own in (moments, differences))
    rho = (1 - change / (2 * level)).clip(0.0, 1 - 1 / size)
    return int(np.argmin(size * np.log(level * (1 - rho**2)) + np.log(size) * edf))


def _design_effect(sample: Sample, residuals: Float[np.ndarray, " rows"]) -> float:
    """Kish's, allowing for each row's noise. It is 1 if the weights are inverse variances."""
    noise = sample.mass * residuals**2 + 1e-290
    return max(float(sample.weight @ noise / noise.sum()), 1.0)


def _generalised_losses(
    in_sample: Float[np.ndarray, " lams"],
    size: int,
    rows: RowSums,
    sample: Sample,
    coefs: Float[Array, "lams m"],
    edf: Float[Array, " lams"],
) -> Float[np.ndarray, " lams"]:
    """Heavy rows pull the fit towards their own noise, so each degree of freedom costs the design effect."""
    left = 1 - (edf + sample.absorbed_df).clip(max=size - 0.5) / size
    losses = plain = in_sample.clip(min=0) / left**2
    if sample.weight is None:
        return losses
    # The first residuals are the smoothest fit's, which hold curve as well as noise; the second, the best's.
    pilot = len(edf) - 1
    for _ in range(2):
        coef = np.asarray(coefs[pilot])
        residuals = sample.y - rows.times(coef) + sample.in_effects(rows.basis, coef)
        further_cost = 2 * (_design_effect(sample, residuals) - 1) * (edf - edf[-1]) / size
        losses = plain * np.exp(further_cost.clip(max=100.0))
        pilot = int(losses.argmin())
    return losses


def tuned_lam(
    moments: Moments, by_fold: Moments | None, rows: RowSums, sample: Sample, distinct: int, notes: Notes
) -> tuple[float, str]:
    """And the rule, in words. `distinct` is the fewest values that a regressor takes."""
    size, basis = round(float(moments.n_obs)), rows.basis
    lams, spectrum = default_lams(basis, moments, False), decompose(basis, moments, False)
    edf, coefs = spectrum.edf(lams), spectrum.coefs(lams)
    in_sample, rule = np.asarray(moments.loss(False, coefs)), "generalised cross-validation"
    if not np.isfinite(in_sample).all():
        return 1.0, rule  # the fit itself then names what is wrong
    held_out = None if by_fold is None else np.asarray(held_out_losses(basis, by_fold, False, False, lams))
    if held_out is not None and np.isfinite(held_out).all():  # a control may be constant in a training fold
        losses, rule = held_out, "grouped cross-validation"
    else:
        losses = _generalised_losses(in_sample, size, rows, sample, coefs, edf)
    own_edf = edf - basis.n_controls
    allowed = own_edf <= max(_most_edf(sample, distinct), own_edf[-1])
    # Losses within rounding of the best are ties, and the smoothest of them wins.
    tied = losses <= losses[allowed].min() + 1e-12 * float(moments.y_squared) / size
    best = np.flatnonzero(allowed & tied)[-1]
    if sample.serial:
        best = max(best, _beyond_persistence(moments, rows, coefs, edf))
    if best == 0:
        notes.warn(
            "λ is at the low edge of its range: the curve has finer detail than the bands can follow.",
            TuningWarning,
        )
    least_edf = min((2 + 1.5 * size**0.2) * basis.dim, 0.95 * own_edf[0])
    lam = min(lams[best] / _UNDERSMOOTHING, np.exp(np.interp(-least_edf, -own_edf, np.log(lams))))
    return float(max(lam, lams[allowed][0])), f"{rule}, then undersmoothed"
