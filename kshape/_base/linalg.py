"""Small linear algebra, with factorisations that are safe under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from kshape._base.arrays import Array, array_module, on_host, quotient, root_or_zero

T = TypeVar("T")


def in_turn(function: Callable[..., T], *matrices: Array) -> T:
    """`function(*matrices)`. Under `vmap` on a CPU it takes one matrix after another.

    A batched LAPACK call waits for XLA's thread pool from inside that pool. Independent calls can so hold all
    of its threads, and hang.
    """
    if on_host(matrices):
        return function(*matrices)

    @jax.custom_jvp
    def chosen(*own: Array) -> T:
        sequential = jax.custom_batching.sequential_vmap(lambda *each: function(*each))
        return jax.lax.platform_dependent(*own, cpu=sequential, default=function)

    chosen.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return chosen(*matrices)


def whitening(gram: Array) -> Array:
    """The inverse of its Cholesky factor."""
    linalg = array_module(gram).linalg
    return in_turn(lambda own: linalg.inv(linalg.cholesky(own)), gram)


def orthonormal(terms: Float[Array, "terms n"], weight: Float[Array, " n"]) -> Float[Array, "terms n"]:
    """Make the terms orthonormal under `weight`, one after another.

    One that the earlier ones explain becomes zero.
    """
    terms = terms * quotient(1.0, root_or_zero(terms**2 @ weight))[:, None]
    return whitening(terms * weight[None] @ terms.T + 1e-10 * np.eye(len(terms))) @ terms


def least_distance(
    rows: Float[np.ndarray, "n m"], limits: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " m"]:
    """The shortest u with rows @ u ≥ limits. It is NaN if there is none.

    Lawson and Hanson reduce that to one non-negative least squares. It runs on the host.
    """
    from scipy.optimize import nnls

    norms = np.linalg.norm(rows, axis=1).clip(min=1e-300)
    if not (limits > 0).any():
        return np.zeros(rows.shape[1])
    size = np.max(limits / norms)
    system = np.vstack([rows.T / norms, limits / norms / size])
    target = np.append(np.zeros(rows.shape[1]), 1.0)
    residual = system @ nnls(system, target, maxiter=50 * len(rows))[0] - target
    return np.full(rows.shape[1], np.nan) if residual[-1] > -1e-14 else -size * residual[:-1] / residual[-1]


def divided_differences(x: Float[Array, " n"], order: int) -> Float[Array, "runs n"]:
    """The derivative of the polynomial through each `order` + 1 neighbours; zero where two coincide."""
    xp = array_module(x)
    matrix = xp.eye(len(x))
    for k in range(1, order + 1):
        matrix = k * quotient(xp.diff(matrix, axis=0), (x[k:] - x[:-k])[:, None])
    return matrix
