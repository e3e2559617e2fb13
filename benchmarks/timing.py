"""Times a piece of work in a new process, which gives its cold time and its own peak memory."""

import multiprocessing
import resource
import statistics
import sys
import time
import timeit
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

# Prepares the data, and returns the work to time. The work must wait for its result.
Setup = Callable[..., Callable[[], Any]]
HEADER = ("cold", "warm", "cores busy", "peak memory")


class Timing(NamedTuple):
    cold: float
    warm: float  # the median of the repeats
    cores: float  # processor time over wall time, when warm
    gigabytes: float
    value: Any

    @property
    def cells(self) -> list[str]:
        return [seconds(self.cold), seconds(self.warm), f"{self.cores:.1f}", f"{self.gigabytes:.2f} GB"]


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.1 else f"{1000 * value:.3g} ms"


def with_jax() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _timed(setup: Setup, arguments: tuple[Any, ...], repeats: int) -> Timing:
    work, walls, used = setup(*arguments), [], []
    for _ in range(1 + repeats):
        start, processor = time.perf_counter(), time.process_time()
        value = work()
        walls.append(time.perf_counter() - start)
        used.append(time.process_time() - processor)
    warm = slice(min(repeats, 1), None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Timing(
        walls[0], statistics.median(walls[warm]), sum(used[warm]) / sum(walls[warm]), peak / 1e9, value
    )


def _alternated(setup: Setup, contenders: Sequence[tuple[Any, ...]], rounds: int) -> list[list[float]]:
    works = [setup(*arguments) for arguments in contenders]
    return [[timeit.timeit(work, number=1) for work in works] for _ in range(1 + rounds)][1:]


def in_turns(setup: Setup, contenders: Sequence[tuple[Any, ...]], rounds: int) -> np.ndarray:
    """Warm times, rounds × contenders. They take turns in one process, so they meet the same load."""
    return np.array(_in_new_process(_alternated, setup, contenders, rounds))


def ratio(numerators: np.ndarray, denominators: np.ndarray) -> str:
    """The median of the rounds' ratios, and their quartiles."""
    lower, median, upper = np.quantile(numerators / denominators, [0.25, 0.5, 0.75])
    return f"{median:.3g} ({lower:.3g} to {upper:.3g})"


def measure(setup: Setup, *arguments: Any, repeats: int = 3) -> Timing:
    return _in_new_process(_timed, setup, arguments, repeats)


def require(condition: Any, message: str) -> None:
    if not condition:
        raise SystemExit(f"accuracy check failed: {message}")
