"""The shortest step that meets linear inequalities, with exact derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from kshape._base import checks
from kshape._base.arrays import Array, quotient
from kshape._base.errors import Status
from kshape._testing.cone import nnls
from kshape._testing.cone.problem import on_correlation_scale, size_of

_UNMET = 1e-4  # the share of the deepest violation that may remain


class Step(NamedTuple):
    step: Float[jax.Array, " m"]
    held: Float[jax.Array, "m m"]  # the projection on the directions that the binding inequalities fix
    status: Int[jax.Array, ""]


def shortest_step(rows: Float[Array, "n m"], slack: Float[Array, " n"]) -> Step:
    """The shortest step for which slack + rows @ step ≥ 0.

    It is a combination of the rows, whose weights solve the dual problem.
    """
    scaled = on_correlation_scale(rows @ rows.T, jnp.zeros(()))
    directions, t = quotient(rows, scaled.scale[:, None]), jnp.asarray(quotient(slack, scaled.scale))
    found = nnls.solve_with_gradients(scaled, t, "exact")
    step, binding = found.u @ directions, found.u > 0
    met = ((t + directions @ step).min() >= -_UNMET * size_of(t)) & ((scaled.scale > 0) | (slack >= 0)).all()
    status = checks.first_failure(
        (jnp.isfinite(t).all() & scaled.valid, Status.INVALID_INPUT),
        (met, Status.INFEASIBLE),
        (found.certified, Status.NOT_CONVERGED),
    )
    own = directions * binding[:, None]
    gram = jnp.where(binding[:, None] & binding[None, :], found.gram, jnp.eye(len(t)))
    return Step(step, own.T @ jnp.linalg.solve(gram, own), status)
