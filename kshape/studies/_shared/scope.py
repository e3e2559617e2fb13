"""The setting in which a study runs, and what it is asked."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from kshape._base import checks
from kshape._base.arrays import is_concrete
from kshape._base.compiling import is_outermost, require_own_process
from kshape._base.errors import Doubt, KshapeWarning, warn
from kshape._base.limits import checked_count
from kshape._testing import DEFAULT_RESOLUTION, Question, Shape, make_question
from kshape._uncertainty import host_key
from kshape.studies._shared.progress import showing_progress

P = ParamSpec("P")
T = TypeVar("T")

_LIMITING = threading.Lock()


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that the controller finds it)

    return ThreadpoolController()


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's. A second study that saved and restored it would save the first's."""
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()


def study_scope(study: Callable[P, T]) -> Callable[P, T]:
    """Float64 for the duration, and one BLAS thread: idle ones spin, and starve XLA's of their cores.

    NumPy's floating-point warnings are off, as JAX's are: results are checked instead.
    """

    @functools.wraps(study)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        require_own_process()
        if not is_outermost() and not is_concrete(args, kwargs):
            raise TypeError(
                "a study runs on the host, so it cannot take values that jit, vmap or grad is tracing: use "
                "kshape.regression_test, which is the same test as a pure function"
            )
        with (
            jax.core.eval_context(),  # so that it runs at once, even inside a user's jit
            jax.enable_x64(True),
            _one_blas_thread(),
            showing_progress(),
            np.errstate(all="ignore"),
        ):
            return study(*args, **kwargs)

    return scoped


class Notes(list[str]):
    about = ""  # what a warning concerns, if not the whole study

    def warn(self, message: str, category: type[Warning] = KshapeWarning) -> None:
        self.append(message)
        warn(self.about + message, category)

    def warn_of(self, doubts: Iterable[Doubt], outcome: str = "y") -> None:
        for doubt in doubts:
            if doubt.applies:
                self.warn(doubt.text(outcome))


class Silence(Notes):
    def warn(self, message: str, category: type[Warning] = KshapeWarning) -> None:
        self.append(message)


class Held(Notes):
    """The notes of an attempt that may be given up."""

    def __init__(self) -> None:
        self.categories: dict[str, type[Warning]] = {}

    def warn(self, message: str, category: type[Warning] = KshapeWarning) -> None:
        self.append(message)
        self.categories[message] = category

    def release(self, notes: Notes) -> None:
        for message in self:
            if message in self.categories:
                notes.warn(message, self.categories[message])
            else:
                notes.append(message)


class Inquiry(NamedTuple):
    """One call of a study."""

    question: Question
    seed: int
    notes: Notes
    resolution: float  # the share of the sample over which the distance averages the curve


def open_inquiry(shape: Shape, seed: int, resolution: float = DEFAULT_RESOLUTION, **options: Any) -> Inquiry:
    seed = checked_count("seed", seed, 0, 2**63 - 1)
    question = make_question(host_key(seed), shape, **options, curtail=True)
    return Inquiry(question, seed, Notes(), float(checks.scalar("resolution", resolution, high=0.5)))
