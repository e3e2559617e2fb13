"""Windows on a grid: non-negative weights, so that a window's average has the sign that the null gives θ."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

_HALF_WIDTHS = 0.5 / np.sqrt(2) ** np.arange(7)
_POINTWISE_SHARE = 0.1
_BROAD_PREFERENCE = 1.0
_ACROSS = ((0.0, 0.5), (0.5, 1.0), (0.0, 0.25), (0.25, 0.5), (0.5, 0.75), (0.75, 1.0))


def _ladder(half_widths: np.ndarray, preference: float) -> tuple[np.ndarray, ...]:
    """Centres, half-widths and prior weights of windows that overlap by three quarters within [0, 1]."""
    counts = np.ceil(2 / half_widths - 3 - 1e-9).astype(int)
    centres = np.concatenate(
        [np.linspace(r, 1 - r, count) for r, count in zip(half_widths, counts, strict=True)]
    )
    prior = np.repeat(half_widths**preference / counts, counts)
    return centres, np.repeat(half_widths, counts), prior / prior.sum()


def _spacing(position: jax.Array) -> jax.Array:
    """The length that each point of an uneven grid stands for."""
    order = jnp.argsort(position)
    padded = jnp.pad(position[order], 1, mode="reflect", reflect_type="odd")
    return jnp.zeros_like(position).at[order].set(padded[2:] - padded[:-2]) + 1e-12


@partial(jax.jit, static_argnums=(1, 2, 3))
def grid_windows(
    grid: jax.Array, axis: int, order: int, preference: float = _BROAD_PREFERENCE
) -> tuple[jax.Array, jax.Array]:
    """(J, n) weights and their (J,) prior. The last n windows are the single points.

    Windows taper as (1 − u²)^order along `axis`. Summing by parts then leaves no term at their ends, so the
    noise of a rough derivative cancels. Across each other axis they cover all, a half or a quarter.
    """
    n, dim = grid.shape
    grid = jax.lax.stop_gradient(grid)
    low, span = grid.min(0), jnp.ptp(grid, axis=0)
    position = (grid - low[None]) / jnp.where(span > 0, span, 1.0)[None]

    def along(half_widths: np.ndarray) -> tuple[jax.Array, np.ndarray]:
        centres, radii, prior = _ladder(half_widths, preference)
        inset = (position[:, axis] * (n - 1) + 0.5) / n
        taper = 1 - ((inset[None] - centres[:, None]) / radii[:, None]) ** 2
        weights = jnp.where(taper > 0, taper**order, 0.0)
        return (weights * _spacing(inset)[None] if dim == 1 and n > 1 else weights), prior

    families = [along(_HALF_WIDTHS)]
    coarse, coarse_prior = along(_HALF_WIDTHS[:5:2])
    for other in (k for k in range(dim) if k != axis):
        for start, stop in _ACROSS:
            inside = (position[:, other] >= start) & (position[:, other] <= stop)
            families.append((coarse * inside[None], coarse_prior / (len(_ACROSS) * (dim - 1))))
    weights = jnp.concatenate([family[0] for family in families])
    total = weights.sum(1)
    prior = np.concatenate([family[1] for family in families]) * (total > 0)
    weights = jnp.concatenate([weights / jnp.where(total > 0, total, 1.0)[:, None], jnp.eye(n)])
    return weights, jnp.concatenate(
        [(1 - _POINTWISE_SHARE) * prior / prior.sum(), jnp.full(n, _POINTWISE_SHARE / n)]
    )
