"""The solved model, and the one solve that both objectives share."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Bool, Float, Int

from kshape._base import checks
from kshape._base.arrays import (
    Array,
    Numbers,
    Scalar,
    array_module,
    jit_unless_on_host,
    nan_unless,
    on_host,
    to_host,
    without_gradient,
)
from kshape._base.compiling import FEW_FEATURES, program
from kshape._base.errors import OUT_OF_RANGE, Status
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
    level: Scalar = 0.0  # the constant function that fits y best
    level_target: Scalar = 0.0  # what b would be, if y were that constant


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
    first_stage: Float[jax.Array, "functions m"] | None = (
        None  # from instruments to the features that they predict
    )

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


def _with_unseen_terms_fixed(basis: Basis, curvature: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """A unit ridge zeroes the trend terms that no observation sees."""
    xp = array_module(curvature)
    unseen = (xp.diag(curvature) == 0) & (basis.penalised == 0)
    return xp.diag(unseen.astype(float)) + curvature


def _inverse_root(matrix: Float[Array, "m m"]) -> Float[jax.Array, "m m"]:
    """R with RR' the inverse; NaN unless `matrix` is positive definite."""
    if not on_host(matrix):
        return jax.scipy.linalg.solve_triangular(
            jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True
        ).T
    from scipy.linalg import lapack

    factor, failed = lapack.dpotrf(matrix)
    return nan_unless(not failed, lapack.dtrtri(factor)[0])


def solve(basis: Basis, moments: Moments, centred: bool, lam: Scalar) -> Solution:
    """The coefficients (A + λI)⁻¹b, and the root of the inverse."""
    curvature, target = moments.quadratic(centred)
    root = _inverse_root(_with_unseen_terms_fixed(basis, curvature) + lam * np.diag(basis.penalised))
    return Solution(root @ (target @ root), root)


def _identified(basis: Basis, curvature: Float[Array, "m m"]) -> Bool[jax.Array, ""]:
    xp, pivots = array_module(curvature), len(basis.centres)
    if pivots == basis.size:
        return xp.array(True)
    free = without_gradient(_with_unseen_terms_fixed(basis, curvature))[pivots:, pivots:]
    scale = xp.diag(free) ** -0.5
    return xp.linalg.eigvalsh(xp.nan_to_num(free * xp.outer(scale, scale)))[0] > _COLLINEAR


@partial(jit_unless_on_host, small=lambda basis, *_: basis.size <= FEW_FEATURES)
def _solved(basis: Basis, moments: Moments, centred: bool, lam: Scalar, diagnosis: Diagnosis) -> Model:
    xp = array_module(moments, lam)
    solution = solve(basis, moments, centred, lam)
    curvature = moments.quadratic(centred).curvature
    status = checks.first_failure(
        (diagnosis.status == Status.OK, diagnosis.status),
        ((lam > 0) & xp.isfinite(lam), Status.INVALID_INPUT),
        (_identified(basis, curvature) & xp.isfinite(solution.coef).all(), Status.SINGULAR_FIT),
    )
    root = nan_unless(status == Status.OK, solution.root)
    return Model(
        basis=basis,
        moments=moments,
        lam=xp.asarray(lam),
        coef=nan_unless(status == Status.OK, solution.coef),
        root=root,
        n_obs=xp.round(moments.n_obs).astype(int),
        edf=xp.sum(root * (curvature @ root)),
        diagnosis=diagnosis._replace(status=status),
        centred=centred,
    )


@program(small=True)
def _diagnose(basis: Basis, summary: Pass, tol: Scalar) -> Diagnosis:
    missed, whole = jax.lax.stop_gradient(summary.unexplained).T
    residual = jnp.max(jnp.maximum(missed, 0) / jnp.where(whole > 0, whole, 1.0))
    status = checks.first_failure(
        ((summary.invalid == 0) & (summary.signal > 0), Status.INVALID_INPUT),
        (
            basis.valid & jnp.isfinite(summary.moments.second).all() & ~jnp.isnan(missed).any(),
            Status.INVALID_KERNEL,
        ),
    )
    constant = jax.lax.stop_gradient(summary.constant)
    level = constant.with_y / jnp.where(constant.squared > 0, constant.squared, 1.0)
    target = level * constant.with_features / jax.lax.stop_gradient(summary.moments.weight)
    return Diagnosis(status, residual, residual <= tol, level, target)


def fit_rows(
    rows: Rows, basis: Basis, *, n_terms: int, centred: bool, lam: Scalar, tol: Scalar = TOLERANCE
) -> Model:
    summary = full_pass(rows, basis, n_terms)
    model = _solved(basis, summary.moments, centred, lam, _diagnose(basis, summary, tol))
    checks.raise_on_failure(model.status)
    return model


def fit_moments(moments: Moments, basis: Basis, lam: Numbers, *, centred: bool = False) -> Model:
    """The fit on the host, for a study that has checked its rows. `residual` is not measured."""
    if not np.isfinite([moments.y_squared, moments.weight]).all():
        raise ValueError(OUT_OF_RANGE)
    status = checks.first_failure((basis.valid & np.isfinite(moments.second).all(), Status.INVALID_KERNEL))
    diagnosis = to_host(Diagnosis(status, np.nan, False))  # type: ignore[arg-type]
    model = _solved(basis, moments, centred, checks.scalar("lam", lam), diagnosis)
    checks.raise_on_failure(model.status)
    return model


def refitted(model: Model, lam: Numbers) -> Model:
    """The same model at another λ, from its stored moments."""
    new = _solved(model.basis, model.moments, model.centred, checks.scalar("lam", lam), model.diagnosis)
    checks.raise_on_failure(new.status)
    return dataclasses.replace(new, first_stage=model.first_stage)
