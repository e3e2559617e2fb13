"""What goes into a calibration, and what comes out."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base.arrays import Array, Scalar
from kshape._uncertainty import Estimates, Scores, WindowMoments, canonical_root, matrix_root, spread


class Slacks(NamedTuple):
    """Estimates of numbers that the null says are non-negative."""

    estimates: Estimates
    prior: Float[Array, " n"]  # proportional to the weight of each in the pooled test
    floor: Scalar = 0.0  # each one's rounding error, which counts as zero
    root: Float[Array, "n normals"] | None = None  # of their covariance, if the caller has a narrow one


class Evidence(NamedTuple):
    """The same, with what is known of their errors. Leading axes run over outcomes."""

    values: Float[Array, "... n"]
    moments: WindowMoments
    prior: Float[Array, "... n"]
    loadings: Float[Array, "n k"]  # on the host, a stack of them gives each outcome its own
    root: Float[Array, "... k normals"] | None  # they are drawn as loadings @ root @ normals
    floor: Scalar = 0.0
    units: Scalar = np.inf  # how many clusters or heavy rows carry each, in degrees of freedom

    @property
    def z(self) -> Float[Array, "... n"]:
        return self.moments.z_scores(self.values, self.floor)

    @property
    def directions(self) -> Float[Array, "n normals"]:
        return self.loadings if self.root is None else self.loadings @ self.root

    def only(self, rows: np.ndarray) -> "Evidence":
        """Keep some of one outcome's windows, on the host."""
        own = self._replace(loadings=None, root=None)  # type: ignore[arg-type]
        each = jax.tree.map(lambda field: np.broadcast_to(field, self.prior.shape)[rows], own)
        return each._replace(loadings=self.loadings[rows], root=self.root)


def evidence_of(slacks: Slacks, scores: Scores) -> Evidence:
    (values, loadings), root = slacks.estimates, slacks.root
    if root is None:
        root = canonical_root(loadings @ matrix_root(scores.for_draws))
    return Evidence(values, spread(scores, loadings), slacks.prior, root, None, slacks.floor)


class Verdict(NamedTuple):
    """The fields up to `status` are as in `WaldTest`."""

    statistic: Float[Array, ""]
    pvalue: Float[Array, ""]
    critical_value: Float[Array, ""]
    mc_error: Float[Array, ""]
    converged: Bool[Array, ""]
    draws: Int[Array, ""]
    failed_draws: Int[Array, ""]
    status: Int[Array, ""]
    flagged: Bool[Array, "..."]  # which of the slacks a rejection points to
    z: Float[Array, " n"]  # each slack's normal score
    decisive: Bool[Array, " n"]  # which would reject on their own
    std_error: Float[Array, " n"] | None = None  # each slack's, in a verdict from `decide`
