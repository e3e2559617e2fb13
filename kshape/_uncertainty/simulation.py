"""Monte Carlo in batches of antithetic pairs: bounded memory, a target error, and any number of devices."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PyTree

from kshape._base import checks
from kshape._base.arrays import Array, Key, array_module, is_concrete, on_host
from kshape._base.errors import ConvergenceWarning, Status, warn
from kshape._base.limits import MAX_DRAWS, checked_count
from kshape._base.loops import fori_loop, while_loop
from kshape._base.mesh import AXIS, WHOLE, flat_mesh, on_devices

DEFAULT_DRAWS = 10_000
_PAIRS_PER_BATCH = 1000
_PAIRS_PER_CURTAILED_BATCH = 500
_PAIRS_PER_TARGETED_BATCH = 250
_SHARED_WIDTH = 64

T = TypeVar("T")
Count = int | jax.Array


def _host_normals(seed: tuple[int, ...], width: int, pairs: int) -> Float[np.ndarray, "pairs width"]:
    normals = np.random.Generator(np.random.PCG64(seed)).standard_normal((width, pairs), np.float32).T
    normals.flags.writeable = False
    return normals


# Tests of one seed, as on many grids, use the same normals. These take 8 MB at most.
_shared_normals = lru_cache(32)(_host_normals)


class Draws(NamedTuple):
    """One batch."""

    key: Key  # on the host, the words of a seed
    counted: Float[Array, " pairs"]  # 0 for those past the end of the plan

    def normals(self, width: int) -> Float[Array, "pairs width"]:
        """Column by column, so that a column's draws do not depend on how many others there are."""
        if on_host(self.key):
            seed, pairs = tuple(self.key.tolist()), len(self.counted)
            if width > _SHARED_WIDTH:
                return _host_normals(seed, width, pairs)
            return _shared_normals(seed, width + -width % 8, pairs)[:, :width]
        return jax.random.normal(self.key, (width, len(self.counted)), jnp.float32).T


Tally = Callable[[Draws], T]  # a `Partial`, so that its arrays can be handed to devices


class Plan(NamedTuple):
    """How much to simulate, and where. Static under jit."""

    pairs: int  # exactly, or at most when there is a target
    target: float | None
    mesh: Mesh | None
    curtailed: bool = False  # stop once the remaining draws would not bring a rejection

    @property
    def batch(self) -> int:
        most = _PAIRS_PER_CURTAILED_BATCH if self.curtailed else _PAIRS_PER_BATCH
        batches = -(-self.pairs // (most if self.target is None else _PAIRS_PER_TARGETED_BATCH))
        return -(-self.pairs // batches)

    @property
    def batches(self) -> int:
        return -(-self.pairs // self.batch)


def make_plan(draws: int | None, mc_error: float | None = None, mesh: Mesh | None = None) -> Plan:
    if mc_error is not None:
        if not is_concrete(mc_error):
            raise ValueError("mc_error must be static under jit")
        mc_error = float(checks.scalar("mc_error", mc_error, high=1.0))
    if draws is None:
        draws = DEFAULT_DRAWS if mc_error is None else MAX_DRAWS
    return Plan((checked_count("draws", draws, 100, MAX_DRAWS) + 1) // 2, mc_error, flat_mesh(mesh))


def host_key(seed: int) -> Key:
    """The bits of `jax.random.key(seed)`, with no call to a device."""
    return np.array(divmod(seed, 2**32), np.uint32)  # type: ignore[return-value]


def typed_key(key: Key) -> Key:
    is_bits = key.dtype == np.uint32 and key.shape == (2,)
    return jax.random.wrap_key_data(key, impl="threefry2x32") if is_bits else key


class _Progress(NamedTuple):
    total: PyTree
    done: Count  # in batches
    wanted: Count


def _with_batch(plan: Plan, key: Key, tally: Tally[T], number: Count, total: T) -> T:
    xp = array_module(key)
    counted = (number * plan.batch + xp.arange(plan.batch) < plan.pairs).astype(float)
    own_key = xp.append(key, number) if xp is np else jax.random.fold_in(key, number)
    return jax.tree.map(xp.add, total, tally(Draws(own_key, counted)))


def _sum_of_batches(
    plan: Plan, key: Key, tally: Tally[T], zero: T, first: Count, last: Count, stride: int
) -> T:
    def add(turn: jax.Array, total: T) -> T:
        return _with_batch(plan, key, tally, first + turn * stride, total)

    return fori_loop(-(-(last - first) // stride), add, zero)


def simulate_on_host(
    key: Key,
    plan: Plan,
    tally: Tally[T],
    zero: T,
    error: Callable[[T], Array],
    settled: Callable[[T], Array],
) -> T:
    """`simulate` in NumPy, which compiles nothing. Its draws are others than a device's."""
    total, done, wanted = zero, 0, plan.batches if plan.target is None else 1
    while done < wanted and not (done and plan.curtailed and settled(total)):
        total, done = _with_batch(plan, key, tally, done, total), done + 1
        if done == wanted and plan.target is not None:
            needed = done * float(np.nan_to_num(error(total) / plan.target)) ** 2
            wanted = math.ceil(min(needed, plan.batches))
    return total


def simulate(
    key: Key,
    plan: Plan,
    tally: Tally[T],
    zero: T,
    error: Callable[[T], Array],
    settled: Callable[[T], Array] | None = None,
) -> T:
    """The sum over batches of `tally`.

    A batch's key depends on its number alone, so the sum does not depend on which device ran it. A
    plan's target refers to the `error` of the sum, and a curtailed plan stops once the sum is `settled`.
    """
    key, batches = typed_key(key), plan.batches

    def run_range(first: Count, last: Count) -> T:
        if (mesh := plan.mesh) is None:
            return _sum_of_batches(plan, key, tally, zero, first, last, 1)

        def share(key: Key, tally: Tally[T], zero: T, first: jax.Array, last: jax.Array) -> T:
            own = _sum_of_batches(plan, key, tally, zero, first + jax.lax.axis_index(AXIS), last, mesh.size)
            return jax.lax.psum(own, AXIS)

        return on_devices(share, mesh, WHOLE)(key, tally, zero, jnp.asarray(first), jnp.asarray(last))

    def advance(state: _Progress) -> _Progress:
        return _Progress(_with_batch(plan, key, tally, state.done, state.total), state.done + 1, batches)

    if plan.curtailed and settled is not None:
        start = _Progress(zero, 0, batches)
        return while_loop(lambda state: ~settled(state.total) & (state.done < batches), advance, start).total
    if (target := plan.target) is None:
        return run_range(0, batches)

    def extend(state: _Progress) -> _Progress:
        total = jax.tree.map(jnp.add, state.total, run_range(state.done, state.wanted))
        needed = jnp.ceil(state.wanted * jnp.nan_to_num(error(total) / target) ** 2)
        return _Progress(total, state.wanted, jnp.minimum(needed, batches).astype(int))

    return while_loop(lambda state: state.done < state.wanted, extend, _Progress(zero, 0, 1)).total


class Simulated(Protocol):
    """The fields that all results of a test share."""

    @property
    def status(self) -> Array: ...
    @property
    def converged(self) -> Array: ...
    @property
    def failed_draws(self) -> Array: ...
    @property
    def mc_error(self) -> Array: ...


def report_failures(result: Simulated, plan: Plan) -> None:
    """Outside a trace, raise for bad input, and warn where a simulation fell short."""
    if not is_concrete(result):
        return
    status, converged = np.asarray(result.status), np.asarray(result.converged)
    checks.raise_on_failure(np.where(status == Status.NOT_CONVERGED, 0, status))
    if not converged.all():
        outcome = ", so the p-value is NaN" if status.any() else ""
        failed = int(np.asarray(result.failed_draws).sum())
        warn(f"{failed:,} draws failed{outcome}: {Status.NOT_CONVERGED.message}", ConvergenceWarning)
    elif plan.target is not None and (error := np.asarray(result.mc_error).max()) > plan.target:
        message = (
            f"the Monte Carlo error is {error:.2g} after the limit of "
            f"{2 * plan.pairs:,} draws, above the target of {plan.target:g}"
        )
        warn(message, ConvergenceWarning)
