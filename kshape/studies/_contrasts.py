"""Averages of a derivative over windows, measured from the function's means in ordered cells.

In a window, take the polynomial of degree k that is orthogonal to all lower ones. It changes sign k times, so
its inner product with a function is a positively weighted average of that function's k-th derivative. Under
the null it therefore has the right sign exactly, whatever the spacing, and even at kinks and jumps.
"""

from functools import lru_cache
from math import factorial
from typing import Any, NamedTuple

import numpy as np

_TAPER = 0.75
# By derivative order, the share of the range that the prior favours for a window, and for one at an end of
# the range, where shapes most often fail. Curvature takes a wider window to show than a slope does.
_INNER_WIDTH, _END_WIDTH = (0.48, 0.48, 0.58), (0.28, 0.28, 0.45)
# The prior falls off over this many octaves, to a floor that keeps every width in play.
_OCTAVES, _FLOOR = 0.7, 0.04
_END_SHARE = 1 / 3
_BULK = 1.5  # takes in all of a uniform x, and 95% of a normal one


class Windows(NamedTuple):
    weight: np.ndarray  # (J, cells), positive on a run of cells
    prior: np.ndarray


def _favour(share: float, favourite: float) -> float:
    return np.exp(-0.5 * (np.log2(share / favourite) / _OCTAVES) ** 2) + _FLOOR


@lru_cache(maxsize=64)
def cell_windows(cells: int, order: int, narrowest: int = 1, ratio: float = np.sqrt(2)) -> Windows:
    """Overlapping runs of cells, at widths that shrink by `ratio`. They taper, except towards an end."""
    finest = max(cells // 32, 1)  # among many cells, shifting a window by one adds cost and little else
    narrowest = min(max(narrowest, order + 1, min(finest, 2)), cells)
    widths = {max(round(cells / ratio**k), narrowest) for k in range(20)}
    weights, priors = [], []
    for width in sorted(widths):
        count = int(np.ceil((cells - width) / max(width / 5, min(width / 2, finest), 1))) + 1
        starts = np.linspace(0, cells - width, count).round()[:, None]
        first, last = starts == 0, starts == cells - width
        position = (np.arange(cells) + 0.5 - starts) / width * 2 - 1
        untapered = np.where(position < 0, first, last)
        weights.append(np.where(untapered, 1.0, (1 - position**2).clip(min=0) ** _TAPER))
        at_end = (first | last).ravel()
        inner = (1 - _END_SHARE) * _favour(width / cells, _INNER_WIDTH[order]) / count
        priors.append(inner + _END_SHARE * _favour(width / cells, _END_WIDTH[order]) * at_end / at_end.sum())
    prior = np.concatenate(priors)
    return Windows(np.concatenate(weights), prior / prior.sum())


def local_polynomials(
    x: np.ndarray, mass: np.ndarray, window: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """For cells at `x` with `mass`, both (..., cells): contrasts (..., J, cells) and precisions (..., J).

    A contrast times its precision is returned, so that pooling is a sum. Windows with too few distinct
    positions get zero.
    """
    x, weight = np.broadcast_arrays(x[..., None, :], mass[..., None, :] * window)

    def without(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
        norm = np.sum(weight * basis**2, -1, keepdims=True)
        return values - basis * np.sum(weight * basis * values, -1, keepdims=True) / np.where(
            norm > 0, norm, 1.0
        )

    polynomials, usable = [np.ones(weight.shape)], weight.sum(-1) > 0
    for degree in range(1, order + 1):
        raw = x if degree == 1 else polynomials[1] ** degree
        new = raw
        for lower in polynomials * 2:  # twice, against rounding
            new = without(new, lower)
        usable &= np.sum(weight * new**2, -1) > 1e-26 * np.sum(weight * raw**2, -1)
        polynomials.append(new)
    top = polynomials[-1] * usable[..., None] / factorial(order)
    return weight * top, np.sum(weight * top**2, -1)


def tail_weights(x: np.ndarray, low: Any, centre: Any, high: Any) -> np.ndarray:
    """1 in the bulk of x, and falling as 1/distance beyond it. The others are x's 10%, 50% and 90% points."""
    reach = _BULK * np.where(high > low, (high - low) / 2, np.inf)
    return 1 / np.maximum(np.abs(x - centre) / reach, 1.0)


def divided_differences(x: np.ndarray, order: int) -> np.ndarray:
    """(len(x) − order, len(x)): the derivative of the polynomial through each `order` + 1 neighbours."""
    matrix = np.eye(len(x))
    for k in range(1, order + 1):
        matrix = k * np.diff(matrix, axis=0) / (x[k:] - x[:-k])[:, None]
    return matrix


def rank_bins(x: np.ndarray, bins: int) -> np.ndarray:
    """Left edges of at most `bins` bins of about equal counts. Equal values share a bin."""
    ordered = np.sort(x)
    first = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))
    if len(first) <= bins:
        return ordered[first]
    middle = (first + np.append(first[1:], len(x))) / 2
    starts = np.searchsorted(middle, np.arange(bins) * len(x) / bins)
    return ordered[first[np.unique(starts.clip(max=len(first) - 1))]]
