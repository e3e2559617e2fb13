"""Roots of covariances, through which normal draws become errors."""

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, array_module, without_gradient
from kshape._base.errors import OUT_OF_RANGE
from kshape._base.linalg import in_turn

_JITTER = 1e-11
_ROUNDING = 1e-15  # of an eigenvalue, as a share of the largest


def matrix_root(matrix: Float[Array, "... k k"]) -> Float[Array, "... k k"]:
    """R with RR' = matrix, up to rounding, for a positive semidefinite matrix."""
    xp = array_module(matrix)
    if xp is np and not np.isfinite(matrix).all():
        raise ValueError(OUT_OF_RANGE)
    scale = xp.sqrt(xp.maximum(without_gradient(matrix).diagonal(0, -2, -1), 1e-290))[..., None]
    if xp is np and np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal(0, -2, -1)):
        return scale * np.eye(matrix.shape[-1])
    correlation = matrix / scale / scale.mT
    try:
        return scale * in_turn(xp.linalg.cholesky, correlation + _JITTER * np.eye(matrix.shape[-1]))
    except np.linalg.LinAlgError:  # rounding has pushed a zero eigenvalue past the jitter
        values, vectors = np.linalg.eigh(correlation.clip(-1.0, 1.0))
        return scale * (vectors * np.sqrt(values.clip(min=0.0))[..., None, :]) @ vectors.mT


def row_space(loadings: Float[Array, "n k"]) -> Float[np.ndarray, "k fewer"]:
    """An orthonormal basis that spans every row, to about a millionth of its length. It runs on the host."""
    directions = loadings / np.abs(loadings).max(1, keepdims=True).clip(min=1e-290)
    gram = directions.T @ directions
    if not np.isfinite(gram).all():
        raise ValueError(OUT_OF_RANGE)
    loaded = gram.diagonal() > 0
    values, vectors = np.linalg.eigh(gram[np.ix_(loaded, loaded)])
    return np.eye(len(gram))[:, loaded] @ vectors[:, values > _ROUNDING * values.max(initial=0.0)]


def canonical_root(root: Float[Array, "... n k"]) -> Float[Array, "... n normals"]:
    """A root that depends on RR' alone, and has no more columns than rows.

    Rounding decides the order of pivots, the signs of eigenvectors and which scores are exactly zero. Draws
    made in those coordinates would differ from one processor to the next. Here column j is the part of a
    fixed combination of the estimates that the earlier combinations leave unexplained.
    """
    xp, (rows, columns) = array_module(root), root.shape[-2:]
    root = without_gradient(root)
    lengths = xp.linalg.norm(root, axis=-1, keepdims=True)
    lengths = xp.where(lengths > 0, lengths, 1.0)
    combinations = np.sin(np.outer(np.arange(1, rows + 1) ** 2, np.arange(1, min(rows, columns) + 1)))
    rotation, triangle = xp.linalg.qr((root / lengths).mT @ combinations)
    return root @ (rotation * xp.where(triangle.diagonal(0, -2, -1) < 0, -1.0, 1.0)[..., None, :])
