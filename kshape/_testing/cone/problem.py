"""The dual problem min ½u'Cu + t'u over u ≥ 0, and the certificate that a solve must earn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from kshape._base.arrays import Array

# Added to the diagonal so that every support can be solved. It moves the gradient by less than the tolerance.
JITTER = 1e-11
KKT_TOLERANCE = 1e-9
_ROUNDING = 1e-8
_UNDERFLOW = 1e-280


class Problem(NamedTuple):
    gram: Float[jax.Array, "n n"]  # C + JITTER·I, with C a correlation matrix
    smallest: Float[jax.Array, ""]  # its extreme eigenvalues
    largest: Float[jax.Array, ""]


class Batch(NamedTuple):
    """The solutions so far, and which draws still lack one."""

    u: Float[jax.Array, "draws n"]
    pending: Bool[jax.Array, " draws"]


def queued(pending: Bool[jax.Array, " draws"]) -> tuple[Int[jax.Array, " draws"], Int[jax.Array, ""]]:
    """The pending rows, followed by an index past the end, and their number."""
    return jnp.sort(jnp.where(pending, jnp.arange(len(pending)), len(pending))), pending.sum()


def size_of(t: jax.Array) -> jax.Array:
    """The deepest violation. Coordinates far inside the orthant must not loosen the tolerance."""
    return jnp.maximum(-t.min(-1), 0.0)


def tolerance(t_size: jax.Array, u_sum: jax.Array) -> jax.Array:
    """The largest KKT violation accepted. The second term is the rounding error of Cu."""
    return KKT_TOLERANCE * t_size + 1e-14 * u_sum


def certified(gram: jax.Array, t: jax.Array, u: jax.Array) -> jax.Array:
    return is_optimal(u @ gram + t, t, u)


def is_optimal(gradient: jax.Array, t: jax.Array, u: jax.Array) -> jax.Array:
    """Whether each row has u ≥ 0, and a gradient that is zero on its support and non-negative off it."""
    violation = jnp.where(u > 0, jnp.abs(gradient), -gradient).max(-1)
    return (violation <= tolerance(size_of(t), u.sum(-1))) & (u.min(-1) >= 0)


class Scaled(NamedTuple):
    """A covariance on the correlation scale, where units do not matter."""

    scale: Float[jax.Array, " n"]  # standard deviations; 0 where a coordinate has no variance
    correlation: Float[jax.Array, "n n"]
    problem: Problem
    root: Float[jax.Array, "n n"]  # root @ normal draws has this correlation, and is 0 where the scale is
    valid: Bool[jax.Array, ""]
    vectors: Float[jax.Array, "n n"]  # the correlation's eigenvectors
    deviations: Float[jax.Array, " n"]  # the roots of its eigenvalues


def on_correlation_scale(omega: Float[Array, "n n"], ridge: jax.Array) -> Scaled:
    """Ω + ridge·diag(Ω), rescaled. Only `scale` and `correlation` carry gradients."""
    variance, identity = jnp.diag(omega), jnp.eye(len(omega))
    live = variance > _UNDERFLOW
    both = live[:, None] & live[None, :]
    scale = jnp.sqrt(jnp.where(live, variance, 1.0))
    raw = jnp.where(both, omega / scale[:, None] / scale[None, :], identity)
    correlation = ((raw + raw.T) / 2 + ridge * identity) / (1 + ridge)

    fixed = jax.lax.stop_gradient(correlation)
    values, vectors = jnp.linalg.eigh(fixed)
    valid = (
        jnp.all(jnp.isfinite(omega) & (both | (jnp.abs(omega) < _UNDERFLOW**0.4)))
        & (jnp.abs(raw - raw.T).max() < _ROUNDING)
        & (variance.min() >= 0)
        & (values[0] * (1 + ridge) - ridge > -_ROUNDING * values[-1])
    )
    # Eigenvalues of the size of the rounding error are zero: they must neither add noise nor be negative.
    kept = jnp.where(values > jnp.maximum(1e-14 * values[-1], -2 * values[0]), values, 0.0)
    gram = fixed - (vectors * jnp.minimum(values, 0.0)[None, :]) @ vectors.T + JITTER * identity
    problem = Problem(gram, kept[0] + JITTER, values[-1] + JITTER)
    # The symmetric root, since the eigenvectors' signs differ from one processor to the next.
    root = (live[:, None] * vectors * jnp.sqrt(kept)[None, :]) @ vectors.T
    return Scaled(
        live * scale * jnp.sqrt(1 + ridge), correlation, problem, root, valid, vectors, jnp.sqrt(kept)
    )
