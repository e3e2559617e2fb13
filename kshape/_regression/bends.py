"""Smooth terms, which let each numeric control bend.

They join the least squares beside the controls' lines, so they are removed from y and from x's cells alike.
What they miss of y then biases a window only as far as they miss it of that window too. One more set of terms
is in the index of the controls that predicts x. Where x depends on the controls through that index alone, no
function of them is left that goes with x, their interactions included. Further bends, steps and a
product join where they predict x.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base import constants
from kshape._base.arrays import Array, array_module, joined_over_parts, stacked_map, totals
from kshape._regression.confounding import (
    bends_with_x,
    by_place,
    index_and_rest,
    less_terms,
    likeliest_steps,
    predicting_products,
    wanted_further,
    with_exact_steps,
)
from kshape._regression.terms import PLACES, places_of, smooth_basis

_AMPLE_VALUES = 100_000  # of x, which are enough for the most terms


class Bends(NamedTuple):
    """Each term is a function of one variable's place, with a mean of zero. The last variable is the
    index."""

    place: Int[Array, "variables rows"]
    terms: Float[Array, "terms places"]  # under a trace, those that are not used are zero
    variable: Int[np.ndarray, " terms"]
    # Of each control: centred, and in proportion to the normal score of its rank. In a product they show an
    # interaction that a long tail would hide.
    scores: Float[Array, "controls rows"]
    products: Float[Array, "some rows"]  # of the pair whose product predicts x, if any does
    pair: int | Array  # its number

    def columns(self, rows: slice | np.ndarray = slice(None)) -> Float[Array, "terms rows"]:
        return array_module(self).take_along_axis(self.terms, self.place[:, rows][self.variable], 1)

    def combined(self, coef: Float[np.ndarray, "... terms"]) -> Float[Array, "... rows"]:
        """`coef @ columns()`, without forming them."""
        tables = {k: coef * (self.variable == k) @ self.terms for k in np.unique(self.variable)}

        def of_part(rows: slice) -> Array:
            return sum(table.take(self.place[k, rows], -1) for k, table in tables.items())  # type: ignore[return-value]

        return joined_over_parts(of_part, self.place.shape[1], coef)


def _units(labels: Array, variables: list[Array], size: int | Array) -> Array:
    """How many observations show each one's effect: for one that the labels determine, their number."""
    xp = array_module(labels, variables)
    if xp is np and np.diff(np.sort(labels[:_AMPLE_VALUES])).all():
        return np.full(len(variables), size)
    order = labels.argsort()
    tied = xp.diff(labels[order]) == 0
    varies = xp.stack([((xp.diff(own[order]) != 0) & tied).any() for own in variables])
    return xp.where(varies, size, xp.minimum(size, 1 + (~tied).sum()))


def _usual_terms(units: Array) -> Array:
    return array_module(units).minimum(1.5 + constants.KNOTS * units**0.2, constants.MOST_TERMS)


def _shared(units: Array, confounds: Bool[Array, " variables"]) -> Float[Array, " variables"]:
    """The terms that each may have, where those that confound share them."""
    return units / (constants.ROWS_PER_CONFOUNDING_TERM * confounds.sum().clip(min=1))


class _Variables(NamedTuple):
    values: Float[Array, "variables rows"]
    place: Int[Array, "variables rows"]
    basis: Float[Array, "variables terms places"]  # the constant and the line come first
    share: Float[Array, "variables places"]


def _chosen_terms(
    variables: _Variables, rest: Array, counts: Array, units: Array, smooth: int
) -> tuple[Float[Array, "variables terms places"], Int[Array, "variables rows"], Float[Array, " rows"]]:
    """Each variable's terms, which are zero where they are not used.

    Their places come too, and what the usual ones leave of `rest`.
    """
    values, place, basis, share = variables
    xp, terms, is_control = array_module(rest, basis), basis[:, 2:], np.arange(len(basis)) < smooth
    distinct = xp.any(terms, -1)
    bending, number = distinct[:smooth].any(1).sum(), distinct.cumsum(1)
    usual = (number <= _usual_terms(units)[:, None]) & (bending > 0)
    confounds = bends_with_x(by_place(rest, place, counts), terms * usual[..., None])
    evenly = units / (constants.ROWS_PER_TERM * xp.where(is_control, bending, 1).clip(min=1))
    used = usual & (number <= xp.maximum(evenly, _shared(units, confounds) * confounds)[:, None])
    rest = less_terms(rest, place, terms * used[..., None], counts)

    sums = by_place(rest, place, counts) * (bending > 0)
    basis = xp.concatenate([basis[:, :2], terms * used[..., None]], 1)
    most_steps = _shared(units, confounds) * is_control
    steps, edges = stacked_map(likeliest_steps, basis, share, sums, confounds, most_steps)
    further = wanted_further(sums, terms * ~used[..., None])
    used = used | (further & (further.cumsum(1) <= _shared(units, xp.any(further, 1))[:, None]))

    def moved(place: Array, values: Array, basis: Array, share: Array, edges: Array) -> Array:
        return with_exact_steps(place, values, rest, counts, basis, share, edges)

    place = stacked_map(moved, place, values, xp.concatenate([basis, steps], 1), share, edges)
    return xp.concatenate([terms * used[..., None], steps], 1), place, rest


def make_bends(
    x: Float[Array, " rows"],
    lines: Float[Array, "lines rows"],
    smooth: int,
    counts: Float[Array, " rows"] | None,
    mass: Float[Array, " rows"],
    size: int | Array,
    clusters: Sequence[Int[Array, " rows"]],
) -> Bends:
    """Choose smooth terms for the first `smooth` of the centred `lines`.

    `size` is the observations less any fixed effects.
    """
    xp, repeats = array_module(x, lines, mass), np.ones(len(x)) if counts is None else counts
    index, rest = index_and_rest(x, lines, repeats)
    variables = [*lines[:smooth], *([index] if len(lines) > 1 else [])]

    def of_variable(values: Array) -> tuple[Array, ...]:
        place = places_of(values, counts)
        return place, *smooth_basis(values, place, repeats)

    values = xp.stack(variables)
    units = xp.stack([_units(labels, variables, size) for labels in (x, *clusters)]).min(0)
    terms, place, rest = _chosen_terms(
        _Variables(values, *stacked_map(of_variable, values)), rest, repeats, units, smooth
    )
    mass_share = stacked_map(lambda own: totals(mass, own, PLACES), place) / mass.sum()
    variable = np.repeat(np.arange(len(variables)), terms.shape[1])
    terms = (terms - terms @ mass_share[..., None]).reshape(-1, PLACES)
    if xp is np:
        terms, variable = terms[terms.any(1)], variable[terms.any(1)]
    scores = place[:smooth] - (place[:smooth] @ mass / mass.sum())[:, None]
    products, pair = predicting_products(rest, lines[:smooth], place, scores, repeats)
    return Bends(place, terms, variable, scores, products - (products @ mass / mass.sum())[:, None], pair)
