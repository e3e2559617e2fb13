"""Work split over every device of a mesh, by `shard_map`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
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
    """Run `function` on each device of the mesh, from compiled code.

    `function` must close over no traced value.
    """
    # Every result is summed or gathered, which the check of varying axes cannot always infer.
    mapped = jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=WHOLE, check_vma=False)
    users = jax.sharding.get_abstract_mesh()

    def in_ours(leaf: jax.Array) -> jax.Array:
        is_theirs = jax.typeof(leaf).sharding.mesh == users
        return jax.sharding.reshard(leaf, NamedSharding(mesh.abstract_mesh, WHOLE)) if is_theirs else leaf

    def across_meshes(*arguments: object) -> T:
        """Inside `jax.set_mesh`, values carry the user's mesh in their type, and the two must not mix."""
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            results = mapped(*jax.tree.map(in_ours, arguments))
        return jax.sharding.reshard(results, NamedSharding(users, WHOLE))

    return mapped if users.empty else across_meshes


def gathered(mesh: Mesh, tree: T) -> T:
    """Every process's `tree` of host arrays, stacked on a new first axis."""
    if not mesh.is_multi_process:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(tree)
