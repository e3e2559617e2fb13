"""The scores of a regression's fit and of its cells."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, array_module, padded, to_host
from kshape._base.pytree import pytree, static
from kshape._fitting import Block, Model, at_levels
from kshape._uncertainty import MAX_LEVERAGE, Dependence, FitScorer, Independent, RowTerms, Scores
from kshape.studies._regression.binned import Binned
from kshape.studies._regression.cells import Cells
from kshape.studies._regression.means import CellDesign, is_adjusted
from kshape.studies._regression.rows import RowSums
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.smoother import Smoother
from kshape.studies._shared.progress import now


class _Extras(NamedTuple):
    """What the scores need of each row, beyond the fit."""

    cell: Int[np.ndarray, " rows"]
    restored: Float[np.ndarray, " rows"] | None  # see `restoring_factor`
    effects: Float[np.ndarray, " rows"] | None  # see `uncertain_effects`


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


@dataclass(frozen=True)
class SummedScorer:
    """The sums of what `scorer` would give row by row. Scores are linear in features, so those are summed
    first."""

    scorer: CellScorer
    rows: RowSums
    sample: Sample
    residuals: Float[np.ndarray, " rows"]
    extras: _Extras

    def _sums(self, weight: np.ndarray, codes: np.ndarray, groups: int) -> Float[np.ndarray, "groups width"]:
        """Of the whitened features and the cells' dummies, less their fixed effects."""
        scorer, effects, slots = self.scorer, self.sample.effects, self.scorer.capacity + 1
        features = self.rows.sums(weight, codes, groups)
        dummies: np.ndarray = np.zeros((groups, 0))
        if scorer.capacity:
            places = codes * slots + self.extras.cell + 1
            dummies = np.bincount(places, weight, groups * slots).reshape(groups, slots)[:, 1:]
        if effects is not None and self.rows.basis.effects is not None:
            exposure = effects.exposure(weight, codes, groups)
            features -= exposure @ self.rows.basis.effects[: effects.count]
            if scorer.effects is not None:
                dummies -= exposure @ scorer.effects[: effects.count]
        return np.hstack([features @ scorer.model.root, dummies])

    def totals(self, codes: Int[np.ndarray, " rows"], capacity: int) -> RowTerms:
        scorer, mass, (_, restored, row_effects) = self.scorer, self.sample.mass, self.extras
        factor = 1.0 if restored is None else restored
        weights = (mass * self.residuals * factor, mass)
        scores, design = (self._sums(own, codes, capacity) for own in weights)
        counts = np.bincount(codes, self.sample.repeats * factor, capacity)
        scores[:, : scorer.model.basis.size] -= np.outer(counts, scorer.mean_score)
        if scorer.mean_design is not None and row_effects is not None:
            scores += np.outer(np.bincount(codes, mass * row_effects, capacity), scorer.mean_design)
        return RowTerms(scores, design, *(np.bincount(codes, own, capacity) for own in weights))

    def outer_sum(self) -> Float[np.ndarray, "k k"]:
        if isinstance(self.rows, Binned):
            return self._outer_sum_by_bin(self.rows)
        by_row = Independent().scores(self.scorer, self.rows, self.extras)
        return np.asarray(by_row.covariance * by_row.n_obs)

    def _outer_sum_by_bin(self, rows: Binned) -> Float[np.ndarray, "k k"]:
        """A row's leverage is taken at average controls."""
        sample, root, capacity = self.sample, np.asarray(self.scorer.model.root), self.scorer.capacity
        of_bins, of_controls = np.split(np.pad(root, [(0, 0), (0, capacity)]), [rows.features.shape[1]])
        weight = 1.0 if sample.weight is None else sample.weight
        leverage = np.sum((rows.features @ of_bins) ** 2, axis=1) / sample.size
        leverage = self.scorer.leverage * (weight * leverage[rows.bin]).clip(max=MAX_LEVERAGE)
        squares = sample.repeats * (weight * self.scorer.inflation(leverage) * self.residuals) ** 2
        gram = rows.gram(np.hstack([rows.features, rows.cell[:, None] == np.arange(capacity)]), squares)
        to_scores = np.vstack([of_bins, np.eye(capacity, len(root) + capacity, len(root)), of_controls])
        return to_scores.T @ gram @ to_scores


def uncertain_effects(sample: Sample, smoother: Smoother) -> Float[np.ndarray, " rows"] | None:
    """Each row's fixed effects, if rows are dependent. Noise that rows share hides in their effects, so the
    curve's level is known no better than the mean of those."""
    if sample.effects is None or not (sample.serial or sample.clustered):
        return None
    return sample.raw_y - sample.mean - sample.y - smoother.in_effects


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


def robust_scores(
    sample: Sample,
    cells: Cells,
    design: CellDesign | None,
    smoother: Smoother,
    residuals: np.ndarray,
    dependence: Dependence,
    *,
    printed: bool,
) -> Scores:
    now("measuring the errors", 0.7)
    model, row_effects = smoother.model, uncertain_effects(sample, smoother)
    # The plain means of independent rows need no scores of their own.
    capacity = cells.capacity if design is not None and (is_adjusted(sample) or not sample.independent) else 0
    scorer = CellScorer(
        model=model,
        leverage=float(not printed),
        effects=design.effects if design is not None else None,
        mean_design=None if row_effects is None else mean_design(cells, model, capacity),
        capacity=capacity,
        # The working covariance then supplies the caution.
        unbiased=design is not None and (sample.clustered or sample.serial),
    )
    extras, rows = (
        _Extras(cells.of_row, restoring_factor(sample, float(model.edf)), row_effects),
        smoother.rows,
    )
    if sample.clustered or isinstance(rows, Binned):
        return to_host(dependence.scores(SummedScorer(scorer, rows, sample, residuals, extras), rows))
    scores = to_host(dependence.scores(scorer, rows, extras))
    # With frequencies, each row stands for many.
    return scores if sample.counts is None else scores._replace(units=None)
