"""A user's own kernel, recorded as it is at the moment of a call.

JAX caches compiled code on a function's identity, and cannot see what the function closes over. Recording it
as a jaxpr solves both: the arrays and tracers that it uses become leaves, and all else is part of the cache's
key.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Float, PyTree

from kshape._base.arrays import Array, Scalar, owned
from kshape._base.loops import varying

_CHANGED = "the kernel's function has changed since this fit was made: fit again"


def is_parameter(leaf: object) -> bool:
    return isinstance(leaf, float | np.ndarray | np.floating | jax.Array)


def one_number(value: Scalar) -> Float[jax.Array, ""]:
    value = jnp.asarray(value, dtype=float)
    if value.size != 1:
        raise ValueError(f"a kernel must return one number for a pair of points, got shape {value.shape}")
    return value.reshape(())


class Recording:
    """A function of a pair of points, given its values. Equal recordings share compiled code."""

    _structure: PyTree
    _fixed: tuple[object, ...]  # the leaves that are no parameters, with None in place of those that are
    _text: str

    def __init__(self, function: PyTree, dim: int) -> None:
        leaves, self._structure = jax.tree.flatten(function)
        self._fixed = tuple(None if is_parameter(leaf) else leaf for leaf in leaves)
        self._dim, self._text, self._unpickled = dim, "", False
        self._jaxpr: Jaxpr | None = None

    def _traced(self, parameters: Sequence[Array]) -> ClosedJaxpr:
        def pair(parameters: Sequence[Array], x: jax.Array, y: jax.Array) -> jax.Array:
            given = iter(parameters)
            leaves = [next(given) if leaf is None else leaf for leaf in self._fixed]
            return one_number(jax.tree.unflatten(self._structure, leaves)(x, y))

        return jax.make_jaxpr(pair)(*varying((list(parameters), np.zeros(self._dim), np.zeros(self._dim))))

    def record(self, function: PyTree) -> list[Array]:
        """Returns its values: what it closes over, and then its own leaves."""
        parameters = [owned(leaf) for leaf in jax.tree.leaves(function) if is_parameter(leaf)]
        closed = self._traced(parameters)
        self._jaxpr, self._text = closed.jaxpr, str(closed.jaxpr)
        return [*map(owned, closed.consts), *parameters]

    def __call__(self, values: Sequence[Array], x: Array, y: Array) -> Float[jax.Array, ""]:
        closed_over = len(values) - sum(leaf is None for leaf in self._fixed)
        if self._jaxpr is None:
            self._jaxpr = self._traced(values[closed_over:]).jaxpr
        if self._unpickled and str(self._jaxpr) != self._text:
            raise ValueError(_CHANGED)
        arguments = varying([*values[closed_over:], x, y])
        return jax.core.eval_jaxpr(self._jaxpr, values[:closed_over], *arguments)[0]

    def __getstate__(self) -> dict[str, object]:
        """A jaxpr has no pickle, so it is made again, and must come out the same."""
        return vars(self) | {"_jaxpr": None, "_unpickled": True}

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Recording)
            and (self._text, self._structure) == (other._text, other._structure)
            and all(
                own is theirs or own == theirs for own, theirs in zip(self._fixed, other._fixed, strict=True)
            )
        )
