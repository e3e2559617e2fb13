"""Windows on a grid: non-negative weights, so that a window's average has the sign that the null gives θ."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base import constants
from kshape._base.arrays import Array, MultiIndex
from kshape._base.compiling import program
from kshape._testing.cell_windows import Windows

_HALF_WIDTHS = 0.5 / np.sqrt(2) ** np.arange(7)
_INSET = 0.95  # so that the points on a window's edge keep some weight
_ACROSS = ((0.0, 0.5), (0.5, 1.0), (0.0, 0.25), (0.25, 0.5), (0.5, 0.75), (0.75, 1.0))


def _ladder(half_widths: np.ndarray) -> tuple[np.ndarray, ...]:
    """Centres, half-widths and prior weights of windows that overlap by three quarters within [0, 1]."""
    counts = np.ceil(2 / half_widths - 3 - 1e-9).astype(int)
    centres = np.concatenate(
        [np.linspace(r, 1 - r, count) for r, count in zip(half_widths, counts, strict=True)]
    )
    prior = np.repeat(half_widths / counts, counts)
    return centres, np.repeat(half_widths, counts), prior / prior.sum()


def _spacing(position: jax.Array) -> jax.Array:
    """The length that each point of an uneven grid stands for."""
    order = jnp.argsort(position)
    padded = jnp.pad(position[order], 1, mode="reflect", reflect_type="odd")
    return jnp.zeros_like(position).at[order].set(padded[2:] - padded[:-2]) + 1e-12


@program("axis", "order")
def grid_windows(grid: Float[Array, "n d"], axis: int, order: MultiIndex) -> Windows:
    """The last n windows are the single points.

    Along each axis, windows taper as (1 − u²) to the power of its order. Summing by parts then leaves no term
    at their ends, so the noise of a rough derivative cancels. Along `axis` they have many widths, and across
    each other axis they cover all, a half or a quarter.
    """
    n, dim = grid.shape
    grid = jax.lax.stop_gradient(grid)
    low, span = grid.min(0), jnp.ptp(grid, axis=0)
    position = (grid - low[None]) / jnp.where(span > 0, span, 1.0)[None]

    def along(half_widths: np.ndarray) -> Windows:
        centres, radii, prior = _ladder(half_widths)
        inset = (position[:, axis] * (n - 1) + 0.5) / n
        taper = 1 - ((inset[None] - centres[:, None]) / radii[:, None]) ** 2
        weights = jnp.where(taper > 0, taper ** order[axis], 0.0)
        if dim == 1 and n > 1:
            weights = weights * _spacing(inset)[None]
        return Windows(weights, prior)

    def across(other: int, start: float, stop: float) -> Float[jax.Array, " n"]:
        inside = (position[:, other] >= start) & (position[:, other] <= stop)
        u = _INSET * (2 * position[:, other] - start - stop) / (stop - start)
        return jnp.where(inside, (1 - u**2) ** order[other], 0.0)

    others = [k for k in range(dim) if k != axis]

    whole = {other: across(other, 0.0, 1.0) for other in others}
    fine, coarse = along(_HALF_WIDTHS), along(_HALF_WIDTHS[:5:2])
    families = [Windows(fine.weight * math.prod(whole.values(), start=jnp.ones(n))[None], fine.prior)]
    for other, limits in itertools.product(others, _ACROSS):
        profile = math.prod((whole | {other: across(other, *limits)}).values(), start=jnp.ones(n))
        families.append(Windows(coarse.weight * profile[None], coarse.prior / (len(_ACROSS) * len(others))))
    weights = jnp.concatenate([family.weight for family in families])
    total = weights.sum(1)
    prior = np.concatenate([family.prior for family in families]) * (total > 0)
    weights = jnp.concatenate([weights / jnp.where(total > 0, total, 1.0)[:, None], jnp.eye(n)])
    pointwise = constants.POINTWISE_SHARE
    return Windows(
        weights, jnp.concatenate([(1 - pointwise) * prior / prior.sum(), jnp.full(n, pointwise / n)])
    )
