"""The data behind a fit, and the one way to read it: a fold over chunks of a fixed size.

Rows are held in memory, re-read from a source, or spread over devices. Whatever sums over rows is written
once, as a step function, and runs on all three.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Float, Int, PyTree

from kshape._base.arrays import Array, array_module, concatenated, is_concrete, to_host
from kshape._base.compiling import program
from kshape._base.loops import scan
from kshape._base.mesh import AXIS, SPLIT, WHOLE, gathered, on_devices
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
    features: Float[np.ndarray, "rows m"] | None = None  # kept, if the rows are few, to be computed once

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


def _take(block: Block, index: Int[Array, " n"], size: int) -> Block:
    """The rows `index`. Those past `size` repeat the last row, to stay finite, and count for nothing."""
    clipped = index.clip(max=size - 1)
    taken = jax.tree.map(lambda leaf: leaf[clipped], block)
    return taken._replace(repeats=(index < size) * (1.0 if taken.repeats is None else taken.repeats))


def _extreme_rows(obs: Observations) -> Int[Array, " n"]:
    """Rows that reach furthest along each coordinate, which a regular subsample would miss."""
    ends = []
    for term in obs.terms:
        points, per_row = term.points.reshape(-1, obs._dim), term.points.shape[1]
        for axis in range(obs._dim):
            ends += [points[:, axis].argmin() // per_row, points[:, axis].argmax() // per_row]
    return array_module(obs).stack(ends)


def _sample_index(obs: Observations, total: int) -> np.ndarray:
    size = min(_SAMPLE_ROWS, max(_SAMPLE_POINTS // obs._points_per_row, 64))
    if total <= size:
        return np.arange(total)
    # Golden-ratio steps are even, yet follow no period that the rows may have.
    return np.sort((np.arange(size) * (np.sqrt(5) - 1) / 2 % 1 * total).astype(int))


def _rows_at(obs: Observations, index: Int[Array, " n"]) -> Observations:
    return obs[index] if is_concrete(index) else jax.tree.map(jnp.asarray, obs)[index]


def _with_extremes(sample: Observations, ends: Observations) -> Observations:
    return concatenated([sample, _rows_at(ends, _extreme_rows(ends))])


def sample_rows(obs: Observations) -> Observations:
    """The rows on which pivots are chosen. Every kind of storage picks the same ones."""
    return _with_extremes(obs[_sample_index(obs, len(obs))], obs)


@partial(jax.jit, static_argnums=0)
def _scan(step: Step, parameters: PyTree, carry: PyTree, block: Block) -> Folded:
    size = len(block.obs)
    chunk = min(chunk_rows(block.obs), size)

    @jax.checkpoint  # a gradient recomputes each chunk, so its memory does not grow with N either
    def body(carry: PyTree, start: jax.Array) -> tuple[PyTree, PyTree]:
        return step(parameters, carry, _take(block, start + jnp.arange(chunk), size))

    carry, outputs = scan(body, carry, jnp.arange(0, size, chunk))
    return Folded(carry, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outputs))


@program("step", donated="carry")  # or a large carry would be copied for every chunk
def _one_chunk(step: Step, parameters: PyTree, carry: PyTree, block: Block) -> Folded:
    return Folded(*step(parameters, carry, block))


class Rows:
    size: int

    def fold(self, step: Step, parameters: PyTree, carry: PyTree, extras: PyTree = None) -> Folded:
        raise NotImplementedError


@pytree
class InMemory(Rows):
    block: Block
    size: int = static()

    def fold(self, step: Step, parameters: PyTree, carry: PyTree, extras: PyTree = None) -> Folded:
        return _scan(step, parameters, carry, self.block._replace(extras=extras))


@pytree
class OnHost(Rows):
    """Rows few enough for one step, which runs in NumPy and so compiles nothing."""

    block: Block
    size: int = static()

    def fold(self, step: Step, parameters: PyTree, carry: PyTree, extras: PyTree = None) -> Folded:
        return Folded(*step(parameters, carry, self.block._replace(extras=extras)))


@pytree
class Streamed(Rows):
    """Rows fed from the host in chunks of one shape, so that every N shares one compiled step."""

    read: Callable[[], Iterable[Block]] = static()
    size: int = static()
    chunk: int = static()

    def _chunks(self) -> Iterator[Block]:
        held: list[Block] = []
        filled = seen = 0
        for block in self.read():
            start, length = 0, len(block.obs)
            seen += length
            while start < length:
                stop = min(start + self.chunk - filled, length)
                held.append(jax.tree.map(lambda leaf, rows=slice(start, stop): leaf[rows], block))
                filled, start = filled + stop - start, stop
                if filled == self.chunk:
                    yield concatenated(held)
                    held, filled = [], 0
        if seen != self.size:
            raise ValueError(
                f"the source gave {self.size:,} rows at first and {seen:,} when read again: "
                "every call must start afresh and yield the same rows"
            )
        if held:
            yield concatenated(held)

    def fold(self, step: Step, parameters: PyTree, carry: PyTree, extras: PyTree = None) -> Folded:
        outputs = []
        if self.size > 16 * self.chunk:
            parameters = jax.device_put(parameters)  # once, not for every chunk
        for number, block in enumerate(self._chunks()):
            rows = slice(number * self.chunk, number * self.chunk + len(block.obs))
            block = block._replace(extras=jax.tree.map(lambda leaf, rows=rows: leaf[rows], extras))
            carry, output = _one_chunk(
                step, parameters, carry, _take(block, np.arange(self.chunk), len(block.obs))
            )
            outputs.append(output)
            if number % 8 == 7:
                jax.block_until_ready(carry)  # or chunks would queue up faster than they are used
        return Folded(carry, concatenated(to_host(outputs) if is_concrete(outputs) else outputs))


def streamed(read: Callable[[], Iterable[Block]]) -> tuple[Streamed, Observations]:
    """A source's rows, and the sample for pivots. Reads the source twice."""
    size, layout, ends = 0, None, list[Observations]()
    for block in read():
        shapes = jax.tree.flatten(jax.tree.map(lambda leaf: str(leaf.shape[1:]), block))
        if layout not in (None, shapes):
            raise ValueError("every chunk of a source must have the same terms, orders and points per row")
        size, layout = size + len(block.obs), shapes
        pool = concatenated([*ends, block.obs[_extreme_rows(block.obs)]])
        ends = [pool[_extreme_rows(pool)]]
    if not size:
        raise ValueError("the source gave no rows")
    rows = Streamed(read, size, chunk_rows(ends[0]))
    index = _sample_index(ends[0], size)
    picked = [
        block.obs[index[index // rows.chunk == number] % rows.chunk]
        for number, block in enumerate(rows._chunks())
    ]
    return rows, _with_extremes(concatenated(picked), ends[0])


@partial(jax.jit, static_argnums=(0, 1))
def _sharded_scan(
    step: Step, mesh: Mesh, parameters: PyTree, carry: PyTree, block: Block, extras: PyTree
) -> Folded:
    def on_shard(parameters: PyTree, carry: PyTree, block: Block, extras: PyTree) -> Folded:
        positions = block.extras
        own = jax.tree.map(lambda leaf: leaf[positions], extras)
        total, outputs = _scan(step, parameters, carry, block._replace(extras=own))
        return Folded(jax.lax.psum(total, AXIS), jax.lax.all_gather(outputs, AXIS, tiled=True))

    return on_devices(on_shard, mesh, (WHOLE, WHOLE, SPLIT, WHOLE))(parameters, carry, block, extras)


@pytree
class Sharded(Rows):
    """Rows split over devices. Carries must be sums that start at zero, and padding may fall anywhere."""

    block: Block  # its extras are the rows' positions in the whole sample
    size: int = static()
    mesh: Mesh = static()

    def fold(self, step: Step, parameters: PyTree, carry: PyTree, extras: PyTree = None) -> Folded:
        return _sharded_scan(step, self.mesh, parameters, carry, self.block, extras)


def sharded(block: Block, mesh: Mesh) -> tuple[Sharded, Observations]:
    """This process's rows as its share of a sample spread over `mesh`, and the sample for pivots."""
    if not is_concrete(block):
        raise ValueError("with mesh=, the data must be concrete: close over it, and trace the kernel or lam")
    own = len(block.obs)
    sizes = gathered(mesh, np.array(own))
    process = jax.process_index() if len(sizes) > 1 else 0
    total, offset = int(sizes.sum()), int(sizes[:process].sum())
    devices = len(mesh.local_devices)
    length = -(-int(sizes.max()) // devices) * devices
    local = _take(block._replace(extras=offset + np.arange(own)), np.arange(length), own)
    with jax.ensure_compile_time_eval():
        spread = jax.tree.map(
            partial(jax.make_array_from_process_local_data, NamedSharding(mesh, SPLIT)), local
        )

    index = _sample_index(block.obs, total)
    owner = np.searchsorted(np.cumsum(sizes), index, side="right")
    offers, ends = gathered(
        mesh, (block.obs[(index - offset).clip(0, own - 1)], block.obs[_extreme_rows(block.obs)])
    )
    sample = jax.tree.map(lambda leaf: leaf[owner, np.arange(len(index))], offers)
    return Sharded(spread, total, mesh), _with_extremes(sample, jax.tree.map(np.concatenate, ends))
