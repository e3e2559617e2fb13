"""The curves that have a shape, as sums of simple ones.

An increasing curve is a level plus steps up, and a convex one a line plus hinges. A further shape of lower
order then binds at an end of the range only, where it uses up the free level or slope.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from kshape._base.arrays import concatenated
from kshape._instruments.places import Pieces, Places
from kshape._testing import Constraint

_OUTER_SEGMENTS = 12  # of all rows. Beyond the tested range the curve is a broken line on these


class Cone(NamedTuple):
    """Any multiples of the `free` curves, plus non-negative ones of the `rays`."""

    rays: Pieces
    free: Pieces
    has_level: bool  # whether the curve's height matters. If not, a constant is free and is left out

    @property
    def generators(self) -> Pieces:
        return concatenated([self.rays, self.free, self.free.combined(-np.eye(len(self.free.values)))])


def _hinges(places: Places, knots: Float[np.ndarray, " knots"], side: int = 1) -> Pieces:
    """Each rises from its knot towards that side."""
    beyond = side * (places.x - knots[:, None])
    return Pieces(beyond.clip(min=0.0), side * 1.0 * (beyond > 0))


def _flat(values: np.ndarray) -> Pieces:
    return Pieces(1.0 * values, np.zeros(values.shape))


def _rising(order: int, places: Places) -> Pieces:
    """The curves whose sums have a non-negative derivative of that order."""
    inside = np.flatnonzero(places.tested)
    if order == 0:
        return _flat(np.arange(len(places.x)).clip(inside[0], inside[-1]) == inside[:, None])
    if order == 1:
        return _flat(np.arange(len(places.x)) > inside[:-1, None])
    knots = np.asarray(places.bins.high)[inside[:-1]]
    return _hinges(places, knots[knots > places.ends[0]])


def _held_outside(curves: Pieces, places: Places) -> Pieces:
    """Level beyond the tested range, at the height that they have reached."""
    inside, x = np.flatnonzero(places.tested), places.x.clip(*places.ends)
    nearest = np.arange(len(x)).clip(inside[0], inside[-1])
    values = curves.values[:, nearest] + curves.slopes[:, nearest] * (x - places.x[nearest])
    return Pieces(values, curves.slopes * places.tested)


def _at_end(curves: Pieces, places: Places, order: int, end: int) -> Float[np.ndarray, " curves"]:
    """The value or the slope at the low end, 0, or at the high one, −1."""
    place = np.flatnonzero(places.tested)[end]
    slope = curves.slopes[:, place]
    if order == 0:
        return curves.values[:, place] + slope * (places.ends[end] - places.x[place])
    if end == 0 and places.bins.low[place] == places.bins.high[place]:  # a hinge may start from it
        return curves.slopes[:, place + 1]
    return slope


def _bound_by(cone: Cone, of_rays: np.ndarray, of_free: np.ndarray, signs: set[int]) -> Cone:
    """The part of a cone where a linear function, with these values on its curves, has those signs."""
    pivot = int(np.abs(of_free).argmax())
    unit = cone.free.combined(np.eye(len(of_free))[[pivot]] / of_free[pivot])

    def less_unit(curves: Pieces, amounts: np.ndarray) -> Pieces:
        return Pieces(*(own - amounts[:, None] * part for own, part in zip(curves, unit, strict=True)))

    free = less_unit(cone.free, of_free).combined(np.delete(np.eye(len(of_free)), pivot, 0))
    added = unit.combined(np.array([[*signs]] if len(signs) == 1 else np.zeros((0, 1))))
    return cone._replace(rays=concatenated([less_unit(cone.rays, of_rays), added]), free=free)


def _binding_ends(order: int, signs: dict[int, set[int]]) -> list[int]:
    if order + 1 not in signs:
        return [0, -1]
    return [0 if max(signs[order]) == max(signs[order + 1]) else -1]


def _signs_by_order(constraints: Sequence[Constraint]) -> dict[int, set[int]]:
    """Up to the first equality, which settles all higher derivatives."""
    signs: dict[int, set[int]] = {}
    for order in sorted({own.order for own in constraints}):
        signs[order] = {own.sign for own in constraints if own.order == order}
        if len(signs[order]) == 2:
            break
    return signs


def _inside(signs: dict[int, set[int]], places: Places) -> Cone:
    top, (low, high) = max(signs), places.ends
    line = Pieces(places.x[None] - low, np.ones((1, len(places.x))))
    free = concatenated([_flat(np.ones((1, len(places.x)))), line]).combined(np.eye(2)[:top])
    rays, sign = _rising(top, places), max(signs[top])
    if len(signs[top]) == 1 and signs == {0: {sign}, 2: {sign}}:  # which can bind anywhere
        knots = np.asarray(places.bins.high)[places.tested][:-1]
        rays = concatenated([rays, line, _hinges(places, np.append(knots[knots > low], high), -1)])
        return Cone(rays.combined(sign * np.eye(len(rays.values))), free.combined(np.zeros((0, 2))), True)
    count = len(rays.values)
    cone = Cone(rays.combined(sign * np.eye(count * (len(signs[top]) == 1), count)), free, 0 in signs)
    for order in sorted(signs, reverse=True)[1:]:
        for end in _binding_ends(order, signs):
            values = (_at_end(own, places, order, end) for own in (cone.rays, cone.free))
            cone = _bound_by(cone, *values, signs[order])  # type: ignore[call-arg, arg-type]
    return cone


def _outside(places: Places) -> Pieces:
    (low, high), knots = places.ends, np.asarray(places.bins.high)[places.quantiles(_OUTER_SEGMENTS)]
    below = np.append(knots[(knots < low) & (knots > places.x[0])], [low] * int(not places.tested[0]))
    above = np.append(knots[knots > high], [high] * int(not places.tested[-1]))
    return concatenated([_hinges(places, below, -1), _hinges(places, above)])


def shape_cone(constraints: Sequence[Constraint], places: Places) -> Cone:
    """The curves that obey the constraints, when their bounds are zero."""
    rays, free, has_level = _inside(_signs_by_order(constraints), places)
    if not has_level:  # the constant comes first
        free = free.combined(np.eye(len(free.values))[1:])
    free = concatenated([_held_outside(free, places), _outside(places)])
    return Cone(_held_outside(rays, places), free, has_level)
