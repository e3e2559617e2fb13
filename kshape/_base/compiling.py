"""Shorter compilation for the studies, which most users call once. It sets no global option."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# XLA's older emitters compile these programs in about half the time, and run them as fast.
_OPTIONS: dict[str, bool | int] = {"xla_cpu_use_fusion_emitters": False}
# Unoptimised code compiles faster still, and will do for a program that handles a few hundred points.
_SMALL_OPTIONS = _OPTIONS | {"xla_backend_optimization_level": 0}
_WANTED = ContextVar("compiling quickly", default=False)


@contextlib.contextmanager
def compiling_quickly() -> Iterator[None]:
    """For code that is under no trace: JAX takes options for outermost programs alone."""
    token = _WANTED.set(True)
    try:
        yield
    finally:
        _WANTED.reset(token)


@functools.cache
def _is_known(option: str, value: bool | int) -> bool:
    """A later jaxlib may have dropped an option."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(np.float32(0)).compile()
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True


def program(
    *static: str, donated: str | None = None, small: bool = False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit`, with the quick options inside `compiling_quickly`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        jit = functools.partial(jax.jit, function, static_argnames=static, donate_argnames=donated)
        plain, wanted = jit(), _SMALL_OPTIONS if small else _OPTIONS

        @functools.cache
        def quick() -> Callable[P, T]:
            known = {option: value for option, value in wanted.items() if _is_known(option, value)}
            return jit(compiler_options=known) if known else plain

        @functools.wraps(function)
        def chosen(*args: P.args, **kwargs: P.kwargs) -> T:
            if not _WANTED.get():
                return plain(*args, **kwargs)
            token = _WANTED.set(False)  # what this program calls is not outermost
            try:
                return quick()(*args, **kwargs)
            finally:
                _WANTED.reset(token)

        return chosen

    return decorate
