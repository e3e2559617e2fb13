"""The test of a fitted function's shape on a grid."""

import functools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
)
from kshape._base.compiling import FEW_GRID_POINTS, program
from kshape._base.errors import Status
from kshape._base.limits import require_few_points
from kshape._base.loops import in_turn_unless_differentiated
from kshape._base.pytree import pytree, static, with_attributes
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
class Setting:
    """What all grids share."""

    question: Question
    model: Model
    scores: Scores
    axis: int = static()
    orders: tuple[MultiIndex, ...] = static()  # of each constraint's derivative
    in_use: Float[Array, "m k"] | None = None  # picks the features that `scores` are of, if not all


def _caution(
    setting: Setting, grid: Array, derivatives: list[Estimates], std_error: Float[Array, "shapes n"]
) -> jax.Array:
    parts = zip(setting.orders, derivatives, std_error, setting.question.bounds, strict=True)
    each = (
        grid_caution(setting.model, grid, order, own.loadings, error, level_matters=bound != 0)
        | persistence_caution(setting.scores, own.loadings)
        for order, own, error, bound in parts
    )
    return functools.reduce(jnp.bitwise_or, each)


def _is_small(setting: Setting, grid: Array) -> bool:
    question = setting.question
    return question.plan.curtailed and len(grid) * len(question.constraints) <= FEW_GRID_POINTS


@program(small=_is_small)
def tested_on_grid(setting: Setting, grid: Float[Array, "n d"]) -> ShapeTest:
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
class Task:
    """A setting whose scores have yet to be made."""

    question: Question
    scoring: FitScoring
    axis: int = static()
    orders: tuple[MultiIndex, ...] = static()

    def setting(self) -> Setting:
        return Setting(self.question, self.scoring.model, self.scoring.scores(), self.axis, self.orders)


@program()
def _test_in_turn(task: Task, grid: Float[Array, "n d"]) -> ShapeTest:
    """Under `vmap`, so that no more than a few samples' scores are held at once."""
    return in_turn_unless_differentiated(lambda task, grid: tested_on_grid(task.setting(), grid))(task, grid)


def prepared_task(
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
) -> Task:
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
    return Task(question, scoring, axis, orders)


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
    task = prepared_task(
        key, fit, shape, len(grid), axis=axis, order=order, bound=bound, method=method, alpha=alpha,
        leverage=leverage, clusters=clusters, hac=hac, half_life=half_life, draws=draws, mc_error=mc_error,
        ridge=ridge, solver=solver, mesh=mesh,
    )  # fmt: skip
    may_be_batched = not is_concrete(task.scoring) and task.scoring.is_on_one_device and mesh is None
    result = _test_in_turn(task, grid) if may_be_batched else tested_on_grid(task.setting(), grid)
    report_failures(result, task.question.plan)
    report_cautions(result.caution)
    return result
