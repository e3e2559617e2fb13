"""What predicts the tested regressor from the others.

A part of y that the model misses can pass for the shape of x only if it goes with x. So the model also gets
terms in whatever predicts x. They are chosen without a look at y, which leaves the test's law as it is.
"""

import itertools

import numpy as np
from jaxtyping import Float, Int

from kshape._base.arrays import totals
from kshape._base.linalg import orthonormal
from kshape._testing import rank_bins

_THRESHOLDS = {1: 255, 2: 41}  # bins of each variable, by how many a rule uses
_CLEAR_STEP = 3.0  # a t-ratio


def _orthant_sums(
    values: Float[np.ndarray, "k rows"], bins: list[Int[np.ndarray, " rows"]], size: int
) -> np.ndarray:
    """Sum the values over the rows that lie at or below each combination of bins."""
    shape = (size,) * len(bins)
    sums = totals(values, np.ravel_multi_index(bins, shape), size ** len(bins)).reshape(-1, *shape)
    for axis in range(len(bins)):
        sums = sums.cumsum(axis + 1)
    return np.asarray(sums)


def likeliest_step(
    x: Float[np.ndarray, " rows"],
    others: Float[np.ndarray, "k rows"],
    centres: Float[np.ndarray, "k slabs"],
    slab: Int[np.ndarray, " rows"],
    counts: Float[np.ndarray, " rows"],
) -> list[Float[np.ndarray, " rows"]]:
    """The indicator of thresholds on one or two of the others that best predicts x, beyond the slabs and a
    cubic, as an eligibility rule would. It is zero at the slabs' centres. There is none unless it is
    clear."""
    products = [first * second for first, second in itertools.combinations(others, 2)]
    smooth = orthonormal(
        np.vstack([np.eye(centres.shape[1])[:, slab], others, others**2, others**3, *products]), counts
    )
    residuals = x - (smooth @ (counts * x)) @ smooth
    summed, used = counts * np.vstack([residuals, np.ones(len(x)), smooth]), min(len(others), 2)
    size, best, found = _THRESHOLDS[used], _CLEAR_STEP**2 * np.average(residuals**2, weights=counts), []
    binnings = [rank_bins(own, size, counts) for own in others]
    places = [
        np.asarray(own.of(np.append(*values))) for own, *values in zip(binnings, others, centres, strict=True)
    ]
    for chosen in itertools.combinations(places, used):
        for bins in itertools.product(*([own, size - 1 - own] for own in chosen)):
            total, rows, *explained = _orthant_sums(summed, [own[: len(x)] for own in bins], size)
            gains = total**2 / (rows - np.square(explained).sum(0)).clip(min=1.0)
            if gains.max() > best * (1 + 1e-6):
                best, corner = gains.max(), np.unravel_index(gains.argmax(), gains.shape)
                inside = 1.0 * np.all(np.array(corner) >= np.array(bins).T, axis=1)
                found = [inside[: len(x)] - inside[len(x) :][slab]]
    return found
