"""Programs that compile quickly, since most users call each of them once. No global option is set."""

import functools
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

P = ParamSpec("P")
T = TypeVar("T")
Condition = bool | Callable[..., bool]

# XLA's older emitters, with light optimisation, compile in about half the time. Most programs run as fast.
_OPTIONS: dict[str, bool | int] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# Unoptimised code compiles faster still, and will do for a program that handles a few hundred points.
_SMALL_OPTIONS = _OPTIONS | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2}
# Up to these sizes, a call runs for a hundredth of the time that it compiles.
FEW_GRID_POINTS, FEW_FEATURES, FEW_ROWS = 128, 128, 8192

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_outermost() -> bool:
    """Whether the caller runs under no `jit`, `vmap`, `grad` or other transformation."""
    return get_opaque_trace_state() == _NO_TRACE


@functools.cache
def _first_process() -> int:
    return os.getpid()


def require_own_process() -> None:
    """A forked child inherits JAX's locks without the threads that would release them, and so would hang."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "kshape cannot run in a process that was forked after its parent had used kshape, since JAX's "
            'threads do not survive a fork. Start the workers with multiprocessing.get_context("spawn")'
        )


@functools.cache
def _can_set(option: str, value: bool | int) -> bool:
    """A later jaxlib may have dropped an option. One that the user has set is left as it is."""
    if jax.default_backend() != "cpu" or f"--{option}=" in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(np.float32(0)).compile()
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True


def program(
    *static: str, donated: str | None = None, small: Condition = False, quick: Condition = True
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit`, with the quick options where JAX takes them, which is under no trace.

    `small` and `quick` may be functions of the arguments' sizes. They never depend on earlier calls, so a
    call always gives the same bits. A program that is neither keeps XLA's own options.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        jit = functools.partial(jax.jit, function, static_argnames=static, donate_argnames=donated)
        plain = jit()

        @functools.cache
        def outermost(is_small: bool, is_quick: bool) -> Callable[P, T]:
            wanted = _SMALL_OPTIONS if is_small else _OPTIONS if is_quick else {}
            usable = {option: value for option, value in wanted.items() if _can_set(option, value)}
            return jit(compiler_options=usable) if usable else plain

        @functools.wraps(function)
        def chosen(*args: P.args, **kwargs: P.kwargs) -> T:
            require_own_process()
            if not is_outermost():
                return plain(*args, **kwargs)
            choices = (own(*args, **kwargs) if callable(own) else own for own in (small, quick))
            return outermost(*choices)(*args, **kwargs)

        return chosen

    return decorate
