"""The kernel fit of a regression study, with every choice made from the data."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array
from kshape._base.errors import TuningWarning
from kshape._base.limits import checked_count
from kshape._fitting import (
    TOLERANCE,
    Basis,
    Block,
    Model,
    Rows,
    Streamed,
    build_basis,
    decompose,
    default_lams,
    fit_rows,
    held_out_losses,
    moments_by_fold,
    refitted,
    values_at,
)
from kshape._testing import tail_weights
from kshape.kernels._algebra import KernelLike, as_kernel, describe_kernel
from kshape.kernels._families import Matern, Warped
from kshape.studies._regression.sample import Sample
from kshape.studies._shared.scope import Notes

LARGE_SAMPLE = 20_000
_FINE_BINS = 1024
_CANDIDATES = 512
_FOLDS = 5
_TUNING_DAMPING = 4
# Bands need less bias than prediction does, so λ is this much below the best for prediction.
_UNDERSMOOTHING = 5.0


class Smoother(NamedTuple):
    model: Model  # on the host
    rows: Rows
    merged: bool
    cell_of_row: np.ndarray  # for the rows that the fit holds, which may be merged ones
    choices: dict[str, object]


def _merged_rows(
    x: np.ndarray, y: np.ndarray, cell: np.ndarray, cuts: np.ndarray
) -> tuple[Block, np.ndarray]:
    """Rows that are all but equal in x, as two rows each that keep their count, mean and variance of y.

    The fit and its covariance depend on y through those three alone, and the test's cells are not split.
    """
    warped = np.arcsinh((x - cuts[0]) / cuts[1])
    fine = ((warped - warped.min()) * (_FINE_BINS / np.ptp(warped))).astype(int)
    # The cell rises with x inside the tested range, so the sum differs wherever either part does.
    group = fine + np.where(cell >= 0, cell + 1, (x > x[cell.argmax()]) * (cell.max() + 2))
    count = np.bincount(group)
    size = np.maximum(count, 1)
    centre, mean = cuts[0] + np.bincount(group, x - cuts[0]) / size, np.bincount(group, y) / size
    deviation = np.sqrt(np.bincount(group, (y - mean[group]) ** 2) / size)
    cells = np.empty(len(count), int)
    cells[group] = cell
    used = np.tile(np.flatnonzero(count), 2)
    side = np.repeat([1.0, -1.0], len(used) // 2)
    return Block(
        values_at(centre[used, None]), mean[used] + side * deviation[used], repeats=count[used] / 2
    ), cells[used]


def _default_kernel(ordered: np.ndarray) -> Warped:
    low, centre, high = np.quantile(ordered, [0.1, 0.5, 0.9], axis=0)
    scale = np.where(high > low, high - low, np.ptp(ordered, axis=0)) / 2
    span = np.ptp(np.arcsinh((ordered[[0, -1]] - centre) / scale), axis=0)
    return Warped(Matern(3.5, 0.35 * len(scale) * span), centre, scale)


@jax.jit
def _path(model: Model) -> tuple[Array, Array, Array]:
    lams = default_lams(model.basis, model.moments, False)
    spectrum = decompose(model.basis, model.moments, False)
    return lams, spectrum.edf(lams), jax.vmap(partial(model.moments.loss, False))(spectrum.coefs(lams))


def _tuned_lam(
    model: Model, rows: Rows, folds: np.ndarray | None, most_edf: float, notes: Notes
) -> tuple[float, str]:
    lams, edf, training = jax.device_get(_path(model))
    size, basis = int(model.n_obs), model.basis
    losses = training.clip(min=0) / (1 - edf.clip(max=size - 0.5) / size) ** 2
    rule = "generalised cross-validation"
    if folds is not None:
        held_out = np.asarray(
            held_out_losses(basis, moments_by_fold(rows, basis, folds, _FOLDS), False, False, lams)
        )
        if np.isfinite(held_out).all():  # a control may be constant in a training fold
            losses, rule = held_out, "grouped cross-validation"
    own_edf = edf - basis.n_controls
    allowed = own_edf <= max(most_edf, own_edf[-1])
    # Losses within rounding of the best are ties, and the smoothest of them wins.
    tied = losses <= losses[allowed].min() + 1e-12 * float(model.moments.y_squared) / size
    best = np.flatnonzero(allowed & tied)[-1]
    if best == 0:
        notes.warn(
            "λ is at the low edge of its range: the curve has finer detail than the bands can follow.",
            TuningWarning,
        )
    least_edf = min((2 + 1.5 * size**0.2) * basis.dim, 0.95 * own_edf[0])
    lam = min(lams[best] / _UNDERSMOOTHING, np.exp(np.interp(-least_edf, -own_edf, np.log(lams))))
    return float(max(lam, lams[allowed][0])), f"{rule}, then undersmoothed"


def _fit_block(block: Block, basis: Basis) -> tuple[Model, Rows]:
    size = len(block.obs)
    rows = Streamed(lambda: [block], size, 1024 if size <= LARGE_SAMPLE else 4096)
    return fit_rows(rows, basis, n_terms=1, centred=False, lam=np.array(1.0)), rows


def _in_the_bulk(block: Block, ordered: np.ndarray) -> Block:
    """The rows to tune on. Far-out ones count less, or λ would be whatever interpolates their noise."""
    deciles = np.quantile(ordered, [0.1, 0.5, 0.9], axis=0)
    if len(block.obs) > LARGE_SAMPLE or tail_weights(ordered, *deciles).min() == 1:
        return block
    damping = tail_weights(np.asarray(block.obs.terms[0].points[:, 0]), *deciles).prod(1) ** _TUNING_DAMPING
    return block._replace(repeats=np.maximum(damping, 1e-4) * block.counts)


class _Layout(NamedTuple):
    """How the regressors are spread."""

    steps: Int[np.ndarray, " candidates"]  # evenly spaced ranks
    quantiles: Float[np.ndarray, "candidates d"]
    distinct: Int[np.ndarray, " d"]


def _layout(x: Float[np.ndarray, "rows d"]) -> _Layout:
    ordered = np.sort(x, axis=0)
    steps = np.linspace(0, len(x) - 1, _CANDIDATES).round().astype(int)
    return _Layout(steps, ordered[steps], 1 + np.count_nonzero(np.diff(ordered, axis=0), axis=0))


def _basis(sample: Sample, layout: _Layout, kernel: KernelLike | None, rank: int | None) -> Basis:
    dim, default = sample.x.shape[1], _default_kernel(layout.quantiles)
    if dim > 1:
        candidates = sample.x[np.lexsort(sample.x.T)[layout.steps]]
    elif layout.distinct[0] > 40:
        low, high = default.warp(layout.quantiles[[0, -1]])
        even = np.linspace(low, high, _CANDIDATES)
        candidates = default.centre + default.scale * np.sinh(even)
    else:
        candidates = layout.quantiles
    if rank is None:
        rank = 40 if dim == 1 else 100
    return build_basis(
        default if kernel is None else as_kernel(kernel),
        values_at(candidates),
        rank=checked_count("rank", rank, 1, _CANDIDATES),
        tol=TOLERANCE,
        trend=2 if dim == 1 and layout.distinct[0] > 2 else 1,
        n_controls=0 if sample.controls is None else sample.controls.shape[1],
    )


def _folds(sample: Sample) -> Int[np.ndarray, " rows"] | None:
    if sample.serial:
        return np.arange(len(sample.y)) * 4 * _FOLDS // len(sample.y) % _FOLDS
    if sample.clusters is not None and sample.clusters.max() >= _FOLDS - 1:
        return sample.clusters % _FOLDS
    return None


def _most_edf(sample: Sample, layout: _Layout) -> float:
    if sample.clusters is not None and layout.distinct.min() <= sample.clusters.max() + 1:
        return (sample.clusters.max() + 1) / 3  # x may not vary within clusters
    return len(sample.y) / 3


def can_merge(sample: Sample, kernel: object) -> bool:
    extras = (sample.controls, sample.weight, sample.clusters, kernel)
    plain = sample.x.shape[1] == 1 and not sample.serial and all(extra is None for extra in extras)
    return plain and len(sample.y) > LARGE_SAMPLE


def fit_smoother(
    sample: Sample,
    cell: Int[np.ndarray, " rows"],
    *,
    kernel: KernelLike | None,
    lam: float | None,
    rank: int | None,
    notes: Notes,
) -> Smoother:
    layout = _layout(sample.x)
    default, basis = _default_kernel(layout.quantiles), _basis(sample, layout, kernel, rank)
    block = Block(values_at(sample.x), sample.y, sample.weight, sample.controls)
    if merged := can_merge(sample, kernel):
        block, cell = _merged_rows(
            sample.x[:, 0], sample.y, cell, np.concatenate([default.centre, default.scale])
        )
    model, rows = _fit_block(block, basis)
    rule = "given"
    if lam is None:
        bulk = _in_the_bulk(block, layout.quantiles)
        to_tune = (model, rows) if bulk is block else _fit_block(bulk, basis)
        lam, rule = _tuned_lam(*to_tune, _folds(sample), _most_edf(sample, layout), notes)
    model = jax.device_get(refitted(model, lam))
    label = describe_kernel(kernel)
    if kernel is None:
        scales = ", ".join(f"{value:.3g}" for value in default.kernel.lengthscale)
        label = f"Matérn 7/2 in asinh of standardised x, lengthscale {scales}"
    choices: dict[str, object] = {
        "kernel": label,
        "trend": basis.trend,
        "rank": int(basis.rank),
        "lam": float(lam),
        "tuning": rule,
        "edf": float(model.edf),
    }
    if merged:
        choices["merged"] = f"rows at nearly equal x, into {len(cell) // 2:,} groups, for the fit only"
    return Smoother(model, rows, merged, cell, choices)
