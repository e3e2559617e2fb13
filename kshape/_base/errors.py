"""Warnings, and the status codes that stand in for exceptions under a trace."""

import sys
import warnings
from enum import IntEnum, IntFlag

OUT_OF_RANGE = "the test statistic is not a number: the data are too large or too small for float64"


class KshapeWarning(UserWarning):
    """Base class of every warning that kshape gives."""


class TuningWarning(KshapeWarning):
    """A tuned value lies at the edge of the range that was searched."""


class GridWarning(KshapeWarning):
    """Grid points lie outside the data, or where the data are sparse."""


class ConvergenceWarning(KshapeWarning):
    """A solver or a simulation stopped short of its target."""


def warn(message: str, category: type[Warning] = KshapeWarning) -> None:
    """A warning that points to the user's own line, however deep in the package it arose."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] == "kshape":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Status(IntEnum):
    """Outcome of a fit or a test. `Status(int(result.status)).message` says what to do about it."""

    OK = 0
    INVALID_INPUT = 1
    INVALID_KERNEL = 2
    SINGULAR_FIT = 3
    INVALID_COVARIANCE = 4
    NOT_CONVERGED = 5

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "no failure",
    Status.INVALID_INPUT: (
        "the input is invalid: it holds NaN or infinite values, lam is not positive, the weights are all "
        "zero, there is a single cluster, or lam or the data are too large or too small for float64"
    ),
    Status.INVALID_KERNEL: (
        "the kernel or its derivatives are not finite and positive definite on these points. A kernel that "
        "takes the square root of a distance has wrong derivatives at x = y, even with a guard such as "
        "sqrt(d2 + 1e-12): write it in the squared distance, or use kernels.Matern"
    ),
    Status.SINGULAR_FIT: (
        "the fit is singular: the data cannot tell its unpenalised terms apart (the polynomial trend and any "
        "controls), or lam is too small for float64"
    ),
    Status.INVALID_COVARIANCE: "omega is not a symmetric, positive semidefinite matrix",
    Status.NOT_CONVERGED: (
        "the projection onto the cone has no KKT certificate: the covariance is too near to singular for "
        "this solver. A coarser grid helps"
    ),
}


class Caution(IntFlag):
    """Reasons to doubt a result that could be computed. `Caution(int(result.caution))` names those that
    apply."""

    LOW_RANK = 1
    SHORT_LENGTHSCALE = 2
    LONG_LENGTHSCALE = 4
    OUTSIDE_DATA = 8
    NO_INTERCEPT = 16

    @property
    def message(self) -> str:
        return "; ".join(_ADVICE[own] for own in self) or "no caution"


_ADVICE = {
    Caution.LOW_RANK: (
        "the rank is too low for this kernel (see fit.residual), so the fit has ripples of its own: raise "
        "rank=, or lengthen the lengthscale"
    ),
    Caution.SHORT_LENGTHSCALE: (
        "the lengthscale is too short for the spacing of x, so the fit falls back to zero between its "
        "points: lengthen it, or rescale x"
    ),
    Caution.LONG_LENGTHSCALE: (
        "the lengthscale is far longer than the range of x, so the fit can hardly bend: shorten it, or "
        "rescale x"
    ),
    Caution.OUTSIDE_DATA: "the grid reaches far outside the data, where the fit shows only the kernel",
    Caution.NO_INTERCEPT: (
        "the fit has no intercept, and shrinking the mean of y towards zero bends it by more than its noise: "
        "fit with trend=0 or higher"
    ),
}


def warn_of(caution: Caution) -> None:
    for own in caution:
        warn(own.message, GridWarning if own is Caution.OUTSIDE_DATA else KshapeWarning)
