"""Tests of one fit on many grids, which share its scores and its draws."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from kshape._base import checks
from kshape._base.arrays import Array, Key, concatenated, is_concrete, to_host, to_host_if_cheap
from kshape._base.compiling import program
from kshape._base.limits import MAX_GRID_POINTS, MAX_GRID_VALUES, checked_count
from kshape._base.mesh import AXIS, SPLIT, WHOLE, on_devices
from kshape._base.threads import WORTH_THREADS, in_threads
from kshape._fitting import Fit, model_of, report_cautions
from kshape._shapes.one_grid import Setting, ShapeTest, prepared_task, tested_on_grid
from kshape._testing import Shape
from kshape._uncertainty import report_failures

_FEW_RANDOM_POINTS = 10**6
_FEATURES_IN_A_STEP = 4  # so that fits of similar rank share compiled code


@program("mesh")
def _test_chunk(mesh: Mesh | None, setting: Setting, grids: Float[jax.Array, "grids n d"]) -> ShapeTest:
    def in_turn(setting: Setting, grids: jax.Array) -> ShapeTest:
        # A single grid's draws are parallel enough, and in turn the result cannot depend on the chunk.
        return jax.lax.map(partial(tested_on_grid, setting), grids)

    def shared_out(setting: Setting, grids: jax.Array) -> ShapeTest:
        return jax.lax.all_gather(in_turn(setting, grids), AXIS, tiled=True)

    if mesh is None:
        return in_turn(setting, grids)
    return on_devices(shared_out, mesh, (WHOLE, SPLIT))(setting, grids)


def _without_idle_features(setting: Setting) -> Setting:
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
    setting: Setting,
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
    setting = prepared_task(key, fit, shape, grids.shape[1], **options).setting()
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
