"""Accelerated projected gradient with an exact finish: the fast way when supports are large.

Every step is one matrix product for the whole batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from kshape._base.loops import fori_loop, while_loop
from kshape._testing.cone.problem import KKT_TOLERANCE, Problem, size_of

_MAX_CONDITION = 3e4
_STEPS_PER_ROOT_CONDITION = 4.5


def suits(problem: Problem) -> jax.Array:
    """The steps grow with the root of the condition number, so past a point active sets are faster."""
    return problem.largest < _MAX_CONDITION * problem.smallest


def accelerated(problem: Problem, t: jax.Array) -> jax.Array:
    """Nesterov's method in float32, which is enough to find the support."""
    root_condition = jnp.where(suits(problem), jnp.sqrt(problem.largest / problem.smallest), 1.0)
    momentum = jnp.float32((root_condition - 1) / (root_condition + 1))
    descent = (jnp.eye(len(problem.gram)) - problem.gram / problem.largest).astype(jnp.float32)
    push = (t / problem.largest).astype(jnp.float32)

    def step(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        u, ahead = state
        new = jnp.maximum(jnp.matmul(ahead, descent, precision="highest") - push, 0)
        return new, new + momentum * (new - u)

    steps = jnp.ceil(_STEPS_PER_ROOT_CONDITION * root_condition).astype(int)
    return fori_loop(steps, step, (jnp.zeros_like(push),) * 2)[0].astype(t.dtype)


class _Conjugate(NamedTuple):
    steps: Int[jax.Array, ""]
    u: Float[jax.Array, "draws n"]
    residual: Float[jax.Array, "draws n"]
    direction: Float[jax.Array, "draws n"]
    squared: Float[jax.Array, " draws"]  # the residual's norm


def _solve_on_support(
    gram: jax.Array, t: jax.Array, u: jax.Array, support: jax.Array, reduction: float
) -> jax.Array:
    """Conjugate gradients, until the residual is `reduction` times the size of t."""
    goal = (reduction * size_of(t)) ** 2

    def step(state: _Conjugate) -> _Conjugate:
        steps, u, residual, direction, squared = state
        image = jnp.where(support, direction @ gram, 0.0)
        moving = squared > goal
        length = jnp.where(moving, squared / jnp.sum(direction * image, -1), 0.0)[:, None]
        residual = residual - length * image
        new = jnp.sum(residual**2, -1)
        turn = jnp.where(moving, new / squared, 0.0)[:, None]
        return _Conjugate(steps + 1, u + length * direction, residual, residual + turn * direction, new)

    def unfinished(state: _Conjugate) -> jax.Array:
        return (state.steps < 3 * len(gram)) & jnp.any(state.squared > goal)

    u = jnp.where(support, u, 0.0)
    residual = jnp.where(support, -(u @ gram + t), 0.0)
    start = _Conjugate(jnp.int32(0), u, residual, residual, jnp.sum(residual**2, -1))
    return while_loop(unfinished, step, start).u


def finish(problem: Problem, t: jax.Array, u: jax.Array) -> jax.Array:
    """Solve on the support of `u` in float64, after exchanging the coordinates whose sign is wrong."""
    support = (u > 0) | ((u == 0) & (u @ problem.gram + t < 0))
    return _solve_on_support(problem.gram, t, u, support, 0.5 * KKT_TOLERANCE)
