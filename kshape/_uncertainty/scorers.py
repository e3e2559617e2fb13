"""From rows to scores. A scorer says what each row contributes; `dependence` says how rows are summed."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, Scalar, on_host
from kshape._base.pytree import pytree
from kshape._fitting import Block, Model

_MAX_LEVERAGE = 0.99


class RowTerms(NamedTuple):
    """What a row adds to its unit. All of it is weighted."""

    scores: Float[Array, "rows k"]
    design: Float[Array, "rows k"]  # the scores of a residual of 1. The first m are the whitened features
    residual: Float[Array, " rows"]
    weight: Float[Array, " rows"]

    def times(self, factor: Float[Array, " rows"]) -> "RowTerms":
        if on_host(factor) and (factor == 1).all():
            return self
        column = factor[:, None]
        return RowTerms(
            self.scores * column, self.design * column, self.residual * factor, self.weight * factor
        )


def _zero_terms(rows: int, width: int, design: int) -> RowTerms:
    return RowTerms(np.zeros((rows, width)), np.zeros((rows, design)), np.zeros(rows), np.zeros(rows))


class Scorer(Protocol):
    @property
    def n_obs(self) -> Scalar: ...

    @property
    def penalty(self) -> Float[Array, "k k"] | None:
        """That of a least-squares fit, whitened. None for scores that are no design times a residual."""

    def zeros(self, rows: int) -> RowTerms: ...

    def terms(self, block: Block) -> RowTerms:
        """The terms of each row, counted once."""

    def corrected(self, units: RowTerms, *, summed: bool) -> Float[Array, "units k"]:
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

    @property
    def penalty(self) -> Float[Array, "k k"] | None:
        return None if self.model.centred else self.model.whitened_penalty

    def zeros(self, rows: int) -> RowTerms:
        return _zero_terms(rows, self.width, self.width)

    @property
    def mean_score(self) -> Float[Array, " m"]:
        model = self.model
        fitted_pull = model.coef @ model.quadratic.curvature @ model.root
        return -fitted_pull if model.centred else model.whitened_coef - fitted_pull

    def terms(self, block: Block) -> RowTerms:
        model, weight = self.model, np.ones(len(block.obs)) if block.weight is None else block.weight
        features = model.basis.of_rows(block, model.root)
        features = features - model.whitened_coef[None] if model.centred else features
        weight = weight * model.moments.n_obs / model.moments.weight
        residuals = weight * ((1.0 if block.y is None else block.y) - features @ model.whitened_coef)
        if model.first_stage is not None and block.instruments is not None:
            features = block.instruments @ (model.first_stage @ model.root)
        scores = features * residuals[:, None] - self.mean_score[None]
        return RowTerms(scores, features * weight[:, None], residuals, weight)

    def corrected(self, units: RowTerms, *, summed: bool) -> Float[Array, "units k"]:
        weight = units.weight.clip(min=1e-6)  # a moving sum over padding is not exactly zero
        leverage = (units.design[:, : self.model.basis.size] ** 2).sum(1) / (weight * self.n_obs)
        inflation = 1 / (1 - self.leverage * leverage.clip(max=_MAX_LEVERAGE))[:, None]
        if not summed:
            return inflation * units.scores
        # That leverage is of the unit's mean, so only its mean residual is inflated by it. With a dummy for
        # the unit among the controls, the leverage is 1 but the mean residual is 0.
        between = units.design * (units.residual / weight)[:, None]
        share = self.leverage * (weight / self.n_obs).clip(max=0.5)
        return inflation * between + (units.scores - between) / (1 - share[:, None])


@pytree
class MeanScorer:
    """The scores of the mean of a series of vectors, which the rows hold as `y`."""

    mean: Float[np.ndarray, " k"]
    n_obs: int
    penalty = None

    def zeros(self, rows: int) -> RowTerms:
        return _zero_terms(rows, len(self.mean), 0)

    def terms(self, block: Block) -> RowTerms:
        rows = len(block.obs)
        return self.zeros(rows)._replace(scores=block.y - self.mean, weight=np.ones(rows))

    def corrected(self, units: RowTerms, *, summed: bool) -> Float[Array, "units k"]:
        return units.scores
