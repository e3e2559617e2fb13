"""The default test of a regression curve, as a pure function."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from kshape._base import checks
from kshape._base.arrays import (
    Array,
    Key,
    Numbers,
    Scalar,
    concatenated,
    is_concrete,
    nan_unless,
    without_gradient,
)
from kshape._base.compiling import program
from kshape._base.errors import Caution, Doubt, Status
from kshape._base.pytree import with_attributes
from kshape._fitting import report_cautions
from kshape._regression.bends import make_bends
from kshape._regression.cells import Cells, Slabs, cut, most_bins
from kshape._regression.curve import claimed_bins, make_smoother, tuned_curve
from kshape._regression.design import Design, Rows, make_design
from kshape._regression.doubts import outcome_doubts, thin_support
from kshape._regression.mean import least_variance, mean_outcome
from kshape._regression.misfit import Watched, misfit_doubts
from kshape._regression.weighing import window_evidence
from kshape._regression.windows import CellWindows, cell_windows_of
from kshape._shapes import ShapeTest
from kshape._testing import Question, Shape, Verdict, make_question, pooled_verdict, reverse_pvalue
from kshape._uncertainty import (
    Dependence,
    IndependentRows,
    checked_persistence,
    chosen_dependence,
    cluster_codes,
    report_failures,
)

MIN_ROWS = 10


@with_attributes("caution", "grid")
class RegressionTest(ShapeTest):
    """A `ShapeTest`. Beside its fields, `grid` holds the points at which `theta` is given."""

    grid: Float[jax.Array, " n"]


class _Data(NamedTuple):
    x: Float[Array, " rows"]
    y: Float[Array, " rows"]
    weights: Float[Array, " rows"] | None
    controls: Float[Array, "controls rows"]  # those that may bend come first


def _with_padding_hidden(data: _Data) -> _Data:
    """Rows of zero weight become copies of a real one, so that they add no value of x or y."""
    if (weights := data.weights) is None:
        return data
    hidden = jax.tree.map(lambda own: jnp.where(weights == 0, own[..., weights.argmax(), None], own), data)
    return hidden._replace(weights=weights)


def _design(data: _Data, smooth: int, clusters: list[Array], *, fine: bool) -> tuple[Design, Watched | None]:
    x, _, weights, controls = data
    counts = jnp.ones(len(x)) if weights is None else 1.0 * (weights > 0)
    size, weight = len(x) if weights is None else (weights > 0).sum(), None
    if weights is not None:
        weight = jnp.where(weights > 0, weights * size / weights.sum(), 1.0)
    means = jnp.average(controls, axis=1, weights=counts if weights is None else weights)
    varies = jnp.ptp(controls, axis=1) > 0  # centring a constant leaves 1e-16
    centred = (controls - means[:, None]) * varies[:, None]
    most, room = most_bins(size, fine=fine), int(most_bins(len(x), fine=fine))
    binning = cut(x, None if weights is None else counts, without_gradient(centred), most, room)
    bends, watched = None, None
    if smooth:
        fixed_x, lines, mass = without_gradient((x, centred, counts if weight is None else counts * weight))
        bends = make_bends(fixed_x, lines, smooth, None if weights is None else counts, mass, size, clusters)
        watched = Watched(bends.place[:smooth], bends.scores)
    return make_design(Rows(x, counts, size, weight, centred, None, bends), binning, Slabs()), watched


def _violations(
    question: Question, cells: Cells, windows: CellWindows, verdict: Verdict
) -> Bool[Array, "shapes n"]:
    """The bins of the narrowest windows that a rejection points to."""
    number = cells.ends.numbers
    first, last, flagged = windows.first[:, None], windows.last[:, None], verdict.flagged
    same = windows.constraint[:, None] == windows.constraint
    holds = same & (first <= first.T) & (last >= last.T) & (last - first > last.T - first.T)
    narrowest = flagged & (holds.astype(jnp.float32) @ flagged.astype(jnp.float32) == 0)
    of_shape = narrowest & (windows.constraint == np.arange(len(question.constraints))[:, None])
    return of_shape.astype(jnp.float32) @ ((number >= first) & (number <= last)).astype(jnp.float32) > 0


def _status(
    question: Question, data: _Data, windows: CellWindows, doubts: list[Doubt], verdict: Verdict
) -> jax.Array:
    valid: list[bool | Array] = [jnp.isfinite(own).all() for own in jax.tree.leaves((data, question.bounds))]
    valid += [(question.alpha > 0) & (question.alpha < 1)]
    valid += [own.figure > 1 for own in doubts if own.caution is Caution.FEW_CLUSTERS]
    if data.weights is not None:
        valid += [(data.weights >= 0).all() & ((data.weights > 0).sum() >= MIN_ROWS + len(data.controls))]
    has_windows = (windows.constraint == np.arange(len(question.constraints))[:, None]) @ windows.prior > 0
    return checks.first_failure(
        (jnp.array(valid).all(), Status.INVALID_INPUT),
        (has_windows.all(), Status.UNIDENTIFIED),
        (verdict.status == Status.OK, verdict.status),
    )


def _by_shape(question: Question, rows: Array) -> jax.Array:
    """Turn a row for each constraint into one for each shape.

    An equality has two, and a single shape needs no axis.
    """
    firsts = [k for k, own in enumerate(question.constraints) if not (own.equal and own.sign < 0)]
    merged = jnp.stack([own.max(0) for own in jnp.split(rows, firsts[1:])])
    return merged if len(merged) > 1 else merged[0]


@program("smooth")
@jax.numpy_rank_promotion("allow")
@jax.default_matmul_precision("highest")
def _test(
    question: Question, data: _Data, smooth: int, clusters: list[Array], dependence: Dependence
) -> RegressionTest:
    data = _with_padding_hidden(data)
    design, watched = _design(data, smooth, clusters, fine=isinstance(dependence, IndependentRows))
    cells, windows = design.cells, cell_windows_of(design, question.constraints)
    outcome = mean_outcome(design, data.y, least_variance(question, data.y))
    assessment = dependence.assess(outcome.influence)
    evidence = window_evidence(question, cells, windows, outcome, assessment)
    verdict = pooled_verdict(question, evidence)

    curve = tuned_curve(design, make_smoother(design), outcome, assessment)
    of_order = {order: curve.at_centres(order) for order in {own.order for own in question.constraints}}
    derivatives = [of_order[own.order] for own in question.constraints]
    reverse = reverse_pvalue(question, derivatives, curve.floors, claimed_bins(question, cells))
    doubts = [*assessment.doubts, *outcome_doubts(question, design, data.y), thin_support(evidence)]
    doubts += misfit_doubts(design, outcome.influence, watched)
    status = _status(question, data, windows, doubts, verdict)
    reported = partial(nan_unless, status == Status.OK)
    return RegressionTest(  # type: ignore[call-arg]
        statistic=reported(verdict.statistic),
        pvalue=reported(verdict.pvalue),
        critical_value=reported(verdict.critical_value),
        mc_error=reported(verdict.mc_error),
        converged=status == Status.OK,
        draws=jnp.asarray(verdict.draws),
        failed_draws=jnp.asarray(verdict.failed_draws),
        status=status,
        reverse_pvalue=jnp.full((), jnp.nan) if question.has_equality else reported(reverse),
        theta=reported(_by_shape(question, jnp.stack([own.values for own in derivatives]))),
        std_error=reported(_by_shape(question, jnp.stack([own.moments.std_error for own in derivatives]))),
        violation=_by_shape(question, _violations(question, cells, windows, verdict)) & (status == Status.OK),
        caution=reduce(jnp.bitwise_or, (jnp.where(own.applies, int(own.caution), 0) for own in doubts)),
        grid=cells.x[0, cells.ends.numbers],
    )


def _columns(name: str, value: Numbers, rows: int | None = None) -> Float[Array, "columns rows"]:
    array = checks.finite_array(name, value)
    if array.ndim not in (1, 2) or rows not in (None, len(array)):
        raise ValueError(f"{name} has shape {array.shape}, but needs {rows or 'N'} rows, one per observation")
    return array[None] if array.ndim == 1 else array.T


def _column(name: str, value: Numbers, rows: int | None = None) -> Float[Array, " rows"]:
    if len(columns := _columns(name, value, rows)) != 1:
        hint = {"x": "for several regressors, use studies.regression", "y": "for several outcomes, use vmap"}
        raise ValueError(
            f"{name} must have shape (N,), got {np.shape(value)}: {hint.get(name, 'give one column')}"
        )
    return columns[0]


def _checked_data(
    x: Numbers, y: Numbers, weights: Numbers | None, controls: dict[str, Numbers | None]
) -> tuple[_Data, int]:
    """And how many of the controls may bend."""
    rows = len(regressor := _column("x", x))
    columns = [
        np.zeros((0, rows)) if own is None else _columns(name, own, rows) for name, own in controls.items()
    ]
    data = _Data(
        regressor,
        _column("y", y, rows),
        None if weights is None else _column("weights", weights, rows),
        concatenated(columns),
    )
    if data.weights is not None and is_concrete(data.weights):
        if (data.weights < 0).any():
            raise ValueError("weights must not be negative")
        rows = int(np.count_nonzero(data.weights))
    if rows < (needed := MIN_ROWS + len(data.controls)):
        raise ValueError(
            f"this regression needs at least {needed:,} rows of positive weight, and has {rows:,}"
        )
    return data, len(columns[0])


def regression_test(
    key: Key,
    x: Numbers,
    y: Numbers,
    shape: Shape,
    *,
    weights: Numbers | None = None,
    controls: Numbers | None = None,
    linear_controls: Numbers | None = None,
    clusters: Numbers | None = None,
    hac: bool | int = False,
    half_life: float | None = None,
    bound: Numbers = 0.0,
    alpha: Scalar = 0.05,
    draws: int | None = None,
) -> ShapeTest:
    """Test the null that E[y | x] has `shape`. It is the default test of `studies.regression`.

    It works under `jit`, `vmap`, `shard_map` and `grad`, where `shape`, `hac`, `half_life` and `draws` are
    static. The result's `theta` is the tested derivative at the points in its attribute `grid`. Their
    number depends on N alone, so the last is repeated where x has few values.

    Args:
        x, y: (N,).
        shape: positive, negative, increasing, decreasing, convex, concave, constant or linear; or several.
        weights: (N,). A row of weight zero is left out, so samples of unequal size can be padded.
        controls: (N,) or (N, q) regressors that each add a smooth curve of their own. The test is on the
            scale of y: unlike `studies.regression`, it chooses no link for a binary or a count outcome.
        linear_controls: the same, but each adds a line.
        clusters: (N,) or (N, 2) labels; rows that share a label may be correlated.
        hac: True if the rows are in time order, and their noise may be serially correlated in any form.
        half_life: the limit on that noise's persistence: the lag, in rows, by which its correlations have
            halved. Anything slower counts as the curve. The default is N/20, or a lag given as `hac` if that
            is longer. A shorter limit gives more power. Giving it turns `hac` on.
        bound: replaces zero, so "decreasing" with bound=1 means a slope of at most 1. One for each shape.
        draws: of the simulated law. By default up to 10,000, which stop once they cannot change the verdict.
    """
    question = make_question(key, shape, bound=bound, alpha=alpha, draws=draws, curtail=True)
    if question.turns:
        raise ValueError("a shape that turns is tested by studies.regression and studies.screen")
    data, smooth = _checked_data(x, y, weights, {"controls": controls, "linear_controls": linear_controls})
    labels = None if clusters is None else (np.asanyarray if is_concrete(clusters) else jnp.asarray)(clusters)
    ways = [] if labels is None else list(labels.T) if labels.ndim == 2 else [labels]
    codes = [cluster_codes(way, len(data.x)) for way in ways]
    result = _test(
        question,
        data,
        smooth,
        codes,
        chosen_dependence(codes, checked_persistence(hac, half_life, len(data.x))),
    )
    report_failures(result, question.plan)
    report_cautions(result.caution)
    return result
