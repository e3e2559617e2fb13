"""A screen of many outcomes repeats the work that depends on x alone, so the latest of it is kept."""

import functools
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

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


def remembered(function: Callable[P, T]) -> Callable[P, T]:
    """For a pure function of trees of NumPy arrays. Calls that are large, or hold anything else, just run.

    Arguments are compared by their contents and results are copied, so an array may be changed in place.
    """
    results_for: Callable[[Hashable], list[T]] = functools.lru_cache(_KEPT_CALLS)(lambda _: [])

    @functools.wraps(function)
    def recalled(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        if not _is_small_and_plain(leaves, _MOST_ARGUMENT_BYTES):
            return function(*args, **kwargs)
        results = results_for((structure, *map(_contents, leaves)))
        if not results:
            result = function(*args, **kwargs)
            if not _is_small_and_plain(jax.tree.leaves(result), _MOST_RESULT_BYTES):
                return result
            results.append(_copied(result))
        return _copied(results[0])

    return recalled
