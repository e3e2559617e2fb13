"""Array types, and helpers for code that runs on NumPy arrays on the host and on JAX arrays under a trace.

Shapes in annotations use `rows` for observations, `n` for grid points or estimates, `d` for coordinates,
`m` for features and `k` for scores.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Shaped
from numpy.typing import ArrayLike

Array = jax.Array | np.ndarray
Scalar = float | Array
Numbers = ArrayLike | jax.Array  # what users may pass for an array
Key = jax.Array
MultiIndex = tuple[int, ...]
Order = int | Sequence[int]

P = ParamSpec("P")
T = TypeVar("T")


def is_concrete(*values: object) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def on_host(*values: object) -> bool:
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))


def array_module(*values: object) -> ModuleType:
    """NumPy for host arrays, so that small algebra on them compiles nothing; otherwise jax.numpy."""
    return np if on_host(values) else jnp


def jit_unless_on_host(function: Callable[P, T]) -> Callable[P, T]:
    """For a function written with `array_module`."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def chosen(*args: P.args, **kwargs: P.kwargs) -> T:
        return (function if on_host(args, kwargs) else compiled)(*args, **kwargs)

    return chosen


def without_gradient(tree: T) -> T:
    return tree if on_host(tree) else jax.lax.stop_gradient(tree)


def concatenated(trees: Sequence[T]) -> T:
    """Trees of one structure, joined along the first axis of each leaf."""
    join = array_module(trees).concatenate
    return jax.tree.map(lambda *leaves: join(leaves), *trees)


def padded(array: Shaped[np.ndarray, "n ..."], multiple: int, *, edge: bool = False) -> np.ndarray:
    """Zeros or the last row added, up to a multiple, so that similar sizes share compiled code."""
    extra = -len(array) % multiple
    filler = (
        np.repeat(array[-1:], extra, axis=0) if edge else np.zeros((extra, *array.shape[1:]), array.dtype)
    )
    return np.concatenate([array, filler])


def nan_unless(valid: bool | Array, value: Scalar) -> jax.Array:
    """`value`, or NaN. A product, so that gradients turn NaN too."""
    return jnp.where(valid, 1.0, jnp.nan) * value
