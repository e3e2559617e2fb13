"""A screen of many outcomes repeats the work that depends on x alone, so the latest of it is kept."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Generic, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

_KEPT_CALLS = 4
_MOST_ARGUMENT_BYTES, _MOST_RESULT_BYTES = 2**18, 2**22


def _is_small_and_plain(leaves: list[object], most_bytes: int) -> bool:
    plain = (np.ndarray, np.generic, int, float, str)
    if not all(isinstance(leaf, plain) for leaf in leaves):
        return False
    return sum(getattr(leaf, "nbytes", 0) for leaf in leaves) <= most_bytes


def _contents(leaf: object) -> Hashable:
    array = np.asarray(leaf)
    return array.dtype, array.shape, array.tobytes()


def _copied(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


@dataclasses.dataclass
class _Memory(Generic[T]):
    asked_before: bool = False
    result: T | None = None


def remembered(function: Callable[P, T]) -> Callable[P, T]:
    """For a pure function of trees of NumPy arrays. Calls that are large, or hold anything else, just run.

    Arguments are compared by their contents and results are copied, so an array may be changed in place.
    """
    memory_of: Callable[[Hashable], _Memory[T]] = functools.lru_cache(_KEPT_CALLS)(lambda _: _Memory())

    @functools.wraps(function)
    def recalled(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        if not _is_small_and_plain(leaves, _MOST_ARGUMENT_BYTES):
            return function(*args, **kwargs)
        memory = memory_of((structure, *map(_contents, leaves)))
        if memory.result is not None:
            return _copied(memory.result)
        result = function(*args, **kwargs)
        # Not at the first call, so that a simulation with new data each time copies nothing.
        if memory.asked_before and _is_small_and_plain(jax.tree.leaves(result), _MOST_RESULT_BYTES):
            memory.result = _copied(result)
        memory.asked_before = True
        return result

    return recalled
