"""Other tests of the same questions, written from their papers. Each returns a p-value."""

import contextlib
import io
from typing import Any

import numpy as np
from scipy import stats


def _least_squares(design: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and their covariance (HC3)."""
    solver = np.linalg.pinv(design)
    coef, leverage = solver @ y, np.einsum("ij,ji->i", design, solver).clip(max=0.99)
    influence = solver * (y - design @ coef) / (1 - leverage)
    return coef, influence @ influence.T


def top_term(x: np.ndarray, y: np.ndarray, degree: int) -> float:
    """The two-sided t-test of a polynomial's highest term."""
    coef, covariance = _least_squares(np.vander(x, degree + 1), y)
    return 2 * stats.norm.sf(abs(coef[0]) / np.sqrt(covariance[0, 0]))


def lind_mehlum(x: np.ndarray, y: np.ndarray) -> float:
    """Lind and Mehlum, "With or Without U?": a quadratic falls at the lowest x and rises at the highest."""
    coef, covariance = _least_squares(np.vander(x, 3), y)
    slopes = np.array([[-2 * x.min(), -1, 0], [2 * x.max(), 1, 0]])
    return stats.norm.sf(np.min(slopes @ coef / np.sqrt(np.diag(slopes @ covariance @ slopes.T))))


def _two_slopes(x: np.ndarray, y: np.ndarray, cut: float) -> np.ndarray:
    """The z-scores of an interrupted regression."""
    right = x > cut
    coef, covariance = _least_squares(
        np.column_stack([(x - cut) * ~right, (x - cut) * right, right, np.ones(len(x))]), y
    )
    return coef[:2] / np.sqrt(np.diag(covariance)[:2].clip(min=1e-100))


def _spline(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A penalised cubic spline with 10 terms, tuned by GCV: its fit and standard errors."""
    from scipy.interpolate import BSpline

    knots = x.min() + np.ptp(x) * 1.000001 * np.arange(-3, 11) / 7
    basis, bends = BSpline.design_matrix(x, knots, 3).toarray(), np.diff(np.eye(10), 2, axis=0)
    inverses = np.linalg.inv(basis.T @ basis + np.logspace(-3, 4, 22)[:, None, None] * (bends.T @ bends))
    fits, left = inverses @ (y @ basis) @ basis.T, len(x) - np.sum(inverses * (basis.T @ basis), axis=(1, 2))
    variances = np.sum((y - fits) ** 2, axis=1) / left
    best = np.argmin(variances / left)
    return fits[best], np.sqrt(variances[best] * np.sum(basis @ inverses[best] * basis, axis=1))


def two_lines(x: np.ndarray, y: np.ndarray) -> float:
    """Simonsohn, "Two Lines", with his Robin Hood cut: both slopes are significant, each two-sided."""
    fit, std_error = _spline(x, y)
    inner = np.flatnonzero((x > np.quantile(x, 0.1)) & (x < np.quantile(x, 0.9)))
    lowest = inner[fit[inner].argmin()]
    flat = x[inner][fit[inner] - std_error[inner] < fit[lowest]]
    first, second = np.abs(_two_slopes(x, y, np.median(flat)))
    z = _two_slopes(x, y, np.quantile(flat, second / (first + second)))
    return min(2 * stats.norm.sf(min(-z[0], z[1])), 1.0)


def binstest(x: np.ndarray, y: np.ndarray, shape: str, seed: int, **options: Any) -> float:
    """NaN where its choice of bins fails, which it does with no specific error."""
    import binsreg

    equality = shape in ("constant", "linear")
    degree = 1 if shape in ("increasing", "linear") else 0 if equality else 2
    null = {"testmodelpoly": degree} if equality else {"deriv": degree, "testshaper": 0}
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            result = binsreg.binstest(y, x, simsseed=seed, **null, **options)
    except Exception:
        return np.nan
    return float(np.ravel((result.testpoly if equality else result.testshapeR).pval)[0])
