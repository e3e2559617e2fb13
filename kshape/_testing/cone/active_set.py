"""Lawson and Hanson's active-set method, in two forms: fast for small supports, and safe for any."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float, Int

from kshape._base.loops import fori_loop, while_loop
from kshape._testing.cone.problem import JITTER, Batch, Problem, is_optimal, queued, size_of, tolerance

_STEPS_BETWEEN_REFILLS = 3
_SPARSE_FROM = 400  # coordinates, from which summing the rows in the support beats a matrix product


class _Lanes(NamedTuple):
    """Draws in progress. Lanes run along the last axis, so that work on the slots vectorises."""

    draw: Int[jax.Array, " lanes"]  # position in the queue
    t: Float[jax.Array, "lanes n"]
    t_size: Float[jax.Array, " lanes"]
    held: Int[jax.Array, "slots lanes"]  # the coordinate in each slot, or n if it is free
    u: Float[jax.Array, "slots lanes"]
    inverse: Float[jax.Array, "slots slots lanes"]  # of the gram matrix on the support
    settled: Bool[jax.Array, " lanes"]  # the last step reached the minimum on its support
    age: Int[jax.Array, " lanes"]
    solved: Bool[jax.Array, " lanes"]
    abandoned: Bool[jax.Array, " lanes"]


class _Update(NamedTuple):
    """A rank-one change of the inverse: factor · side side'."""

    side: Float[jax.Array, "slots lanes"]
    factor: Float[jax.Array, " lanes"]


def _first(mask: jax.Array) -> jax.Array:
    """The first true entry down each column, as a mask."""
    position = jnp.arange(len(mask), dtype=jnp.float32)[:, None]
    return position == jnp.where(mask, position, jnp.inf).min(0, keepdims=True)


def _times(inverse: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(inverse * vector[:, None, :], axis=0)


def _dense(lanes: _Lanes) -> jax.Array:
    rows = jnp.arange(len(lanes.t), dtype=jnp.int32)[None, :]
    return jnp.zeros_like(lanes.t).at[rows, lanes.held].set(lanes.u, mode="drop")


def _gradient(gram: Float[jax.Array, "n n"], lanes: _Lanes) -> Float[jax.Array, "lanes n"]:
    """Always computed afresh, so that Newton steps repair the drift of the updated inverse."""
    n = len(gram)
    if n < _SPARSE_FROM or len(lanes.t) == 1:
        return _dense(lanes) @ gram + lanes.t
    gradient = lanes.t
    for u, held in zip(lanes.u, lanes.held, strict=True):
        gradient += u[:, None] * gram[held.clip(max=n - 1)]
    return gradient


def _bordering(gram: jax.Array, lanes: _Lanes, entering: jax.Array, slot: jax.Array) -> _Update:
    """The update that adds the coordinate `entering`, in the lanes where `slot` marks a place for it."""
    column = jnp.where(lanes.held < len(gram), gram.at[entering[None], lanes.held].get(mode="clip"), 0.0)
    border = _times(lanes.inverse, column)
    schur = jnp.maximum(jnp.diag(gram)[entering] - jnp.sum(column * border, 0), JITTER)
    return _Update(border - slot, jnp.where(slot.any(0), 1 / schur, 0.0))


def _newton(lanes: _Lanes, bordering: _Update, gradient: Float[jax.Array, "slots lanes"]) -> _Lanes:
    """A Newton step on the support, which drops up to two coordinates that block it."""
    n, held, updates = lanes.t.shape[1], lanes.held, [bordering]

    def times_inverse(vector: jax.Array) -> jax.Array:
        product = _times(lanes.inverse, vector)
        for side, factor in updates:
            product += side * (factor * jnp.sum(side * vector, 0))[None]
        return jnp.where(held < n, product, 0.0)

    u, direction = lanes.u, jnp.where(lanes.solved[None], 0.0, -times_inverse(gradient))
    for _ in range(2):
        reach = jnp.where(direction < 0, u / -direction, jnp.inf)
        length = jnp.minimum(reach.min(0), 1.0)[None]
        blocking = _first(reach <= length)
        blocked = blocking.any(0)
        side = times_inverse(blocking.astype(u.dtype))
        factor = jnp.where(blocked, -1 / jnp.sum(side * blocking, 0), 0.0)
        updates.append(_Update(side, factor))
        held = jnp.where(blocking, n, held)
        u = jnp.where(blocking, 0.0, jnp.maximum(u + length * direction, 0.0))
        direction = (1 - length) * (direction + side * (factor * jnp.sum(direction * blocking, 0))[None])
        direction = jnp.where(blocking, 0.0, direction)

    inverse = lanes.inverse + sum((side * factor[None])[:, None] * side[None] for side, factor in updates)
    used = held < n
    inverse = jnp.where(used[:, None] & used[None], inverse, 0.0)
    return lanes._replace(held=held, u=u, inverse=inverse, settled=~blocked)


def _step(gram: Float[jax.Array, "n n"], lanes: _Lanes) -> _Lanes:
    """Add the steepest coordinate, and take a Newton step."""
    n, slots = len(gram), len(lanes.u)
    rows = jnp.arange(len(lanes.t), dtype=jnp.int32)[None, :]
    used = lanes.held < n
    gradient = _gradient(gram, lanes)
    on_support = jnp.where(used, gradient.at[rows, lanes.held].get(mode="clip"), 0.0)
    lowest = gradient.min(-1)
    steepest = jnp.where(gradient == lowest[:, None], jnp.arange(n, dtype=jnp.float32)[None], n).min(-1)
    steepest = steepest.astype(jnp.int32)
    slack, error = 0.5 * tolerance(lanes.t_size, lanes.u.sum(0)), jnp.abs(on_support).max(0)
    wanted = (lowest < -jnp.maximum(slack, 2 * error)) & lanes.settled
    slot = _first(~used) & wanted[None]
    out_of_room = wanted & ~slot.any(0)
    grown = lanes._replace(
        held=jnp.where(slot, steepest[None], lanes.held),
        age=lanes.age + 1,
        solved=(lowest >= -slack) & (error <= slack),
        abandoned=lanes.abandoned | out_of_room | (lanes.age > 8 * slots),
    )
    return _newton(grown, _bordering(gram, lanes, steepest, slot), jnp.where(slot, lowest[None], on_support))


def _blank_lanes(n: int, slots: int, width: int) -> _Lanes:
    return _Lanes(
        draw=jnp.arange(width),
        t=jnp.ones((width, n)),
        t_size=jnp.zeros(width),
        held=jnp.full((slots, width), n, jnp.int32),
        u=jnp.zeros((slots, width)),
        inverse=jnp.zeros((slots, slots, width)),
        settled=jnp.ones(width, bool),
        age=jnp.zeros(width, int),
        solved=jnp.zeros(width, bool),
        abandoned=jnp.zeros(width, bool),
    )


def _cleared(lanes: _Lanes, fresh: Bool[jax.Array, " lanes"]) -> _Lanes:
    return lanes._replace(
        held=jnp.where(fresh[None], lanes.t.shape[1], lanes.held),
        u=jnp.where(fresh[None], 0.0, lanes.u),
        inverse=jnp.where(fresh[None, None], 0.0, lanes.inverse),
        settled=lanes.settled | fresh,
        age=jnp.where(fresh, 0, lanes.age),
        solved=lanes.solved & ~fresh,
        abandoned=lanes.abandoned & ~fresh,
    )


class _Run(NamedTuple):
    lanes: _Lanes
    batch: Batch
    started: Int[jax.Array, ""]
    balance: Int[jax.Array, ""]  # draws solved, less draws abandoned


def with_slots(
    problem: Problem, t: Float[jax.Array, "draws n"], batch: Batch, *, slots: int, width: int
) -> Batch:
    """Solve the pending rows of t whose supports fit in `slots`.

    A lane takes the next draw as soon as its own is finished. No new draws are started once most have
    proved too large for the slots.
    """
    total, n = t.shape
    queue, count = queued(batch.pending)

    def loaded(lanes: _Lanes, draw: jax.Array) -> _Lanes:
        own = jnp.where((draw < count)[:, None], t[queue[draw.clip(max=total - 1)]], 1.0)
        return lanes._replace(draw=draw, t=own, t_size=size_of(own))

    def advance(run: _Run) -> _Run:
        lanes = fori_loop(_STEPS_BETWEEN_REFILLS, lambda _, lanes: _step(problem.gram, lanes), run.lanes)
        finished = (lanes.solved | lanes.abandoned) & (lanes.draw < count)
        target = jnp.where(finished & lanes.solved, queue[lanes.draw.clip(max=total - 1)], total)
        batch = Batch(
            run.batch.u.at[target].set(_dense(lanes), mode="drop"),
            run.batch.pending.at[target].set(False, mode="drop"),
        )
        balance = run.balance + jnp.sum(finished * jnp.where(lanes.solved, 1, -1))
        following = jnp.where(balance < -width // 4, total, run.started + jnp.cumsum(finished) - 1)
        lanes = loaded(_cleared(lanes, finished), jnp.where(finished, following, lanes.draw))
        return _Run(lanes, batch, run.started + finished.sum(), balance)

    start = _Run(
        loaded(_blank_lanes(n, slots, width), jnp.arange(width)), batch, jnp.array(width), jnp.array(0)
    )
    return while_loop(lambda run: jnp.any(run.lanes.draw < count), advance, start).batch


def on_support(gram: jax.Array, t: jax.Array, support: jax.Array) -> jax.Array:
    """The minimum over the coordinates in `support`, whatever its signs."""
    system = jnp.where(support[:, None] & support[None, :], gram, jnp.eye(len(gram)))
    return cho_solve((jnp.linalg.cholesky(system), True), jnp.where(support, -t, 0.0))


def _on_small_support(gram: jax.Array, t: jax.Array, support: jax.Array, slots: int) -> jax.Array:
    index = jnp.nonzero(support, size=slots, fill_value=len(t))[0]
    inside = index.clip(max=len(t) - 1)
    small = on_support(gram[inside[:, None], inside[None, :]], t[inside], index < len(t))
    return jnp.zeros_like(t).at[index].set(small, mode="drop")


class _Iterate(NamedTuple):
    steps: int | jax.Array
    u: Float[jax.Array, " n"]
    gradient: Float[jax.Array, " n"]
    settled: bool | jax.Array


def refactoring(problem: Problem, t: jax.Array, u: jax.Array, slots: int | None = None) -> jax.Array:
    """One draw from the start `u`, with a new Cholesky factor at every step, so that nothing drifts.

    With `slots`, only that many coordinates are factored, and a larger support is left unfinished.
    """
    minimum = on_support if slots is None else partial(_on_small_support, slots=slots)
    gram = problem.gram

    def gradient_at(u: jax.Array) -> jax.Array:
        index = slice(None) if slots is None else jnp.nonzero(u > 0, size=slots, fill_value=jnp.argmin(u))[0]
        return u[index] @ gram[index] + t

    def step(state: _Iterate) -> _Iterate:
        u = state.u
        steepest = jnp.argmin(jnp.where(u > 0, jnp.inf, state.gradient))
        support = (u > 0) | (state.settled & (jnp.arange(len(u)) == steepest))
        direction = minimum(gram, t, support) - u
        reach = jnp.where(direction < 0, u / -direction, jnp.inf)
        length = jnp.minimum(reach.min(), 1.0)
        u = jnp.where(reach <= length, 0.0, jnp.maximum(u + length * direction, 0.0))
        return _Iterate(state.steps + 1, u, gradient_at(u), length == 1)

    def unfinished(state: _Iterate) -> jax.Array:
        u = state.u
        room = True if slots is None else jnp.sum(u > 0) < slots
        return (
            (state.steps < 10 * len(t) + 50)
            & room
            & ~is_optimal(state.gradient, t, u)
            & jnp.isfinite(u + t).all()
        )

    u = jnp.where(u > 0, u, 0.0)
    return while_loop(unfinished, step, _Iterate(0, u, gradient_at(u), False)).u
