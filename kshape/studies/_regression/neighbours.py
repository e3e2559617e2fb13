"""Whether a fit to several regressors has missed part of the surface."""

import numpy as np
from jaxtyping import Float, Int

_COMPARED_ROWS = 20_000
_CLEAR_MISFIT = 3.0  # about two standard errors, since most pairs count twice


def _whitened(x: Float[np.ndarray, "rows d"]) -> Float[np.ndarray, "rows rank"]:
    values, vectors = np.linalg.eigh(np.corrcoef(x.T))
    spanned = values > 1e-8  # regressors may be collinear
    return (x - x.mean(0)) / x.std(0) @ (vectors[:, spanned] / np.sqrt(values[spanned]))


def neighbours_agree(
    x: Float[np.ndarray, "rows d"], residuals: Float[np.ndarray, " rows"], unit: Int[np.ndarray, " rows"]
) -> bool:
    """Whether the nearest rows of different units have like residuals."""
    from scipy.spatial import KDTree

    rows = np.random.default_rng(0).permutation(len(x))[:_COMPARED_ROWS]
    points = _whitened(x)[rows]
    nearest = rows[KDTree(points).query(points, k=[2, 3, 4])[1]]
    products = (residuals[rows, None] * residuals[nearest] * (unit[rows, None] != unit[nearest])).sum(1)
    return bool(products.sum() > _CLEAR_MISFIT * np.linalg.norm(products))
