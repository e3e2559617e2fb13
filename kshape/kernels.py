"""Kernels. Each is a pytree, called on one pair of points: `k(x, y) -> scalar`.

Combine them with `+`, `*` and `.on(coordinates)`:

>>> smooth_then_rough = Gaussian(lengthscale=0.3).on(0) * Matern(nu=0.5).on(1)

Wherever kshape takes a kernel it also takes a plain function of two vectors of length d.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from kshape._checks import MultiIndex, finite_numpy, is_concrete, nan_unless
from kshape._limits import checked_count
from kshape._matern import matern
from kshape._pytree import pytree, static

__all__ = ["Gaussian", "InverseMultiquadric", "Kernel", "Matern", "Polynomial"]


class Kernel:
    """Base class of the built-in kernels."""

    # Makes `array * kernel` defer to `__rmul__`.
    __array_ufunc__ = None

    def __call__(self, x: Any, y: Any) -> jax.Array:
        return self._pair(jnp.atleast_1d(jnp.asarray(x)), jnp.atleast_1d(jnp.asarray(y)))

    def _pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _check_order(self, order: MultiIndex) -> None:
        """Raise unless the functions of this kernel's space have the derivative `order`."""

    def on(self, *coordinates: int) -> "Kernel":
        """This kernel, applied to the given coordinates of each point only."""
        if not coordinates:
            raise ValueError("on() needs at least one coordinate")
        return _Restricted(self, tuple(checked_count("a coordinate", axis, 0) for axis in coordinates))

    def __add__(self, other: Any) -> "Kernel":
        return _Sum(self, _operand(other))

    def __mul__(self, other: Any) -> "Kernel":
        return _Product(self, _operand(other))

    __radd__ = __add__
    __rmul__ = __mul__


def _positive(name: str, value: Any, *, or_zero: bool = False) -> Any:
    if not is_concrete(value):
        return jnp.asarray(value)
    array = finite_numpy(name, value)
    if array.ndim > 1 or not array.size or not (array >= 0 if or_zero else array > 0).all():
        raise ValueError(f"{name} must be {'non-negative' if or_zero else 'positive'}, got {value!r}")
    return array if array.ndim else float(array)


class _Scaled(Kernel):
    """A kernel with one lengthscale, or one for each coordinate."""

    lengthscale: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "lengthscale", _positive("lengthscale", self.lengthscale))

    def _dot(self, a: jax.Array, b: jax.Array) -> jax.Array:
        scale = jnp.asarray(self.lengthscale, dtype=float)
        if scale.size not in (1, len(a)):
            raise ValueError(f"the kernel has {scale.size} lengthscales for {len(a)} coordinate(s)")
        weight = jnp.broadcast_to(nan_unless(scale > 0, 1 / scale**2), a.shape)
        # Unrolled: a reduction over so short an axis would keep XLA from fusing the whole kernel.
        return sum((a[k] * b[k] * weight[k] for k in range(1, len(a))), a[0] * b[0] * weight[0])


@pytree
class Gaussian(_Scaled):
    """exp(−r²/2), where r is the Euclidean distance in lengthscales."""

    lengthscale: Any = 1.0

    def _pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(-0.5 * self._dot(x - y, x - y))


@pytree
class Matern(_Scaled):
    """The Matérn kernel in √(2ν)·r, for ν = 1/2, 3/2, …, 9/2. It has the derivatives of order below ν."""

    nu: float = static(default=2.5)
    lengthscale: Any = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu not in (0.5, 1.5, 2.5, 3.5, 4.5):
            raise ValueError(f"nu must be 0.5, 1.5, 2.5, 3.5 or 4.5, got {self.nu!r}")

    def _pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return matern(float(self.nu), self._dot(x - y, x - y))

    def _check_order(self, order: MultiIndex) -> None:
        if sum(order) > self.nu:
            raise ValueError(
                f"Matern(nu={self.nu}) is not smooth enough for a derivative of order {sum(order)}: "
                f"use nu >= {sum(order) + 0.5}, or Gaussian"
            )


@pytree
class InverseMultiquadric(_Scaled):
    """(1 + r²)^(−1/2)."""

    lengthscale: Any = 1.0

    def _pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return jax.lax.rsqrt(1 + self._dot(x - y, x - y))


@pytree
class Polynomial(_Scaled):
    """(offset + x·y/ℓ²)^degree."""

    degree: int = static(default=2)
    lengthscale: Any = 1.0
    offset: Any = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "degree", checked_count("degree", self.degree, 1))
        object.__setattr__(self, "offset", _positive("offset", self.offset, or_zero=True))

    def _pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return (self.offset + self._dot(x, y)) ** self.degree


@pytree
class _Constant(Kernel):
    value: Any

    def _pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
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
    def _pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.first._pair(x, y) + self.second._pair(x, y)


@pytree
class _Product(_Combination):
    def _pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.first._pair(x, y) * self.second._pair(x, y)


@pytree
class _Restricted(Kernel):
    kernel: Kernel
    coordinates: tuple[int, ...] = static()

    def _select(self, point: Any) -> list[Any]:
        if max(self.coordinates) >= len(point):
            raise ValueError(f"the kernel uses coordinate {max(self.coordinates)}, but d = {len(point)}")
        return [point[axis] for axis in self.coordinates]

    def _pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return self.kernel._pair(jnp.stack(self._select(x)), jnp.stack(self._select(y)))

    def _check_order(self, order: MultiIndex) -> None:
        self.kernel._check_order(tuple(self._select(order)))


@pytree
class _Function(Kernel):
    function: Callable[..., Any]

    def _pair(self, x: jax.Array, y: jax.Array) -> jax.Array:
        value = jnp.asarray(self.function(x, y), dtype=float)
        if value.size != 1:
            raise ValueError(f"a kernel must return one number for a pair of points, got shape {value.shape}")
        return value.reshape(())


def _as_kernel(kernel: Any) -> Kernel:
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(f"kernel must be like kernels.Gaussian(), or a function k(x, y); got {kernel!r}")
    if not jax.tree_util.all_leaves([kernel]):
        return kernel if isinstance(kernel, Kernel) else _Function(kernel)
    return _Function(jax.tree_util.Partial(kernel))


def _operand(other: Any) -> Kernel:
    return _as_kernel(other) if callable(other) else _Constant(_positive("a kernel's constant", other))
