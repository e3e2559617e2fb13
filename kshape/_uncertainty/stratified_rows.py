"""A survey's rows: units are drawn independently within each stratum, so only their differences there count.

It runs on the host.
"""

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import Array, quotient, totals
from kshape._uncertainty.cluster_skew import cluster_effects
from kshape._uncertainty.clustered_rows import cluster_doubts, guarded
from kshape._uncertainty.clusters import Clustered
from kshape._uncertainty.dependence import ScoreDependence
from kshape._uncertainty.independent_rows import row_model
from kshape._uncertainty.influence import Assessment, Contrasts, Errors, Influence
from kshape._uncertainty.jackknife import Deletions, Sums, Way, jackknife, sums_of


class StratifiedRows:
    """Units are numbered anew within each stratum, as surveys do. Without them, each row is one."""

    takes_batches = False

    def __init__(self, strata: Int[np.ndarray, " rows"], units: Int[np.ndarray, " rows"] | None) -> None:
        units = np.arange(len(strata)) if units is None else units
        labels, codes = np.unique(strata * (units.max() + 1) + units, return_inverse=True)
        self.strata, self.way = strata, Way(codes, len(labels))
        self.of_unit = labels // (units.max() + 1)
        self.units = np.bincount(self.of_unit)
        # A stratum's lone unit has none to differ from. It is compared with the curve, which is cautious.
        self.centring = quotient(1.0, self.units - 1.0)

    def _summary(
        self, block: Deletions
    ) -> tuple[Sums, Float[Array, "... n strata"], Float[Array, "... cells strata"]]:
        """The sums with each unit's variance raised for centring, and each stratum's totals."""
        stratum = self.of_unit[block.start :][: block.moves.shape[-2]]
        block = Deletions(block.start, *(own[..., : len(stratum), :] for own in block[1:]))
        raised = np.sqrt(1 + self.centring[stratum])[:, None]
        sums = sums_of(block._replace(moves=raised * block.moves, errors=raised * block.errors))
        sums = sums._replace(inflated_squares=((raised * block.inflated) ** 2).sum(-2))
        moves, errors = (totals(own.mT, stratum, len(self.units)) for own in (block.moves, block.errors))
        return sums, moves, errors

    def _within_strata(self, influence: Influence) -> Influence:
        layout, count = influence.estimator.layout, len(self.units)
        sums, masses = (totals(layout.mass * own, self.strata, count) for own in (influence.residuals, 1.0))
        rows = totals(layout.counts, self.strata, count)
        centred = influence.residuals - (sums / masses * (rows > 1)).take(self.strata, -1)
        return influence._replace(residuals=centred * np.sqrt(1 + quotient(1.0, rows - 1))[self.strata])

    def assess(self, influence: Influence) -> Assessment:
        within, summed = self._within_strata(influence), jackknife(influence, self.way)
        rows, effects = row_model(within), cluster_effects(within, self.way)

        def errors(contrasts: Contrasts) -> Errors:
            (sums, moves, parts), independent = summed(contrasts, self._summary), rows.moments(contrasts)
            sums = sums._replace(squares=(sums.squares - moves**2 @ self.centring).clip(min=0.0))
            moments = guarded(independent, sums.moments(effects.skew(independent, sums)), contrasts)
            return Errors(
                moments,
                rows.pooled + sums.covariance - parts * self.centring @ parts.mT,
                sums.df.clip(min=1.0),
            )

        text = f"a survey's, with {self.way.capacity:,} units clustered in {len(self.units):,} strata"
        if lone := np.sum(self.units == 1):
            text += f", of which {lone:,} hold one unit and are not centred"
        return Assessment(errors, lambda: text, cluster_doubts(influence.estimator.layout, self.way))

    def of_scores(self, rows: int, *, printed: bool) -> list[ScoreDependence]:
        """Leaving the strata out errs on the safe side."""
        return [Clustered(self.way.codes)]
