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
_DROPS_IN_A_STEP = 2


class _Update(NamedTuple):
    """A rank-one change of the inverse: side scaled'."""

    side: Float[jax.Array, "slots lanes"]
    scaled: Float[jax.Array, "slots lanes"]  # a multiple of `side`


class _Lanes(NamedTuple):
    """Draws in progress. Lanes run along the last axis, so that work on the slots vectorises."""

    draw: Int[jax.Array, " lanes"]  # position in the queue
    t: Float[jax.Array, "lanes n"]
    t_size: Float[jax.Array, " lanes"]
    held: Int[jax.Array, "slots lanes"]  # the coordinate in each slot, or n if it is free
    u: Float[jax.Array, "slots lanes"]
    inverse: Float[jax.Array, "slots slots lanes"]  # of the gram matrix on the support, before `updates`
    # The last step's. Applied in that step, XLA would derive them again for every entry of the inverse.
    updates: tuple[_Update, ...]
    settled: Bool[jax.Array, " lanes"]  # the last step reached the minimum on its support
    age: Int[jax.Array, " lanes"]
    solved: Bool[jax.Array, " lanes"]
    abandoned: Bool[jax.Array, " lanes"]


def _first(mask: jax.Array) -> jax.Array:
    """The first true entry down each column, as a mask."""
    position = jnp.arange(len(mask), dtype=jnp.float32)[:, None]
    return position == jnp.where(mask, position, jnp.inf).min(0, keepdims=True)


def _times(inverse: jax.Array, vector: jax.Array) -> jax.Array:
    # A sum in disguise. On a CPU, XLA hands a plain one to a thread pool, which at this size is slower.
    return jax.lax.reduce(inverse * vector[:, None, :], 0.0, lambda total, term: total - -term, (0,))


def _dense(lanes: _Lanes) -> jax.Array:
    rows = jnp.arange(len(lanes.t), dtype=jnp.int32)[None, :]
    return jnp.zeros_like(lanes.t).at[rows, lanes.held].set(lanes.u, mode="drop")


def _gradient(gram: Float[jax.Array, "n n"], lanes: _Lanes) -> Float[jax.Array, "lanes n"]:
    """Always computed afresh, so that Newton steps can repair the drift of the updated inverse."""
    gradient = lanes.t
    for u, held in zip(lanes.u, lanes.held, strict=True):
        gradient += u[:, None] * gram[held.clip(max=len(gram) - 1)]
    return gradient


def _up_to_date(lanes: _Lanes, used: Bool[jax.Array, "slots lanes"]) -> _Lanes:
    inverse = lanes.inverse + sum(side[:, None] * scaled[None] for side, scaled in lanes.updates)
    return lanes._replace(inverse=jnp.where(used[:, None] & used[None], inverse, 0.0))


class _Entry(NamedTuple):
    coordinate: Int[jax.Array, " lanes"]
    slope: Float[jax.Array, " lanes"]
    slot: Bool[jax.Array, "slots lanes"]  # all false in a lane that adds nothing


class _Move(NamedTuple):
    bordering: _Update  # zero where no coordinate enters
    direction: Float[jax.Array, "slots lanes"]


def _newton_move(
    gram: jax.Array, lanes: _Lanes, entry: _Entry, gradient: Float[jax.Array, "slots lanes"]
) -> _Move:
    """Towards the minimum on the support, which `entry` may enlarge.

    A coordinate enters only where the `gradient` on the support is next to zero, so one product serves both.
    """
    adding, held = entry.slot.any(0), lanes.held
    column = jnp.where(held < len(gram), gram.at[entry.coordinate[None], held].get(mode="clip"), 0.0)
    product = _times(lanes.inverse, jnp.where(adding[None], column, gradient))
    schur = jnp.maximum(jnp.diag(gram)[entry.coordinate] - jnp.sum(column * product, 0), JITTER)
    side = product - entry.slot
    bordering = _Update(side, side * jnp.where(adding, 1 / schur, 0.0)[None])
    return _Move(bordering, side * jnp.where(adding, entry.slope / schur, -1.0)[None])


def _moved(lanes: _Lanes, move: _Move) -> _Lanes:
    """Make the move as far as the signs allow.

    A coordinate that blocks the way is dropped, and the move goes on without it.
    """
    n, held, updates = lanes.t.shape[1], lanes.held, [move.bordering]
    u, direction = lanes.u, jnp.where(lanes.solved[None], 0.0, move.direction)
    for _ in range(_DROPS_IN_A_STEP):
        reach = jnp.where(direction < 0, u / -direction, jnp.inf)
        length = jnp.minimum(reach.min(0), 1.0)[None]
        blocking = _first(reach <= length)
        blocked = blocking.any(0)
        column = _times(lanes.inverse, blocking.astype(u.dtype))
        column += sum(side * jnp.sum(scaled * blocking, 0)[None] for side, scaled in updates)
        column = jnp.where(held < n, column, 0.0)
        scaled = column * jnp.where(blocked, -1 / jnp.sum(column * blocking, 0), 0.0)[None]
        updates.append(_Update(column, scaled))
        held = jnp.where(blocking, n, held)
        u = jnp.where(blocking, 0.0, jnp.maximum(u + length * direction, 0.0))
        direction = (1 - length) * (direction + scaled * jnp.sum(direction * blocking, 0)[None])
        direction = jnp.where(blocking, 0.0, direction)
    return lanes._replace(held=held, u=u, updates=tuple(updates), settled=~blocked)


def _step(gram: Float[jax.Array, "n n"], lanes: _Lanes) -> _Lanes:
    """Add the steepest coordinate, and take a Newton step."""
    n, slots = len(gram), len(lanes.u)
    rows = jnp.arange(len(lanes.t), dtype=jnp.int32)[None, :]
    used = lanes.held < n
    lanes, gradient = _up_to_date(lanes, used), _gradient(gram, lanes)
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
    return _moved(grown, _newton_move(gram, lanes, _Entry(steepest, lowest, slot), on_support))


def _blank_lanes(n: int, slots: int, width: int) -> _Lanes:
    return _Lanes(
        draw=jnp.arange(width),
        t=jnp.ones((width, n)),
        t_size=jnp.zeros(width),
        held=jnp.full((slots, width), n, jnp.int32),
        u=jnp.zeros((slots, width)),
        inverse=jnp.zeros((slots, slots, width)),
        updates=(_Update(*jnp.zeros((2, slots, width))),) * (1 + _DROPS_IN_A_STEP),
        settled=jnp.ones(width, bool),
        age=jnp.zeros(width, int),
        solved=jnp.zeros(width, bool),
        abandoned=jnp.zeros(width, bool),
    )


def _cleared(lanes: _Lanes, fresh: Bool[jax.Array, " lanes"]) -> _Lanes:
    return lanes._replace(
        held=jnp.where(fresh[None], lanes.t.shape[1], lanes.held),
        u=jnp.where(fresh[None], 0.0, lanes.u),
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
