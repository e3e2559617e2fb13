"""What every study does with its arguments."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from kshape import _checks as checks
from kshape._limits import checked_count
from kshape._null import Constraint, Shape, checked_bounds, checked_method, parse_shape
from kshape._simulation import Plan, make_plan

P = ParamSpec("P")
T = TypeVar("T")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that the controller finds it)

    return ThreadpoolController()


def study_scope(study: Callable[P, T]) -> Callable[P, T]:
    """Float64 for the duration, and one BLAS thread: idle ones spin, and starve XLA's of their cores.

    NumPy's floating-point warnings are off, as JAX's are: results are checked instead.
    """

    @functools.wraps(study)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.enable_x64(True),
            _thread_pools().limit(limits=1, user_api="blas"),
            np.errstate(all="ignore"),
        ):
            return study(*args, **kwargs)

    return scoped


class Question(NamedTuple):
    """The null, and how to test it."""

    constraints: tuple[Constraint, ...]
    bounds: np.ndarray
    method: str
    alpha: float
    plan: Plan
    seed: int

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.seed)

    @property
    def orders(self) -> list[int]:
        """The derivatives to report: the function itself, and those tested."""
        return sorted({0, *(constraint.order for constraint in self.constraints)})

    def describe(self, subject: str, variable: str) -> str:
        def words(constraint: Constraint, bound: float) -> str:
            if bound == 0:
                return f"is {constraint.name}"
            quantity = ("is", "has a slope of", "has a second derivative of")[constraint.order]
            return f"{quantity} at {'least' if constraint.sign > 0 else 'most'} {bound:g}"

        parts = " and ".join(map(words, self.constraints, self.bounds)).replace(" and is ", " and ")
        return f"{subject} {parts} {'in' if self.orders[-1] else 'over'} {variable}"


def make_question(
    shape: Shape, bound: Any, method: str, alpha: float, draws: int | None, mc_error: float | None, seed: int
) -> Question:
    constraints, alpha = parse_shape(shape), float(checks.scalar("alpha", alpha, high=1.0))
    plan, seed = make_plan(draws, mc_error), checked_count("seed", seed, 0, 2**63 - 1)
    return Question(
        constraints, checked_bounds(bound, constraints), checked_method(method), alpha, plan, seed
    )


class Notes(list[str]):
    def warn(self, message: str, category: type[Warning]) -> None:
        self.append(message)
        warnings.warn(message, category, stacklevel=5)


def numbers(name: str, value: Any) -> np.ndarray:
    """`value` in float64, with NaN where it is missing."""
    try:
        if _is_pandas(value):
            kinds = {dtype.kind for dtype in (value.dtypes if value.ndim == 2 else [value.dtype])}
        else:
            value = (
                np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
            )
            kinds = {value.dtype.kind}
        if kinds & set("cmM"):
            raise TypeError("convert dates, durations and complex values to real numbers first")
        return (
            value.to_numpy(dtype=float, na_value=np.nan)
            if _is_pandas(value)
            else value.astype(float, copy=False)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def column_names(value: Any, default: str, count: int = 1) -> list[str]:
    if hasattr(value, "columns"):
        return [str(name) for name in value.columns]
    if count > 1:
        return [f"{default}{k}" for k in range(count)]
    name = getattr(value, "name", None)
    return [default if name is None or name == "" else str(name)]


def require_aligned(**values: Any) -> None:
    """Rows are matched by position, so pandas objects must agree on what each position is."""
    indexed = [(name, value.index) for name, value in values.items() if _is_pandas(value)]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise ValueError(f"{indexed[0][0]} and {name} have different indexes: align them, or pass arrays")


def complete_rows(arrays: dict[str, np.ndarray], missing: str) -> np.ndarray:
    """Which rows have no missing value. Infinite values are always an error."""
    if missing not in ("raise", "drop"):
        raise ValueError(f'missing must be "raise" or "drop", got {missing!r}')
    first, size = next((name, len(array)) for name, array in arrays.items())
    keep = np.ones(size, bool)
    for name, array in arrays.items():
        if len(array) != size:
            raise ValueError(f"mismatched shapes: {first} has {size:,} rows and {name} has {len(array):,}")
        if np.isfinite(array).all():
            continue
        if np.isinf(array).any():
            raise ValueError(
                f"{name} has infinite values, the first in row {np.argwhere(np.isinf(array))[0, 0]}"
            )
        gaps = np.isnan(array).reshape(size, -1).any(1)
        if missing == "raise":
            raise ValueError(
                f"{name} has NaN or missing values in {gaps.sum():,} row(s), the first in row "
                f'{gaps.argmax()}: pass missing="drop" to leave those rows out'
            )
        keep &= ~gaps
    return keep


def checked_range(name: str, limits: Any) -> tuple[float, float]:
    """(low, high), where None leaves an end open."""
    try:
        low, high = (None, None) if limits is None else limits
        low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be (low, high), got {limits!r}") from None
    if not low < high:
        raise ValueError(f"{name} must be (low, high) with low < high, got {limits!r}")
    return low, high
