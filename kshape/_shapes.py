"""Tests of a fitted function's shape, on one grid or on many."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.sharding import Mesh

from kshape import _checks as checks
from kshape._cone.wald import checked_solver, run_wald_test
from kshape._errors import Status
from kshape._estimators import Fit, on_grid
from kshape._limits import MAX_GRID_POINTS, checked_count
from kshape._mesh import AXIS, SPLIT, WHOLE, on_devices
from kshape._mixture import mixture_test
from kshape._null import Constraint, Shape, checked_axis, checked_bounds, checked_method, parse_shape
from kshape._sandwich import Spread, matrix_root, omega_of, quadratic_forms, spread
from kshape._scores import Scores, fit_scores
from kshape._simulation import Plan, checked_key, make_plan, report_failures
from kshape._windows import grid_windows


class ShapeTest(NamedTuple):
    """The result of `shape_test`. The fields up to `status` are as in `WaldTest`.

    Attributes:
        reverse_pvalue: of the null that the shape fails to hold strictly at some grid point. A small value
            is evidence for the strict shape.
        theta, std_error: the tested derivative on the grid; (n,), or (shapes, n) for several shapes.
        violation: grid points at which a rejection finds the shape to fail; shaped like `theta`.
    """

    statistic: jax.Array
    pvalue: jax.Array
    critical_value: jax.Array
    mc_error: jax.Array
    converged: jax.Array
    draws: jax.Array
    failed_draws: jax.Array
    status: jax.Array
    reverse_pvalue: jax.Array
    theta: jax.Array
    std_error: jax.Array
    violation: jax.Array


class Setting(NamedTuple):
    """What is static about a test."""

    constraints: tuple[Constraint, ...]
    axis: int
    method: str
    solver: str
    plan: Plan


class Inputs(NamedTuple):
    """What all grids share."""

    key: jax.Array
    model: Fit
    scores: Scores
    bounds: Any
    alpha: Any
    ridge: Any


def _by_windows(
    setting: Setting, inputs: Inputs, grid: jax.Array, slack: jax.Array, loadings: jax.Array
) -> tuple[Any, ...]:
    shapes, n, m = loadings.shape
    windows = [grid_windows(grid, setting.axis, constraint.order) for constraint in setting.constraints]
    weights, prior = jnp.stack([pair[0] for pair in windows]), jnp.concatenate([pair[1] for pair in windows])
    errors = spread(inputs.scores, (weights @ loadings).reshape(-1, m))
    z = errors.z_scores((weights @ slack[..., None]).ravel())
    root = jax.lax.stop_gradient(loadings).reshape(-1, m) @ matrix_root(inputs.scores.for_draws)
    if m > shapes * n:
        root = jnp.linalg.qr(root.T, mode="r").T  # fewer normals a draw
    root = (weights @ root.reshape(shapes, n, -1)).reshape(len(z), -1)
    verdict = mixture_test(inputs.key, z, root, prior, inputs.alpha, setting.plan)
    covered = jnp.any(verdict.flagged.reshape(shapes, -1, 1) & (weights > 0), axis=1)
    pointwise = jax.tree.map(lambda values: values.reshape(shapes, -1)[:, -n:], errors)
    return verdict, jnp.int32(Status.OK), jnp.array(0), pointwise, covered


def _by_wald(setting: Setting, inputs: Inputs, slack: jax.Array, loadings: jax.Array) -> tuple[Any, ...]:
    flat, scores = loadings.reshape(slack.size, -1), inputs.scores
    omega = omega_of(flat, scores.covariance)
    test = run_wald_test(
        inputs.key,
        slack.ravel(),
        omega,
        scores.n_obs,
        inputs.ridge,
        inputs.alpha,
        setting.plan,
        setting.solver,
    )
    std_error = jnp.sqrt(quadratic_forms(flat, scores.covariance) / scores.n_obs).reshape(slack.shape)
    pointwise = Spread(std_error, jnp.full(slack.shape, 1e12))
    return test, test.status, test.failed_draws, pointwise, test.statistic > test.critical_value


@partial(jax.jit, static_argnums=0)
def run_on_grid(setting: Setting, inputs: Inputs, grid: jax.Array) -> ShapeTest:
    parts = [on_grid(inputs.model, grid, c.along(setting.axis, grid.shape[1])) for c in setting.constraints]
    theta, loadings = map(jnp.stack, zip(*parts, strict=True))
    signs: Any = np.array([constraint.sign for constraint in setting.constraints])[:, None]
    slack, loadings = signs * (theta - inputs.bounds[:, None]), signs[..., None] * loadings
    if setting.method == "paper":
        test, status, failed, pointwise, covered = _by_wald(setting, inputs, slack, loadings)
    else:
        test, status, failed, pointwise, covered = _by_windows(setting, inputs, grid, slack, loadings)
    given = (
        jnp.isfinite(grid).all() & jnp.isfinite(inputs.bounds).all() & (inputs.alpha > 0) & (inputs.alpha < 1)
    )
    status = checks.first_failure(
        (inputs.model.status == Status.OK, inputs.model.status),
        (given, Status.INVALID_INPUT),
        (jnp.isfinite(slack).all() & jnp.isfinite(pointwise.std_error).all(), Status.INVALID_KERNEL),
        (status == Status.OK, status),
    )
    reported = partial(checks.nan_unless, status == Status.OK)
    shape = theta.shape if len(theta) > 1 else theta.shape[1:]
    return ShapeTest(
        statistic=checks.nan_unless((status == Status.OK) | (status == Status.NOT_CONVERGED), test.statistic),
        pvalue=reported(test.pvalue),
        critical_value=reported(test.critical_value),
        mc_error=reported(test.mc_error),
        converged=(status == Status.OK) & (failed == 0),
        draws=test.draws,
        failed_draws=failed,
        status=status,
        reverse_pvalue=reported(ndtr(-pointwise.z_scores(slack).min())),
        theta=theta.reshape(shape),
        std_error=pointwise.std_error.reshape(shape),
        violation=(covered & (slack < 0)).reshape(shape),
    )


def _prepare(
    key: jax.Array,
    fit: Fit,
    shape: Shape,
    points: int,
    *,
    axis: int = 0,
    bound: Any = 0.0,
    method: str = "windows",
    alpha: Any = 0.05,
    leverage: bool | None = None,
    clusters: Any = None,
    hac: bool | int = False,
    draws: int | None = None,
    mc_error: float | None = None,
    ridge: Any = None,
    solver: str = "exact",
    mesh: Mesh | None = None,
) -> tuple[Setting, Inputs]:
    constraints, paper = parse_shape(shape), checked_method(method) == "paper"
    if points * len(constraints) > MAX_GRID_POINTS:
        raise ValueError(
            f"grid points times shapes are limited to {MAX_GRID_POINTS:,}, got {points * len(constraints):,}"
        )
    if not paper and (ridge is not None or checked_solver(solver) != "exact"):
        raise ValueError('ridge and solver belong to the Wald test: add method="paper"')
    plan = make_plan(draws, mc_error, mesh)
    setting = Setting(constraints, checked_axis(axis, fit._basis.dim), method, checked_solver(solver), plan)
    bounds, alpha = checked_bounds(bound, constraints), checks.scalar("alpha", alpha, high=1.0)
    ridge = checks.scalar("ridge", 0.0 if ridge is None else ridge, closed=True)
    scores = fit_scores(fit, not paper if leverage is None else leverage, clusters, hac)
    return setting, Inputs(checked_key(key), fit._model, scores, bounds, alpha, ridge)


def shape_test(
    key: jax.Array,
    fit: Fit,
    grid: Any,
    shape: Shape,
    *,
    axis: int = 0,
    bound: Any = 0.0,
    method: str = "windows",
    alpha: Any = 0.05,
    leverage: bool | None = None,
    clusters: Any = None,
    hac: bool | int = False,
    draws: int | None = None,
    mc_error: float | None = None,
    ridge: Any = None,
    solver: str = "exact",
    mesh: Mesh | None = None,
) -> ShapeTest:
    """Test the null that the fit's target h_λ has `shape` at every point of `grid`.

    The null concerns the penalised function, so a fit that smooths too much can ripple where the truth is
    flat. For a regression curve, `studies.regression` removes that bias.

    Args:
        shape: positive, negative, increasing, decreasing, convex or concave; or several, jointly.
        axis: the coordinate along which derivatives are taken.
        bound: replaces zero, so "decreasing" with bound=1 means a slope of at most 1. One for each shape.
        method: "windows" pools averages of the derivative over windows of many widths. "paper" is the
            printed Wald test, which rejects true nulls too often in small samples.
        leverage, clusters, hac: see `covariance`. The leverage correction is on, except with "paper".
        alpha, draws, mc_error, mesh: see `wald_test`. So are `ridge` and `solver`, for "paper" only.
    """
    grid = checks.as_grid(grid, fit._basis.dim)
    setting, inputs = _prepare(
        key, fit, shape, len(grid), axis=axis, bound=bound, method=method, alpha=alpha, leverage=leverage,
        clusters=clusters, hac=hac, draws=draws, mc_error=mc_error, ridge=ridge, solver=solver, mesh=mesh,
    )  # fmt: skip
    result = run_on_grid(setting, inputs, grid)
    report_failures(result, setting.plan)
    return result


@partial(jax.jit, static_argnums=(0, 1))
def _test_chunk(setting: Setting, mesh: Mesh | None, inputs: Inputs, grids: jax.Array) -> ShapeTest:
    def in_turn(inputs: Inputs, grids: jax.Array) -> ShapeTest:
        # A single grid's draws are parallel enough, and in turn the result cannot depend on the chunk.
        return jax.lax.map(partial(run_on_grid, setting, inputs), grids)

    if mesh is None:
        return in_turn(inputs, grids)
    return on_devices(lambda *own: jax.lax.all_gather(in_turn(*own), AXIS, tiled=True), mesh, (WHOLE, SPLIT))(
        inputs, grids
    )


def run_on_grids(
    setting: Setting, inputs: Inputs, grids: Any, chunk_size: int, advance: Any = None
) -> ShapeTest:
    """Chunks of one shape, the last one padded. `advance(count)` hears of each as it finishes."""
    mesh, total = setting.plan.mesh, len(grids)
    setting = setting._replace(plan=setting.plan._replace(mesh=None))
    devices = 1 if mesh is None else mesh.size
    size = -(-min(chunk_size, total) // devices) * devices
    results = []
    for start in range(0, total, size):
        result = _test_chunk(setting, mesh, inputs, grids[np.arange(start, start + size).clip(max=total - 1)])
        results.append(result)
        if advance is not None:
            jax.block_until_ready(result)
            advance(min(size, total - start))
    if checks.is_concrete(results):
        return jax.tree.map(lambda *parts: jnp.asarray(np.concatenate(parts)[:total]), *results)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:total], *results)


def shape_test_grids(
    key: jax.Array,
    fit: Fit,
    grids: Any,
    shape: Shape,
    *,
    chunk_size: int = 25,
    progress: bool = False,
    **options: Any,
) -> ShapeTest:
    """`shape_test` on each of `grids`, which is (G, n) or (G, n, d). Every field gains a leading G.

    The scores' covariance is computed once. Row g equals `shape_test(key, fit, grids[g], shape, **options)`,
    whatever the `chunk_size`. With `mesh=`, the grids are split over the devices. `progress` shows a bar on
    standard error, outside `jit`.
    """
    grids, dim = checks.finite_array("grids", grids), fit._basis.dim
    grids = grids[..., None] if grids.ndim == 2 and dim == 1 else grids
    if grids.ndim != 3 or grids.shape[2] != dim or grids.size == 0:
        raise ValueError(f"grids must not be empty, and must have shape (G, n, {dim}); got {grids.shape}")
    chunk_size = checked_count("chunk_size", chunk_size, 1)
    setting, inputs = _prepare(key, fit, shape, grids.shape[1], **options)
    if not checks.is_concrete(inputs, grids):
        return run_on_grids(setting, inputs, grids, len(grids))
    from tqdm import tqdm

    with tqdm(total=len(grids), unit="grid", disable=not progress) as bar:
        result = run_on_grids(setting, inputs, grids, chunk_size, bar.update)
    report_failures(result, setting.plan)
    return result


def random_grids(key: jax.Array, low: Any, high: Any, *, count: int = 100, points: int = 100) -> jax.Array:
    """`count` grids of `points` points, uniform between `low` and `high`.

    Numbers give sorted grids of shape (count, points), and vectors give (count, points, d). A coordinate
    whose bounds are equal is held at that value.
    """
    low, high = checks.finite_array("low", low), checks.finite_array("high", high)
    if low.shape != high.shape or low.ndim > 1 or (checks.is_concrete(low, high) and np.any(low > high)):
        raise ValueError("low and high must be two numbers, or two vectors of one length, with low <= high")
    shape = (
        checked_count("count", count, 1),
        checked_count("points", points, 1, MAX_GRID_POINTS),
        *low.shape,
    )
    unit = jax.random.uniform(checked_key(key), shape)
    unit = jnp.sort(unit, axis=1) if low.ndim == 0 else unit
    return jnp.broadcast_to(low, shape) + unit * jnp.broadcast_to(high - low, shape)
