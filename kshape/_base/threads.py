"""Independent pieces of NumPy work on all cores. Results keep their order, so no sum depends on the cores."""

import operator
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import reduce
from typing import TypeVar

import jax

A = TypeVar("A")
T = TypeVar("T")

WORTH_THREADS = 2**18  # values in all pieces together
_MOST_THREADS = 8  # the work waits on memory, and each thread holds a piece's temporaries
_is_worker = ContextVar("is_worker", default=False)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[A], T], pieces: Iterable[A], values: int) -> list[T]:
    """`[function(piece) for piece in pieces]`, which together handle so many `values`."""
    pieces = list(pieces)
    if values < WORTH_THREADS or _is_worker.get() or (count := min(_cores(), len(pieces), _MOST_THREADS)) < 2:
        return [function(piece) for piece in pieces]

    ended = threading.Event()

    def share(first: int) -> list[T]:
        _is_worker.set(True)
        return [function(piece) for piece in pieces[first::count] if not ended.is_set()]

    # The context carries NumPy's handling of errors. No thread outlives the call, so none meets a fork.
    with ThreadPoolExecutor(count) as pool:
        try:
            started = [pool.submit(copy_context().run, share, first) for first in range(count)]
            shares = [own.result() for own in started]
        finally:
            ended.set()  # so that an interrupt need not wait for all pieces
    return [shares[number % count][number // count] for number in range(len(pieces))]


def added(first: T, second: T) -> T:
    return jax.tree.map(operator.add, first, second)


def summed_in_threads(function: Callable[[A], T], pieces: Sequence[A], values: int) -> T:
    """The sum of `function`, a tree of arrays, over the pieces. Only a few partial sums are held at once."""
    runs = [pieces[first::_MOST_THREADS] for first in range(min(len(pieces), _MOST_THREADS))]
    return reduce(added, in_threads(lambda run: reduce(added, map(function, run)), runs, values))
