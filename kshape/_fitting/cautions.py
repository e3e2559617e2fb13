"""Signs that a fit, though solved, answers another question than the user's. Each gives `Caution` bits."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base.arrays import Array, MultiIndex, is_concrete
from kshape._base.errors import Caution, warn_of
from kshape._fitting.features import Basis
from kshape._fitting.model import Model
from kshape._fitting.observations import values_at
from kshape._fitting.spectrum import kernel_scale
from kshape.kernels._gram import gram_block, gram_diagonal

# A low rank matters once its error, squared, is this share of the noise's variance, for a signal as large as
# the noise. The share is small since derivatives magnify ripples.
_VISIBLE_ERROR = 0.02
_FLAT = 0.98  # the correlation across all the data, for a Gaussian kernel five times as long as their range
_FAR_OUTSIDE = 0.25  # of the data's range
_UNREACHED = 0.5  # the share of the kernel's variance at a grid point that no feature explains
_VISIBLE_BEND, _CLEAR_OFFSET = 0.75, 3.0  # standard errors


def _bits(applies: Bool[Array, ""], caution: Caution) -> Int[jax.Array, ""]:
    return jnp.where(applies, jnp.int32(caution), jnp.int32(0))


def _rank_matters(model: Model) -> Bool[jax.Array, ""]:
    """What the pivots miss is about √residual of the function, less what λ would have shrunk away anyway."""
    residual = model.diagnosis.residual
    missed = residual * kernel_scale(model.basis, model.moments, model.centred)
    unshrunk = jnp.clip(missed / model.lam, jnp.sqrt(residual), 1.0)
    return residual * unshrunk**2 * model.moments.n_obs > _VISIBLE_ERROR


@jax.jit  # so that a fit and its tests trace it once
def _flat_axes(basis: Basis) -> Bool[jax.Array, " d"]:
    """Those along which the kernel has hardly begun to fall from one end of the data to the other."""
    zero, centre = (0,) * basis.dim, (basis.low + basis.high) / 2

    def is_flat(half: Float[jax.Array, " d"]) -> jax.Array:
        points = jnp.stack([centre - half, centre, centre + half])
        gram = gram_block(basis.kernel, points, points, zero, zero)
        to_middle, to_end = gram[0, 0] + jnp.diag(gram)[1:] - 2 * gram[0, 1:]
        # A large constant in a kernel also keeps it high, but then it has stopped falling by the middle.
        return (gram[0, 2] > _FLAT * jnp.sqrt(gram[0, 0] * gram[2, 2])) & (to_middle <= 0.55 * to_end)

    return jax.vmap(is_flat)(jnp.diag(basis.high - centre)) & (basis.high > basis.low)


def fit_caution(model: Model) -> Int[jax.Array, ""]:
    model = jax.lax.stop_gradient(model)
    return _bits(_rank_matters(model), Caution.LOW_RANK) | _bits(
        _flat_axes(model.basis).all(), Caution.LONG_LENGTHSCALE
    )


def _level_bends(
    model: Model, loadings: Float[Array, "n m"], std_error: Float[Array, " n"], order: MultiIndex
) -> jax.Array:
    """Whether the fit to a constant y, at its mean, strays from that constant by more than this fit's
    noise."""
    bend = loadings @ (model.diagnosis.level_target @ model.root) - model.diagnosis.level * (not any(order))
    moments = model.moments
    is_offset = (
        model.diagnosis.level**2 * moments.n_obs > _CLEAR_OFFSET**2 * moments.y_squared / moments.weight
    )
    return jnp.any(jnp.abs(bend) > _VISIBLE_BEND * std_error) & is_offset


def grid_caution(
    model: Model,
    grid: Float[Array, "n d"],
    order: MultiIndex,
    loadings: Float[Array, "n m"],
    std_error: Float[Array, " n"],
    *,
    level_matters: bool | Array,
) -> Int[jax.Array, ""]:
    """The cautions that apply to the derivative `order` on this grid.

    Shrinking the level changes no sign, so it may not matter at order 0.
    """
    model, grid, loadings, std_error = jax.lax.stop_gradient((model, grid, loadings, std_error))
    basis, caution = model.basis, fit_caution(model)
    margin = _FAR_OUTSIDE * (basis.high - basis.low)
    beyond = jnp.maximum(basis.low[None] - grid, grid - basis.high[None])
    explained = jnp.sum(basis.features(values_at(grid))[:, : len(basis.centres)] ** 2, axis=1)
    unreached = explained < (1 - _UNREACHED) * gram_diagonal(basis.kernel, grid, (0,) * basis.dim)
    inside = jnp.all(beyond <= 0, axis=1)
    caution |= _bits(jnp.any(beyond > margin[None]) | jnp.any(unreached & ~inside), Caution.OUTSIDE_DATA)
    caution |= _bits(jnp.any(unreached & inside), Caution.SHORT_LENGTHSCALE)
    caution |= _bits(jnp.any(_flat_axes(basis) & (np.array(order) > 0)), Caution.LONG_LENGTHSCALE)
    if basis.trend is None and not model.centred:
        # A constant among the controls takes the level for itself.
        matters = any(order) | (level_matters & (basis.n_controls == 0))
        caution |= _bits(matters & _level_bends(model, loadings, std_error, order), Caution.NO_INTERCEPT)
    return caution


def report_cautions(caution: int | Int[Array, "..."]) -> None:
    if is_concrete(caution):
        warn_of(Caution(int(np.bitwise_or.reduce(np.ravel(caution)))))
