"""Derivatives of a kernel, and the one place where they are vmapped."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float

from kshape._base.arrays import Array, MultiIndex, Numbers, Order, is_concrete, nan_unless
from kshape._base.checks import as_points, multi_index
from kshape._base.errors import Status
from kshape.kernels._algebra import Kernel, KernelLike, as_kernel

PointFunction = Callable[[Array], jax.Array]


def _partial(function: PointFunction, axis: int) -> PointFunction:
    def derivative(x: Array) -> jax.Array:
        direction = (jnp.arange(len(x)) == axis).astype(x.dtype)
        return jax.jacfwd(lambda step: function(x + step * direction))(0.0)

    return derivative


def differentiate(function: PointFunction, order: MultiIndex) -> PointFunction:
    for axis, times in enumerate(order):
        for _ in range(times):
            function = _partial(function, axis)
    return function


def _entry(kernel: Kernel, left: MultiIndex, right: MultiIndex, x: Array, z: Array) -> jax.Array:
    kernel._check_order(left)
    kernel._check_order(right)
    return differentiate(lambda a: differentiate(lambda b: kernel._pair(a, b), right)(z), left)(x)


@partial(jax.jit, static_argnums=(3, 4))
def gram_block(
    kernel: Kernel, x: Float[Array, "n d"], z: Float[Array, "m d"], left: MultiIndex, right: MultiIndex
) -> Float[jax.Array, "n m"]:
    entry = partial(_entry, kernel, left, right)
    return jax.vmap(jax.vmap(entry, (None, 0)), (0, None))(x, z)


@partial(jax.jit, static_argnums=2)
def gram_diagonal(kernel: Kernel, x: Float[Array, "n d"], order: MultiIndex) -> Float[jax.Array, " n"]:
    return jax.vmap(partial(_entry, kernel, order, order))(x, x)


def gram(
    kernel: KernelLike, x: Numbers, z: Numbers, *, left: Order = 0, right: Order = 0
) -> Float[jax.Array, "n m"]:
    """The matrix whose [i, j] entry is D_x^left D_z^right k(x_i, z_j).

    >>> import kshape as ks
    >>> round(float(ks.gram(ks.kernels.Matern(nu=2.5), [0.0], [0.0], left=2, right=2)[0, 0]), 9)
    25.0
    """
    x = as_points("x", x)
    dim = x.shape[1]
    z = as_points("z", z, dim)
    block = gram_block(as_kernel(kernel), x, z, multi_index(left, dim), multi_index(right, dim))
    if not is_concrete(block):
        return nan_unless(jnp.isfinite(x).all() & jnp.isfinite(z).all(), block)
    if not jnp.isfinite(block).all():
        raise ValueError(Status.INVALID_KERNEL.message)
    return block
