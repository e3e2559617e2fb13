"""Warnings, and the status codes that stand in for exceptions under a trace."""

import sys
import warnings
from enum import IntEnum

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
        "the input is invalid: it holds NaN or infinite values, lam is not positive, "
        "or the weights are all zero"
    ),
    Status.INVALID_KERNEL: (
        "the kernel or its derivatives are not finite and positive definite on these points. A kernel that "
        "takes the square root of a distance has wrong derivatives at x = y: write it in the squared "
        "distance, or use kernels.Matern"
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
