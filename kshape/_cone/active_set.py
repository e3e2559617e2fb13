"""Lawson and Hanson's active-set method, in two forms: fast for small supports, and safe for any."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from kshape._cone.problem import JITTER, Problem, is_optimal, size_of, tolerance

_STEPS_BETWEEN_REFILLS = 3
_SPARSE_FROM = 400  # coordinates, from which summing the rows in the support beats a matrix product


class _Lanes(NamedTuple):
    """Draws in progress. Lanes run along the last axis, so that work on the slots vectorises."""

    draw: jax.Array  # (L,) position in the queue
    t: jax.Array  # (L, n)
    t_size: jax.Array
    held: jax.Array  # (K, L) the coordinate in each slot, or n if it is free
    u: jax.Array  # (K, L)
    inverse: jax.Array  # (K, K, L) of the gram matrix on the support
    settled: jax.Array  # the last step reached the minimum on its support
    age: jax.Array
    solved: jax.Array
    abandoned: jax.Array


def _first(mask: jax.Array) -> jax.Array:
    """The first true entry down each column, as a mask."""
    position = jnp.arange(len(mask), dtype=jnp.float32)[:, None]
    return position == jnp.where(mask, position, jnp.inf).min(0, keepdims=True)


def _times(inverse: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(inverse * vector[:, None, :], axis=0)


def _dense(lanes: _Lanes) -> jax.Array:
    rows = jnp.arange(len(lanes.t), dtype=jnp.int32)[None, :]
    return jnp.zeros_like(lanes.t).at[rows, lanes.held].set(lanes.u, mode="drop")


def _step(gram: jax.Array, lanes: _Lanes) -> _Lanes:
    """Add the steepest coordinate, take a Newton step, and drop up to two coordinates that block it."""
    n, slots = len(gram), len(lanes.u)
    rows = jnp.arange(len(lanes.t), dtype=jnp.int32)[None, :]
    used = lanes.held < n
    # The gradient is always computed afresh, so Newton steps repair the drift of the updated inverse.
    if n < _SPARSE_FROM:
        gradient = _dense(lanes) @ gram + lanes.t
    else:
        gradient = sum(
            (u[:, None] * gram[held.clip(max=n - 1)] for u, held in zip(lanes.u, lanes.held, strict=True)),
            lanes.t,
        )
    on_support = jnp.where(used, gradient.at[rows, lanes.held].get(mode="clip"), 0.0)
    lowest = gradient.min(-1)
    steepest = jnp.where(gradient == lowest[:, None], jnp.arange(n, dtype=jnp.float32)[None], n).min(-1)
    steepest = steepest.astype(jnp.int32)
    slack, error = 0.5 * tolerance(lanes.t_size, lanes.u.sum(0)), jnp.abs(on_support).max(0)
    solved = (lowest >= -slack) & (error <= slack)
    wanted = (lowest < -jnp.maximum(slack, 2 * error)) & lanes.settled
    slot = _first(~used) & wanted[None]
    adding = slot.any(0)

    column = jnp.where(used, gram.at[steepest[None], lanes.held].get(mode="clip"), 0.0)
    border = _times(lanes.inverse, column)
    schur = jnp.maximum(jnp.diag(gram)[steepest] - jnp.sum(column * border, 0), JITTER)
    border = border - slot
    updates = [(border, jnp.where(adding, 1 / schur, 0.0))]
    index = jnp.where(slot, steepest[None], lanes.held)

    def times(vector: jax.Array) -> jax.Array:
        product = _times(lanes.inverse, vector)
        for side, factor in updates:
            product += side * (factor * jnp.sum(side * vector, 0))[None]
        return jnp.where(index < n, product, 0.0)

    u, direction = lanes.u, jnp.where(solved[None], 0.0, -times(jnp.where(slot, lowest[None], on_support)))
    for _ in range(2):
        reach = jnp.where(direction < 0, u / -direction, jnp.inf)
        length = jnp.minimum(reach.min(0), 1.0)[None]
        blocking = _first(reach <= length)
        blocked = blocking.any(0)
        side = times(blocking.astype(u.dtype))
        factor = jnp.where(blocked, -1 / jnp.sum(side * blocking, 0), 0.0)
        updates.append((side, factor))
        index = jnp.where(blocking, n, index)
        u = jnp.where(blocking, 0.0, jnp.maximum(u + length * direction, 0.0))
        direction = (1 - length) * (direction + side * (factor * jnp.sum(direction * blocking, 0))[None])
        direction = jnp.where(blocking, 0.0, direction)

    inverse = lanes.inverse + sum((side * factor[None])[:, None] * side[None] for side, factor in updates)
    used = index < n
    inverse = jnp.where(used[:, None] & used[None], inverse, 0.0)
    abandoned = lanes.abandoned | (wanted & ~adding) | (lanes.age > 8 * slots)
    return _Lanes(
        lanes.draw, lanes.t, lanes.t_size, index, u, inverse, ~blocked, lanes.age + 1, solved, abandoned
    )


def with_slots(
    problem: Problem,
    t: jax.Array,
    u: jax.Array,
    pending: jax.Array,
    queue: jax.Array,
    count: jax.Array,
    *,
    slots: int,
    width: int,
) -> tuple[jax.Array, jax.Array]:
    """Solve the rows `queue[:count]` of t whose supports fit in `slots`, and update `u` and `pending`.

    A lane takes the next draw as soon as its own is finished. No new draws are started once most have
    proved too large for the slots.
    """
    total, n = t.shape

    def restart(lanes: _Lanes, fresh: jax.Array, draw: jax.Array) -> _Lanes:
        own = jnp.where((draw < count)[:, None], t[queue[draw.clip(max=total - 1)]], 1.0)
        return _Lanes(
            draw,
            own,
            size_of(own),
            jnp.where(fresh[None], n, lanes.held),
            jnp.where(fresh[None], 0.0, lanes.u),
            jnp.where(fresh[None, None], 0.0, lanes.inverse),
            lanes.settled | fresh,
            jnp.where(fresh, 0, lanes.age),
            lanes.solved & ~fresh,
            lanes.abandoned & ~fresh,
        )

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        lanes, u, pending, started, balance = state
        lanes = jax.lax.fori_loop(
            0, _STEPS_BETWEEN_REFILLS, lambda _, lanes: _step(problem.gram, lanes), lanes
        )
        finished = (lanes.solved | lanes.abandoned) & (lanes.draw < count)
        target = jnp.where(finished & lanes.solved, queue[lanes.draw.clip(max=total - 1)], total)
        u, pending = u.at[target].set(_dense(lanes), mode="drop"), pending.at[target].set(False, mode="drop")
        balance += jnp.sum(finished * jnp.where(lanes.solved, 1, -1))
        following = jnp.where(balance < -width // 4, total, started + jnp.cumsum(finished) - 1)
        lanes = restart(lanes, finished, jnp.where(finished, following, lanes.draw))
        return lanes, u, pending, started + finished.sum(), balance

    every, zeros = jnp.ones(width, bool), jnp.zeros((slots, width))
    blank = _Lanes(
        every,
        every,
        every,
        zeros.astype(jnp.int32),
        zeros,
        jnp.zeros((slots, slots, width)),
        every,
        jnp.zeros(width, int),
        every,
        every,
    )
    start = (restart(blank, every, jnp.arange(width)), u, pending, jnp.array(width), jnp.array(0))
    return jax.lax.while_loop(lambda state: jnp.any(state[0].draw < count), advance, start)[1:3]


def on_support(gram: jax.Array, t: jax.Array, support: jax.Array) -> jax.Array:
    """The minimum over the coordinates in `support`, whatever its signs."""
    system = jnp.where(support[:, None] & support[None, :], gram, jnp.eye(len(gram)))
    return cho_solve((jnp.linalg.cholesky(system), True), jnp.where(support, -t, 0.0))


def _on_small_support(gram: jax.Array, t: jax.Array, support: jax.Array, slots: int) -> jax.Array:
    index = jnp.nonzero(support, size=slots, fill_value=len(t))[0]
    inside = index.clip(max=len(t) - 1)
    small = on_support(gram[inside[:, None], inside[None, :]], t[inside], index < len(t))
    return jnp.zeros_like(t).at[index].set(small, mode="drop")


def refactoring(problem: Problem, t: jax.Array, u: jax.Array, slots: int | None = None) -> jax.Array:
    """One draw from the start `u`, with a new Cholesky factor at every step, so that nothing drifts.

    With `slots`, only that many coordinates are factored, and a larger support is left unfinished.
    """
    minimum = on_support if slots is None else partial(_on_small_support, slots=slots)
    gram = problem.gram

    def gradient_at(u: jax.Array) -> jax.Array:
        index = slice(None) if slots is None else jnp.nonzero(u > 0, size=slots, fill_value=jnp.argmin(u))[0]
        return u[index] @ gram[index] + t

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, u, gradient, settled = state
        steepest = jnp.argmin(jnp.where(u > 0, jnp.inf, gradient))
        support = (u > 0) | (settled & (jnp.arange(len(u)) == steepest))
        direction = minimum(gram, t, support) - u
        reach = jnp.where(direction < 0, u / -direction, jnp.inf)
        length = jnp.minimum(reach.min(), 1.0)
        u = jnp.where(reach <= length, 0.0, jnp.maximum(u + length * direction, 0.0))
        return count + 1, u, gradient_at(u), length == 1

    def unfinished(state: tuple[Any, ...]) -> jax.Array:
        count, u, gradient, _ = state
        room = True if slots is None else jnp.sum(u > 0) < slots
        return (count < 10 * len(t) + 50) & room & ~is_optimal(gradient, t, u) & jnp.isfinite(u + t).all()

    u = jnp.where(u > 0, u, 0.0)
    return jax.lax.while_loop(unfinished, step, (0, u, gradient_at(u), False))[1]
