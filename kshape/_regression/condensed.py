"""Smooth terms on many rows, without a column for each. It runs on the host.

Their Gram matrix comes from tables of the rows' places. Few combinations of the terms go with x. Those become
columns, and the others, which add next to nothing to any error, are simply taken out of y.
"""

import itertools

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, stacked_map, totals, weighted_gram
from kshape._base.threads import in_threads
from kshape._fitting import FixedEffects
from kshape._regression.bends import Bends
from kshape._uncertainty import Layout

_NEGLIGIBLE = 0.02  # the share that a combination may add to the variance of a contrast, and get no column
_SINGULAR = 1e-10


class Condensed:
    """The regressors are the cells' dummies, the terms and the lines, in that order."""

    def __init__(self, layout: Layout, bends: Bends, lines: Array, effects: FixedEffects | None) -> None:
        self.mass, self.bends, self.lines, self.effects = (
            np.asarray(layout.mass),
            bends,
            np.asarray(lines),
            effects,
        )
        cells, terms = len(layout.cell_mass), len(bends.terms)
        self.tables = [(np.asarray(layout.cell), np.eye(cells))]
        place, of_places, variable = map(np.asarray, (bends.place, bends.terms, bends.variable))
        self.tables += [(place[k], of_places[variable == k]) for k in np.unique(variable)]
        gram = self._gram()
        own = np.arange(cells, cells + terms)
        others, scale = np.delete(np.arange(len(gram)), own), gram.diagonal().clip(min=1e-100) ** -0.5

        def inverse(which: np.ndarray) -> np.ndarray:
            outer = np.outer(scale[which], scale[which])
            return np.linalg.pinv(gram[np.ix_(which, which)] * outer, _SINGULAR, hermitian=True) * outer

        shift, of_lines = inverse(others) @ gram[np.ix_(others, own)], others[cells:]
        within = gram[np.ix_(own, own)] - gram[np.ix_(own, others)] @ shift
        information = (
            gram[:cells, :cells] - gram[:cells, of_lines] @ inverse(of_lines) @ gram[of_lines, :cells]
        )
        values, vectors = np.linalg.eigh(within)
        root = vectors / np.sqrt(values.clip(min=0.0) + _SINGULAR * layout.size)
        added, vectors = np.linalg.eigh((shift[:cells] @ root).T @ information @ shift[:cells] @ root)
        kept, dropped = (root @ vectors[:, which] for which in (added > _NEGLIGIBLE, added <= _NEGLIGIBLE))
        self.columns = bends.combined((kept / np.linalg.norm(kept, axis=0)).T)
        self.to_coef = np.zeros((len(gram), terms))
        self.to_coef[own], self.to_coef[others] = dropped @ dropped.T, -shift @ dropped @ dropped.T

    def _sums(self, values: Float[Array, "... rows"]) -> Float[np.ndarray, "... regressors"]:
        weighted = self.mass * values
        of_tables = [totals(weighted, group, table.shape[1]) @ table.T for group, table in self.tables]
        return np.concatenate([*of_tables, weighted @ self.lines.T], -1)

    def _gram(self) -> Float[np.ndarray, "regressors regressors"]:
        def crossed(pair: tuple[int, int]) -> Array:
            (group, table), (other, its) = (self.tables[k] for k in pair)
            if pair[0] == pair[1]:
                return weighted_gram(table.T, np.bincount(group, self.mass, table.shape[1]))
            joint = np.bincount(group * its.shape[1] + other, self.mass, table.shape[1] * its.shape[1])
            return table @ joint.reshape(-1, its.shape[1]) @ its.T

        pairs = list(itertools.combinations_with_replacement(range(len(self.tables)), 2))
        blocks = dict(zip(pairs, in_threads(crossed, pairs, len(self.mass)), strict=True))
        blocks |= {(k, j): block.T for (j, k), block in blocks.items()}
        count, of_lines = range(len(self.tables)), stacked_map(self._sums, self.lines)
        of_tables = np.block([[blocks[j, k] for k in count] for j in count])
        gram = np.vstack([np.hstack([of_tables, of_lines[:, : len(of_tables)].T]), of_lines])
        if (effects := self.effects) is None:
            return gram
        in_levels = [
            (table @ effects.exposure(self.mass, group, table.shape[1])).T for group, table in self.tables
        ]
        sums = np.hstack([*in_levels, effects.sums(self.lines.T)])
        return gram - sums.T @ effects.solve(sums)

    def rest(self, y: Float[Array, "... rows"]) -> Float[Array, "... rows"]:
        """What the combinations that have no column explain of y."""
        within = y if self.effects is None else self.effects.removed(np.asarray(y)[:, None])[:, 0]
        return self.bends.combined(self._sums(within) @ self.to_coef)
