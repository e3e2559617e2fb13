"""The numbers in any kernel that can be trained."""

import copy
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from kshape._base.arrays import Scalar
from kshape.kernels._algebra import Kernel
from kshape.kernels._traced import is_parameter

T = TypeVar("T")
# From a parameter, and whether it is a scale and so must stay positive, to its new value.
Change = Callable[[Scalar, bool], Scalar]


def _unregistered(node: object) -> Kernel | None:
    """The user's subclass of `Kernel` that `node` wraps, if it is no pytree and so hides its parameters."""
    inner = node.func if isinstance(node, jax.tree_util.Partial) else None
    return inner if isinstance(inner, Kernel) else None


def _is_built_in(node: object) -> bool:
    return type(node).__module__ == "kshape.kernels._families"


def _changed_leaf(change: Change, leaf: object, built_in: bool) -> object:
    if not (is_parameter(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)):  # type: ignore[arg-type]
        return leaf
    return change(leaf, built_in or (np.ndim(leaf) == 0 and bool(np.asarray(leaf) > 0)))  # type: ignore[arg-type]


def with_parameters(kernel: T, change: Change) -> T:
    """`kernel` with `change` applied to each of its concrete parameters, always in one order."""

    def changed(node: PyTree) -> PyTree:
        if _is_built_in(node):
            return jax.tree.map(lambda leaf: _changed_leaf(change, leaf, True), node)
        if (own := _unregistered(node)) is not None:
            own = copy.copy(own)
            vars(own).update(with_parameters(vars(own), change))
            return jax.tree_util.Partial(own)
        return _changed_leaf(change, node, False)

    return jax.tree.map(
        changed, kernel, is_leaf=lambda node: _is_built_in(node) or _unregistered(node) is not None
    )
