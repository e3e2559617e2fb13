"""Mehrotra's interior-point method, for one problem with a large support.

An active set takes a step for each coordinate of the support. This takes about a dozen in all, whatever the
conditioning. It gives only a start: the active set then finishes exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float

from kshape._base.loops import while_loop
from kshape._testing.cone.problem import size_of

_MAX_STEPS = 40
_GAP = 1e-9  # times the deepest violation, squared
_TO_BOUNDARY = 0.995


class _Point(NamedTuple):
    """u, and the gradient that it is to have. Both stay positive."""

    u: Float[jax.Array, " n"]
    slack: Float[jax.Array, " n"]

    @property
    def gap(self) -> Float[jax.Array, ""]:
        return jnp.mean(self.u * self.slack)

    def moved(self, change: "_Point", share: float) -> "_Point":
        """By all of `change`, or by `share` of the way to the boundary if that is less."""
        fastest = jnp.maximum(-change.u / self.u, -change.slack / self.slack).max()
        length = share / jnp.maximum(fastest, share)
        return _Point(self.u + length * change.u, self.slack + length * change.slack)


def _step(gram: Float[jax.Array, "n n"], t: Float[jax.Array, " n"], point: _Point) -> _Point:
    u, slack = point
    # LAPACK reads by columns, so the transpose of this symmetric matrix saves two copies.
    factor = jax.lax.linalg.cholesky(gram.T + jnp.diag(slack / u), symmetrize_input=False)
    gradient = gram @ u + t

    def newton(products: jax.Array) -> _Point:
        change = cho_solve((factor, True), products / u - gradient)
        return _Point(change, (products - slack * change) / u - slack)

    greedy = newton(jnp.zeros_like(u))
    centring = (point.moved(greedy, 1.0).gap / point.gap) ** 3
    return point.moved(newton(centring * point.gap - greedy.u * greedy.slack), _TO_BOUNDARY)


def near_minimum(
    gram: Float[jax.Array, "n n"], t: Float[jax.Array, " n"], wanted: Bool[jax.Array, ""]
) -> Float[jax.Array, " n"]:
    """A point close to the minimum, with zeros off its support. Unless `wanted`, it takes no step."""
    size = size_of(t)
    start = _Point(jnp.full_like(t, size), jnp.maximum(t, size))
    _, (u, slack) = while_loop(
        lambda state: wanted & (state[0] < _MAX_STEPS) & (state[1].gap > _GAP * size**2),
        lambda state: (state[0] + 1, _step(gram, t, state[1])),
        (0, start),
    )
    return jnp.where(u > slack, u, 0.0)
