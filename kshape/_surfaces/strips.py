"""The curvature along one direction, from strips that run along it.

On a line, the coefficient of a fitted square has the sign of any curvature, kinks included. A strip is nearly
a line. What its width lets through is taken out by a slope across each strip, and by smooth terms for all.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from kshape._surfaces.space import monomials

_UNITS_PER_TERM, _PER_ROOT = 12, 1.3  # a strip has so many units for each of its terms, or so many times √N


def _strips(
    across: Float[np.ndarray, "rows others"], count: int
) -> tuple[Int[np.ndarray, "strips size"], np.ndarray]:
    """The rows of about `count` even strips, and which entries are no mere padding."""
    rows, others = across.shape
    parts = []
    for left in range(others, 0, -1):
        parts.append(max(round(count ** (1 / left)), 1))
        count = max(count // parts[-1], 1)
    size = rows + -rows % int(np.prod(parts))
    entries = np.arange(size)[None]
    for column, number in zip(across.T, parts, strict=True):
        entries = np.take_along_axis(entries, column[entries % rows].argsort(1), 1)
        entries = entries.reshape(len(entries) * number, -1)
    return entries % rows, entries < rows


def _residuals(columns: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """Regress the columns on the regressors, both of which end in an axis of rows.

    Leading axes are separate fits.
    """
    gram = regressors @ regressors.mT
    gram += 1e-11 * (gram.trace(axis1=-2, axis2=-1)[..., None, None] + 1e-100) * np.eye(gram.shape[-1])
    return columns - np.linalg.solve(gram, regressors @ columns.mT).mT @ regressors


def _across_strips(local: Float[np.ndarray, "strips size d"], weight: np.ndarray, units: int) -> np.ndarray:
    """Functions of the place across, less their mean in each strip, times powers of the place along. As many
    groups of them are taken as the units can bear."""
    along, across = local[..., 0], local[..., 1:]

    def centred(terms: np.ndarray) -> np.ndarray:
        return terms - ((terms * weight).sum(-1) / weight.sum(-1).clip(min=1e-100))[..., None]

    def groups() -> Iterator[np.ndarray]:
        low = centred(np.concatenate([monomials(across, 1), monomials(across, 2)]))
        yield np.concatenate([low[across.shape[-1] :], low[: across.shape[-1]] * along])
        cone = centred(np.linalg.norm(across, axis=-1)[None])
        yield np.concatenate([cone, cone * along, low[across.shape[-1] :] * along])
        squashed = np.tanh(across / 2)
        yield centred(np.concatenate([monomials(squashed, 3), monomials(squashed, 4)]))

    taken: list[np.ndarray] = []
    for group in groups():
        if taken and sum(map(len, [*taken, group])) * _UNITS_PER_TERM > units:
            break
        taken.append(group)
    return np.concatenate(taken)


def curvature_weights(
    points: Float[np.ndarray, "rows d"], weight: Float[np.ndarray, " rows"], direction: np.ndarray, units: int
) -> Float[np.ndarray, " rows"]:
    """Weights whose product with y is a mean of its second derivative along `direction`.

    They are zero if the rows cannot show it.
    """
    dim = len(direction)
    turned = points @ np.linalg.svd(direction[None])[2].T
    size = max(_UNITS_PER_TERM * (dim + 1), _PER_ROOT * units**0.5)
    rows, is_real = _strips(turned[:, 1:], max(int(units / size), 1))
    local, root = turned[rows], np.sqrt(weight[rows]) * is_real
    centred = local - local.mean(1, keepdims=True)
    lines = np.concatenate([monomials(centred, 0), monomials(centred, 1)]) * root
    square, across = local[..., 0] ** 2 * root, _across_strips(local, root**2, units) * root
    columns = np.concatenate([square[None], across]).swapaxes(0, 1)
    apart = _residuals(columns, lines.swapaxes(0, 1)).swapaxes(0, 1).reshape(columns.shape[1], -1)
    own = _residuals(apart[:1], apart[1:])[0]
    if own @ own < 1e-8 * np.sum(square**2):
        return np.zeros(len(points))
    return np.bincount(rows.ravel(), 2 * own * root.ravel() / (own @ own), len(points))
