"""Rows that may be correlated in any way within a cluster."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from kshape._base.arrays import Array, on_host, quotient, root_or_zero
from kshape._base.errors import Caution, Doubt
from kshape._base.pytree import pytree
from kshape._uncertainty.cluster_skew import cluster_effects
from kshape._uncertainty.clusters import clustered
from kshape._uncertainty.dependence import ScoreDependence
from kshape._uncertainty.independent_rows import row_model
from kshape._uncertainty.influence import Assessment, Contrasts, Errors, Influence, Layout
from kshape._uncertainty.jackknife import Sums, Way, jackknife, sums_of
from kshape._uncertainty.moments import WindowMoments, weaker
from kshape._uncertainty.skewness import Skew

_FEW_CLUSTERS, _DOMINANT_CLUSTER = 20, 0.3


def _of_two_ways(first: Sums, second: Sums, both: Sums, skew: Skew) -> WindowMoments:
    """Both ways less their intersections (Cameron, Gelbach and Miller), but no less than either alone."""
    one, other = first.variance, second.variance
    variance = (one + other - both.variance).clip(min=one).clip(min=other)
    df = quotient(variance**2, one**2 / first.df.clip(min=1.0) + other**2 / second.df.clip(min=1.0))
    return WindowMoments(root_or_zero(variance), df.clip(min=1.0), skew)


def guarded(independent: WindowMoments, robust: WindowMoments, contrasts: Contrasts) -> WindowMoments:
    """No contrast counts for more than it would with independent rows. Their pooled noise guards against
    an outcome that is so rare that a window's own clusters have not shown it."""
    return weaker(independent, robust, contrasts.estimate).after("clustered")


def cluster_doubts(layout: Layout, way: Way) -> list[Doubt]:
    shares = way.total(layout.mass) / layout.size
    count, largest = (shares > 0).sum(), shares.max()
    return [
        Doubt(Caution.FEW_CLUSTERS, count < _FEW_CLUSTERS, count),
        Doubt(Caution.DOMINANT_CLUSTER, (largest > _DOMINANT_CLUSTER) & (largest > 2 / count), largest),
    ]


@pytree
class ClusteredRows:
    ways: tuple[Way, ...]  # one; or two, and then their intersections
    takes_batches = True

    def assess(self, influence: Influence) -> Assessment:
        rows, jackknives = row_model(influence), [jackknife(influence, way) for way in self.ways]
        effects = cluster_effects(influence, self.ways[0])

        def errors(contrasts: Contrasts) -> Errors:
            sums, independent = (
                [summed(contrasts, sums_of) for summed in jackknives],
                rows.errors(contrasts).moments,
            )
            skew = effects.skew(independent, sums[0])
            robust = (
                sums[0].moments(skew) if len(sums) == 1 else _of_two_ways(sums[0], sums[1], sums[2], skew)
            )
            covariance = sum((own.covariance for own in sums[:2]), rows.pooled)
            return Errors(guarded(independent, robust, contrasts), covariance, robust.df)

        counts = " and ".join(f"{way.capacity:,}" for way in self.ways[:2])
        text = f"clustered{' two ways' * (len(self.ways) > 1)}, {counts} clusters"
        doubts = [doubt for way in self.ways[:2] for doubt in cluster_doubts(influence.estimator.layout, way)]
        return Assessment(errors, lambda: text, doubts)

    def of_scores(self, rows: int, *, printed: bool) -> list[ScoreDependence]:
        return [clustered(way.codes) for way in self.ways[:2]]


def of_clusters(codes: list[Int[Array, " rows"]]) -> ClusteredRows:
    """Make the dependence from the codes of one or two ways.

    Traced ones may give every row a cluster of its own.
    """
    rows = len(codes[0])
    if len(codes) == 2:
        unique = np.unique if on_host(codes) else partial(jnp.unique, size=rows)
        codes = [*codes, unique(codes[0].astype(int) * rows + codes[1], return_inverse=True)[1]]
    return ClusteredRows(tuple(Way(own, int(own.max()) + 1 if on_host(own) else rows) for own in codes))
