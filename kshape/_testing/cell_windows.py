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
from kshape._base.arrays import Array, array_module, concatenated, quotient
from kshape._testing.bins import Bins

Kind = Literal["sign", "equal", "turn"]  # what the null says of the derivative


class Windows(NamedTuple):
    weight: Float[Array, "windows places"]
    prior: Float[Array, " windows"]


class Spans(NamedTuple):
    """Runs of cells."""

    start: Float[Array, " windows"]
    width: Float[Array, " windows"]
    tapered: Bool[Array, " windows"]
    prior: Float[Array, " windows"]

    def weights(self, bins: Bins) -> Float[Array, "windows bins"]:
        """Each window's weights on the bins. They taper, except towards an end of the range."""
        xp, start, width = array_module(self, bins.count), self.start[:, None], self.width[:, None]
        position = (np.arange(len(bins.low)) + 0.5 - start) / width * 2 - 1
        at_end = xp.where(position < 0, start == 0, start == bins.count - width)
        tapered = (1 - position**2).clip(min=0) ** constants.TAPER
        return xp.where(abs(position) < 1, xp.where(at_end | ~self.tapered[:, None], 1.0, tapered), 0.0)


def _starts(cells: int, width: int, finest: int) -> Float[np.ndarray, " windows"]:
    count = int(np.ceil((cells - width) / max(width / 5, min(width / 2, finest), 1))) + 1
    evenly = np.linspace(0, cells - width, count)
    # A start that lies half way between two cells takes both, so that the mirror image has the same windows.
    return np.union1d((evenly - 1e-6).round(), (evenly + 1e-6).round())


@lru_cache(maxsize=1024)
def window_spans(cells: int, order: int, narrowest: int, ratio: float, kind: Kind) -> Spans:
    """Overlapping runs, at widths that shrink by `ratio`."""
    finest = max(cells // 31, 1)  # among many cells, shifting a window by one adds cost and little else
    narrowest = min(max(narrowest, order + 1, min(finest, 2)), cells)
    parts = []
    for width in sorted(
        {max(round(cells / ratio**k - 1e-6), narrowest) for k in range(20)}
    ):  # halves go down
        starts = _starts(cells, width, finest)
        at_end = (starts == 0) | (starts == cells - width)
        places = (1 - constants.FAVOURED_SHARE) / len(
            starts
        ) + constants.FAVOURED_SHARE * at_end / at_end.sum()
        # The widths are geometric, so this prior is uniform over them.
        parts.append(
            Spans(starts, np.full(len(starts), 1.0 * width), np.full(len(starts), True), width * places)
        )
    spans = concatenated(parts)
    whole_share = constants.WHOLE_SHARE_OF_EQUALITY if kind == "equal" else constants.FAVOURED_SHARE
    prior = (1 - whole_share) * spans.prior / spans.prior.sum() + whole_share * (spans.width == cells)
    spans = spans._replace(prior=prior)
    return concatenated([spans, _arms(cells, narrowest)]) if kind == "turn" else spans


def _arms(cells: int, narrowest: int) -> Spans:
    """Untapered runs from each end, since an arm may be steepest at the turn."""
    widths = np.unique(np.maximum(np.round(cells * np.arange(2, 15) / 16), narrowest))
    count = 2 * len(widths)
    starts = np.append(np.zeros(len(widths)), cells - widths)
    return Spans(
        starts, np.tile(widths, 2), np.full(count, False), np.full(count, constants.ARM_SHARE_OF_NULL / count)
    )


def cell_windows(cells: int, order: int, kind: Kind = "sign") -> Windows:
    spans = window_spans(cells, order, 1, np.sqrt(2), kind)
    places = np.arange(cells)
    return Windows(spans.weights(Bins(places, places, cells)), spans.prior)


def local_polynomials(
    x: Float[Array, "... cells"],
    mass: Float[Array, "... cells"],
    window: Float[Array, "windows cells"],
    order: int,
) -> tuple[Float[Array, "... windows cells"], Float[Array, "... windows"]]:
    """For cells at `x` with `mass`: each window's contrast, and its precision.

    A contrast times its precision is returned, so that pooling is a sum. Windows with too few distinct
    positions get zero.
    """
    xp = array_module(x, mass, window)
    x, weight = xp.broadcast_arrays(x[..., None, :], mass[..., None, :] * window)
    polynomials, usable = [xp.ones(weight.shape)], weight.sum(-1) > 0
    for degree in range(1, order + 1):
        raw = x if degree == 1 else polynomials[1] ** degree
        new = raw
        for lower in polynomials * 2:  # twice, against rounding
            new = _less_multiple(new, lower, weight)
        usable &= _inner(weight, new, new) > 1e-26 * _inner(weight, raw, raw)
        polynomials.append(new)
    top = polynomials[-1] * (usable / factorial(order))[..., None]
    return weight * top, _inner(weight, top, top)


def _inner(weight: Array, first: Array, second: Array) -> Array:
    return array_module(weight, first, second).einsum("...c,...c->...", weight * first, second)


def _less_multiple(values: Array, basis: Array, weight: Array) -> Array:
    """`values` less their weighted projection on `basis`, along the last axis."""
    return values - basis * quotient(_inner(weight, basis, values), _inner(weight, basis, basis))[..., None]


def less_polynomial(values: Array, x: Array, weight: Array, terms: int | Array) -> Array:
    """Along the last axis, less the weighted fit of nothing, a constant or a line: of 0, 1 or 2 `terms`."""
    constant = array_module(values, x, weight).ones_like(weight)
    line = _less_multiple(x, constant, weight)
    return _less_multiple(_less_multiple(values, constant * (terms > 0), weight), line * (terms > 1), weight)


def innermost(covered: Bool[Array, "windows places"]) -> Bool[np.ndarray, " windows"]:
    """The windows that hold no smaller one."""
    outside = covered.astype(float) @ (~covered).T.astype(float)  # [i, j]: places in i and not in j
    holds = outside.T == 0
    return ~np.any(holds & ~holds.T, axis=1)
