"""Work split over every device of a mesh, by `shard_map`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

AXIS = "kshape"
SPLIT = PartitionSpec(AXIS)
WHOLE = PartitionSpec()

T = TypeVar("T")


def flat_mesh(mesh: Mesh | None) -> Mesh | None:
    """The same devices on one axis, grouped by process."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    return Mesh(np.array(sorted(mesh.devices.flat, key=lambda d: (d.process_index, d.id))), (AXIS,))


def on_devices(function: Callable[..., T], mesh: Mesh, in_specs: PyTree[PartitionSpec]) -> Callable[..., T]:
    # The loops inside start their carries from constants, which the varying-axes check refuses.
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=WHOLE, check_vma=False)


def gathered(mesh: Mesh, tree: T) -> T:
    """Every process's `tree` of host arrays, stacked on a new first axis."""
    if not mesh.is_multi_process:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(tree)
