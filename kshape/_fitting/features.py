"""Finite features φ with φ(x)·φ(z) ≈ k(x, z), by pivoted Cholesky or exactly, and the polynomial trend."""

import dataclasses
import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int, PyTree

from kshape._base.arrays import Array, MultiIndex, Scalar, nan_unless, on_host, padded
from kshape._base.compiling import program
from kshape._base.loops import while_loop
from kshape._base.pytree import pytree, static
from kshape._fitting.effects import at_levels
from kshape._fitting.observations import Observations, Term, apply, cross_gram, evaluations
from kshape._fitting.rows import Block
from kshape.kernels._algebra import Kernel, has_users_code
from kshape.kernels._gram import (
    differentiate,
    gram_block,
    gram_diagonal,
    is_positive_definite,
    is_right_at_zero,
)

# Eigenvalues of a dense Gram matrix below this share of the largest are rounding error.
_DENSE_CUTOFF = 4e-16
_LITTLE_PIVOTING = 2.5e7  # multiplications
_INDEFINITE = -1e-5


@pytree
class Basis:
    """Features: first the kernel's, then the trend's, then the controls."""

    kernel: Kernel
    centres: Observations
    whitening: Float[jax.Array, "pivots pivots"]  # its columns past the rank are zero
    rank: Int[jax.Array, ""]
    valid: Bool[jax.Array, ""]
    low: Float[Array, " d"]  # corners of the box that holds the data
    high: Float[Array, " d"]
    trend: int | None = static()
    n_controls: int = static()
    effects: Float[Array, "levels m"] | None = None  # fixed effects, which rows lose from their features

    @property
    def dim(self) -> int:
        return self.centres._dim

    @property
    def monomials(self) -> list[tuple[int, ...]]:
        degrees = range(0 if self.trend is None else self.trend + 1)
        return [axes for degree in degrees for axes in combinations_with_replacement(range(self.dim), degree)]

    @property
    def size(self) -> int:
        terms = 0 if self.trend is None else math.comb(self.dim + self.trend, self.trend)
        return len(self.centres) + terms + self.n_controls

    @property
    def penalised(self) -> Float[np.ndarray, " m"]:
        return (np.arange(self.size) < len(self.centres)).astype(float)

    def _trend_at(self, x: Array) -> jax.Array:
        scaled = (2 * x - self.low - self.high) / jnp.where(self.high > self.low, self.high - self.low, 1.0)
        # Each monomial is a product of `trend` factors, of which the missing ones are 1.
        factors = np.array([axes + (self.dim,) * ((self.trend or 0) - len(axes)) for axes in self.monomials])
        table = jnp.append(scaled, 1.0)
        return math.prod((table[own] for own in factors.T), start=jnp.ones(len(factors)))

    def carried(self, kernel: Kernel, move: Callable[[Array], Array]) -> "Basis":
        """The same features of moved points. `move` must increase, and turn this kernel into `kernel`."""
        terms = tuple(dataclasses.replace(term, points=move(term.points)) for term in self.centres.terms)
        return dataclasses.replace(
            self, kernel=kernel, centres=Observations(terms), low=move(self.low), high=move(self.high)
        )

    def has_derivative(self, order: MultiIndex) -> bool | jax.Array:
        """Whether the kernel has this derivative. A user's kernel may get it wrong at a pivot."""
        if not has_users_code(self.kernel):
            return True
        corners, orders = (
            jnp.stack([self.low, self.high]),
            dict.fromkeys(term.order for term in self.centres.terms),
        )
        return jnp.stack([is_right_at_zero(self.kernel, corners, order, own) for own in orders]).all()

    def free_columns(self, obs: Observations, controls: Array | None = None) -> Float[jax.Array, "rows m"]:
        """The unpenalised columns. Without `controls`, they are held at zero."""
        parts = [jnp.zeros((len(obs), self.n_controls)) if controls is None else controls]
        if self.trend is not None:
            parts.insert(0, apply(obs, lambda x, order: jax.vmap(differentiate(self._trend_at, order))(x)))
        return jnp.concatenate(parts, axis=1)

    def features(
        self, obs: Observations, controls: Array | None = None, *, whitened: bool = True
    ) -> Float[jax.Array, "rows m"]:
        kernel_part = cross_gram(self.kernel, obs, self.centres)
        kernel_part = kernel_part @ self.whitening if whitened else kernel_part
        return jnp.concatenate([kernel_part, self.free_columns(obs, controls)], axis=1)

    def before_effects(self, block: Block) -> Float[Array, "rows m"]:
        """The rows' features. On the host they are made in padded chunks, and come back in NumPy."""
        if not on_host(self, block):
            return self.features(block.obs, block.controls)
        rows, basis = len(block.obs), dataclasses.replace(self, effects=None)
        chunk, features = 1024 if rows <= 32_768 else 8192, np.empty((rows, self.size))
        for start in range(0, rows, chunk):
            own = slice(start, start + chunk)
            part = jax.tree.map(
                lambda leaf, own=own: padded(leaf[own], chunk, edge=True), (block.obs, block.controls)
            )
            features[own] = np.asarray(_features(basis, *part))[: rows - start]
        return features

    def mapped(
        self, matrix: Float[Array, "m ..."], obs: Observations, controls: Array | None = None
    ) -> Float[jax.Array, "rows m"]:
        """`features(...) @ matrix`, with one pass over the rows in place of two."""
        m = len(self.centres)
        kernel_part = cross_gram(self.kernel, obs, self.centres) @ (self.whitening @ matrix[:m])
        return kernel_part if m == self.size else kernel_part + self.free_columns(obs, controls) @ matrix[m:]

    def of_rows(self, block: Block, matrix: Float[Array, "m ..."] | None = None) -> Float[Array, "rows ..."]:
        """The features less their fixed effects, times `matrix` if there is one."""
        if matrix is not None and self.effects is None:
            return self.mapped(matrix, block.obs, block.controls)
        features = self.within(self.before_effects(block), block)
        return features if matrix is None else features @ matrix

    def within(self, features: Float[Array, "rows m"], block: Block) -> Float[Array, "rows m"]:
        if self.effects is None or block.levels is None:
            return features
        return features - at_levels(self.effects, block.levels)

    def unexplained(self, block: Block, features: jax.Array) -> jax.Array:
        """For each term, the variance that the features miss and the whole variance, at one point a row.

        The first is NaN if the kernel lacks the term's derivative.
        """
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
            explained = nan_unless(self.has_derivative(term.order), explained)
            sums.append(jnp.stack([block.counts @ (whole - explained), block.counts @ whole]))
        return jnp.stack(sums)


_features = program()(Basis.features)


class _Span(NamedTuple):
    centres: Observations
    whitening: Float[jax.Array, "pivots pivots"]
    rank: Int[jax.Array, ""]
    valid: Bool[jax.Array, ""]


class _Candidates(NamedTuple):
    """Every derivative evaluation that some observation holds, grouped by order."""

    orders: list[MultiIndex]
    groups: list[Float[jax.Array, "_ d"]]
    points: Float[jax.Array, "n d"]
    group_of: Int[jax.Array, " n"]
    variance: Float[jax.Array, " n"]
    scale: Float[jax.Array, " n"]  # to unit variance; 0 for a point that is not in use


class _Pivoting(NamedTuple):
    used: Int[jax.Array, ""]
    factor: Float[jax.Array, "pivots n"]
    residual: Float[jax.Array, " n"]
    pivots: Int[jax.Array, " pivots"]


def _candidates(kernel: Kernel, sample: Observations) -> _Candidates:
    orders = list(dict.fromkeys(term.order for term in sample.terms))
    groups, in_use, variances = [], [], []
    for order in orders:
        terms = [term for term in sample.terms if term.order == order]
        points = jnp.concatenate([term.points.reshape(-1, sample._dim) for term in terms])
        weighted = jnp.concatenate([term.weights.ravel() != 0 for term in terms])
        groups.append(points)
        # If the sample caught no weight of a sparse term, its points are still the best candidates.
        in_use.append(weighted | ~weighted.any())
        variances.append(gram_diagonal(kernel, points, order))
    variance = jnp.concatenate(variances)
    scale = jnp.where(jnp.concatenate(in_use) & (variance > 0), jax.lax.rsqrt(variance), 0.0)
    group_of = jnp.asarray(np.repeat(np.arange(len(orders)), [len(group) for group in groups]))
    return _Candidates(orders, groups, jnp.concatenate(groups), group_of, variance, scale)


def _correlations(kernel: Kernel, pool: _Candidates, pivot: jax.Array) -> Float[jax.Array, " n"]:
    def against(right: MultiIndex) -> jax.Array:
        blocks = [
            gram_block(kernel, points, pool.points[pivot][None], left, right)[:, 0]
            for points, left in zip(pool.groups, pool.orders, strict=True)
        ]
        return jnp.concatenate(blocks)

    covariances = jnp.stack([against(right) for right in pool.orders])[pool.group_of[pivot]]
    return covariances * pool.scale * pool.scale[pivot]


def _pivot(kernel: Kernel, sample: Observations, rank: int, tol: Scalar) -> _Span:
    """Greedy Cholesky over the derivative evaluations that the observations are made of.

    A pivot is a point with an order, so derivatives are matched as closely as values. The largest *relative*
    residual is taken, which makes the choice independent of the units of x.
    """
    pool = _candidates(kernel, sample)
    rank = min(rank, len(pool.points))

    def unfinished(state: _Pivoting) -> jax.Array:
        return (state.used < rank) & (state.residual.max() > tol)

    def add_pivot(state: _Pivoting) -> _Pivoting:
        pivot = jnp.argmax(state.residual)
        unexplained = _correlations(kernel, pool, pivot) - state.factor[:, pivot] @ state.factor
        column = unexplained / jnp.sqrt(state.residual[pivot])
        return _Pivoting(
            used=state.used + 1,
            factor=state.factor.at[state.used].set(column),
            residual=(state.residual - column**2).at[pivot].set(0.0),
            pivots=state.pivots.at[state.used].set(pivot),
        )

    start = _Pivoting(
        jnp.array(0),
        jnp.zeros((rank, len(pool.points))),
        (pool.scale > 0).astype(float),
        jnp.zeros(rank, int),
    )
    end = while_loop(unfinished, add_pivot, start)
    kept = jnp.arange(rank) < end.used
    upper = jnp.where(kept[:, None] & kept[None, :], end.factor[:, end.pivots], jnp.eye(rank))
    whitening = solve_triangular(upper, jnp.diag(kept.astype(float)))
    terms = []
    for number, order in enumerate(pool.orders):
        weights = jnp.where(pool.group_of[end.pivots] == number, pool.scale[end.pivots], 0.0)
        terms.append(Term(pool.points[end.pivots, None], weights[:, None], order))
    # Rounding in a small pivot can push a residual below zero, but a true violation is far larger.
    definite = (end.residual.min() > 1e3 * _INDEFINITE) & jnp.all(
        jnp.isfinite(pool.variance) & (pool.variance >= 0)
    )
    return _Span(Observations(tuple(terms)), whitening, end.used, definite & (end.used > 0))


def _dense_gram(kernel: Kernel, centres: Observations) -> jax.Array:
    def row(one: Observations) -> jax.Array:
        return cross_gram(kernel, jax.tree.map(lambda leaf: leaf[None], one), centres)[0]

    return jax.lax.map(row, centres, batch_size=max(1, 2**22 // (len(centres) * centres._points_per_row**2)))


def _exact(kernel: Kernel, obs: Observations) -> _Span:
    values, vectors = jnp.linalg.eigh(_dense_gram(kernel, obs))
    kept = values > jnp.maximum(_DENSE_CUTOFF * values[-1], -2 * values[0])
    whitening = vectors * jnp.where(kept, jax.lax.rsqrt(values), 0.0)[None, :]
    return _Span(obs, whitening, kept.sum(), values[0] > _INDEFINITE * values[-1])


@jax.custom_jvp
def _follow(whitening: jax.Array, kernel: Kernel, centres: Observations) -> jax.Array:
    """`whitening`, with the derivative that keeps the features orthonormal as the kernel moves."""
    return whitening


@_follow.defjvp
def _follow_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    whitening = _follow(*primals)
    _, gram_tangent = jax.jvp(_dense_gram, primals[1:], tangents[1:])
    return whitening, -0.5 * whitening @ (whitening.T @ gram_tangent @ whitening)


def _is_small(kernel: Kernel, sample: Observations, *, rank: int | None, **_: object) -> bool:
    return rank is not None and len(sample) * sample._points_per_row * rank**2 <= _LITTLE_PIVOTING


@program("rank", "trend", "n_controls", small=_is_small)
def build_basis(
    kernel: Kernel, sample: Observations, *, rank: int | None, tol: Scalar, trend: int | None, n_controls: int
) -> Basis:
    """Features of at most `rank` pivots from `sample`, or the exact span of `sample` if `rank` is None.

    Gradients hold the choice of pivots fixed, and flow through the kernel's values at them.
    """
    fixed_kernel, fixed = jax.lax.stop_gradient((kernel, sample))
    if rank is None:
        span = _exact(fixed_kernel, fixed)._replace(centres=sample)
    else:
        span = _pivot(fixed_kernel, fixed, rank, tol)
    points = jnp.concatenate([term.points.reshape(-1, sample._dim) for term in fixed.terms])
    whitening = _follow(span.whitening, kernel, span.centres)
    return Basis(
        kernel,
        span.centres,
        whitening,
        span.rank,
        span.valid & is_positive_definite(fixed_kernel, points),
        points.min(0),
        points.max(0),
        trend,
        n_controls,
    )
