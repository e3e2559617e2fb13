"""One eigendecomposition that solves a fit at every λ."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kshape._estimators import solve
from kshape._features import Basis
from kshape._moments import Moments


class Spectrum(NamedTuple):
    """Directions V with V'AV = diag(data) and V'(penalty)V = diag(1 − data)/reference."""

    directions: jax.Array
    data: jax.Array
    target: jax.Array
    reference: jax.Array

    def _curvature(self, lams: jax.Array) -> jax.Array:
        return self.data[None] + (1 - self.data[None]) * (lams[:, None] / self.reference)

    def coefs(self, lams: jax.Array) -> jax.Array:
        return (self.target[None] / self._curvature(lams)) @ self.directions.T

    def edf(self, lams: jax.Array) -> jax.Array:
        return jnp.sum(self.data[None] / self._curvature(lams), axis=1)


def kernel_scale(basis: Basis, moments: Moments, centred: bool) -> jax.Array:
    """The trace of the penalised curvature. Far above it, λ removes the kernel part altogether."""
    return jnp.diag(moments.quadratic(centred)[0]) @ basis.penalised


@partial(jax.jit, static_argnums=2)
def decompose(basis: Basis, moments: Moments, centred: bool) -> Spectrum:
    curvature, target = moments.quadratic(centred)
    reference = 1e-6 * kernel_scale(basis, moments, centred)
    _, root = solve(basis, moments, centred, reference)
    data, vectors = jnp.linalg.eigh(root.T @ curvature @ root)
    directions = root @ vectors
    return Spectrum(directions, data.clip(0.0, 1.0), target @ directions, reference)


def default_lams(basis: Basis, moments: Moments, centred: bool) -> jax.Array:
    return kernel_scale(basis, moments, centred) * np.logspace(-11, 2, 53)


def held_out_pairs(by_fold: Moments, forward: bool) -> tuple[Moments, Moments]:
    """The training and the test moments of each split."""
    if forward:
        past = jax.tree.map(lambda leaf: jnp.cumsum(leaf, axis=0)[:-1], by_fold)
        return past, jax.tree.map(lambda leaf: leaf[1:], by_fold)
    return jax.tree.map(lambda leaf: leaf.sum(0, keepdims=True) - leaf, by_fold), by_fold


@partial(jax.jit, static_argnums=(2, 3))
def held_out_losses(basis: Basis, by_fold: Moments, centred: bool, forward: bool, lams: Any) -> jax.Array:
    """The mean loss on held-out rows, for each λ."""

    def one_split(train: Moments, test: Moments) -> jax.Array:
        return jax.vmap(partial(test.loss, centred))(decompose(basis, train, centred).coefs(lams))

    train, test = held_out_pairs(by_fold, forward)
    return test.weight @ jax.vmap(one_split)(train, test) / test.weight.sum()
