"""The kernel fit of a regression study, with every choice made from the data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import to_host
from kshape._base.limits import checked_count
from kshape._base.remembering import remembered
from kshape._fitting import (
    TOLERANCE,
    Basis,
    Block,
    Model,
    build_basis,
    fit_moments,
    values_at,
)
from kshape._testing import tail_weights, value_ranks
from kshape.kernels._algebra import Kernel, KernelLike, describe_kernel, recorded
from kshape.kernels._families import Matern, Warped
from kshape.studies._regression.binned import Binned, can_bin
from kshape.studies._regression.penalty import moments_in_folds, tuned_lam
from kshape.studies._regression.rows import FEW_ROWS, ByRow, RowSums
from kshape.studies._regression.sample import Sample
from kshape.studies._shared.progress import now
from kshape.studies._shared.scope import Notes

_CANDIDATES = 512
_TUNING_DAMPING = 4
_SMOOTHNESS, _LENGTHSCALE = 3.5, 0.35  # the latter as a share of the warped range, for each regressor
_FEW_DISTINCT = 40


class FitChoices(NamedTuple):
    """Those of the user. None leaves one to the study."""

    kernel: KernelLike | None = None
    lam: float | None = None
    rank: int | None = None


class Smoother(NamedTuple):
    model: Model  # on the host
    rows: RowSums
    choices: dict[str, object]
    in_effects: Float[np.ndarray, " rows"] | float  # see `Sample.in_effects`


class _Layout(NamedTuple):
    """How the regressors are spread."""

    quantiles: Float[np.ndarray, "candidates d"]
    distinct: Int[np.ndarray, " d"]
    deciles: Float[np.ndarray, "3 d"]  # the first, the fifth and the ninth


@remembered
def _layout(x: Float[np.ndarray, "rows d"], counts: np.ndarray | None, size: int) -> _Layout:
    ranks, quantiles, distinct = np.linspace(0, size - 1, _CANDIDATES).round(), [], []
    for column in x.T:
        values, through = value_ranks(column, counts)
        quantiles.append(values[np.searchsorted(through, ranks, side="right")])
        distinct.append(len(values))
    ordered = np.column_stack(quantiles)
    return _Layout(ordered, np.array(distinct), np.quantile(ordered, [0.1, 0.5, 0.9], axis=0))


def _default_kernel(layout: _Layout) -> Warped:
    ordered, (low, centre, high) = layout.quantiles, layout.deciles
    scale = np.where(high > low, high - low, np.ptp(ordered, axis=0)) / 2
    span = np.ptp(np.arcsinh((ordered[[0, -1]] - centre) / scale), axis=0)
    return Warped(Matern(_SMOOTHNESS, _LENGTHSCALE * len(scale) * span), centre, scale)


def _in_the_bulk(rows: RowSums, layout: _Layout) -> RowSums:
    """The rows to tune on. Far-out ones count less, or λ would be whatever interpolates their noise."""
    if not isinstance(rows, ByRow) or rows.size > FEW_ROWS:
        return rows
    if tail_weights(layout.quantiles, *layout.deciles).min() == 1:
        return rows
    damping = tail_weights(rows.x, *layout.deciles).prod(1) ** _TUNING_DAMPING
    block = rows.block._replace(repeats=np.maximum(damping, 1e-4) * rows.block.counts)
    return ByRow(block, rows.cell, rows.basis)


@remembered
def _pivoted(
    kernel: Kernel, candidates: Float[np.ndarray, "n d"], rank: int, trend: int, n_controls: int
) -> Basis:
    points = values_at(candidates)
    return to_host(build_basis(kernel, points, rank=rank, tol=TOLERANCE, trend=trend, n_controls=n_controls))


def _candidates(
    x: Float[np.ndarray, "rows d"], layout: _Layout, default: Warped, evenly: int
) -> Float[np.ndarray, "candidates d"]:
    """For pivots: points of the data or, for one regressor with many values, so many spread `evenly`."""
    if x.shape[1] > 1:
        return x[np.lexsort(x.T)[np.linspace(0, len(x) - 1, _CANDIDATES).round().astype(int)]]
    if layout.distinct[0] <= _FEW_DISTINCT:
        return layout.quantiles
    low, high = default.warp(layout.quantiles[[0, -1]])
    return default.unwarp(np.linspace(low, high, evenly))


def _default_basis(
    x: Float[np.ndarray, "rows d"], layout: _Layout, default: Warped, rank: int, trend: int, n_controls: int
) -> Basis:
    """Found at rounded shares of the warped range, on which each sample has the same kernel.

    Otherwise rounding error would break ties among pivots, and differently as x changes its units.
    """
    dim, (low, high) = x.shape[1], default.warp(layout.quantiles[[0, -1]])
    standard = Warped(Matern(_SMOOTHNESS, np.full(dim, _LENGTHSCALE * dim)), np.zeros(dim), np.ones(dim))
    shares = (default.warp(_candidates(x, layout, default, max(rank, 2))) - low) / (high - low)
    basis = _pivoted(standard, standard.unwarp(np.round(shares, 10)), rank, trend, n_controls)
    return basis.carried(default, lambda points: default.unwarp(low + (high - low) * standard.warp(points)))


def _basis(sample: Sample, layout: _Layout, default: Warped, given: FitChoices) -> Basis:
    dim = sample.x.shape[1]
    wanted = (40 if dim == 1 else 100) if given.rank is None else given.rank
    rank = checked_count("rank", wanted, 1, _CANDIDATES)
    trend = 2 if dim == 1 and layout.distinct[0] > 2 else 1
    if given.kernel is None:
        return _default_basis(sample.x, layout, default, rank, trend, sample.n_controls)
    candidates = _candidates(sample.x, layout, default, _CANDIDATES)
    return _pivoted(recorded(given.kernel, dim), candidates, rank, trend, sample.n_controls)


def _by_row(sample: Sample, cell: Int[np.ndarray, " rows"], basis: Basis) -> ByRow:
    block = Block(values_at(sample.x), sample.y, sample.weight, sample.controls, sample.counts)
    if sample.effects is None:
        return ByRow(block, cell, basis)
    now("removing the fixed effects", 0.15)
    return ByRow(block._replace(levels=sample.effects.levels), cell, basis).less(sample.effects)


def _described(kernel: KernelLike | None, default: Warped) -> str:
    if kernel is not None:
        return describe_kernel(kernel)
    scales = ", ".join(f"{value:.3g}" for value in default.kernel.lengthscale)
    return f"Matérn 7/2 in asinh of standardised x, lengthscale {scales}"


def fit_smoother(sample: Sample, cell: Int[np.ndarray, " rows"], given: FitChoices, notes: Notes) -> Smoother:
    layout = _layout(sample.x, sample.counts, sample.size)
    default = _default_kernel(layout)
    basis = _basis(sample, layout, default, given)
    binned = can_bin(sample, given.kernel)
    rows = Binned(sample, cell, default, basis) if binned else _by_row(sample, cell, basis)
    now("fitting", 0.35)
    if given.lam is None:
        bulk = _in_the_bulk(rows, layout)
        moments, by_fold = moments_in_folds(bulk, sample)
        lam, rule = tuned_lam(moments, by_fold, bulk, sample, int(layout.distinct.min()), notes)
        model = fit_moments(moments if bulk is rows else rows.moments(), rows.basis, lam)
    else:
        model, rule = fit_moments(rows.moments(), rows.basis, given.lam), "given"
    choices: dict[str, object] = {
        "kernel": _described(given.kernel, default),
        "trend": basis.trend,
        "rank": int(basis.rank),
        "lam": float(model.lam),
        "tuning": rule,
        "edf": float(model.edf),
    }
    if sample.absorbed:
        choices["absorbed"] = sample.absorbed
    if binned:
        choices["merged"] = f"rows at nearly equal x, into {len(rows.x):,} groups, for the fit only"
    return Smoother(model, rows, choices, sample.in_effects(model.basis, model.coef))


def residuals_of(smoother: Smoother, sample: Sample) -> Float[np.ndarray, " rows"]:
    return sample.y - smoother.rows.times(np.asarray(smoother.model.coef)) + smoother.in_effects
