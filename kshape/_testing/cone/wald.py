"""The one-sided Wald test of θ ≥ 0."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from kshape._base import checks
from kshape._base.arrays import Array, Key, Numbers, Scalar, is_concrete, nan_unless
from kshape._base.compiling import FEW_GRID_POINTS, is_outermost, program
from kshape._base.errors import ConvergenceWarning, Status, warn
from kshape._base.limits import MAX_GRID_POINTS
from kshape._testing.cone import chibar, nnls
from kshape._testing.cone.problem import JITTER, Scaled, on_correlation_scale
from kshape._uncertainty import DEFAULT_DRAWS, Plan, make_plan, report_failures, t_ratios

# With uncertified draws beyond this share, the weights are unknown and the p-value is NaN.
_TOLERATED_FAILURES = 1e-3
_FEW_PAIRS = 1000


class WaldTest(NamedTuple):
    """The result of `wald_test`.

    Attributes:
        statistic: W, the squared distance from θ̂ to the non-negative orthant.
        pvalue: P(W ≥ statistic) under the least favourable null. NaN if `status` is not OK.
        critical_value: the test rejects at level `alpha` when the statistic exceeds it.
        mc_error: the Monte Carlo standard error of the p-value, plus the share of failed draws.
        converged: whether the statistic and every draw have a KKT certificate.
        draws, failed_draws: how many were made, and how many have no certificate.
        status: a `Status` code.
        weights: the chi-bar weights, indexed by degrees of freedom.
        nearest: the non-negative θ nearest to θ̂ in the metric of W.
    """

    statistic: Float[jax.Array, ""]
    pvalue: Float[jax.Array, ""]
    critical_value: Float[jax.Array, ""]
    mc_error: Float[jax.Array, ""]
    converged: Bool[jax.Array, ""]
    draws: Int[jax.Array, ""]
    failed_draws: Int[jax.Array, ""]
    status: Int[jax.Array, ""]
    weights: Float[jax.Array, " n+1"]
    nearest: Float[jax.Array, " n"]


class _Projection(NamedTuple):
    statistic: Float[jax.Array, ""]
    nearest: Float[jax.Array, " n"]
    status: Int[jax.Array, ""]


def _project(theta: Float[Array, " n"], scaled: Scaled, n_obs: Scalar, solver: str) -> _Projection:
    """W = max over u ≥ 0 of −2u't − u'Cu, the nearest point of the orthant, and a status."""
    std_error = scaled.scale / jnp.sqrt(n_obs)
    ratios = t_ratios(theta, std_error)
    t = jnp.where(jnp.isinf(ratios), 0.0, ratios)
    u, gram, certified = nnls.solve_with_gradients(scaled, t, solver)
    pull = gram @ u - JITTER * u
    statistic = jnp.maximum(-2 * u @ t - u @ pull, 0.0)
    # If only the jitter holds u back, θ̂ is negative along a direction that has no variance at all.
    unbounded = jnp.any(ratios == -jnp.inf) | (JITTER * u @ u > 1e3 * (1 + jnp.abs(u @ pull)))
    status = checks.first_failure(
        (jnp.isfinite(theta).all() & (n_obs > 0) & jnp.isfinite(n_obs), Status.INVALID_INPUT),
        (scaled.valid, Status.INVALID_COVARIANCE),
        (certified, Status.NOT_CONVERGED),
    )
    statistic = nan_unless(status == Status.OK, jnp.where(unbounded, jnp.inf, statistic))
    nearest = jnp.where(u > 0, 0.0, jnp.maximum(theta + std_error * pull, 0.0))
    return _Projection(statistic, nan_unless((status == Status.OK) & ~unbounded, nearest), status)


def _calibrated(supports: chibar.Supports) -> jax.Array:
    return supports.failed <= _TOLERATED_FAILURES * 2 * supports.pairs.sum()


def _has_few_points(theta: Array, *_: object) -> bool:
    return len(theta) <= FEW_GRID_POINTS


@program("solver", small=_has_few_points)
def _observed(
    theta: Float[Array, " n"], omega: Float[Array, "n n"], n_obs: Scalar, ridge: Scalar, solver: str
) -> tuple[Scaled, _Projection, Float[jax.Array, " n+1"]]:
    """The statistic's tails under each number of degrees of freedom come last."""
    scaled = on_correlation_scale(omega, nan_unless(ridge >= 0, ridge))
    found = _project(theta, scaled, n_obs, solver)
    return (
        scaled,
        found,
        jnp.where(found.statistic == 0, 1.0, chibar.chi_square_tails(found.statistic, len(theta))),
    )


def _is_mostly_compilation(key: Key, scaled: Scaled, plan: Plan, solver: str, *_: object) -> bool:
    """The quick options halve the solver's compilation, and double its run."""
    return plan.pairs <= _FEW_PAIRS and solver != nnls.SMALL_SUPPORTS


_simulated_supports = program("plan", "solver", quick=_is_mostly_compilation)(chibar.simulate_supports)


def _supports(key: Key, scaled: Scaled, plan: Plan, solver: str, tails: jax.Array) -> chibar.Supports:
    """Where the rank is known to be low, a shorter program is tried first. Both certify the same draws."""
    if solver == "exact" and is_outermost() and np.count_nonzero(scaled.deviations) <= nnls.LOW_RANK:
        supports = _simulated_supports(key, scaled, plan, nnls.SMALL_SUPPORTS, tails)
        if not supports.failed:
            return supports
    return _simulated_supports(key, scaled, plan, solver, tails)


@program("plan", "solver", small=True)
def _concluded(
    key: Key,
    scaled: Scaled,
    found: _Projection,
    tails: jax.Array,
    supports: chibar.Supports,
    alpha: Scalar,
    plan: Plan,
    solver: str,
) -> WaldTest:
    statistic, nearest, status = found
    full_rank, draws = chibar.has_full_rank(scaled), 2 * supports.pairs.sum()
    status = checks.first_failure(
        (status == Status.OK, status),
        ((alpha > 0) & (alpha < 1), Status.INVALID_INPUT),
        (_calibrated(supports), Status.NOT_CONVERGED),
    )
    weights = chibar.simulated_weights(key, scaled, supports, plan, solver)
    reported = partial(nan_unless, status == Status.OK)
    return WaldTest(
        statistic=statistic,
        pvalue=reported(jnp.where(statistic == 0, 1.0, jnp.minimum(weights @ tails, 1.0))),
        critical_value=reported(chibar.critical_value(weights, alpha)),
        mc_error=reported(supports.error(full_rank, jax.lax.stop_gradient(tails)) + supports.failed / draws),
        converged=(status == Status.OK) & (supports.failed == 0),
        draws=draws.astype(int),
        failed_draws=supports.failed.astype(int),
        status=status,
        weights=reported(weights),
        nearest=nearest,
    )


def run_wald_test(
    key: Key,
    theta: Float[Array, " n"],
    omega: Float[Array, "n n"],
    n_obs: Scalar,
    ridge: Scalar,
    alpha: Scalar,
    plan: Plan,
    solver: str,
) -> WaldTest:
    scaled, found, tails = _observed(theta, omega, n_obs, ridge, solver)
    supports = _supports(key, scaled, plan, solver, tails)
    return _concluded(key, scaled, found, tails, supports, alpha, plan, solver)


@program("plan", "solver", quick=False)
def _weights(
    key: Key, omega: Float[Array, "n n"], ridge: Scalar, plan: Plan, solver: str
) -> tuple[jax.Array, ...]:
    scaled = on_correlation_scale(omega, nan_unless(ridge >= 0, ridge))
    supports = chibar.simulate_supports(key, scaled, plan, solver, jnp.zeros(len(omega) + 1))
    weights = chibar.simulated_weights(key, scaled, supports, plan, solver)
    return nan_unless(scaled.valid & _calibrated(supports), weights), scaled.valid, supports.failed


def checked_solver(solver: str) -> str:
    if solver not in nnls.SOLVERS:
        raise ValueError(f"solver must be one of {nnls.SOLVERS}, got {solver!r}")
    return solver


def _checked_omega(omega: Numbers) -> Float[Array, "n n"]:
    omega = checks.finite_array("omega", omega)
    if omega.ndim != 2 or omega.shape[0] != omega.shape[1]:
        raise ValueError(f"omega must be a square matrix, got shape {omega.shape}")
    if not 0 < len(omega) <= MAX_GRID_POINTS:
        raise ValueError(
            f"omega must not be empty, and is limited to {MAX_GRID_POINTS:,} rows; got {len(omega):,}"
        )
    return omega


def _checked(
    theta: Numbers, omega: Numbers, n_obs: Scalar, ridge: Scalar
) -> tuple[Array, Array, Array, Array]:
    theta, omega = checks.finite_array("theta", theta), _checked_omega(omega)
    if theta.shape != omega.shape[:1]:
        raise ValueError(f"theta of shape {theta.shape} does not match omega of shape {omega.shape}")
    return theta, omega, checks.scalar("n_obs", n_obs), checks.scalar("ridge", ridge, closed=True)


def wald_statistic(
    theta: Numbers, omega: Numbers, n_obs: Scalar, *, ridge: Scalar = 0.0, solver: str = "exact"
) -> jax.Array:
    """W = N min over c ≥ 0 of (θ − c)'Ω⁻¹(θ − c), through its dual, so Ω may be singular.

    `ridge` is added to Ω's correlation matrix. W is infinite if θ is negative in a direction of no variance.

    >>> round(float(wald_statistic([-3.0, 3.0], [[1.0, -1.0], [-1.0, 1.0]], 1)), 9)
    9.0
    """
    projection = _observed(*_checked(theta, omega, n_obs, ridge), checked_solver(solver))[1]
    checks.raise_on_failure(projection.status)
    return projection.statistic


def chibar_weights(
    key: Key,
    omega: Numbers,
    *,
    draws: int = DEFAULT_DRAWS,
    ridge: Scalar = 0.0,
    solver: str = "exact",
    mesh: Mesh | None = None,
) -> jax.Array:
    """The (n + 1,) weights of W's chi-bar-squared law at θ = 0, indexed by degrees of freedom.

    They are NaN if more than 0.1% of the draws have no KKT certificate.
    """
    omega, ridge = _checked_omega(omega), checks.scalar("ridge", ridge, closed=True)
    plan = make_plan(draws, None, mesh)
    weights, valid, failed = _weights(checks.checked_key(key), omega, ridge, plan, checked_solver(solver))
    if is_concrete(weights):
        checks.raise_on_failure(np.where(valid, Status.OK, Status.INVALID_COVARIANCE))
        if failed:
            message = f"{int(failed):,} of {draws:,} draws failed: {Status.NOT_CONVERGED.message}"
            warn(message, ConvergenceWarning)
    return weights


def wald_test(
    key: Key,
    theta: Numbers,
    omega: Numbers,
    n_obs: Scalar,
    *,
    alpha: Scalar = 0.05,
    draws: int | None = None,
    mc_error: float | None = None,
    ridge: Scalar = 0.0,
    solver: str = "exact",
    mesh: Mesh | None = None,
) -> WaldTest:
    """Test θ ≥ 0, given that √N(θ̂ − θ) is normal with covariance Ω.

    Args:
        alpha: the level of the critical value.
        draws: 10,000 by default; with `mc_error`, an upper limit.
        mc_error: simulate until the p-value's standard error is at most this.
        ridge: added to the correlation matrix in both the statistic and its law, which is conservative.
        solver: "jaxopt" is the paper's plain projected gradient, which often fails on kernel covariances.
        mesh: devices over which to split the draws.
    """
    plan, alpha = make_plan(draws, mc_error, mesh), checks.scalar("alpha", alpha, high=1.0)
    inputs = _checked(theta, omega, n_obs, ridge)
    result = run_wald_test(checks.checked_key(key), *inputs, alpha, plan, checked_solver(solver))
    report_failures(result, plan)
    return result
