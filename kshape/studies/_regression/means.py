"""The function's mean in each cell, and the scores of its error."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array
from kshape._base.pytree import pytree, static
from kshape._fitting import Block, Model, values_at
from kshape._testing import constants
from kshape._uncertainty import Estimates, FitScorer, Scores, with_smoothing_bias
from kshape.studies._regression.cells import Cells
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.smoother import Smoother


@pytree
class CellScorer(FitScorer):
    """The fit's scores, followed by each row's residual in the column of its cell."""

    capacity: int = static()

    @property
    def width(self) -> int:
        return self.model.basis.size + self.capacity

    def extended(
        self, scores: Array, block: Block, features: Array, residuals: Array
    ) -> Float[Array, "rows k"]:
        in_cell = block.extras[:, None] == jnp.arange(self.capacity)[None]
        return jnp.concatenate([scores, in_cell * residuals[:, None]], axis=1)

    def inflation(self, leverage: Float[Array, " units"]) -> Float[Array, " units"]:
        return jnp.minimum(1 / (1 - leverage), constants.ISOLATED_INFLATION / jnp.sqrt(1 - leverage))


def _shift_step(model: Model, total: jax.Array, block: Block) -> tuple[jax.Array, None]:
    cell, on_line = block.extras
    shift = model.basis.features(block.obs, block.controls) - model.basis.features(values_at(on_line))
    weight = FitScorer(model, 0.0).relative_weight(block) * block.counts * (cell >= 0)
    return total.at[cell].add(shift * weight[:, None]), None


def cell_means(cells: Cells, smoother: Smoother, sample: Sample) -> Estimates:
    """The function's mean in each cell, on its slab's centre line and at average controls.

    That is the fit's own mean there plus the cell's mean residual. The residual restores whatever the
    penalty smoothed away along the tested regressor.
    """
    model, x, y = smoother.model, sample.x, sample.y
    size, share = cells.sizes.size, np.where(cells.sizes > 0, cells.share, np.inf).ravel()
    sums = np.bincount(cells.of_row + 1, y if sample.weight is None else sample.weight * y, size + 1)[1:]
    shift = np.zeros((cells.capacity, model.basis.size))
    if x.shape[1] > 1 or model.basis.n_controls:
        on_line = cells.lines[cells.of_row // len(cells.low)]
        on_line[:, cells.axis] = x[:, cells.axis]
        shift = np.asarray(smoother.rows.fold(_shift_step, model, shift, (cells.of_row, on_line)).total)
    shift = shift[:size] / (len(y) * share[:, None])
    # The residual cannot restore what shrinkage took from the shift, so that is added back, to third order.
    penalty = model.whitened_penalty
    shift = shift @ model.root @ (np.eye(len(penalty)) + penalty + penalty @ penalty)
    loadings = np.hstack([-shift, np.eye(size, cells.capacity) / share[:, None]])
    return Estimates(sums / (len(y) * share) - shift @ model.whitened_coef, loadings)


def with_bias_allowance(scores: Scores, model: Model) -> Scores:
    """Moving rows to their slab's centre extrapolates in the data's corners, where some shrinkage remains."""
    own = scores.leading(model.basis.size)
    bias = with_smoothing_bias(model, own).covariance - own.covariance
    padding = (0, len(scores.covariance) - len(bias))
    return scores._replace(covariance=scores.covariance + constants.REMAINING_BIAS * np.pad(bias, padding))
