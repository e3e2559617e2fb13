"""The cells' means at average fixed effects and controls. It runs on the host."""

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array, grouping, quotient, row_parts, summed_over_parts
from kshape._base.threads import in_threads
from kshape._fitting import FixedEffects, at_levels
from kshape._regression.partialled import Slopes, Split
from kshape._uncertainty import LEAST_KEPT, Layout

_SINGULAR = 1e-10
_TOLERANCE = 1e-7  # of the columns' effects. The error of their Gram matrix is about its square


def _is_nested(levels: Int[Array, " rows"], clusters: Int[Array, " rows"]) -> bool:
    cluster_of = np.empty(levels.max() + 1, int)
    cluster_of[levels] = clusters
    return np.array_equal(cluster_of[levels], clusters)


def _inverse_root(covariance: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n rank"]:
    """Smooth terms may be collinear once the effects are removed, so it can be singular."""
    scale = quotient(1.0, np.sqrt(covariance.diagonal().clip(min=0.0)))
    values, vectors = np.linalg.eigh(scale[:, None] * covariance * scale)
    return np.multiply(scale[:, None], vectors[:, values > 1e-13]) / np.sqrt(values[values > 1e-13])


class Absorbed:
    """An `Estimator`, whose columns are the dummies, the slopes and the controls, less their effects."""

    adjusted = True

    def __init__(self, layout: Layout, slopes: Slopes, controls: Array, effects: FixedEffects) -> None:
        from scipy import sparse

        self.layout, self.effects, self.controls = layout, effects, controls
        self.levels = list(effects.levels.T)
        mass, cells = np.asarray(layout.mass), len(layout.cell_mass)
        grouped = (
            (np.ones(len(mass)), layout.cell, cells),
            (slopes.offset, slopes.segment, len(slopes.spread)),
        )
        sparse_columns = [grouping(*own).T for own in grouped]
        self.columns = sparse.hstack([*sparse_columns, sparse.csr_array(controls.T)], format="csr")
        of_groups = in_threads(lambda own: effects.grouped_sums(*own), grouped, len(mass))
        sums = np.hstack([*of_groups, effects.sums(np.asarray(controls).T)])
        self.of_levels = effects.solve(sums, _TOLERANCE)
        whole = (self.columns.T @ self.columns.multiply(mass[:, None])).toarray()
        scale = quotient(1.0, np.sqrt(whole.diagonal()))
        scaled = scale[:, None] * (whole - sums.T @ self.of_levels) * scale
        values, vectors = np.linalg.eigh(scaled)
        vectors, known = np.multiply(scale[:, None], vectors), values > _SINGULAR
        self.inverse = vectors[:, known] / values[known] @ vectors[:, known].T
        self.hidden = vectors[:cells, ~known].T * layout.size**0.5
        self.terms, self.slopes = int(known.sum()) - 1, np.count_nonzero(slopes.spread)
        between = scaled[:cells, cells:]
        rest = np.linalg.pinv(scaled[cells:, cells:], _SINGULAR, hermitian=True)
        unscale = np.sqrt(np.outer(layout.cell_mass, layout.cell_mass))
        self.information = (scaled[:cells, :cells] - between @ rest @ between.T) * unscale
        # Row i enters the means with the coefficients design[i] @ to_means.
        self.design = sparse.hstack([self.columns, effects.dummies], format="csr")
        self.to_means = np.vstack([self.inverse[:, :cells], self.of_levels @ -self.inverse[:, :cells]])
        of_controls = slice(len(self.inverse) - len(controls), None)
        to_basis = self.inverse[:, of_controls] @ _inverse_root(self.inverse[of_controls, of_controls])
        self.basis = (self.columns @ to_basis - at_levels(self.of_levels @ to_basis, effects.levels)).T

    def kept(self, clusters: Array | None = None) -> Float[Array, " rows"]:
        """Effects that are nested in a cluster take nothing from it."""
        layout, effects = self.layout, self.effects
        # The columns take their degrees of freedom from the rows that the effects leave. Those of the cells
        # are already allowed for, as a share of all rows, and a cluster gets the slopes back.
        terms = self.terms - self.slopes * (clusters is not None)
        left = 1 - terms / (layout.size - effects.count + effects.ways - 1)
        kept = np.full(len(layout.cell), left / (1 - np.count_nonzero(layout.cell_mass) / layout.size))
        for levels in self.levels:
            if clusters is None or not _is_nested(levels, clusters):
                kept *= 1 - layout.mass / layout.counts / effects.mass[levels]
        return kept.clip(min=LEAST_KEPT)

    def _coef(self, values: Float[Array, "... rows"]) -> Float[Array, "... columns"]:
        flat = np.atleast_2d(values).T
        of_effects = self.of_levels.T @ self.effects.sums(flat)
        sums = self.columns.T @ (self.layout.mass[:, None] * flat) - of_effects
        return (sums.T @ self.inverse).reshape(*values.shape[:-1], -1)

    def means(self, values: Float[Array, "... rows"]) -> Float[Array, "... cells"]:
        return self._coef(values)[..., : len(self.layout.cell_mass)]

    def split(self, y: Float[Array, " rows"]) -> Split:
        within = self.effects.removed(np.asarray(y)[:, None])[:, 0]
        coef = self._coef(within)
        effects = y - within - at_levels((self.of_levels @ coef)[:, None], self.effects.levels)[:, 0]
        of_controls = coef[len(coef) - len(self.controls) :] @ self.controls
        return Split(coef[: len(self.layout.cell_mass)], y - effects - of_controls, effects)

    def parts(self, values: Array, group: Array, groups: int) -> Float[Array, "groups cells"]:
        by_group = grouping(np.multiply(self.layout.mass, values), np.asarray(group), groups).tocsr()

        def of_groups(some: slice) -> Array:
            return by_group[some] @ self.design @ self.to_means

        return np.concatenate(in_threads(of_groups, row_parts(groups), len(group)))

    def sandwich(self, variances: Float[Array, "... rows"]) -> Float[Array, "... cells cells"]:
        squares = self.layout.squared_mass * variances

        def of_part(rows: slice) -> Array:
            own = self.design[rows] @ self.to_means
            return own.T @ (squares[..., rows, None] * own)

        return summed_over_parts(of_part, squares.shape[-1], squares)
