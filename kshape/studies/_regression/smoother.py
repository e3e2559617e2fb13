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
    fit_valid_rows,
    refitted,
    values_at,
)
from kshape._testing import tail_weights, value_ranks
from kshape.kernels._algebra import KernelLike, describe_kernel, recorded
from kshape.kernels._families import Matern, Warped
from kshape.studies._regression.penalty import tuned_lam
from kshape.studies._regression.sample import Sample
from kshape.studies._shared.scope import Notes

LARGE_SAMPLE = 20_000
_FINE_BINS = 1024
_CANDIDATES = 512
_CHUNK = 4096
_ROWS_AT_ONCE = 2**17
_TUNING_DAMPING = 4


class Smoother(NamedTuple):
    model: Model  # on the host
    rows: Rows
    row_of: Int[np.ndarray, " rows"] | None  # if rows were merged, the one that stands for each
    cell_of_row: np.ndarray  # for the rows that the fit holds, which may be merged ones
    choices: dict[str, object]


def _merged_rows(
    x: np.ndarray, y: np.ndarray, cell: np.ndarray, cuts: np.ndarray
) -> tuple[Block, np.ndarray, np.ndarray]:
    """Rows that are all but equal in x, as two rows each that keep their count, mean and variance of y.

    The fit and its covariance depend on y through those three alone, and the test's cells are not split.
    Also returned: the cell of each new row, and a new row for each old one.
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
    block = Block(values_at(centre[used, None]), mean[used] + side * deviation[used], repeats=count[used] / 2)
    return block, cells[used], (np.cumsum(count > 0) - 1)[group]


def _fit_block(block: Block, basis: Basis) -> tuple[Model, Rows]:
    size = len(block.obs)
    rows = Streamed(lambda: [block], size, _CHUNK) if block.features is None else OnHost(block, size)
    return fit_valid_rows(rows, basis), rows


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


def can_merge(sample: Sample, kernel: object) -> bool:
    extras = (sample.controls, sample.weight, sample.clusters, sample.effects, kernel)
    plain = sample.x.shape[1] == 1 and not sample.serial and all(extra is None for extra in extras)
    return plain and sample.size > LARGE_SAMPLE


def fit_smoother(
    sample: Sample,
    cell: Int[np.ndarray, " rows"],
    *,
    kernel: KernelLike | None,
    lam: float | None,
    rank: int | None,
    notes: Notes,
) -> Smoother:
    layout = _layout(sample)
    default, basis = _default_kernel(layout), to_host(_basis(sample, layout, kernel, rank))
    block, row_of = Block(values_at(sample.x), sample.y, sample.weight, sample.controls, sample.counts), None
    if can_merge(sample, kernel) and sample.counts is None:
        cuts = np.concatenate([default.centre, default.scale])
        block, cell, row_of = _merged_rows(sample.x[:, 0], sample.y, cell, cuts)
    if len(block.obs) <= LARGE_SAMPLE:
        block = block._replace(features=np.asarray(basis.before_effects(block)))
    if sample.effects is not None:
        basis = _with_effects(basis, block, sample.effects)
        block = block._replace(levels=sample.effects.levels)
    model, rows = _fit_block(block, basis)
    rule = "given"
    if lam is None:
        bulk = _in_the_bulk(block, layout)
        to_tune = (model, rows) if bulk is block else _fit_block(bulk, basis)
        lam, rule = tuned_lam(*to_tune, sample, int(layout.distinct.min()), notes)
    model = refitted(model, lam)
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
    if sample.absorbed:
        choices["absorbed"] = sample.absorbed
    if row_of is not None:
        choices["merged"] = f"rows at nearly equal x, into {len(cell) // 2:,} groups, for the fit only"
    return Smoother(model, rows, row_of, cell, choices)


def _fitted_step(model: Model, carry: None, block: Block) -> tuple[None, Array]:
    return None, model.basis.of_rows(block, model.coef)


def residuals_of(smoother: Smoother, sample: Sample) -> Float[np.ndarray, " rows"]:
    fitted = smoother.rows.fold(_fitted_step, smoother.model, None).outputs
    return sample.y - (fitted[: len(sample.y)] if smoother.row_of is None else fitted[smoother.row_of])
