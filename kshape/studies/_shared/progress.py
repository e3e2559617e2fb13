"""A line that says how far a long study has come, on a terminal or in a notebook."""

import contextlib
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_QUIET_SECONDS = 5.0  # longer than a first compilation, so that short studies print nothing
_FORMAT = "kshape: {desc} {percentage:3.0f}%|{bar}| {elapsed}"


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Progress:
    def __init__(self) -> None:
        self.begun, self.wanted = time.monotonic(), True
        self.bar: tqdm | None = None

    def show(self, step: str, done: float) -> None:
        if (
            self.bar is None
            and self.wanted
            and time.monotonic() - self.begun > _QUIET_SECONDS
            and _is_watched()
        ):
            from tqdm import tqdm

            self.bar = tqdm(total=1.0, leave=False, bar_format=_FORMAT)
        if self.bar is not None:
            self.bar.n = done
            self.bar.set_description_str(step)


_CURRENT = ContextVar[_Progress | None]("progress", default=None)


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    progress = _Progress()
    token = _CURRENT.set(progress)
    try:
        yield
    finally:
        _CURRENT.reset(token)
        if progress.bar is not None:
            progress.bar.close()


def now(step: str, done: float) -> None:
    """`done` is roughly the share of the work that lies behind."""
    if (progress := _CURRENT.get()) is not None:
        progress.show(step, done)


def hide_progress() -> None:
    if (progress := _CURRENT.get()) is not None:
        progress.wanted = False
