"""A regression's rows in cells: bins along the tested regressor, within slabs of the others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kshape._bands import whitened_penalty
from kshape._estimators import Fit
from kshape._functionals import evaluations
from kshape._pytree import pytree, static
from kshape._rows import Block
from kshape._scores import Scorer
from kshape.studies._contrasts import cell_windows, local_polynomials, rank_bins, tail_weights
from kshape.studies._evidence import Estimates
from kshape.studies._inputs import Question

_ROWS_PER_CELL = 3
_ROWS_PER_WINDOW = (10, 12, 18)  # at least, by order: fewer could not estimate their own noise
FEW_VALUES = 12


class Cells(NamedTuple):
    """Cell number `slab · bins + bin`. Arrays by cell are (slabs, bins)."""

    of_row: np.ndarray  # −1 for a row outside the tested range
    sizes: np.ndarray  # in rows
    share: np.ndarray  # of the total weight
    x: np.ndarray  # the mean of the tested regressor
    low: np.ndarray  # (bins,) its smallest and largest value
    high: np.ndarray
    lines: np.ndarray  # (slabs, d) the means of all regressors in each slab
    groups: np.ndarray  # (sets, slabs) the sets of slabs that windows pool; the first is all of them
    axis: int

    @property
    def capacity(self) -> int:
        return max(64, 1 << (self.sizes.size - 1).bit_length())

    @property
    def few_values(self) -> bool:
        return len(self.low) <= FEW_VALUES and bool(np.all(self.low == self.high)) and len(self.lines) == 1

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres of the cells that hold rows, and the slab of each."""
        slab, _ = np.nonzero(self.sizes)
        points = self.lines[slab]
        points[:, self.axis] = self.x[self.sizes > 0]
        return points, slab


def _slabs(others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quartiles of one other regressor, or halves of up to three."""
    if others.shape[1] == 0:
        return np.zeros(len(others), int), np.ones((1, 1), bool)
    parts = 4 if others.shape[1] == 1 else 2
    codes = np.stack(
        [np.searchsorted(rank_bins(column, parts), column, side="right") - 1 for column in others.T[:3]]
    )
    present, slab = np.unique(parts ** np.arange(len(codes)) @ codes, return_inverse=True)
    upper = present // parts ** np.arange(len(codes))[:, None] % parts >= parts // 2
    groups = np.unique(
        np.concatenate([np.ones((1, len(present)), bool), upper, ~upper, np.eye(len(present), dtype=bool)]),
        axis=0,
    )
    return slab, groups[groups.any(1)][::-1]


def make_cells(
    x: np.ndarray, weight: Any, axis: int, limits: tuple[float, float], grid: Any, max_bins: int
) -> Cells:
    """With a one-dimensional `grid`, each bin holds the rows nearest to one of its points."""
    along = x[:, axis]
    if grid is not None:
        grid = np.unique(grid)
        limits = max(limits[0], grid[0]), min(limits[1], grid[-1])
    inside = (along >= limits[0]) & (along <= limits[1])
    rows: Any = slice(None) if inside.all() else inside
    if not inside.any():
        raise ValueError(f"no row has x between {limits[0]:g} and {limits[1]:g}: check x_range and grid")
    along, weight = along[rows], None if weight is None else weight[rows]
    slab, groups = _slabs(np.delete(x[rows], axis, axis=1))
    slabs = groups.shape[1]
    if grid is None:
        bins = max_bins if slabs == 1 else 128 // slabs
        edges = rank_bins(along, max(min(bins, len(along) // (_ROWS_PER_CELL * slabs)), FEW_VALUES))
    else:
        edges = np.append(grid[0], (grid[1:] + grid[:-1]) / 2)[:: -(-len(grid) // 256)]
    own_bin = np.searchsorted(edges, along, side="right") - 1
    filled = np.bincount(own_bin, minlength=len(edges)) > 0
    own_bin, bins = own_bin if filled.all() else (np.cumsum(filled) - 1)[own_bin], int(filled.sum())
    cell = slab * bins + own_bin
    low, high = np.full(bins, np.inf), np.full(bins, -np.inf)
    np.minimum.at(low, own_bin, along)
    np.maximum.at(high, own_bin, along)

    def total(values: Any) -> np.ndarray:
        return np.bincount(cell, values, slabs * bins).reshape(slabs, bins)

    count, mass, offsets = total(None), total(weight), along - low[own_bin]
    centre = low + total(offsets if weight is None else weight * offsets) / np.where(mass > 0, mass, 1.0)
    lines = np.stack([np.bincount(slab, column) for column in x[rows].T], axis=1) / count.sum(1)[:, None]
    of_row = np.full(len(x), -1)
    of_row[rows] = cell
    return Cells(of_row, count, mass / len(x), centre, low, high, lines, groups, axis)


@pytree
class CellScorer(Scorer):
    """The fit's scores, followed by each row's residual in the column of its cell."""

    capacity: int = static()

    @property
    def width(self) -> int:
        return self.model._basis.size + self.capacity

    def terms(self, block: Block) -> tuple[jax.Array, jax.Array, jax.Array]:
        scores, features, weight = Scorer.terms(self, block)
        residual = block.y - features @ (self.model._moments.quadratic(False)[1] @ self.model._root)
        in_cell = block.labels[:, None] == jnp.arange(self.capacity)[None]
        return jnp.concatenate([scores, in_cell * (weight * residual)[:, None]], axis=1), features, weight

    def inflation(self, leverage: jax.Array) -> jax.Array:
        # An isolated row's left-out residual is mostly the error of extrapolating to it, and not its noise.
        return jnp.minimum(1 / (1 - leverage), 1.5 / jnp.sqrt(1 - leverage))


def _shift_step(model: Fit, total: jax.Array, block: Block) -> tuple[jax.Array, None]:
    cell, on_line = block.labels
    basis = model._basis
    shift = basis.features(block.obs, block.controls) - basis.features(evaluations(on_line, (0,) * basis.dim))
    weight = Scorer(model, 0.0).relative_weight(block) * block.repeats * (cell >= 0)
    return total.at[cell].add(shift * weight[:, None]), None


def cell_means(cells: Cells, fit: Fit, x: np.ndarray, y: np.ndarray, weight: Any) -> Estimates:
    """The function's mean in each cell, on its slab's centre line and at average controls.

    That is the fit's own mean there plus the cell's mean residual. The residual restores whatever the
    penalty smoothed away along the tested regressor.
    """
    size, share = cells.sizes.size, np.where(cells.sizes > 0, cells.share, np.inf).ravel()
    sums = np.bincount(cells.of_row + 1, y if weight is None else weight * y, size + 1)[1:]
    shift = np.zeros((cells.capacity, fit._basis.size))
    if x.shape[1] > 1 or fit._basis.n_controls:
        on_line = cells.lines[cells.of_row // len(cells.low)]
        on_line[:, cells.axis] = x[:, cells.axis]
        assert fit._rows is not None
        shift = np.asarray(fit._rows.fold(_shift_step, fit._model, shift, (cells.of_row, on_line))[0])
    shift = shift[:size] / (len(y) * share[:, None])
    # The residual cannot restore what shrinkage took from the shift, so that is added back, to third order.
    model = jax.device_get(fit._model)
    penalty = whitened_penalty(model)
    shift = shift @ model._root @ (np.eye(len(penalty)) + penalty + penalty @ penalty)
    coef = model._moments.target @ model._root / model._moments.weight
    loadings = np.hstack([-shift, np.eye(size, cells.capacity) / share[:, None]])
    return Estimates(sums / (len(y) * share) - shift @ coef, loadings)


class Contrasts(NamedTuple):
    """A row for each window of each shape."""

    matrix: np.ndarray  # applied to the cell means, gives an average of the derivative
    prior: np.ndarray
    constraint: np.ndarray
    low: np.ndarray
    high: np.ndarray
    lines: np.ndarray


def cell_contrasts(cells: Cells, question: Question, name: str) -> Contrasts:
    slabs, bins = cells.sizes.shape
    counts = cells.sizes.sum(0)
    deciles = np.interp(
        [0.1, 0.5, 0.9], (np.cumsum(counts) - counts / 2) / counts.sum(), (cells.low + cells.high) / 2
    )
    # Or one far-out cell would carry every window that holds it, on the strength of a few rows.
    damping, parts = tail_weights(cells.x, *deciles), []
    for number, constraint in enumerate(question.constraints):
        order, own = constraint.order, []
        for group in cells.groups:
            needed = int(np.ceil(_ROWS_PER_WINDOW[order] * bins / cells.sizes[group].sum())) * int(
                group.sum()
            )
            windows = cell_windows(bins, order, needed, np.sqrt(2) if group.all() else 2.0)
            weighted, precision = local_polynomials(
                cells.x[group] - cells.low[0],
                (cells.share * damping ** (order + 1))[group],
                windows.weight,
                order,
            )
            usable = precision.sum(0) > 0
            matrix = np.zeros((usable.sum(), slabs, bins))
            matrix[:, group] = (weighted[:, usable] / precision.sum(0)[usable, None]).swapaxes(0, 1)
            member, prior = windows.weight[usable] > 0, windows.prior[usable]
            own.append(
                Contrasts(
                    matrix.reshape(len(matrix), slabs * bins),
                    prior if group.all() else prior / (len(cells.groups) - 1),
                    np.full(len(matrix), number),
                    cells.low[member.argmax(1)],
                    cells.high[bins - 1 - member[:, ::-1].argmax(1)],
                    np.tile(group, (len(matrix), 1)),
                )
            )
        if not len(own[0].prior):
            raise ValueError(
                f"testing {constraint.name!r} needs at least {order + 1} distinct values of {name} in the "
                "tested range, at comparable values of any other regressors"
            )
        parts += own
    return Contrasts(*map(np.concatenate, zip(*parts, strict=True)))
