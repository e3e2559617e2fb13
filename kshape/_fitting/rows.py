"""The data behind a fit, and the one way to read it: a fold over chunks of a fixed size.

Rows are held in memory, re-read from a source (`streamed`), or spread over devices (`sharded`). Whatever sums
over rows is written once, as a step function, and runs on all three.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from kshape._base.arrays import (
    Array,
    array_module,
    concatenated,
    is_concrete,
    jit_unless_on_host,
    on_host,
    shared_size,
    to_host_if_cheap,
)
from kshape._base.compiling import FEW_ROWS, program
from kshape._base.loops import scan
from kshape._base.pytree import pytree, static
from kshape._fitting.observations import Observations

_SAMPLE_ROWS = 4096
_SAMPLE_POINTS = 16_384


class Block(NamedTuple):
    """Consecutive rows. A field that is None takes no memory."""

    obs: Observations
    y: Float[Array, "rows ..."] | None = None
    weight: Float[Array, " rows"] | None = None
    controls: Float[Array, "rows controls"] | None = None
    repeats: Float[Array, " rows"] | None = None  # how many times each row counts: 0 marks padding
    extras: PyTree = None  # per-row values that one pass needs, such as clusters or folds
    levels: Int[Array, "rows ways"] | None = None  # of fixed effects, as rows of `Basis.effects`
    instruments: Float[Array, "rows functions"] | None = None  # orthonormal functions of them

    @property
    def counts(self) -> Float[Array, " rows"]:
        if self.repeats is None:
            return array_module(self.obs).ones(len(self.obs))
        return self.repeats


# step(parameters, carry, block) -> (carry, per-row output or None). Module-level, so that jit can cache it.
Step = Callable[[PyTree, PyTree, Block], tuple[PyTree, PyTree]]


class Folded(NamedTuple):
    total: PyTree  # the last carry
    outputs: PyTree  # those of all rows, followed by those of any padding


def chunk_rows(obs: Observations) -> int:
    """Rows in a chunk: few enough for a CPU's cache, or enough to fill an accelerator."""
    points = 4096 if jax.default_backend() == "cpu" else 131_072
    return max(points // obs._points_per_row, 64)


def take_rows(block: Block, index: Int[Array, " n"], size: int) -> Block:
    """The rows `index`. Those past `size` repeat the last row, to stay finite, and count for nothing."""
    clipped = index.clip(max=size - 1)
    taken = jax.tree.map(lambda leaf: leaf[clipped], block)
    return taken._replace(repeats=(index < size) * (1.0 if taken.repeats is None else taken.repeats))


def padded_rows(tree: PyTree, room: int) -> PyTree:
    """Fill each leaf up to `room` rows by repeating its last."""

    def padded(leaf: Array) -> Array:
        widths = [(0, room - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return leaf if len(leaf) == room else array_module(leaf).pad(leaf, widths, mode="edge")

    return jax.tree.map(padded, tree)


def extreme_rows(obs: Observations) -> Int[Array, " n"]:
    """Rows that reach furthest along each coordinate, which a regular subsample would miss."""
    ends = []
    for term in obs.terms:
        points, per_row = term.points.reshape(-1, obs._dim), term.points.shape[1]
        for axis in range(obs._dim):
            ends += [points[:, axis].argmin() // per_row, points[:, axis].argmax() // per_row]
    return array_module(obs).stack(ends)


def sample_index(obs: Observations, total: int) -> np.ndarray:
    size = min(_SAMPLE_ROWS, max(_SAMPLE_POINTS // obs._points_per_row, 64))
    if total <= size:
        return np.arange(total)
    # Golden-ratio steps are even, yet follow no period that the rows may have.
    return np.sort((np.arange(size) * (np.sqrt(5) - 1) / 2 % 1 * total).astype(int))


def _rows_at(obs: Observations, index: Int[Array, " n"]) -> Observations:
    return obs[index] if is_concrete(index) else jax.tree.map(jnp.asarray, obs)[index]


def with_extremes(sample: Observations, ends: Observations) -> Observations:
    """Add the extreme rows to the sample, and on the host pad it too.

    A repeated row is never a pivot, since its twin explains it.
    """
    sample = concatenated([sample, _rows_at(ends, extremes := extreme_rows(ends))])
    room = shared_size(len(sample) - len(extremes)) + len(extremes)
    return padded_rows(sample, room) if on_host(sample) else sample


@jit_unless_on_host
def sample_rows(obs: Observations) -> Observations:
    """The rows on which pivots are chosen. Every kind of storage picks the same ones."""
    return with_extremes(obs[sample_index(obs, len(obs))], obs)


def _has_few_rows(step: Step, parameters: PyTree, carry: PyTree, block: Block, size: int) -> bool:
    return len(block.obs) * block.obs._points_per_row <= FEW_ROWS


@program("step", small=_has_few_rows)
def scan_rows(step: Step, parameters: PyTree, carry: PyTree, block: Block, size: int) -> Folded:
    """Fold `step` over the first `size` rows.

    `size` is traced, so that blocks which are padded alike share this program.
    """
    room = len(block.obs)
    chunk = min(chunk_rows(block.obs), room)

    @jax.checkpoint  # a gradient recomputes each chunk, so its memory does not grow with N either
    def body(carry: PyTree, start: jax.Array) -> tuple[PyTree, PyTree]:
        return step(parameters, carry, take_rows(block, start + jnp.arange(chunk), size))

    carry, outputs = scan(body, carry, jnp.arange(0, room, chunk))
    return Folded(carry, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outputs))


class Rows:
    size: int

    def fold(self, step: Step, parameters: PyTree, carry: PyTree, extras: PyTree = None) -> Folded:
        raise NotImplementedError

    def reordered(self, order: Int[Array, " rows"]) -> "Rows | None":
        """The rows in another order, or None unless they are all in memory on one device."""
        return None


def _padded_if_cheap(block: Block, size: int) -> Block:
    if len(block.obs) == shared_size(size) or not is_concrete(block):
        return block
    near = jax.tree.map(to_host_if_cheap, block)
    return padded_rows(near, shared_size(size)) if on_host(near) else block


@pytree
class InMemory(Rows):
    block: Block  # padded, if it came from the host
    size: int = static()

    def fold(self, step: Step, parameters: PyTree, carry: PyTree, extras: PyTree = None) -> Folded:
        block = _padded_if_cheap(self.block, self.size)
        extras = padded_rows(extras, len(block.obs))
        return scan_rows(step, parameters, carry, block._replace(extras=extras), self.size)

    def reordered(self, order: Int[Array, " rows"]) -> Rows | None:
        return InMemory(jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], self.block), self.size)


def in_memory(block: Block) -> InMemory:
    """Put the rows on the device, so that no pass has to upload them."""
    size = len(block.obs)
    if on_host(block):
        block = padded_rows(block, shared_size(size))
    with jax.ensure_compile_time_eval():
        block = jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), block
        )
    return InMemory(block, size)


class _Unbatched:
    """Rows as part of a tree's structure, which `vmap` does not copy."""

    def __init__(self, rows: InMemory) -> None:
        self.rows = rows

    def __hash__(self) -> int:
        return self.rows.size

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Unbatched):
            return False
        (leaves, structure), (their_leaves, their_structure) = map(jax.tree.flatten, (self.rows, other.rows))
        pairs = zip(leaves, their_leaves, strict=False)
        return str(structure) == str(their_structure) and all(
            own is theirs or np.array_equal(own, theirs) for own, theirs in pairs
        )


@pytree
class _Shared(Rows):
    held: _Unbatched = static()
    size: int = static()

    def fold(self, step: Step, parameters: PyTree, carry: PyTree, extras: PyTree = None) -> Folded:
        return self.held.rows.fold(step, parameters, carry, extras)

    def reordered(self, order: Int[Array, " rows"]) -> Rows | None:
        return self.held.rows.reordered(order)


def shared_by_batch(rows: Rows) -> Rows:
    """Held once, however many fits a `vmap` makes from them."""
    return _Shared(_Unbatched(rows), rows.size) if isinstance(rows, InMemory) and is_concrete(rows) else rows


@pytree
class OnHost(Rows):
    """Rows few enough for one step, which runs in NumPy and so compiles nothing."""

    block: Block
    size: int = static()

    def fold(self, step: Step, parameters: PyTree, carry: PyTree, extras: PyTree = None) -> Folded:
        return Folded(*step(parameters, carry, self.block._replace(extras=extras)))
