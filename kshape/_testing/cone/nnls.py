"""Batches of non-negative least squares. Each stage takes only the draws that are not yet certified."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from kshape._base.loops import fori_loop
from kshape._testing.cone import active_set, gradient, interior
from kshape._testing.cone.problem import Batch, Problem, Scaled, certified, queued

SOLVERS = ("exact", "jaxopt")
# The exact solver without its stages for large supports, which take most of its compilation.
SMALL_SUPPORTS = "small supports"
_FINISH_ROUNDS = 4
_FEW_SLOTS, _MANY_SLOTS = 16, 40
LOW_RANK = 20  # up to which the supports of a smooth kernel's draws seldom outgrow the few slots
_FEW_LEFT = 0.05  # the share of draws that may be solved one by one, in place of the missing stages
_FACTORED_SLOTS = 64
_FEW_FACTORED_SLOTS = 32

Stage = Callable[[Problem, jax.Array, jax.Array], jax.Array]


def _in_groups(
    stage: Stage, problem: Problem, t: jax.Array, batch: Batch, wanted: bool | jax.Array, size: int
) -> Batch:
    queue, count = queued(batch.pending & wanted)

    def group(number: jax.Array, batch: Batch) -> Batch:
        u, pending = batch
        rows = queue.at[number * size + jnp.arange(size)].get(mode="fill", fill_value=len(t))
        own_t = t.at[rows].get(mode="fill", fill_value=1.0)
        own_u = stage(problem, own_t, u.at[rows].get(mode="fill", fill_value=0.0))
        failed = ~certified(problem.gram, own_t, own_u)
        return Batch(u.at[rows].set(own_u, mode="drop"), pending.at[rows].set(failed, mode="drop"))

    return fori_loop(-(-count // size), group, batch)


def _refactoring(problem: Problem, t: jax.Array, u: jax.Array) -> jax.Array:
    if len(t) > 2 * _FACTORED_SLOTS:  # a fine grid has a small support, and a factor of all of it is slow
        u = active_set.refactoring(problem, t, u, _FACTORED_SLOTS)
    return active_set.refactoring(problem, t, u)


def _exact(problem: Problem, t: jax.Array, *, all_stages: bool) -> jax.Array:
    draws, n = t.shape
    on_cpu = jax.default_backend() == "cpu"
    width = min(draws, 128 if on_cpu else 1024)

    def with_slots(batch: Batch, slots: int, width: int) -> Batch:
        return active_set.with_slots(problem, t, batch, slots=min(n, slots), width=width)

    batch = Batch(jnp.zeros_like(t), jnp.isfinite(t).all(-1) & jnp.isfinite(problem.gram).all())
    # On a CPU, half as many lanes stay in its cache.
    batch = with_slots(batch, _FEW_SLOTS, min(width, 64) if on_cpu else width)
    if n > _FEW_SLOTS and all_stages:
        suited = gradient.suits(problem)

        def gradient_round(number: jax.Array, batch: Batch) -> Batch:
            def stage(problem: Problem, t: jax.Array, u: jax.Array) -> jax.Array:
                u = jax.lax.cond(number == 0, lambda: gradient.accelerated(problem, t), lambda: u)
                return gradient.finish(problem, t, u)

            return _in_groups(stage, problem, t, batch, suited, width)

        batch = fori_loop(_FINISH_ROUNDS, gradient_round, batch)
        batch = with_slots(batch, _MANY_SLOTS, max(width // 4, 1))

    def safely(problem: Problem, t: jax.Array, u: jax.Array) -> jax.Array:
        return _refactoring(problem, t[0], u[0])[None]

    return _in_groups(safely, problem, t, batch, all_stages or batch.pending.mean() <= _FEW_LEFT, 1).u


def _projected_gradient(problem: Problem, t: jax.Array) -> jax.Array:
    """The paper's method: plain projected gradient, tolerance 1e-9, at most 4,000 steps."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            import jaxopt
    except ImportError as error:
        raise ImportError('solver="jaxopt" needs the jaxopt package: pip install jaxopt') from error

    method = jaxopt.ProjectedGradient(
        lambda u, t: 0.5 * u @ problem.gram @ u + t @ u,
        jaxopt.projection.projection_non_negative,
        stepsize=lambda _: 1 / problem.largest,
        maxiter=4000,
        tol=1e-9,
        acceleration=False,
        implicit_diff=False,
        unroll=False,
    )
    return jax.vmap(lambda t: method.run(jnp.zeros_like(t), None, t).params)(t)


def solve(problem: Problem, t: jax.Array, solver: str) -> tuple[jax.Array, jax.Array]:
    """The minimiser for each row of t, and whether it has a KKT certificate."""
    if solver == "jaxopt":
        u = _projected_gradient(problem, t)
    else:
        u = _exact(problem, t, all_stages=solver != SMALL_SUPPORTS)
    return u, certified(problem.gram, t, u)


def solve_one(problem: Problem, t: jax.Array, solver: str) -> tuple[jax.Array, jax.Array]:
    if solver != "exact":
        return jax.tree.map(lambda leaf: leaf[0], solve(problem, t[None], solver))
    start = jnp.where(gradient.suits(problem), gradient.accelerated(problem, t[None])[0], 0.0)
    if len(t) > 2 * _FEW_FACTORED_SLOTS:
        start = active_set.refactoring(problem, t, start, _FEW_FACTORED_SLOTS)
    if len(t) > 2 * _FACTORED_SLOTS:
        large = ~certified(problem.gram, t, start) & ~gradient.suits(problem)
        start = jnp.where(large, interior.near_minimum(problem.gram, t, large), start)
    u = active_set.refactoring(problem, t, start)
    return u, certified(problem.gram, t, u)


class Dual(NamedTuple):
    u: jax.Array
    gram: jax.Array
    certified: jax.Array


def solve_with_gradients(scaled: Scaled, t: jax.Array, solver: str) -> Dual:
    """Solving on the support again, now with gradients, gives derivatives of every order."""
    found, is_certified = solve_one(scaled.problem, jax.lax.stop_gradient(t), solver)
    gram = scaled.problem.gram + (scaled.correlation - jax.lax.stop_gradient(scaled.correlation))
    again = active_set.on_support(gram, t, found > 0)
    return Dual(found + (again - jax.lax.stop_gradient(again)), gram, is_certified)
