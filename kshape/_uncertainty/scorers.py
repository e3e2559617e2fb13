"""From rows to scores. A scorer says what each row contributes; `dependence` says how rows are summed."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, Scalar
from kshape._base.pytree import pytree
from kshape._fitting import Block, Model

_MAX_LEVERAGE = 0.99


class RowTerms(NamedTuple):
    scores: Float[Array, "rows k"]
    features: Float[Array, "rows m"]  # whitened, and times the weight; they give the leverage
    weight: Float[Array, " rows"]

    def times(self, factor: Float[Array, " rows"]) -> "RowTerms":
        return RowTerms(self.scores * factor[:, None], self.features * factor[:, None], self.weight * factor)


class Scorer(Protocol):
    @property
    def n_obs(self) -> Scalar: ...

    def zeros(self, rows: int) -> RowTerms: ...

    def terms(self, block: Block) -> RowTerms:
        """Of each row, counted once."""

    def corrected(self, units: RowTerms) -> Float[Array, "units k"]:
        """The scores of rows, or of sums of rows, with the fit's pull on them undone."""


@pytree
class FitScorer:
    """A model's scores, in the coordinates where its inverse curvature is the identity."""

    model: Model
    leverage: Scalar  # 1 corrects for it, and 0 does not

    @property
    def n_obs(self) -> Scalar:
        return self.model.n_obs

    @property
    def width(self) -> int:
        return self.model.basis.size

    def zeros(self, rows: int) -> RowTerms:
        return RowTerms(np.zeros((rows, self.width)), np.zeros((rows, self.model.basis.size)), np.zeros(rows))

    def features(self, block: Block) -> Float[Array, "rows m"]:
        features = self.model.basis.mapped(self.model.root, block.obs, block.controls)
        return features - self.model.whitened_coef[None] if self.model.centred else features

    def residuals(self, block: Block, features: Float[Array, "rows m"]) -> Float[Array, " rows"]:
        return (1.0 if block.y is None else block.y) - features @ self.model.whitened_coef

    def relative_weight(self, block: Block) -> Float[Array, " rows"]:
        moments = self.model.moments
        weight = jnp.ones(len(block.obs)) if block.weight is None else block.weight
        return weight * moments.n_obs / moments.weight

    def terms(self, block: Block) -> RowTerms:
        model, features, weight = self.model, self.features(block), self.relative_weight(block)
        fitted_pull = model.coef @ model.quadratic.curvature @ model.root
        mean_score = -fitted_pull if model.centred else model.whitened_coef - fitted_pull
        residuals = weight * self.residuals(block, features)
        scores = features * residuals[:, None] - mean_score[None]
        return RowTerms(self.extended(scores, block, features, residuals), features * weight[:, None], weight)

    def extended(
        self, scores: Array, block: Block, features: Array, residuals: Array
    ) -> Float[Array, "rows k"]:
        """Where a study appends scores of its own. `residuals` are weighted."""
        return scores

    def corrected(self, units: RowTerms) -> Float[Array, "units k"]:
        leverage = jnp.sum(units.features**2, axis=1) / (jnp.maximum(units.weight, 1e-100) * self.n_obs)
        return units.scores * self.inflation(self.leverage * jnp.minimum(leverage, _MAX_LEVERAGE))[:, None]

    def inflation(self, leverage: Float[Array, " units"]) -> Float[Array, " units"]:
        return 1 / (1 - leverage)


@pytree
class MeanScorer:
    """The scores of the mean of a series of vectors, which the rows hold as `y`."""

    mean: Float[np.ndarray, " k"]
    n_obs: int

    def zeros(self, rows: int) -> RowTerms:
        return RowTerms(np.zeros((rows, len(self.mean))), np.zeros((rows, 0)), np.zeros(rows))

    def terms(self, block: Block) -> RowTerms:
        rows = len(block.obs)
        return RowTerms(block.y - self.mean, np.zeros((rows, 0)), np.ones(rows))

    def corrected(self, units: RowTerms) -> Float[Array, "units k"]:
        return units.scores
