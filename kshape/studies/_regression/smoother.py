"""The kernel fit of a regression study, with every choice made from the data."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array, to_host
from kshape._base.limits import checked_count
from kshape._fitting import (
    TOLERANCE,
    Basis,
    Block,
    FixedEffects,
    Model,
    OnHost,
    Rows,
    Streamed,
    build_basis,
    effects_table,
    fit_moments,
    refitted,
    values_at,
)
from kshape._testing import tail_weights, value_ranks
from kshape.kernels._algebra import KernelLike, describe_kernel, recorded
from kshape.kernels._families import Matern, Warped
from kshape.studies._regression.binned import Binned, can_bin
from kshape.studies._regression.penalty import fit_in_folds, moments_on_host, tuned_lam
from kshape.studies._regression.sample import Sample
from kshape.studies._shared.progress import now
from kshape.studies._shared.scope import Notes

LARGE_SAMPLE = 20_000
_CANDIDATES = 512
_CHUNK = 4096
_ROWS_AT_ONCE = 2**17
_TUNING_DAMPING = 4


class FitChoices(NamedTuple):
    """Those of the user. None leaves one to the study."""

    kernel: KernelLike | None = None
    lam: float | None = None
    rank: int | None = None


class Smoother(NamedTuple):
    model: Model  # on the host
    rows: Rows
    choices: dict[str, object]


def _held(block: Block) -> Rows:
    size = len(block.obs)
    return Streamed(lambda: [block], size, _CHUNK) if block.features is None else OnHost(block, size)


def _with_effects(basis: Basis, block: Block, effects: FixedEffects) -> Basis:
    sums = np.zeros((effects.count, basis.size))
    for start in range(0, len(block.obs), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        part = jax.tree.map(lambda leaf, rows=rows: leaf[rows], block)
        sums += effects.sums(np.asarray(basis.before_effects(part)), rows)
    return dataclasses.replace(basis, effects=effects_table(effects.solve(sums)))


class _Layout(NamedTuple):
    """How the regressors are spread."""

    quantiles: Float[np.ndarray, "candidates d"]
    distinct: Int[np.ndarray, " d"]
    deciles: Float[np.ndarray, "3 d"]  # the first, the fifth and the ninth


def _layout(sample: Sample) -> _Layout:
    ranks, quantiles, distinct = np.linspace(0, sample.size - 1, _CANDIDATES).round(), [], []
    for column in sample.x.T:
        values, through = value_ranks(column, sample.counts)
        quantiles.append(values[np.searchsorted(through, ranks, side="right")])
        distinct.append(len(values))
    ordered = np.column_stack(quantiles)
    return _Layout(ordered, np.array(distinct), np.quantile(ordered, [0.1, 0.5, 0.9], axis=0))


def _default_kernel(layout: _Layout) -> Warped:
    ordered, (low, centre, high) = layout.quantiles, layout.deciles
    scale = np.where(high > low, high - low, np.ptp(ordered, axis=0)) / 2
    span = np.ptp(np.arcsinh((ordered[[0, -1]] - centre) / scale), axis=0)
    return Warped(Matern(3.5, 0.35 * len(scale) * span), centre, scale)


def _in_the_bulk(block: Block, layout: _Layout) -> Block:
    """The rows to tune on. Far-out ones count less, or λ would be whatever interpolates their noise."""
    ordered, deciles = layout.quantiles, layout.deciles
    if len(block.obs) > LARGE_SAMPLE or tail_weights(ordered, *deciles).min() == 1:
        return block
    damping = tail_weights(np.asarray(block.obs.terms[0].points[:, 0]), *deciles).prod(1) ** _TUNING_DAMPING
    return block._replace(repeats=np.maximum(damping, 1e-4) * block.counts)


def _basis(sample: Sample, layout: _Layout, kernel: KernelLike | None, rank: int | None) -> Basis:
    dim, default = sample.x.shape[1], _default_kernel(layout)
    if dim > 1:
        steps = np.linspace(0, len(sample.x) - 1, _CANDIDATES).round().astype(int)
        candidates = sample.x[np.lexsort(sample.x.T)[steps]]
    elif layout.distinct[0] > 40:
        low, high = default.warp(layout.quantiles[[0, -1]])
        even = np.linspace(low, high, _CANDIDATES)
        candidates = default.centre + default.scale * np.sinh(even)
    else:
        candidates = layout.quantiles
    if rank is None:
        rank = 40 if dim == 1 else 100
    return build_basis(
        default if kernel is None else recorded(kernel, dim),
        values_at(candidates),
        rank=checked_count("rank", rank, 1, _CANDIDATES),
        tol=TOLERANCE,
        trend=2 if dim == 1 and layout.distinct[0] > 2 else 1,
        n_controls=sample.n_controls,
    )


def _rows(sample: Sample, layout: _Layout, basis: Basis) -> tuple[Basis, Rows, Rows]:
    """The basis with any fixed effects, the rows, and the rows to tune on."""
    block = Block(values_at(sample.x), sample.y, sample.weight, sample.controls, sample.counts)
    if len(block.obs) <= LARGE_SAMPLE:
        block = block._replace(features=np.asarray(basis.before_effects(block)))
    if sample.effects is not None:
        now("removing the fixed effects", 0.15)
        basis = _with_effects(basis, block, sample.effects)
        block = block._replace(levels=sample.effects.levels)
    rows, bulk = _held(block), _in_the_bulk(block, layout)
    return basis, rows, rows if bulk is block else _held(bulk)


def _described(kernel: KernelLike | None, default: Warped) -> str:
    if kernel is not None:
        return describe_kernel(kernel)
    scales = ", ".join(f"{value:.3g}" for value in default.kernel.lengthscale)
    return f"Matérn 7/2 in asinh of standardised x, lengthscale {scales}"


def fit_smoother(sample: Sample, cell: Int[np.ndarray, " rows"], given: FitChoices, notes: Notes) -> Smoother:
    layout = _layout(sample)
    default, basis = _default_kernel(layout), to_host(_basis(sample, layout, given.kernel, given.rank))
    rows: Rows
    bulk: Rows
    if can_bin(sample, given.kernel):
        rows = bulk = Binned(sample, cell, default, basis)
    else:
        basis, rows, bulk = _rows(sample, layout, basis)
    now("fitting", 0.35)
    lam, rule, trial = given.lam, "given", None
    if lam is None:
        trial, by_fold = fit_in_folds(bulk, basis, sample)
        lam, rule = tuned_lam(trial, by_fold, bulk, sample, int(layout.distinct.min()), notes)
    model = refitted(
        trial if trial is not None and bulk is rows else fit_moments(moments_on_host(rows, basis), basis), lam
    )
    choices: dict[str, object] = {
        "kernel": _described(given.kernel, default),
        "trend": basis.trend,
        "rank": int(basis.rank),
        "lam": float(lam),
        "tuning": rule,
        "edf": float(model.edf),
    }
    if sample.absorbed:
        choices["absorbed"] = sample.absorbed
    if isinstance(rows, Binned):
        choices["merged"] = f"rows at nearly equal x, into {len(rows.x):,} groups, for the fit only"
    return Smoother(model, rows, choices)


def _fitted_step(model: Model, carry: None, block: Block) -> tuple[None, Array]:
    return None, model.basis.of_rows(block, model.coef)


def residuals_of(smoother: Smoother, sample: Sample) -> Float[np.ndarray, " rows"]:
    if isinstance(smoother.rows, Binned):
        return sample.y - smoother.rows.times(np.asarray(smoother.model.coef))
    return sample.y - smoother.rows.fold(_fitted_step, smoother.model, None).outputs[: len(sample.y)]
