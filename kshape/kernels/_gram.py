"""Derivatives of a kernel, and the one place where they are vmapped."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, MultiIndex, Numbers, Order, is_concrete, nan_unless
from kshape._base.checks import as_points, multi_index
from kshape._base.errors import Status
from kshape.kernels._algebra import Kernel, KernelLike, has_users_code, recorded

PointFunction = Callable[[Array], jax.Array]

_STEPS = np.append(0.5 ** np.arange(1, 44), 0.0)  # as shares of the points' range
_OFF_CENTRE = 0.382  # a point that no symmetry of the data or the kernel singles out
_NEARBY = 1e-6
_GAP = 0.05
_CHECKED_POINTS = 256
_ROUNDING = 1e-7  # of a kernel computed in float32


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


def _continuous_at_zero(
    kernel: Kernel, points: Float[Array, "n d"], left: MultiIndex, right: MultiIndex
) -> jax.Array:
    """Whether a derivative at x = z is the limit of those nearby. Through a guarded square root it is not."""
    kernel, points = jax.lax.stop_gradient((kernel, points))
    span = jnp.where(jnp.ptp(points, axis=0) > 0, jnp.ptp(points, axis=0), 1.0)
    base, zero = points.min(0) + _OFF_CENTRE * span, (0,) * points.shape[1]
    near = base[None] + _STEPS[:, None] * span[None]
    values, derivatives = (
        jax.vmap(partial(_entry, kernel, *orders, base))(near) for orders in ((zero, zero), (left, right))
    )
    # "Nearby" is on the kernel's own scale: where it has made a tiny share of its whole change.
    change = jnp.abs(values - values[-1])
    outside = jnp.cumsum((change > _NEARBY * change.max())[::-1])[::-1] > 0
    first = jnp.minimum(outside.sum(), len(_STEPS) - 5)
    size = jnp.nanmax(jnp.where(jnp.arange(len(_STEPS)) <= first, jnp.abs(derivatives), 0.0))
    gaps = jnp.abs(derivatives - derivatives[-1])
    # A cusp closes its gap a little further in. A guard's own scale does not lie between the two.
    closing = (gaps[first] < 0.5 * size) & (gaps[first + 3] < _GAP * size)
    return (gaps[first] <= _GAP * size) | closing


@partial(jax.jit, static_argnums=(3, 4))
def gram_block(
    kernel: Kernel, x: Float[Array, "n d"], z: Float[Array, "m d"], left: MultiIndex, right: MultiIndex
) -> Float[jax.Array, "n m"]:
    return jax.vmap(jax.vmap(partial(_entry, kernel, left, right), (None, 0)), (0, None))(x, z)


@partial(jax.jit, static_argnums=(2, 3))
def is_right_at_zero(
    kernel: Kernel, points: Float[Array, "n d"], left: MultiIndex, right: MultiIndex
) -> jax.Array:
    """`points` give the data's range. A built-in kernel needs no check."""
    if any(left + right) and has_users_code(kernel):
        return _continuous_at_zero(kernel, points, left, right)
    return jnp.array(True)


def is_positive_definite(kernel: Kernel, points: Float[Array, "n d"]) -> jax.Array:
    """Up to rounding, on some of `points`. A built-in kernel needs no check."""
    if not has_users_code(kernel):
        return jnp.array(True)
    points, zero = points[:: -(-len(points) // _CHECKED_POINTS)], (0,) * points.shape[1]
    matrix = gram_block(kernel, points, points, zero, zero)
    values = jnp.linalg.eigvalsh(matrix)
    return jnp.maximum(-values[0], jnp.abs(matrix - matrix.T).max()) <= _ROUNDING * values[-1]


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
    kernel, orders = recorded(kernel, dim), (multi_index(left, dim), multi_index(right, dim))
    block = gram_block(kernel, x, z, *orders)
    if has_users_code(kernel):
        block = nan_unless(is_right_at_zero(kernel, jnp.concatenate([x, z]), *orders), block)
    if not is_concrete(block):
        return nan_unless(jnp.isfinite(x).all() & jnp.isfinite(z).all(), block)
    if not jnp.isfinite(block).all():
        raise ValueError(Status.INVALID_KERNEL.message)
    return block
