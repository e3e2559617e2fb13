"""The solved model, and the one solve that both objectives share."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from kshape._base import checks
from kshape._base.arrays import Array, Numbers, Scalar, nan_unless
from kshape._base.errors import Status
from kshape._base.pytree import pytree, static
from kshape._fitting.features import Basis
from kshape._fitting.moments import Moments, Pass, Quadratic, full_pass
from kshape._fitting.rows import Rows

TOLERANCE = 1e-12
_COLLINEAR = 1e-12


class Diagnosis(NamedTuple):
    """What the pass over the rows found. It holds at every λ."""

    status: Int[jax.Array, ""]
    residual: Float[jax.Array, ""]  # the share of the kernel's variance that the pivots miss
    rank_sufficient: Bool[jax.Array, ""]


@pytree
class Model:
    """A fit without its data, so that what is compiled for it serves every N."""

    basis: Basis
    moments: Moments
    lam: Float[jax.Array, ""]
    coef: Float[jax.Array, " m"]
    root: Float[jax.Array, "m m"]  # R, with RR' = (A + λI)⁻¹; it whitens features
    n_obs: Int[jax.Array, ""]
    edf: Float[jax.Array, ""]
    diagnosis: Diagnosis
    centred: bool = static()  # true for the mean-variance objective

    @property
    def status(self) -> Int[jax.Array, ""]:
        return self.diagnosis.status

    @property
    def quadratic(self) -> Quadratic:
        return self.moments.quadratic(self.centred)

    @property
    def whitened_coef(self) -> Float[Array, " m"]:
        return self.quadratic.target @ self.root

    @property
    def whitened_penalty(self) -> Float[Array, "m m"]:
        return self.lam * (self.root * self.basis.penalised[:, None]).T @ self.root

    @property
    def control_coef(self) -> Float[jax.Array, " controls"]:
        return self.coef[self.basis.size - self.basis.n_controls :]


class Solution(NamedTuple):
    coef: Float[jax.Array, " m"]
    root: Float[jax.Array, "m m"]


def _with_unseen_terms_fixed(basis: Basis, curvature: Float[Array, "m m"]) -> Float[jax.Array, "m m"]:
    """A unit ridge zeroes the trend terms that no observation sees."""
    unseen = (jnp.diag(curvature) == 0) & (basis.penalised == 0)
    return jnp.diag(unseen.astype(float)) + curvature


def solve(basis: Basis, moments: Moments, centred: bool, lam: Scalar) -> Solution:
    """The coefficients (A + λI)⁻¹b, and the root of the inverse."""
    curvature, target = moments.quadratic(centred)
    factor = jnp.linalg.cholesky(_with_unseen_terms_fixed(basis, curvature) + lam * jnp.diag(basis.penalised))
    root = solve_triangular(factor, jnp.eye(basis.size), lower=True).T
    return Solution(root @ (target @ root), root)


def _identified(basis: Basis, curvature: Float[Array, "m m"]) -> Bool[jax.Array, ""]:
    pivots = len(basis.centres)
    if pivots == basis.size:
        return jnp.array(True)
    free = jax.lax.stop_gradient(_with_unseen_terms_fixed(basis, curvature))[pivots:, pivots:]
    scale = jax.lax.rsqrt(jnp.diag(free))
    return jnp.linalg.eigvalsh(free * jnp.outer(scale, scale))[0] > _COLLINEAR


@partial(jax.jit, static_argnums=2)
def _solved(basis: Basis, moments: Moments, centred: bool, lam: jax.Array, diagnosis: Diagnosis) -> Model:
    solution = solve(basis, moments, centred, lam)
    curvature = moments.quadratic(centred).curvature
    status = checks.first_failure(
        (diagnosis.status == Status.OK, diagnosis.status),
        ((lam > 0) & jnp.isfinite(lam), Status.INVALID_INPUT),
        (_identified(basis, curvature) & jnp.isfinite(solution.coef).all(), Status.SINGULAR_FIT),
    )
    root = nan_unless(status == Status.OK, solution.root)
    return Model(
        basis=basis,
        moments=moments,
        lam=lam,
        coef=nan_unless(status == Status.OK, solution.coef),
        root=root,
        n_obs=jnp.round(moments.n_obs).astype(int),
        edf=jnp.sum(root * (curvature @ root)),
        diagnosis=diagnosis._replace(status=status),
        centred=centred,
    )


@jax.jit
def _diagnose(basis: Basis, summary: Pass, tol: Scalar) -> Diagnosis:
    missed, whole = jax.lax.stop_gradient(summary.unexplained).T
    residual = jnp.max(jnp.maximum(missed, 0) / jnp.where(whole > 0, whole, 1.0))
    status = checks.first_failure(
        ((summary.invalid == 0) & (summary.signal > 0), Status.INVALID_INPUT),
        (basis.valid & jnp.isfinite(summary.moments.second).all(), Status.INVALID_KERNEL),
    )
    return Diagnosis(status, residual, residual <= tol)


def fit_rows(
    rows: Rows, basis: Basis, *, n_terms: int, centred: bool, lam: Scalar, tol: Scalar = TOLERANCE
) -> Model:
    summary = full_pass(rows, basis, n_terms)
    model = _solved(basis, summary.moments, centred, lam, _diagnose(basis, summary, tol))
    checks.raise_on_failure(model.status)
    return model


def refitted(model: Model, lam: Numbers) -> Model:
    """The same model at another λ, from its stored moments."""
    new = _solved(model.basis, model.moments, model.centred, checks.scalar("lam", lam), model.diagnosis)
    checks.raise_on_failure(new.status)
    return new
