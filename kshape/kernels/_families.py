"""The built-in kernels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, MultiIndex, array_module, nan_unless
from kshape._base.limits import checked_count
from kshape._base.pytree import pytree, static
from kshape.kernels._algebra import Kernel, Point, positive
from kshape.kernels._matern import matern


class _Scaled(Kernel):
    """A kernel with one lengthscale, or one for each coordinate."""

    lengthscale: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "lengthscale", positive("lengthscale", self.lengthscale))

    def _dot(self, a: Point, b: Point) -> Float[jax.Array, ""]:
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

    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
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

    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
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

    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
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
        object.__setattr__(self, "offset", positive("offset", self.offset, or_zero=True))

    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
        return (self.offset + self._dot(x, y)) ** self.degree


@pytree
class Warped(Kernel):
    """A kernel in asinh((x − centre)/scale): nearly linear in the bulk of x, and logarithmic in tails."""

    kernel: Matern
    centre: Float[np.ndarray, " d"]
    scale: Float[np.ndarray, " d"]

    def _pair(self, x: Point, y: Point) -> Float[jax.Array, ""]:
        return self.kernel._pair(self.warp(x), self.warp(y))

    def warp(self, points: Float[Array, "... d"]) -> Float[Array, "... d"]:
        return array_module(self, points).arcsinh((points - self.centre) / self.scale)

    def unwarp(self, warped: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... d"]:
        return self.centre + self.scale * np.sinh(warped)

    def _check_order(self, order: MultiIndex) -> None:
        self.kernel._check_order(order)
