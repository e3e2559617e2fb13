"""Shapes, as signs of derivatives."""

import difflib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kshape import _checks as checks
from kshape._limits import checked_count

_SHAPES = {
    "positive": (0, 1),
    "negative": (0, -1),
    "increasing": (1, 1),
    "decreasing": (1, -1),
    "convex": (2, 1),
    "concave": (2, -1),
}
METHODS = ("windows", "paper")

Shape = str | Sequence[str]


class Constraint(NamedTuple):
    """sign · (derivative `order` − bound) ≥ 0."""

    name: str
    order: int
    sign: int

    def along(self, axis: int, dim: int) -> checks.MultiIndex:
        return tuple(self.order * (k == axis) for k in range(dim))


def parse_shape(shape: Shape) -> tuple[Constraint, ...]:
    """One shape, several in a sequence, or several joined by "and" or commas."""
    names = re.split(r",?\s+and\s+|\s*,\s*", shape.strip()) if isinstance(shape, str) else shape
    if not isinstance(names, Sequence) or not names:
        raise ValueError(f"shape must be one or more of {', '.join(_SHAPES)}; got {shape!r}")
    names = [str(name).lower() for name in names]
    for name in names:
        if name not in _SHAPES:
            close = difflib.get_close_matches(name, _SHAPES, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"unknown shape {name!r}: choose from {', '.join(_SHAPES)}.{hint}")
    return tuple(Constraint(name, *_SHAPES[name]) for name in names)


def checked_bounds(bound: Any, constraints: tuple[Constraint, ...]) -> Any:
    bounds = checks.finite_array("bound", bound)
    several_orders = len({constraint.order for constraint in constraints}) > 1
    ambiguous = several_orders and bounds.ndim == 0 and checks.is_concrete(bounds) and bounds != 0
    if ambiguous or bounds.shape not in ((), (len(constraints),)):
        raise ValueError(
            f"bound must give one number for each of the {len(constraints)} shape(s), got {bound!r}"
        )
    return bounds * np.ones(len(constraints))


def checked_axis(axis: int, dim: int) -> int:
    if checked_count("axis", axis, -dim) >= dim:
        raise ValueError(f"axis {axis} does not exist: x has {dim} coordinate(s)")
    return int(axis) % dim


def checked_method(method: str) -> str:
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, got {method!r}")
    return method
