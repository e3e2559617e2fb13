"""Monte Carlo in batches of antithetic pairs: bounded memory, a target error, and any number of devices."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from kshape import _checks as checks
from kshape._errors import ConvergenceWarning, Status
from kshape._limits import MAX_DRAWS, checked_count
from kshape._mesh import AXIS, WHOLE, flat_mesh, on_devices

DEFAULT_DRAWS = 10_000
_PAIRS_PER_BATCH = 1000
_PAIRS_PER_TARGETED_BATCH = 250


class Plan(NamedTuple):
    """How much to simulate, and where. Static under jit."""

    pairs: int  # exactly, or at most when there is a target
    target: float | None
    mesh: Mesh | None

    @property
    def batch(self) -> int:
        batches = -(-self.pairs // (_PAIRS_PER_BATCH if self.target is None else _PAIRS_PER_TARGETED_BATCH))
        return -(-self.pairs // batches)


def make_plan(draws: int | None, mc_error: float | None = None, mesh: Mesh | None = None) -> Plan:
    if mc_error is not None:
        if not checks.is_concrete(mc_error):
            raise ValueError("mc_error must be static under jit")
        mc_error = float(checks.scalar("mc_error", mc_error, high=1.0))
    if draws is None:
        draws = DEFAULT_DRAWS if mc_error is None else MAX_DRAWS
    return Plan((checked_count("draws", draws, 100, MAX_DRAWS) + 1) // 2, mc_error, flat_mesh(mesh))


def checked_key(key: Any) -> Any:
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and key.ndim == 0
    if not (typed or (dtype == np.uint32 and key.ndim == 1)):
        raise TypeError("key must be one JAX random key, such as jax.random.key(0)")
    return key


def simulate(
    key: jax.Array,
    plan: Plan,
    tally: Callable[[jax.Array, jax.Array], Any],
    zero: Any,
    error: Callable[[Any], Any],
) -> Any:
    """The sum over batches of `tally(key, counted)`, where `counted` masks the pairs past the plan.

    A batch's key depends on its number alone, so the sum does not depend on which device ran it.
    """
    size = plan.batch
    batches = -(-plan.pairs // size)

    def run(first: Any, last: Any, stride: int) -> Any:
        def add(turn: jax.Array, total: Any) -> Any:
            number = first + turn * stride
            counted = (number * size + jnp.arange(size) < plan.pairs).astype(float)
            return jax.tree.map(jnp.add, total, tally(jax.random.fold_in(key, number), counted))

        return jax.lax.fori_loop(0, -(-(last - first) // stride), add, zero)

    def run_range(first: Any, last: Any) -> Any:
        if plan.mesh is None:
            return run(first, last, 1)
        devices = plan.mesh.size

        def share(first: jax.Array, last: jax.Array) -> Any:
            return jax.lax.psum(run(first + jax.lax.axis_index(AXIS), last, devices), AXIS)

        return on_devices(share, plan.mesh, WHOLE)(jnp.asarray(first), jnp.asarray(last))

    if plan.target is None:
        return run_range(0, batches)

    def extend(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        total, done, wanted = state
        total = jax.tree.map(jnp.add, total, run_range(done, wanted))
        needed = jnp.ceil(wanted * jnp.nan_to_num(error(total) / plan.target) ** 2)
        return total, wanted, jnp.minimum(needed, batches).astype(int)

    return jax.lax.while_loop(lambda state: state[1] < state[2], extend, (zero, 0, 1))[0]


def report_failures(result: Any, plan: Plan) -> None:
    """Outside a trace, raise for bad input, and warn where a simulation fell short."""
    if not checks.is_concrete(result):
        return
    status = np.asarray(result.status)
    checks.raise_on_failure(np.where(status == Status.NOT_CONVERGED, 0, status))
    if not np.all(result.converged):
        outcome = ", so the p-value is NaN" if status.any() else ""
        message = (
            f"{int(np.sum(result.failed_draws)):,} draws failed{outcome}: {Status.NOT_CONVERGED.message}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif plan.target is not None and np.max(result.mc_error) > plan.target:
        message = (
            f"the Monte Carlo error is {np.max(result.mc_error):.2g} after the limit of "
            f"{2 * plan.pairs:,} draws, above the target of {plan.target:g}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
