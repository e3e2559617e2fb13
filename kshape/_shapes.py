"""Tests of a fitted function's shape, on one grid or on many."""

import dataclasses
import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from kshape._base import checks
from kshape._base.arrays import (
    Array,
    Key,
    MultiIndex,
    Numbers,
    Order,
    Scalar,
    concatenated,
    is_concrete,
    least,
    nan_unless,
    normal_cdf,
    to_host,
    to_host_if_cheap,
)
from kshape._base.compiling import FEW_GRID_POINTS, program
from kshape._base.errors import Status
from kshape._base.limits import MAX_GRID_POINTS, MAX_GRID_VALUES, checked_count, require_few_points
from kshape._base.loops import in_turn_unless_differentiated
from kshape._base.mesh import AXIS, SPLIT, WHOLE, on_devices
from kshape._base.pytree import pytree, static, with_attributes
from kshape._base.threads import WORTH_THREADS, in_threads
from kshape._fitting import Fit, Model, grid_caution, model_of, report_cautions, require_exogenous
from kshape._testing import (
    Question,
    Shape,
    beyond_signs,
    decide_on_grid,
    derivative_orders,
    make_question,
)
from kshape._uncertainty import (
    Estimates,
    FitScoring,
    Scores,
    derivative_of,
    fit_scoring,
    in_float_range,
    persistence_caution,
    report_failures,
)

_FEW_RANDOM_POINTS = 10**6
_FEATURES_IN_A_STEP = 4  # so that fits of similar rank share compiled code


class _Fields(NamedTuple):
    statistic: Float[jax.Array, ""]
    pvalue: Float[jax.Array, ""]
    critical_value: Float[jax.Array, ""]
    mc_error: Float[jax.Array, ""]
    converged: Bool[jax.Array, ""]
    draws: Int[jax.Array, ""]
    failed_draws: Int[jax.Array, ""]
    status: Int[jax.Array, ""]
    reverse_pvalue: Float[jax.Array, ""]
    theta: Float[jax.Array, "... n"]
    std_error: Float[jax.Array, "... n"]
    violation: Bool[jax.Array, "... n"]


@with_attributes("caution")
class ShapeTest(_Fields):
    """The result of `shape_test`. The fields up to `status` are as in `WaldTest`.

    Attributes:
        reverse_pvalue: of the null that the shape fails to hold strictly at some grid point. A small value
            is evidence for the strict shape.
        theta, std_error: the tested derivative on the grid; (n,), or (shapes, n) for several shapes.
        violation: grid points at which a rejection finds the shape to fail; shaped like `theta`.
        caution: `Caution` bits, each of which gives a warning outside a trace. It is no part of the tuple.
    """

    caution: Int[jax.Array, ""]


@pytree
class _Setting:
    """What all grids share."""

    question: Question
    model: Model
    scores: Scores
    axis: int = static()
    orders: tuple[MultiIndex, ...] = static()  # of each constraint's derivative
    in_use: Float[Array, "m k"] | None = None  # picks the features that `scores` are of, if not all


def _caution(
    setting: _Setting, grid: Array, derivatives: list[Estimates], std_error: Float[Array, "shapes n"]
) -> jax.Array:
    parts = zip(setting.orders, derivatives, std_error, setting.question.bounds, strict=True)
    each = (
        grid_caution(setting.model, grid, order, own.loadings, error, level_matters=bound != 0)
        | persistence_caution(setting.scores, own.loadings)
        for order, own, error, bound in parts
    )
    return functools.reduce(jnp.bitwise_or, each)


def _is_small(setting: _Setting, grid: Array) -> bool:
    question = setting.question
    return question.plan.curtailed and len(grid) * len(question.constraints) <= FEW_GRID_POINTS


@program(small=_is_small)
def _test_grid(setting: _Setting, grid: Float[Array, "n d"]) -> ShapeTest:
    question, model, scores = setting.question, setting.model, setting.scores
    derivatives = [derivative_of(model, grid, order) for order in setting.orders]
    tested = derivatives
    if setting.in_use is not None:
        tested = [own._replace(loadings=own.loadings @ setting.in_use) for own in derivatives]
    verdict = decide_on_grid(question, tested, scores, grid, setting.axis, setting.orders)
    theta = jnp.stack([own.values for own in derivatives])
    assert verdict.std_error is not None
    # The points are each shape's last windows.
    z, std_error = (
        jnp.reshape(own, (len(theta), -1))[:, -len(grid) :] for own in (verdict.z, verdict.std_error)
    )

    caution, valid_alpha = (
        _caution(setting, grid, derivatives, std_error),
        (question.alpha > 0) & (question.alpha < 1),
    )
    in_range = in_float_range(model, concatenated(derivatives), caution)
    status = checks.first_failure(
        (model.status == Status.OK, model.status),
        (jnp.isfinite(grid).all() & jnp.isfinite(question.bounds).all() & valid_alpha, Status.INVALID_INPUT),
        (jnp.isfinite(theta).all(), Status.INVALID_KERNEL),
        (jnp.isfinite(std_error).all() & in_range, Status.INVALID_INPUT),
        (verdict.status == Status.OK, verdict.status),
    )
    weakest = least(z.ravel())  # a strict shape has the evidence of its weakest point
    reported = partial(nan_unless, status == Status.OK)
    shape = theta.shape if len(theta) > 1 else theta.shape[1:]
    return ShapeTest(  # type: ignore[call-arg]
        statistic=nan_unless((status == Status.OK) | (status == Status.NOT_CONVERGED), verdict.statistic),
        pvalue=reported(verdict.pvalue),
        critical_value=reported(verdict.critical_value),
        mc_error=reported(verdict.mc_error),
        converged=(status == Status.OK) & verdict.converged,
        draws=jnp.asarray(verdict.draws),
        failed_draws=jnp.asarray(verdict.failed_draws),
        status=status,
        reverse_pvalue=reported(normal_cdf(-weakest)),
        theta=theta.reshape(shape),
        std_error=std_error.reshape(shape),
        violation=jnp.reshape(verdict.flagged, shape),
        caution=caution,
    )


@pytree
class _Task:
    """A setting whose scores have yet to be made."""

    question: Question
    scoring: FitScoring
    axis: int = static()
    orders: tuple[MultiIndex, ...] = static()

    def setting(self) -> _Setting:
        return _Setting(self.question, self.scoring.model, self.scoring.scores(), self.axis, self.orders)


@program()
def _test_in_turn(task: _Task, grid: Float[Array, "n d"]) -> ShapeTest:
    """Under `vmap`, so that no more than a few samples' scores are held at once."""
    return in_turn_unless_differentiated(lambda task, grid: _test_grid(task.setting(), grid))(task, grid)


def _prepare(
    key: Key,
    fit: Fit,
    shape: Shape,
    points: int,
    *,
    axis: int = 0,
    order: Order = 0,
    leverage: bool | None = None,
    clusters: Numbers | None = None,
    hac: bool | int = False,
    half_life: float | None = None,
    **options: Any,
) -> _Task:
    question, model = (
        make_question(key, shape, **options, curtail=options.get("method") != "paper"),
        model_of(fit),
    )
    require_few_points(points, len(question.constraints))
    if name := beyond_signs(question.constraints):
        raise ValueError(f"a penalised fit is never exactly {name}: test that with studies.regression")
    axis, orders = derivative_orders(question.constraints, order, axis, model.basis.dim)
    leverage = not question.printed if leverage is None else leverage
    require_exogenous(fit, "use studies.regression(..., instruments=)")
    scoring = fit_scoring(fit, leverage, clusters, hac, half_life, bartlett=question.printed)
    return _Task(question, scoring, axis, orders)


def shape_test(
    key: Key,
    fit: Fit,
    grid: Numbers,
    shape: Shape,
    *,
    axis: int = 0,
    order: Order = 0,
    bound: Numbers = 0.0,
    method: str = "windows",
    alpha: Scalar = 0.05,
    leverage: bool | None = None,
    clusters: Numbers | None = None,
    hac: bool | int = False,
    half_life: float | None = None,
    draws: int | None = None,
    mc_error: float | None = None,
    ridge: Scalar | None = None,
    solver: str = "exact",
    mesh: Mesh | None = None,
) -> ShapeTest:
    """Test the null that the fit's target h_λ has `shape` at every point of `grid`.

    The null concerns the penalised function, so a fit that smooths too much can ripple where the truth is
    flat. For a regression curve, use `regression_test`, which has no such bias and is a pure function too,
    or `studies.regression`.

    Args:
        shape: positive, negative, increasing, decreasing, convex or concave; or several, jointly.
        axis: the coordinate along which derivatives are taken.
        order: the shape is that of this derivative: a multi-index, or a number along `axis`. With "positive",
            (1, 1) is complementarity and 3 is prudence.
        bound: replaces zero, so "decreasing" with bound=1 means a slope of at most 1. One for each shape.
        method: "windows" pools averages of the derivative over windows of many widths. "paper" is the
            printed Wald test, which rejects true nulls too often in small samples.
        leverage, clusters: see `covariance`. The leverage correction is on, except with "paper".
        hac, half_life: see `regression_test`. With "paper", `hac` is as in `covariance`.
        draws: by default up to 10,000. Except with "paper", they stop once the rest could not bring a
            rejection, so a p-value far from `alpha` has a larger `mc_error`.
        alpha, mc_error, mesh: see `wald_test`. So are `ridge` and `solver`, for "paper" only.
    """
    grid = checks.as_grid(grid, model_of(fit).basis.dim)
    task = _prepare(
        key, fit, shape, len(grid), axis=axis, order=order, bound=bound, method=method, alpha=alpha,
        leverage=leverage, clusters=clusters, hac=hac, half_life=half_life, draws=draws, mc_error=mc_error,
        ridge=ridge, solver=solver, mesh=mesh,
    )  # fmt: skip
    may_be_batched = not is_concrete(task.scoring) and task.scoring.is_on_one_device and mesh is None
    result = _test_in_turn(task, grid) if may_be_batched else _test_grid(task.setting(), grid)
    report_failures(result, task.question.plan)
    report_cautions(result.caution)
    return result


@program("mesh")
def _test_chunk(mesh: Mesh | None, setting: _Setting, grids: Float[jax.Array, "grids n d"]) -> ShapeTest:
    def in_turn(setting: _Setting, grids: jax.Array) -> ShapeTest:
        # A single grid's draws are parallel enough, and in turn the result cannot depend on the chunk.
        return jax.lax.map(partial(_test_grid, setting), grids)

    def shared_out(setting: _Setting, grids: jax.Array) -> ShapeTest:
        return jax.lax.all_gather(in_turn(setting, grids), AXIS, tiled=True)

    if mesh is None:
        return in_turn(setting, grids)
    return on_devices(shared_out, mesh, (WHOLE, SPLIT))(setting, grids)


def _without_idle_features(setting: _Setting) -> _Setting:
    """Pivoting often ends far short of `rank`, and the other features are zero. They would only cost time."""
    basis = setting.model.basis
    if setting.scores.correlation is not None or setting.question.plan.mesh is not None:
        return setting
    is_idle = np.append(~np.asarray(basis.whitening).any(0), np.zeros(basis.size - len(basis.centres), bool))
    count = np.count_nonzero(~is_idle)
    count += -count % _FEATURES_IN_A_STEP
    if count >= basis.size or not np.asarray(basis.valid):
        return setting
    in_use = np.eye(basis.size)[:, np.argsort(is_idle, kind="stable")[:count]]
    scores = jax.device_put(to_host(setting.scores).projected(in_use))
    return dataclasses.replace(setting, scores=scores, in_use=in_use)


def _test_grids(
    setting: _Setting,
    grids: Float[Array, "grids n d"],
    chunk_size: int,
    advance: Callable[[int], object] | None = None,
) -> ShapeTest:
    """Chunks of one shape, the last one padded. `advance(count)` hears of each as it finishes."""
    plan, total = setting.question.plan, len(grids)
    on_one_device = dataclasses.replace(setting.question, plan=plan._replace(mesh=None))
    setting = dataclasses.replace(setting, question=on_one_device)
    devices = 1 if plan.mesh is None else plan.mesh.size
    size = -(-min(chunk_size, total) // devices) * devices

    def tested(start: int) -> ShapeTest:
        with jax.enable_x64(True):  # the caller may have set it for its own thread alone
            result = _test_chunk(
                plan.mesh, setting, grids[np.arange(start, start + size).clip(max=total - 1)]
            )
        if advance is not None:
            jax.block_until_ready(result)
            advance(min(size, total - start))
        return result

    # One grid's arrays are too small to keep several cores busy, so on a CPU the chunks run side by side.
    side_by_side = is_concrete(setting, grids) and plan.mesh is None and jax.default_backend() == "cpu"
    results = [tested(0), *in_threads(tested, range(size, total, size), WORTH_THREADS * side_by_side)]
    joined = concatenated(to_host(results) if is_concrete(results) else results)
    return jax.device_put(jax.tree.map(lambda field: field[:total], joined))


def shape_test_grids(
    key: Key,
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
    grids, dim = checks.finite_array("grids", grids), model_of(fit).basis.dim
    grids = grids[..., None] if grids.ndim == 2 and dim == 1 else grids
    if grids.ndim != 3 or grids.shape[2] != dim or grids.size == 0:
        raise ValueError(f"grids must not be empty, and must have shape (G, n, {dim}); got {grids.shape}")
    chunk_size = checked_count("chunk_size", chunk_size, 1)
    setting = _prepare(key, fit, shape, grids.shape[1], **options).setting()
    if not is_concrete(setting, grids):
        return _test_grids(setting, grids, len(grids))
    from tqdm import tqdm

    with tqdm(total=len(grids), unit="grid", disable=not progress) as bar:
        result = _test_grids(_without_idle_features(setting), to_host_if_cheap(grids), chunk_size, bar.update)
    report_failures(result, setting.question.plan)
    report_cautions(result.caution)
    return result


@program("shape", small=lambda key, low, high, shape: math.prod(shape) <= _FEW_RANDOM_POINTS)
def _uniform(key: Key, low: Array, high: Array, shape: tuple[int, ...]) -> jax.Array:
    unit = jax.random.uniform(key, shape)
    unit = jnp.sort(unit, axis=1) if low.ndim == 0 else unit
    return jnp.broadcast_to(low, shape) + unit * jnp.broadcast_to(high - low, shape)


def random_grids(key: Key, low: Any, high: Any, *, count: int = 100, points: int = 100) -> jax.Array:
    """`count` grids of `points` points, uniform between `low` and `high`.

    Numbers give sorted grids of shape (count, points), and vectors give (count, points, d). A coordinate
    whose bounds are equal is held at that value.
    """
    low, high = checks.finite_array("low", low), checks.finite_array("high", high)
    if low.shape != high.shape or low.ndim > 1 or (is_concrete(low, high) and np.any(low > high)):
        raise ValueError("low and high must be two numbers, or two vectors of one length, with low <= high")
    shape = (
        checked_count("count", count, 1),
        checked_count("points", points, 1, MAX_GRID_POINTS),
        *low.shape,
    )
    if math.prod(shape) > MAX_GRID_VALUES:
        raise ValueError(
            f"count × points × coordinates is limited to {MAX_GRID_VALUES:,}, got {math.prod(shape):,}: "
            "draw the grids in parts, each with its own key"
        )
    return _uniform(checks.checked_key(key), low, high, shape)
