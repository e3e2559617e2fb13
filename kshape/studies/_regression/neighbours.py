"""Whether a fit to several regressors has missed part of the surface."""

import numpy as np
from jaxtyping import Float, Int

_COMPARED_ROWS = 20_000
_CLEAR_MISFIT = 3.0  # about two standard errors, since most pairs count twice


def neighbours_agree(
    points: Float[np.ndarray, "rows d"], residuals: Float[np.ndarray, " rows"], unit: Int[np.ndarray, " rows"]
) -> bool:
    """Whether the nearest rows of different units have like residuals."""
    from scipy.spatial import KDTree

    rows = np.random.default_rng(0).permutation(len(points))[:_COMPARED_ROWS]
    nearest = rows[KDTree(points[rows]).query(points[rows], k=[2, 3, 4])[1]]
    products = (residuals[rows, None] * residuals[nearest] * (unit[rows, None] != unit[nearest])).sum(1)
    return bool(products.sum() > _CLEAR_MISFIT * np.linalg.norm(products))
