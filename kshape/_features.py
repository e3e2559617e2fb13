"""Finite features φ with φ(x)·φ(z) ≈ k(x, z), by pivoted Cholesky or exactly, and the polynomial trend."""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular

from kshape._checks import MultiIndex
from kshape._functionals import Observations, Term, apply, cross_gram, evaluations
from kshape._gram import differentiate, gram_block, gram_diagonal
from kshape._pytree import pytree, static
from kshape._rows import Block
from kshape.kernels import Kernel

# Eigenvalues of a dense Gram matrix below this share of the largest are rounding error.
_DENSE_CUTOFF = 4e-16
_INDEFINITE = -1e-5


@pytree
class Basis:
    """Features are `columns(...) @ transform`: first the kernel's, then the trend's, then the controls."""

    kernel: Kernel
    centres: Observations
    whitening: jax.Array  # (m, m); its columns past the rank are zero
    rank: jax.Array
    valid: jax.Array
    low: jax.Array  # (d,) corners of the box that holds the data
    high: jax.Array
    trend: int | None = static()
    n_controls: int = static()

    @property
    def dim(self) -> int:
        return self.centres._dim

    @property
    def monomials(self) -> list[tuple[int, ...]]:
        degrees = range(0 if self.trend is None else self.trend + 1)
        return [axes for degree in degrees for axes in combinations_with_replacement(range(self.dim), degree)]

    @property
    def size(self) -> int:
        return len(self.centres) + len(self.monomials) + self.n_controls

    @property
    def penalised(self) -> np.ndarray:
        return (np.arange(self.size) < len(self.centres)).astype(float)

    @property
    def transform(self) -> jax.Array:
        return block_diag(self.whitening, jnp.eye(self.size - len(self.centres)))

    def _trend_at(self, x: jax.Array) -> jax.Array:
        scaled = (2 * x - self.low - self.high) / jnp.where(self.high > self.low, self.high - self.low, 1.0)
        powers = []
        for axes in self.monomials:
            power = jnp.ones(())
            for axis in axes:
                power = power * scaled[axis]
            powers.append(power)
        return jnp.stack(powers)

    def free_columns(self, obs: Observations, controls: Any = None) -> jax.Array:
        """The unpenalised columns. Without `controls`, they are held at zero."""
        parts = [jnp.zeros((len(obs), self.n_controls)) if controls is None else controls]
        if self.trend is not None:
            parts.insert(0, apply(obs, lambda x, order: jax.vmap(differentiate(self._trend_at, order))(x)))
        return jnp.concatenate(parts, axis=1)

    def features(self, obs: Observations, controls: Any = None) -> jax.Array:
        kernel_part = cross_gram(self.kernel, obs, self.centres) @ self.whitening
        return jnp.concatenate([kernel_part, self.free_columns(obs, controls)], axis=1)

    def mapped(self, matrix: jax.Array, obs: Observations, controls: Any = None) -> jax.Array:
        """`features(...) @ matrix`, with one pass over the rows in place of two."""
        m = len(self.centres)
        kernel_part = cross_gram(self.kernel, obs, self.centres) @ (self.whitening @ matrix[:m])
        return kernel_part if m == self.size else kernel_part + self.free_columns(obs, controls) @ matrix[m:]

    def unexplained(self, block: Block, features: jax.Array) -> jax.Array:
        """For each term, the variance that the features miss and the whole variance, at one point a row."""
        sums = []
        for term in block.obs.terms:
            rows = jnp.arange(len(term.weights))
            column = rows % term.weights.shape[1]
            points, squared = term.points[rows, column], term.weights[rows, column] ** 2
            if block.obs._points_per_row == 1:
                explained = jnp.sum(features[:, : len(self.centres)] ** 2, axis=1)
            else:
                own = cross_gram(self.kernel, evaluations(points, term.order), self.centres) @ self.whitening
                explained = squared * jnp.sum(own**2, axis=1)
            whole = squared * gram_diagonal(self.kernel, points, term.order)
            sums.append(jnp.stack([block.repeats @ (whole - explained), block.repeats @ whole]))
        return jnp.stack(sums)


def _pivot(
    kernel: Kernel, sample: Observations, rank: int, tol: Any
) -> tuple[Observations, jax.Array, Any, Any]:
    """Greedy Cholesky over the derivative evaluations that the observations are made of.

    A pivot is a point with an order, so derivatives are matched as closely as values. The largest *relative*
    residual is taken, which makes the choice independent of the units of x.
    """
    orders: list[MultiIndex] = list(dict.fromkeys(term.order for term in sample.terms))
    groups = [[term for term in sample.terms if term.order == order] for order in orders]
    by_order = [jnp.concatenate([t.points.reshape(-1, sample._dim) for t in group]) for group in groups]
    points = jnp.concatenate(by_order)
    kind = jnp.asarray(np.repeat(np.arange(len(orders)), [len(part) for part in by_order]))
    in_use = jnp.concatenate([t.weights.ravel() != 0 for group in groups for t in group])
    variance = jnp.concatenate(
        [gram_diagonal(kernel, x, order) for x, order in zip(by_order, orders, strict=True)]
    )
    # If the sample caught no weight of a sparse term, its points are still the best candidates.
    for number in range(len(orders)):
        in_use |= (kind == number) & ~jnp.any(in_use & (kind == number))
    scale = jnp.where(in_use & (variance > 0), jax.lax.rsqrt(variance), 0.0)
    rank = min(rank, len(points))

    def correlations(pivot: jax.Array) -> jax.Array:
        def against(right: MultiIndex) -> jax.Array:
            pairs = zip(by_order, orders, strict=True)
            return jnp.concatenate(
                [gram_block(kernel, x, points[pivot][None], left, right) for x, left in pairs]
            )

        return jnp.stack([against(right)[:, 0] for right in orders])[kind[pivot]] * scale * scale[pivot]

    def add_pivot(state: tuple[Any, ...]) -> tuple[Any, ...]:
        used, factor, residual, pivots = state
        pivot = jnp.argmax(residual)
        column = (correlations(pivot) - factor[:, pivot] @ factor) / jnp.sqrt(residual[pivot])
        residual = (residual - column**2).at[pivot].set(0.0)
        return used + 1, factor.at[used].set(column), residual, pivots.at[used].set(pivot)

    start = (0, jnp.zeros((rank, len(points))), (scale > 0).astype(float), jnp.zeros(rank, int))
    used, factor, residual, pivots = jax.lax.while_loop(
        lambda state: (state[0] < rank) & (state[2].max() > tol), add_pivot, start
    )
    kept = jnp.arange(rank) < used
    upper = jnp.where(kept[:, None] & kept[None, :], factor[:, pivots], jnp.eye(rank))
    whitening = solve_triangular(upper, jnp.diag(kept.astype(float)))
    weights = [jnp.where(kind[pivots] == number, scale[pivots], 0.0) for number in range(len(orders))]
    terms = (Term(points[pivots, None], w[:, None], order) for w, order in zip(weights, orders, strict=True))
    # Rounding in a small pivot can push a residual below zero, but a true violation is far larger.
    valid = (
        jnp.all(jnp.isfinite(variance) & (variance >= 0)) & (residual.min() > 1e3 * _INDEFINITE) & (used > 0)
    )
    return Observations(tuple(terms)), whitening, used, valid


def _dense_gram(kernel: Kernel, centres: Observations) -> jax.Array:
    def row(one: Observations) -> jax.Array:
        return cross_gram(kernel, jax.tree.map(lambda leaf: leaf[None], one), centres)[0]

    return jax.lax.map(row, centres, batch_size=max(1, 2**22 // (len(centres) * centres._points_per_row**2)))


def _exact(kernel: Kernel, obs: Observations) -> tuple[Observations, jax.Array, Any, Any]:
    values, vectors = jnp.linalg.eigh(_dense_gram(kernel, obs))
    kept = values > jnp.maximum(_DENSE_CUTOFF * values[-1], -2 * values[0])
    whitening = vectors * jnp.where(kept, jax.lax.rsqrt(values), 0.0)[None, :]
    return obs, whitening, kept.sum(), values[0] > _INDEFINITE * values[-1]


@jax.custom_jvp
def _follow(whitening: jax.Array, kernel: Kernel, centres: Observations) -> jax.Array:
    """`whitening`, with the derivative that keeps the features orthonormal as the kernel moves."""
    return whitening


@_follow.defjvp
def _follow_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
    whitening = _follow(*primals)
    _, gram_tangent = jax.jvp(_dense_gram, primals[1:], tangents[1:])
    return whitening, -0.5 * whitening @ (whitening.T @ gram_tangent @ whitening)


@partial(jax.jit, static_argnames=("rank", "trend", "n_controls"))
def build_basis(
    kernel: Kernel, sample: Observations, *, rank: int | None, tol: Any, trend: int | None, n_controls: int
) -> Basis:
    """Features of at most `rank` pivots from `sample`, or the exact span of `sample` if `rank` is None.

    Gradients hold the choice of pivots fixed, and flow through the kernel's values at them.
    """
    fixed_kernel, fixed = jax.lax.stop_gradient((kernel, sample))
    if rank is None:
        _, whitening, used, valid = _exact(fixed_kernel, fixed)
        centres = sample
    else:
        centres, whitening, used, valid = _pivot(fixed_kernel, fixed, rank, tol)
    points = jnp.concatenate([term.points.reshape(-1, sample._dim) for term in fixed.terms])
    whitening = _follow(whitening, kernel, centres)
    return Basis(kernel, centres, whitening, used, valid, points.min(0), points.max(0), trend, n_controls)
