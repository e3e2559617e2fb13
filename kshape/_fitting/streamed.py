"""Rows fed from the host, chunk by chunk."""

from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from jaxtyping import PyTree

from kshape._base.arrays import concatenated, is_concrete, to_host
from kshape._base.compiling import program
from kshape._base.pytree import pytree, static
from kshape._fitting.observations import Observations
from kshape._fitting.rows import (
    Block,
    Folded,
    Rows,
    Step,
    chunk_rows,
    extreme_rows,
    sample_index,
    take_rows,
    with_extremes,
)


@program("step", donated="carry")  # or a large carry would be copied for every chunk
def _one_chunk(step: Step, parameters: PyTree, carry: PyTree, block: Block) -> Folded:
    return Folded(*step(parameters, carry, block))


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
                step, parameters, carry, take_rows(block, np.arange(self.chunk), len(block.obs))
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
        pool = concatenated([*ends, block.obs[extreme_rows(block.obs)]])
        ends = [pool[extreme_rows(pool)]]
    if not size:
        raise ValueError("the source gave no rows")
    rows = Streamed(read, size, chunk_rows(ends[0]))
    index = sample_index(ends[0], size)
    picked = [
        block.obs[index[index // rows.chunk == number] % rows.chunk]
        for number, block in enumerate(rows._chunks())
    ]
    return rows, with_extremes(concatenated(picked), ends[0])
