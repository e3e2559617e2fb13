"""The skewness that the clusters' effects give each contrast.

A window's own few clusters cannot show it, so it is pooled over all clusters, as if each had one effect. That
model never sets a variance, and its correction only weakens evidence.
"""

from typing import NamedTuple

from jaxtyping import Float

from kshape._base.arrays import Array, quotient, root_or_zero
from kshape._base.linalg import orthonormal
from kshape._uncertainty.influence import Influence
from kshape._uncertainty.jackknife import Sums, Way
from kshape._uncertainty.moments import WindowMoments
from kshape._uncertainty.skewness import Skew, beyond_chance, sample_skew
from kshape._uncertainty.trends import smooth_terms

_TERMS = 5


class Effects(NamedTuple):
    variance: Float[Array, "... 1"]
    third: Float[Array, "... 1"]  # their third moment

    def skew(self, rows: WindowMoments, sums: Sums) -> Skew:
        """`rows` are the moments that the contrasts would have with independent rows."""
        variance = rows.std_error**2 + self.variance * sums.exposure_squares
        third = rows.skew.gamma * rows.std_error**3 + self.third * sums.exposure_cubes
        return sample_skew(quotient(third, root_or_zero(variance) ** 3))


def cluster_effects(influence: Influence, way: Way) -> Effects:
    """About a smooth curve, since a cell that holds one cluster has absorbed its effect."""
    layout = influence.estimator.layout
    terms = orthonormal(smooth_terms(layout, _TERMS), layout.cell_mass)
    misfit = influence.means - (influence.means * layout.cell_mass) @ terms.T @ terms
    residuals = influence.residuals + influence.local_trend + influence.effects + layout.of_rows(misfit)
    size, sums, squares = (way.total(layout.counts * own) for own in (1.0, residuals, residuals**2))
    # A cluster's mean shows its effect the better the more rows it has, and that of one row not at all.
    say = quotient(size - 1, size)
    share, means = quotient(say, say.sum()), quotient(sums, size)
    means = means - (means @ share)[..., None]
    variance = (quotient(sums**2 - squares, size * (size - 1)) @ share).clip(min=0.0)
    spread = root_or_zero(means**2 @ share) ** 3
    skewness = beyond_chance(quotient(means**3 @ share, spread), 6 * share @ share)
    return Effects(variance[..., None], (skewness * spread * (variance > 0))[..., None])
