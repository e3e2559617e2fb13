"""What in the controls predicts x: an index, bends, steps, a product and a corner.

Whatever a control's terms miss of y misleads only as far as x shares it. So these are searched for in x
alone, and the outcome plays no part in the choice.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base.arrays import (
    Array,
    Scalar,
    applied,
    array_module,
    joined_over_parts,
    quotient,
    root_or_zero,
    stacked_map,
    totals,
    weighted_gram,
)
from kshape._base.linalg import in_turn
from kshape._regression.products import likeliest_pair, product_of
from kshape._regression.terms import PLACES

_CORNER_ROUNDS, _SMALLEST_SIDE, _CLEAR_CORNER = 2, 0.03, 3.3
STEPS = 3  # of each variable, at most
_CLEAR_BEND = 3.0  # standard deviations of a chi-square
_PRICE_OF_TERM, _CLEAR_GAIN = 2.0, 3.0  # in squared t-ratios: of each further term, and of any at all
_CLEAR_STEP, _LIKELY_STEP, _CLEAR_PRODUCT = 3.7, 2.3, 3.5  # t-ratios. A step is likelier where x bends


def index_and_rest(x: Array, lines: Float[Array, "lines rows"], counts: Array) -> tuple[Array, Array]:
    """The combination of the lines that predicts x, and what it leaves of x.

    It is the same for −x, and rows with equal controls get equal values whatever the rounding.
    """
    xp, centred = array_module(x, lines), x - x @ counts / counts.sum()
    unit = 2 * (xp.abs(centred) @ counts) / counts.sum()
    target = joined_over_parts(lambda rows: xp.arcsinh(quotient(centred[rows], unit)), len(x), centred, unit)
    gram, target = weighted_gram(lines.T, counts), target - target @ counts / counts.sum()
    scale = quotient(1.0, gram.diagonal() ** 0.5)
    scaled = scale[:, None] * gram * scale + 1e-9 * np.eye(len(lines))
    coef = in_turn(xp.linalg.solve, scaled, scale * (lines @ (counts * target)))
    index = coef * scale @ lines
    sign = xp.where(coef @ np.cos(np.arange(len(coef))) < 0, -1.0, 1.0)
    return (sign * index).round(9), target - index


def by_place(rest: Array, place: Array, counts: Array) -> Float[Array, "variables places"]:
    """Sums of `rest`, scaled so that their product with an orthonormal term is its t-ratio."""
    return quotient(
        stacked_map(lambda own: totals(counts * rest, own, PLACES), place), (rest**2 @ counts) ** 0.5
    )


def bends_with_x(sums: Array, terms: Array) -> Bool[Array, " variables"]:
    """Whether some number of a variable's first terms predict what the lines leave of x, beyond chance."""
    df = array_module(terms).any(terms, -1).cumsum(1)
    return ((applied(terms, sums) ** 2).cumsum(1) > df + _CLEAR_BEND * (2 * df) ** 0.5).any(1)


def wanted_further(sums: Array, unused: Array) -> Bool[Array, "variables terms"]:
    """As many of the next terms as predict x best, by Mallows' criterion."""
    present = array_module(unused).any(unused, -1)
    gains = (applied(unused, sums) ** 2 - _PRICE_OF_TERM * present).cumsum(1)
    wanted = present & (np.arange(unused.shape[1]) <= gains.argmax(1)[:, None])
    return wanted & (gains.max(1) > _CLEAR_GAIN)[:, None]


def likeliest_steps(
    basis: Array, share: Array, sums: Array, bends: Scalar, most: Scalar
) -> tuple[Array, Array]:
    """Of one variable, less its orthonormal `basis` and each other; and the last place below each.

    One that does not predict x is zero.
    """
    xp, edges = array_module(basis, sums), []
    for number in range(STEPS):
        apart = (sums - share * (basis @ sums @ basis)).cumsum()
        variance = share.cumsum() - ((basis * share).cumsum(1) ** 2).sum(0)
        t_ratios = xp.where((variance > 1e-8) & (share > 0), abs(apart), 0.0) / variance.clip(min=1e-8) ** 0.5
        edges.append(t_ratios.argmax())
        step = 1.0 * (np.arange(PLACES) <= edges[-1])
        step = step - basis @ (share * step) @ basis
        is_clear = (t_ratios.max() > xp.where(bends, _LIKELY_STEP, _CLEAR_STEP)) & (number + 1 <= most)
        basis = xp.vstack([basis, is_clear * quotient(step, root_or_zero(step**2 @ share))])
    return basis[-STEPS:], xp.stack(edges)


def _threshold(values: Array, gains: Array) -> Array:
    """The value up to which the `gains` have their largest sum."""
    xp, order = array_module(values, gains), values.argsort()
    ordered, total = values[order], gains[order].cumsum()
    total = xp.where(xp.append(xp.diff(ordered) > 0, True), total, -np.inf)
    return xp.where(total.max() > 0, ordered[total.argmax()], -np.inf)


def with_exact_steps(
    place: Array, values: Array, rest: Array, counts: Array, basis: Array, share: Array, edges: Array
) -> Array:
    """The places, with the rows beside each step moved to the side that fits them. The steps end the `basis`.

    Where x jumps, a single row on the wrong side could be all that links the curve's two parts.
    """
    xp, number = array_module(place, basis), np.arange(PLACES)
    if xp is np and not basis[-STEPS:].any():
        return place
    place, fit = place.copy(), basis @ totals(counts * rest, place, PLACES) @ basis / counts.sum()
    for below, step in zip(edges, basis[-STEPS:], strict=True):
        above = ((number > below) & (share > 0)).argmax()
        near = ((place == below) | (place == above)) & step.any()
        if xp is np and not near.any():
            continue
        rows = np.flatnonzero(near) if xp is np else slice(None)
        gains = (
            near[rows] * counts[rows] * (fit[below] - fit[above]) * (2 * rest[rows] - fit[below] - fit[above])
        )
        side = xp.where(values[rows] <= _threshold(values[rows], gains), below, above)
        if xp is np:
            place[rows] = side
        else:
            place = xp.where(near, side, place)
    return place


def less_terms(rest: Array, place: Array, terms: Array, counts: Array) -> Float[Array, " rows"]:
    """After one sweep of least squares on each variable's terms in turn."""
    for own_place, own_terms in zip(place, terms, strict=True):
        rest = (
            rest
            - (own_terms @ totals(counts * rest, own_place, PLACES) @ own_terms / counts.sum())[own_place]
        )
    return rest


def _best_side(place: Array, rest: Array, other: Array, counts: Array) -> tuple[Array, Array]:
    """The rows above the place at which the effect of `other`, a dummy, changes most; and its t-ratio."""
    xp, total = array_module(place, rest), counts.sum()
    marked, weighted = other @ counts / total, counts * rest
    sums, below = (totals(own, place, PLACES).cumsum() for own in (weighted * (other - marked), counts))
    below = below / total
    spread = below * (1 - below) * marked * (1 - marked) * (weighted @ rest)
    is_inner = xp.minimum(below, 1 - below) > _SMALLEST_SIDE
    t_ratios = is_inner * quotient(abs(sums - below * sums[-1]), root_or_zero(spread))
    return 1.0 * (place > t_ratios.argmax()), t_ratios.max()


def _corner(place: Int[Array, "2 rows"], rest: Array, counts: Array) -> tuple[Float[Array, "3 rows"], Array]:
    """Dummies for a threshold in each of two controls and for both, as in a rule of eligibility. The t-ratio
    of the last comes too."""
    second = 1.0 * (place[1] > place[1] @ counts / counts.sum())
    for _ in range(_CORNER_ROUNDS):
        first = _best_side(place[0], rest, second, counts)[0]
        second, t_ratio = _best_side(place[1], rest, first, counts)
    return array_module(place, rest).stack([first, second, first * second]), t_ratio


def predicting_products(
    rest: Array, lines: Array, place: Array, scores: Array, counts: Array
) -> tuple[Float[Array, "some rows"], int | Array]:
    """For the two controls whose scores' product best predicts what the other terms leave of x: that product
    and their own, and their corner, each if it clearly does. The pair's number comes too."""
    xp = array_module(rest, lines)
    if len(lines) < 2:
        return lines[:0], 0
    of_product, pair = likeliest_pair(list(scores), counts * rest, counts * rest**2)
    corner, of_corner = _corner(place[xp.stack(divmod(pair, len(lines)))], rest, counts)
    columns = [lines[:0]]
    if xp is not np or of_product > _CLEAR_PRODUCT:
        products = xp.stack([product_of(list(own), pair) for own in (lines, scores)])
        columns.append(products * (of_product > _CLEAR_PRODUCT))
    if xp is not np or of_corner > _CLEAR_CORNER:
        columns.append(corner * (of_corner > _CLEAR_CORNER))
    return xp.concatenate(columns), pair
