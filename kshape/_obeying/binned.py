"""A curve's means at ordered places, and the cubic splines that are fitted to them. All is on the host."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

DEGREE = 3
_SEGMENTS = 32


class Binned(NamedTuple):
    x: Float[np.ndarray, " cells"]
    means: Float[np.ndarray, " cells"]
    information: Float[np.ndarray, "cells cells"]  # the weights of the least squares
    covariance: Float[np.ndarray, "cells cells"]  # of the means
    low: float  # the ends of the range
    high: float

    @property
    def position(self) -> Float[np.ndarray, " cells"]:
        """Where each cell lies, from 0 to 1 over the range."""
        return (self.x - self.low) / (self.high - self.low)

    @property
    def level(self) -> float:
        return float(np.average(self.means, weights=self.information.diagonal()))

    def noise(self) -> float:
        """The variance that a unit of weight has in smooth contrasts, which are what a fit estimates."""
        count = len(self.x)
        waves = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(1, min(count, 9))) / count)
        weight = self.information.sum(0)
        weighted = self.information @ (waves - weight @ waves / weight.sum())
        rounding = (1e-6 * np.ptp(self.means)) ** 2 * weight.sum() + 1e-100
        return float(np.trace(weighted.T @ self.covariance @ weighted) / np.sum(weighted * waves) + rounding)


class Splines(NamedTuple):
    """Cubic B-splines of the position, with knots that lie as densely as the data do."""

    knots: Float[np.ndarray, " knots"]

    @property
    def size(self) -> int:
        return len(self.knots) - DEGREE - 1

    @property
    def centres(self) -> Float[np.ndarray, " m"]:
        """The coefficients of the position itself."""
        return np.convolve(self.knots[1:-1], np.ones(DEGREE) / DEGREE, "valid")

    def of(self, coef: Float[np.ndarray, "m ..."]) -> "BSpline":
        from scipy.interpolate import BSpline

        return BSpline(self.knots, coef, DEGREE)

    def at(self, position: Float[np.ndarray, " n"], order: int = 0) -> Float[np.ndarray, "n m"]:
        return self.of(np.eye(self.size))(position, order)

    def differences(self, order: int) -> Float[np.ndarray, "fewer m"]:
        """From a spline's coefficients to its derivative's, whose extremes bound that derivative
        everywhere."""
        matrix = np.eye(self.size)
        for k in range(order):
            spans = self.knots[DEGREE + 1 : self.size + DEGREE - k] - self.knots[k + 1 : self.size]
            matrix = (DEGREE - k) * np.diff(matrix, axis=0) / spans[:, None]
        return matrix

    def roughness(self) -> Float[np.ndarray, "bends m"]:
        """The second derivative's coefficients in units of the knots' spacing, so that a fit may bend more
        where the data are denser."""
        return self.differences(2) * np.gradient(self.knots[DEGREE:-DEGREE])[:, None] ** 2


def splines_for(binned: Binned) -> Splines:
    places = np.unique(np.concatenate([[0.0], binned.position[1:-1], [1.0]]))
    inner = np.interp(np.linspace(0, 1, _SEGMENTS + 1), np.linspace(0, 1, len(places)), places)
    return Splines(np.pad(inner, DEGREE, mode="edge"))
