"""The function's mean in each cell: the fit's own mean there, plus the cell's coefficient in the residuals.

The second part restores whatever the penalty smoothed away along the tested regressor.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, added_at, array_module, padded
from kshape._base.pytree import pytree, static
from kshape._fitting import Block, Model, at_levels, effects_table, values_at
from kshape._uncertainty import Estimates, FitScorer, RowTerms
from kshape.studies._regression.cells import Cells
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.smoother import Smoother

# With fixed effects, a contrast of cells keeps only a share of its information. Below this share it is left
# to the fit, since too few units move between those cells.
_LEAST_INFORMATION = 0.02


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
    levels, inside = sample.effects.levels, cells.of_row >= 0
    places = levels[inside].astype(np.int64) * size + cells.of_row[inside, None]
    mass = np.repeat(sample.mass[inside], levels.shape[1])
    sums = np.bincount(places.ravel(), mass, sample.effects.count * size).reshape(-1, size)
    effects = sample.effects.solve(sums)
    gram = np.diag(share) - sums.T @ effects / sample.size
    values, vectors = np.linalg.eigh(scale[:, None] * gram * scale)
    vectors *= scale[:, None]
    damped = values**3 / (values**4 + _LEAST_INFORMATION**4)
    table = effects_table(padded(effects.T, cells.capacity).T)
    return CellDesign(vectors * damped @ vectors.T, gram, table)


@pytree
class CellScorer(FitScorer):
    """The fit's scores, followed by those of the cells' dummies."""

    effects: Float[Array, "levels capacity"] | None
    mean_design: Float[Array, " width"] | None  # if the fixed effects' own mean is uncertain
    capacity: int = static()
    unbiased: bool = static()  # in place of the more cautious inflation of a left-out residual

    @property
    def width(self) -> int:
        return self.model.basis.size + self.capacity

    def extended(self, terms: RowTerms, block: Block) -> RowTerms:
        cell, restored, row_effects = block.extras
        xp = array_module(terms)
        dummies = (cell[:, None] == np.arange(self.capacity)[None]).astype(float)
        if self.effects is not None and block.levels is not None:
            dummies -= at_levels(self.effects, block.levels)
        scores = xp.hstack([terms.scores, dummies * terms.residual[:, None]])
        terms = terms._replace(
            scores=scores, design=xp.hstack([terms.design, dummies * terms.weight[:, None]])
        )
        if restored is not None:
            terms = terms._replace(scores=scores * restored[:, None], residual=terms.residual * restored)
        if self.mean_design is not None:
            of_level = (terms.weight * row_effects)[:, None] * self.mean_design[None]
            terms = terms._replace(scores=terms.scores + of_level)
        return terms

    def inflation(self, leverage: Float[Array, " units"]) -> Float[Array, " units"]:
        if self.unbiased:
            return (1 - leverage) ** -0.5
        return (1 / (1 - leverage)).clip(max=constants.ISOLATED_INFLATION * (1 - leverage) ** -0.5)


def uncertain_effects(sample: Sample, model: Model) -> Float[np.ndarray, " rows"] | None:
    """Each row's fixed effects, if rows are dependent. Noise that rows share hides in their effects, so the
    curve's level is known no better than the mean of those."""
    if sample.effects is None or model.basis.effects is None or not (sample.serial or sample.clustered):
        return None
    of_fit = at_levels((model.basis.effects @ model.coef)[:, None], sample.effects.levels)[:, 0]
    return sample.raw_y - sample.mean - sample.y - of_fit


def mean_design(cells: Cells, model: Model, capacity: int) -> Float[np.ndarray, " width"]:
    """The mean over rows of the whitened features and of the cells' dummies."""
    of_features = model.quadratic.curvature[len(model.basis.centres)] @ model.root  # the constant's row
    return np.concatenate([of_features, padded(cells.share.ravel(), cells.capacity)[:capacity]])


def _is_nested(levels: Int[np.ndarray, " rows"], clusters: Int[np.ndarray, " rows"]) -> bool:
    cluster_of = np.empty(levels.max() + 1, int)
    cluster_of[levels] = clusters
    return np.array_equal(cluster_of[levels], clusters)


def restoring_factor(sample: Sample, edf: float) -> Float[np.ndarray, " rows"] | None:
    """What undoes the fixed effects' pull on each residual. Those nested in a cluster take nothing from
    it."""
    if sample.effects is None:
        return None
    kept, clusters = np.ones(len(sample.y)), () if sample.clusters is None else sample.clusters.T
    for levels in sample.effects.levels.T:
        if not any(_is_nested(levels, own) for own in clusters):
            kept *= 1 - (1.0 if sample.weight is None else sample.weight) / sample.effects.mass[levels]
    if sample.clusters is not None:  # within clusters, no leverage accounts for the fit itself
        kept *= 1 - edf / (sample.size - sample.absorbed_df)
    return kept.clip(min=0.1) ** -0.5


def _sums_step(model: Model, totals: Array, block: Block) -> tuple[Array, None]:
    (cell, on_line), basis = block.extras, model.basis
    features = basis.before_effects(block)
    if on_line is None:  # with one regressor, the line is the row itself at average controls
        of_line = features * (np.arange(basis.size) < basis.size - basis.n_controls)[None]
    else:
        of_line = basis.before_effects(Block(values_at(on_line)))
    both = array_module(features).stack([basis.within(features, block), of_line], axis=1)
    weight = FitScorer(model, 0.0).relative_weight(block) * block.counts * (cell >= 0)
    return added_at(totals, cell, both * weight[:, None, None]), None


def is_adjusted(sample: Sample) -> bool:
    return sample.x.shape[1] > 1 or sample.controls is not None or sample.effects is not None


def _shift(
    cells: Cells, design: CellDesign, smoother: Smoother, sample: Sample
) -> Float[np.ndarray, "cells m"]:
    """What the features of a cell's rows hold beyond the features on its slab's centre line."""
    model, share = smoother.model, np.where(cells.sizes > 0, cells.share, np.inf).reshape(-1, 1)
    on_line = None
    if sample.x.shape[1] > 1:
        on_line = cells.lines[cells.of_row // len(cells.low)]
        on_line[:, cells.axis] = sample.x[:, cells.axis]
    start = np.zeros((cells.capacity, 2, model.basis.size))
    totals = smoother.rows.fold(_sums_step, model, start, (cells.of_row, on_line)).total
    of_rows, of_line = np.asarray(totals)[: len(share)].swapaxes(0, 1) / sample.size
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
