"""The function's mean in each cell: the fit's own mean there, plus the cell's coefficient in the residuals.

The second part restores whatever the penalty smoothed away along the tested regressor.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import padded
from kshape._fitting import effects_table
from kshape._uncertainty import Estimates
from kshape.studies._regression.cells import Cells
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.smoother import Smoother

# With fixed effects, a contrast of cells keeps only a share of its information. Below this share it is left
# to the fit, since too few units move between those cells.
_LEAST_INFORMATION = 0.02
# The dummies' effects act on residuals alone, so they need fewer digits than those of y and the features.
_DUMMY_TOLERANCE = 1e-6


class CellDesign(NamedTuple):
    """The regression of a column on the cells' dummies."""

    inverse: Float[np.ndarray, "cells cells"]  # from the cells' sums, over the sample size, to coefficients
    gram: Float[np.ndarray, "cells cells"]
    effects: Float[np.ndarray, "levels capacity"] | None  # the fixed effects of the dummies


def cell_design(cells: Cells, sample: Sample) -> CellDesign:
    size, share = cells.sizes.size, cells.share.ravel()
    scale = np.where(share > 0, share, np.inf) ** -0.5
    if sample.effects is None:
        return CellDesign(np.diag(scale**2), np.diag(share), None)
    sums = sample.effects.exposure(sample.mass, cells.of_row + 1, size + 1)[1:].T.toarray(order="C")
    effects = sample.effects.solve(sums, _DUMMY_TOLERANCE)
    gram = np.diag(share) - sums.T @ effects / sample.size
    values, vectors = np.linalg.eigh(scale[:, None] * gram * scale)
    vectors *= scale[:, None]
    damped = values**3 / (values**4 + _LEAST_INFORMATION**4)
    table = effects_table(padded(effects.T, cells.capacity).T)
    return CellDesign(vectors * damped @ vectors.T, gram, table)


def is_adjusted(sample: Sample) -> bool:
    return sample.x.shape[1] > 1 or sample.controls is not None or sample.effects is not None


def _on_line(
    cells: Cells, x: Float[np.ndarray, "rows d"], cell: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "rows d"]:
    points = cells.lines[cell // len(cells.low)]
    points[:, cells.axis] = x[:, cells.axis]
    return points


def _feature_sums(cells: Cells, smoother: Smoother, sample: Sample) -> Float[np.ndarray, "2 cells m"]:
    """Over each cell's rows, and over the same rows on their slab's centre line, at average controls."""
    rows, basis = smoother.rows, smoother.model.basis
    by_cell = sample.mass, cells.of_row + 1, cells.sizes.size + 1
    of_rows = of_line = rows.sums(*by_cell)
    if sample.x.shape[1] > 1:
        of_line = rows.at(_on_line(cells, rows.x, rows.cell)).sums(*by_cell)
    if sample.effects is not None and basis.effects is not None:
        of_rows = of_rows - sample.effects.exposure(*by_cell) @ basis.effects[: sample.effects.count]
    is_control = np.arange(basis.size) >= basis.size - basis.n_controls
    return np.stack([of_rows, of_line * ~is_control])[:, 1:]


def _shift(
    cells: Cells, design: CellDesign, smoother: Smoother, sample: Sample
) -> Float[np.ndarray, "cells m"]:
    """What the features of a cell's rows hold beyond the features on its slab's centre line."""
    model, share = smoother.model, np.where(cells.sizes > 0, cells.share, np.inf).reshape(-1, 1)
    of_rows, of_line = _feature_sums(cells, smoother, sample) / sample.size
    shift = design.inverse @ of_rows - of_line / share
    # The residual cannot restore what shrinkage took from the shift, so that is added back, to third order.
    penalty = model.whitened_penalty
    return shift @ model.root @ (np.eye(len(penalty)) + penalty + penalty @ penalty)


def cell_means(cells: Cells, design: CellDesign, smoother: Smoother, sample: Sample) -> Estimates:
    """On each slab's centre line, and at average controls and effects. The loadings are on `CellScorer`."""
    size, model = cells.sizes.size, smoother.model
    sums = np.bincount(cells.of_row + 1, sample.mass * sample.y, size + 1)[1:] / sample.size
    shift = (
        _shift(cells, design, smoother, sample) if is_adjusted(sample) else np.zeros((size, model.basis.size))
    )
    loadings = np.hstack([-shift, design.inverse @ np.eye(size, cells.capacity)])
    return Estimates(design.inverse @ sums - shift @ model.whitened_coef, loadings)


def residual_means(
    cells: Cells, design: CellDesign, smoother: Smoother, sample: Sample, residuals: np.ndarray
) -> Estimates:
    """How far each cell lies from the fit."""
    size = cells.sizes.size
    sums = np.bincount(cells.of_row + 1, sample.mass * residuals, size + 1)[1:] / sample.size
    fitted = design.inverse @ _feature_sums(cells, smoother, sample)[0] / sample.size @ smoother.model.root
    return Estimates(
        design.inverse @ sums, np.hstack([-fitted, design.inverse @ np.eye(size, cells.capacity)])
    )
