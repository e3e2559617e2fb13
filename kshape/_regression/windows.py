"""The windows over a regression's cells, as contrasts of their means."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, Scalar, array_module, concatenated, on_host, padded, quotient
from kshape._regression.design import Design
from kshape._testing import Bins, Constraint, Spans, less_polynomial, local_polynomials, window_spans

_UNIDENTIFIED = 1e-4  # the share of a contrast that may lie in a direction that the data leave open


class CellWindows(NamedTuple):
    """A row for each window of each constraint. Derivatives are in the standard unit of x."""

    matrix: Float[Array, "windows cells"]  # applied to the means, it gives a signed average derivative
    weight: Float[Array, "windows cells"]  # with which the null's polynomial is fitted
    prior: Float[Array, " windows"]
    first: Int[Array, " windows"]  # among the tested bins
    last: Int[Array, " windows"]
    constraint: Int[np.ndarray, " windows"]  # its number
    order: Int[np.ndarray, " windows"]  # of the derivative; 0 for the height of a bump
    slabs: Bool[np.ndarray, "windows slabs"]


def _spans(bins: Bins, rows: Scalar, least_rows: int, of_size: Callable[[int, int], Spans]) -> Spans:
    """`of_size` takes the number of bins, and the number of them that hold `least_rows` of all `rows`.

    Under a trace those are not yet known, so it picks from the spans for every possible pair.
    """
    narrowest = array_module(bins.count, rows).ceil(least_rows * bins.count / rows - 1e-9).astype(int)
    if on_host(narrowest):
        return of_size(int(bins.count), int(narrowest))
    room = len(bins.low)
    bins_per_row = room / rows if on_host(rows) else 0.5  # a bin averages two rows or more
    widths = int(np.ceil(least_rows * bins_per_row))
    each = [of_size(count + 1, width + 1) for count, width in np.ndindex(room, widths)]
    longest = max(len(own.prior) for own in each)
    place = (bins.count - 1) * widths + narrowest.clip(max=widths) - 1
    stacked = jax.tree.map(lambda *fields: np.stack([padded(own, longest) for own in fields]), *each)
    spans = jax.tree.map(lambda field: jnp.asarray(field)[place], stacked)
    return spans._replace(width=spans.width.clip(min=1.0))


def _masses(design: Design, order: int) -> Float[Array, "slabs bins"]:
    """How much each tested cell counts: less than its weight, if it lies far out in a tail of x.

    Otherwise one far-out cell would carry every window that holds it, on the strength of a few rows.
    """
    layout, xp = design.layout, array_module(design.layout.x)
    damping = (xp.abs(layout.x) / constants.BULK).clip(min=1.0) ** (order + 1)
    return (layout.cell_mass * layout.tested / damping).reshape(design.cells.mass.shape)


def _averages(
    design: Design, constraint: Constraint, group: np.ndarray, rows: Scalar
) -> tuple[Array, Array, Spans]:
    """Window averages of the tested derivative, in the slabs of `group` together.

    They hold so many tested `rows`.
    """
    cells, order, ratio = design.cells, constraint.order, np.sqrt(2) if group.all() else 2.0

    def of_size(count: int, narrowest: int) -> Spans:
        spans = window_spans(count, order, narrowest, ratio, constraint.kind)
        return spans if group.all() else spans._replace(prior=spans.prior / (len(cells.groups) - 1))

    spans = _spans(cells.ends, rows, constants.ROWS_PER_WINDOW[order] * int(group.sum()), of_size)
    window, mass = cells.padded(spans.weights(cells.ends)), _masses(design, order) * group[:, None]
    weighted, precision = local_polynomials(cells.standard(cells.x), mass, window, order)
    return quotient(weighted, precision.sum(0)[:, None]), mass[:, None] * window, spans


def _bumps(design: Design, order: int, rows: Scalar) -> tuple[Array, Array, Spans]:
    """An equality fixes the curve up to a polynomial, so a bump above the best one counts against it."""
    cells, odds = design.cells, constants.BUMP_SHARE / (1 - constants.BUMP_SHARE)

    def of_size(count: int, narrowest: int) -> Spans:
        spans = window_spans(count, 0, narrowest, 2.0, "sign")
        prior = spans.prior / spans.width * (spans.width <= count / 3)
        return spans._replace(prior=odds * quotient(prior, prior.sum()))

    spans = _spans(cells.ends, rows, constants.ROWS_PER_WINDOW[0], of_size)
    window, mass = cells.padded(spans.weights(cells.ends)), _masses(design, order)[:, None]
    apart = less_polynomial(window, cells.standard(cells.x)[:, None], mass, order)
    precision = (mass * apart**2).sum((0, 2))
    usable = precision > 1e-12 * (mass * window**2).sum((0, 2))
    return mass * apart * quotient(1.0 * usable, precision)[:, None], mass * np.ones(apart.shape), spans


def cell_windows_of(
    design: Design, constraints: tuple[Constraint, ...], worth: float = 1.0, *, bumps: bool = True
) -> CellWindows:
    """A row is `worth` so many plain ones: more in a table, and less for a rare quantile. Unusable windows
    have no prior."""
    cells, parts, magnitude = design.cells, [], array_module(design.cells.x).abs

    def add(matrix: Array, weight: Array, spans: Spans, number: int, order: int, group: np.ndarray) -> None:
        count, first = len(spans.prior), spans.start.astype(int)
        matrix, weight = (own.swapaxes(0, 1).reshape(count, -1) for own in (matrix, weight))
        size, hidden = magnitude(matrix).sum(1), magnitude(matrix @ design.estimator.hidden.T).sum(1)
        prior, last = spans.prior * (hidden < _UNIDENTIFIED * size), first + spans.width.astype(int) - 1
        labels = np.full(count, number), np.full(count, order), np.tile(group, (count, 1))
        parts.append(CellWindows(constraints[number].sign * matrix, weight, prior, first, last, *labels))

    for number, constraint in enumerate(constraints):
        for group in cells.groups:
            whole = group.all() and cells.untested == (0, 0)
            rows = design.layout.size if whole else max(float(cells.sizes[group][:, cells.tested].sum()), 1.0)
            add(*_averages(design, constraint, group, rows * worth), number, constraint.order, group)
            if constraint.equal and group.all() and bumps:
                add(*_bumps(design, constraint.order, rows * worth), number, 0, group)
    windows = CellWindows(*map(concatenated, zip(*parts, strict=True)))  # the labels stay on the host
    return jax.tree.map(lambda column: column[windows.prior > 0], windows) if on_host(windows) else windows
