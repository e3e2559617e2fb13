"""The base class of kernels, and their sums, products and restrictions."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Float

from kshape._base.arrays import Array, MultiIndex, Numbers, Scalar, is_concrete, nan_unless
from kshape._base.checks import finite_numpy
from kshape._base.limits import checked_count
from kshape._base.pytree import pytree, static
from kshape.kernels._traced import Recording, one_number

Point = Float[Array, " d"]
T = TypeVar("T")


class Kernel:
    """Base class of kernels. A subclass of your own defines `__call__(x, y)` on two vectors of length d."""

    # Makes `array * kernel` defer to `__rmul__`.
    __array_ufunc__ = None

    def __call__(self, x: Numbers, y: Numbers) -> jax.Array:
        return self._pair(jnp.atleast_1d(jnp.asarray(x)), jnp.atleast_1d(jnp.asarray(y)))

    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
        if type(self).__call__ is Kernel.__call__:
            raise TypeError(f"{type(self).__name__} must define __call__(self, x, y)")
        return one_number(self(x, y))

    def _check_order(self, order: MultiIndex) -> None:
        """Raise unless the functions of this kernel's space have the derivative `order`."""

    def on(self, *coordinates: int) -> "Kernel":
        """This kernel, applied to the given coordinates of each point only."""
        if not coordinates:
            raise ValueError("on() needs at least one coordinate")
        return _Restricted(
            as_kernel(self), tuple(checked_count("a coordinate", axis, 0) for axis in coordinates)
        )

    def __add__(self, other: Any) -> "Kernel":
        return _Sum(as_kernel(self), _operand(other))

    def __mul__(self, other: Any) -> "Kernel":
        return _Product(as_kernel(self), _operand(other))

    __radd__ = __add__
    __rmul__ = __mul__


KernelLike = Callable[[Point, Point], Scalar]  # a `Kernel`, or a plain function


def positive(name: str, value: Numbers, *, or_zero: bool = False) -> Scalar:
    if not is_concrete(value):
        return jnp.asarray(value)
    array = finite_numpy(name, value)
    if array.ndim > 1 or not array.size or not (array >= 0 if or_zero else array > 0).all():
        raise ValueError(f"{name} must be {'non-negative' if or_zero else 'positive'}, got {value!r}")
    return array.copy() if array.ndim else float(array)


@pytree
class _Constant(Kernel):
    value: Scalar

    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
        return nan_unless(self.value > 0, jnp.asarray(self.value, dtype=float).reshape(()))


@pytree
class _Combination(Kernel):
    first: Kernel
    second: Kernel

    def _check_order(self, order: MultiIndex) -> None:
        self.first._check_order(order)
        self.second._check_order(order)


@pytree
class _Sum(_Combination):
    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
        return self.first._pair(x, y) + self.second._pair(x, y)


@pytree
class _Product(_Combination):
    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
        return self.first._pair(x, y) * self.second._pair(x, y)


@pytree
class _Restricted(Kernel):
    kernel: Kernel
    coordinates: tuple[int, ...] = static()

    def _select(self, point: Sequence[T]) -> list[T]:
        if max(self.coordinates) >= len(point):
            raise ValueError(f"the kernel uses coordinate {max(self.coordinates)}, but d = {len(point)}")
        return [point[axis] for axis in self.coordinates]

    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
        own_x, own_y = (jnp.stack(self._select(list(point))) for point in (x, y))
        return self.kernel._pair(own_x, own_y)

    def _check_order(self, order: MultiIndex) -> None:
        self.kernel._check_order(tuple(self._select(order)))


@pytree
class _Function(Kernel):
    function: KernelLike

    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
        return one_number(self.function(x, y))


@pytree
class _Recorded(Kernel):
    values: list[Array]
    recording: Recording = static()

    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
        return self.recording(self.values, x, y)


def as_kernel(kernel: KernelLike) -> Kernel:
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(f"kernel must be like kernels.Gaussian(), or a function k(x, y); got {kernel!r}")
    if not jax.tree_util.all_leaves([kernel]):
        return kernel if isinstance(kernel, Kernel) else _Function(kernel)
    return _Function(jax.tree_util.Partial(kernel))


def recorded(kernel: KernelLike, dim: int) -> Kernel:
    """`kernel` as it is now, with arrays alone for leaves. Compiled code takes no other kind."""
    kernel = as_kernel(kernel)
    if isinstance(kernel, _Combination):
        return type(kernel)(recorded(kernel.first, dim), recorded(kernel.second, dim))
    if isinstance(kernel, _Restricted):
        return _Restricted(recorded(kernel.kernel, len(kernel.coordinates)), kernel.coordinates)
    if not isinstance(kernel, _Function) and type(kernel).__module__.startswith("kshape."):
        return kernel
    recording = Recording(kernel, dim)
    return _Recorded(recording.record(kernel), recording)


def has_users_code(kernel: Kernel) -> bool:
    parts = jax.tree.leaves(kernel, is_leaf=lambda node: isinstance(node, _Recorded))
    return any(isinstance(part, _Recorded) for part in parts)


def _operand(other: Any) -> Kernel:
    return as_kernel(other) if callable(other) else _Constant(positive("a kernel's constant", other))


def describe_kernel(kernel: object) -> str:
    if isinstance(kernel, Kernel):
        return repr(kernel)
    return getattr(kernel, "__name__", type(kernel).__name__)
