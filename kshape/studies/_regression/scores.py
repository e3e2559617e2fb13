"""The scores of a regression's fit and of its cells."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, array_module, padded, to_host
from kshape._base.pytree import pytree, static
from kshape._fitting import Block, Model, at_levels
from kshape._uncertainty import Dependence, FitScorer, RowTerms, Scores
from kshape.studies._regression.binned import Binned
from kshape.studies._regression.cells import Cells
from kshape.studies._regression.means import CellDesign, is_adjusted
from kshape.studies._regression.sample import Sample
from kshape.studies._regression.smoother import Smoother
from kshape.studies._shared.progress import now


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
class BinnedScorer:
    """The sums of what `scorer` would give row by row."""

    scorer: CellScorer
    rows: Binned
    residuals: Float[np.ndarray, " rows"]

    @property
    def _table(self) -> Float[np.ndarray, "bins k"]:
        return np.hstack([self.rows.features, self.rows.cell[:, None] == np.arange(self.scorer.capacity)])

    @property
    def _to_scores(self) -> Float[np.ndarray, "columns width"]:
        """From the table's columns and the controls, to the whitened features and the dummies."""
        root, capacity = np.asarray(self.scorer.model.root), self.scorer.capacity
        of_bins, of_controls = np.split(np.pad(root, [(0, 0), (0, capacity)]), [self.rows.features.shape[1]])
        return np.vstack([of_bins, np.eye(capacity, len(root) + capacity, len(root)), of_controls])

    @property
    def _mean_score(self) -> Float[np.ndarray, " width"]:
        return np.pad(self.scorer.mean_score, (0, self.scorer.capacity))

    def outer_sum(self) -> Float[np.ndarray, "k k"]:
        """A row's leverage is taken at average controls."""
        rows, sample, model = self.rows, self.rows.sample, self.scorer.model
        weight = 1.0 if sample.weight is None else sample.weight
        leverage = np.sum((rows.features @ model.root[: rows.features.shape[1]]) ** 2, axis=1) / sample.size
        inflation = self.scorer.inflation(self.scorer.leverage * (weight * leverage[rows.bin]).clip(max=0.99))
        gram = rows.gram(self._table, sample.repeats * (weight * inflation * self.residuals) ** 2)
        return self._to_scores.T @ gram @ self._to_scores

    def totals(self, codes: Int[np.ndarray, " rows"], capacity: int) -> RowTerms:
        sample, table = self.rows.sample, self._table
        weights = (sample.mass * self.residuals, sample.mass)
        scores, design = (self.rows.sums(table, own, codes, capacity) @ self._to_scores for own in weights)
        scores -= np.outer(np.bincount(codes, sample.repeats, capacity), self._mean_score)
        return RowTerms(scores, design, *(np.bincount(codes, own, capacity) for own in weights))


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
    model, row_effects = smoother.model, uncertain_effects(sample, smoother.model)
    # The plain means of independent rows need no scores of their own.
    capacity = cells.capacity if design is not None and (is_adjusted(sample) or not sample.independent) else 0
    scorer = CellScorer(
        model=model,
        leverage=float(not printed),
        effects=design.effects if design is not None else None,
        mean_design=None if row_effects is None else mean_design(cells, model, capacity),
        capacity=capacity,
        unbiased=design is not None
        and (sample.clustered or sample.serial),  # the working covariance supplies the caution
    )
    if isinstance(smoother.rows, Binned):
        return to_host(dependence.scores(BinnedScorer(scorer, smoother.rows, residuals), smoother.rows))
    extras = cells.of_row, restoring_factor(sample, float(model.edf)), row_effects
    scores = to_host(dependence.scores(scorer, smoother.rows, extras))
    # With frequencies, each row stands for many.
    return scores._replace(units=None) if sample.clusters is None and sample.counts is not None else scores
