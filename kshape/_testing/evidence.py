"""What goes into a calibration, and what comes out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base.arrays import Array, Scalar
from kshape._uncertainty import Estimates


class Slacks(NamedTuple):
    """Estimates of numbers that the null says are non-negative."""

    estimates: Estimates
    prior: Float[Array, " n"]  # proportional to the weight of each in the pooled test
    floor: Scalar = 0.0  # each one's rounding error, which counts as zero
    root: Float[Array, "n normals"] | None = None  # of their covariance, if the caller has a narrow one

    def only(self, rows: np.ndarray) -> "Slacks":
        """For slacks on the host."""
        estimates = Estimates(*(field[rows] for field in self.estimates))
        return Slacks(estimates, self.prior[rows], np.broadcast_to(self.floor, self.prior.shape)[rows])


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
