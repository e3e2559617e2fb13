"""Averages of a derivative over windows, measured from the function's means in ordered cells.

In a window, take the polynomial of degree k that is orthogonal to all lower ones. It changes sign k times, so
its inner product with a function is a positively weighted average of that function's k-th derivative. Under
the null it therefore has the right sign exactly, whatever the spacing, and even at kinks and jumps.
"""

from functools import lru_cache
from math import factorial
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from kshape._base import constants
from kshape._base.arrays import Array, Scalar

Kind = Literal["sign", "equal", "turn"]  # what the null says of the derivative


class Windows(NamedTuple):
    weight: Float[Array, "windows places"]
    prior: Float[Array, " windows"]


@lru_cache(maxsize=64)
def cell_windows(
    cells: int, order: int, narrowest: int = 1, ratio: float = np.sqrt(2), kind: Kind = "sign"
) -> Windows:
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
        weights.append(np.where(untapered, 1.0, (1 - position**2).clip(min=0) ** constants.TAPER))
        at_end = (first | last).ravel()
        places = (1 - constants.END_SHARE) / count + constants.END_SHARE * at_end / at_end.sum()
        priors.append(width * places)  # the widths are geometric, so this is uniform over them
    prior = np.concatenate(priors)
    whole_share = constants.WHOLE_SHARE_OF_EQUALITY if kind == "equal" else constants.WHOLE_SHARE
    prior *= (1 - whole_share) / prior.sum()
    prior[-1] += whole_share
    if kind == "turn":
        arms = _arms(cells, narrowest)
        return Windows(
            np.concatenate([*weights, arms]),
            np.append(prior, np.full(len(arms), constants.ARM_SHARE_OF_NULL / len(arms))),
        )
    return Windows(np.concatenate(weights), prior)


def _arms(cells: int, narrowest: int) -> Float[np.ndarray, "windows cells"]:
    """Untapered runs from each end, since an arm may be steepest at the turn."""
    widths = np.unique(np.maximum(np.round(cells * np.arange(2, 15) / 16), narrowest))
    from_start = 1.0 * (np.arange(cells) < widths[:, None])
    return np.concatenate([from_start, from_start[:, ::-1]])


def bumps(
    x: Float[np.ndarray, "lines cells"], mass: Float[np.ndarray, "lines cells"], order: int, narrowest: int
) -> tuple[Windows, Float[np.ndarray, "lines windows cells"]]:
    """Windows, and contrasts for the height of a bump in each above the best polynomial of a degree below
    `order`."""
    windows = cell_windows(x.shape[1], 0, narrowest, 2.0)
    width = np.count_nonzero(windows.weight, axis=1)
    weight, prior = (own[width <= x.shape[1] / 3] for own in (windows.weight, windows.prior / width))
    root = np.sqrt(mass)[..., None]
    polynomials = root * (x / (np.abs(x).max() or 1.0))[..., None] ** np.arange(order)
    apart = root * weight.T
    apart -= polynomials @ (np.linalg.pinv(polynomials) @ apart)
    precision = np.sum(apart**2, axis=(0, 1))
    usable = precision > 1e-12 * (mass.sum(0) @ weight.T**2)
    contrasts = (root * apart)[..., usable] / precision[usable]
    return Windows(weight[usable], prior[usable] / prior.sum()), contrasts.swapaxes(1, 2)


def local_polynomials(
    x: Float[np.ndarray, "... cells"],
    mass: Float[np.ndarray, "... cells"],
    window: Float[Array, "windows cells"],
    order: int,
) -> tuple[Float[np.ndarray, "... windows cells"], Float[np.ndarray, "... windows"]]:
    """For cells at `x` with `mass`: each window's contrast, and its precision.

    A contrast times its precision is returned, so that pooling is a sum. Windows with too few distinct
    positions get zero.
    """
    x, weight = np.broadcast_arrays(x[..., None, :], mass[..., None, :] * window)

    def inner(first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, "... windows"]:
        return np.einsum("...c,...c,...c->...", weight, first, second)

    def without(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
        norm = inner(basis, basis)
        return values - basis * (inner(basis, values) / np.where(norm > 0, norm, 1.0))[..., None]

    polynomials, usable = [np.ones(weight.shape)], weight.sum(-1) > 0
    for degree in range(1, order + 1):
        raw = x if degree == 1 else polynomials[1] ** degree
        new = raw
        for lower in polynomials * 2:  # twice, against rounding
            new = without(new, lower)
        usable &= inner(new, new) > 1e-26 * inner(raw, raw)
        polynomials.append(new)
    top = polynomials[-1] * (usable / factorial(order))[..., None]
    return weight * top, inner(top, top)


def innermost(covered: Bool[Array, "windows places"]) -> Bool[np.ndarray, " windows"]:
    """The windows that hold no smaller one."""
    outside = covered.astype(float) @ (~covered).T.astype(float)  # [i, j]: places in i and not in j
    holds = outside.T == 0
    return ~np.any(holds & ~holds.T, axis=1)


def tail_weights(x: np.ndarray, low: Scalar, centre: Scalar, high: Scalar) -> np.ndarray:
    """1 in the bulk of x, and falling as 1/distance beyond it. The others are x's 10%, 50% and 90% points."""
    reach = constants.BULK * np.where(high > low, (high - low) / 2, np.inf)
    return 1 / np.maximum(np.abs(x - centre) / reach, 1.0)


def divided_differences(x: np.ndarray, order: int) -> np.ndarray:
    """(len(x) − order, len(x)): the derivative of the polynomial through each `order` + 1 neighbours."""
    matrix = np.eye(len(x))
    for k in range(1, order + 1):
        matrix = k * np.diff(matrix, axis=0) / (x[k:] - x[:-k])[:, None]
    return matrix


def rank_bins(x: Float[np.ndarray, " rows"], bins: int, counts: np.ndarray | None = None) -> np.ndarray:
    """Left edges of at most `bins` bins of about equal counts. Equal values share a bin."""
    values, through = value_ranks(x, counts)
    if len(values) <= bins:
        return values
    middle = through - np.diff(through, prepend=0) / 2
    starts = np.searchsorted(middle, np.arange(bins) * through[-1] / bins)
    return values[np.unique(starts.clip(max=len(values) - 1))]


def value_ranks(x: Float[np.ndarray, " rows"], counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and how many rows lie at or below each."""
    if counts is None:
        ordered, through = np.sort(x), np.arange(1, len(x) + 1)
    else:
        order = np.argsort(x)
        ordered, through = x[order], np.cumsum(counts[order])
    last = np.append(ordered[1:] != ordered[:-1], True)
    return (ordered, through) if last.all() else (ordered[last], through[last])
