"""What users hold: a model with its rows, and its predictions."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base import checks
from kshape._base.arrays import Array, MultiIndex, Numbers, Order, is_batched, is_concrete, nan_unless
from kshape._base.compiling import FEW_GRID_POINTS, program
from kshape._base.errors import Status
from kshape._base.pytree import pytree
from kshape._fitting.cautions import fit_caution
from kshape._fitting.model import Model
from kshape._fitting.observations import evaluations
from kshape._fitting.rows import Rows, shared_by_batch


class Inequalities(NamedTuple):
    """rows @ coef ≥ limits."""

    rows: Float[jax.Array, "n m"]
    limits: Float[jax.Array, " n"]


@pytree
class Fit:
    """A fitted function. Evaluate it with `predict`.

    Attributes:
        lam: the penalty λ.
        n_obs: the number of observations.
        edf: effective degrees of freedom, the trace of (A + λI)⁻¹A.
        rkhs_norm: the norm of the penalised part of the function.
        rank: how many pivots were used.
        residual: the share of the kernel's variance on the data that the pivots miss.
        rank_sufficient: whether `residual` is within the tolerance. If not, a higher rank changes the fit.
        control_coef: the coefficients of the linear controls.
        status: a `Status` code. Under a trace, a failure sets it and makes every estimate NaN.
        caution: `Caution` bits: whether the rank is so low, or the lengthscale so long, that it matters.
    """

    lam: Float[jax.Array, ""]
    n_obs: Int[jax.Array, ""]
    edf: Float[jax.Array, ""]
    rkhs_norm: Float[jax.Array, ""]
    rank: Int[jax.Array, ""]
    residual: Float[jax.Array, ""]
    rank_sufficient: Bool[jax.Array, ""]
    control_coef: Float[jax.Array, " controls"]
    status: Int[jax.Array, ""]
    _model: Model
    _rows: Rows
    caution: Int[jax.Array, ""] | int = 0
    _obeys: Inequalities | None = None  # set by `constrain`

    def __repr__(self) -> str:
        shown = (field.name for field in dataclasses.fields(self) if not field.name.startswith("_"))
        return f"Fit({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"


@program(small=True)
def _summary(model: Model) -> tuple[jax.Array, jax.Array, jax.Array]:
    return jnp.linalg.norm(model.coef[: len(model.basis.centres)]), model.control_coef, fit_caution(model)


def as_fit(model: Model, rows: Rows) -> Fit:
    rkhs_norm, control_coef, caution = _summary(model)
    return Fit(
        lam=model.lam,
        n_obs=model.n_obs,
        edf=model.edf,
        rkhs_norm=rkhs_norm,
        rank=model.basis.rank,
        residual=model.diagnosis.residual,
        rank_sufficient=model.diagnosis.rank_sufficient,
        control_coef=control_coef,
        status=model.status,
        _model=model,
        _rows=shared_by_batch(rows) if is_batched(model.coef) else rows,
        caution=caution,
    )


def model_of(fit: Fit) -> Model:
    checks.require_float64()
    if fit._model.coef.dtype != np.float64:
        raise ValueError("this fit has been rounded to float32, as JAX does while float64 is off: fit again")
    return fit._model


def inequalities_of(fit: Fit) -> Inequalities | None:
    return fit._obeys


def require_free(fit: Fit, remedy: str) -> None:
    if fit._obeys is not None:
        raise ValueError(f"this call is not valid for a constrained fit: {remedy}")


def require_exogenous(fit: Fit, remedy: str) -> None:
    if fit._model.first_stage is not None:
        raise ValueError(f"this call is not valid for a fit with instruments: {remedy}")


def rows_of(fit: Fit) -> Rows:
    return fit._rows


@program("order", small=lambda model, grid, order: len(grid) <= FEW_GRID_POINTS)
def _predict(model: Model, grid: Float[Array, "n d"], order: MultiIndex) -> Float[jax.Array, " n"]:
    def at(point: jax.Array) -> jax.Array:
        value = model.basis.mapped(model.coef, evaluations(point[None], order))[0]
        return nan_unless(jnp.isfinite(point).all(), value)

    return nan_unless(model.basis.has_derivative(order), jax.lax.map(at, grid, batch_size=4096))


def predict(fit: Fit, grid: Numbers, *, order: Order = 0) -> Float[jax.Array, " n"]:
    """θ̂, the derivative `order` of the fitted function on `grid`, which is (n,) or (n, d)."""
    model = model_of(fit)
    dim = model.basis.dim
    values = _predict(model, checks.as_points("grid", grid, dim), checks.multi_index(order, dim))
    if is_concrete(values) and not np.isfinite(values).all():
        checks.raise_on_failure(model.status)
        checks.raise_on_failure(Status.INVALID_KERNEL)
    return values
