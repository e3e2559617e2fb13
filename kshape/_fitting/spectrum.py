"""One eigendecomposition that solves a fit at every λ."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from kshape._base import checks, constants
from kshape._base.arrays import (
    Array,
    Scalar,
    array_module,
    is_concrete,
    jit_unless_on_host,
    nan_unless,
    stacked_map,
    to_host,
)
from kshape._base.compiling import FEW_FEATURES, program
from kshape._base.errors import Status
from kshape._base.loops import fori_loop
from kshape._fitting.features import Basis
from kshape._fitting.model import Model, Solution, refitted, solve
from kshape._fitting.moments import Moments


class Spectrum(NamedTuple):
    """Directions V with V'AV = diag(data) and V'(penalty)V = diag(1 − data)/reference."""

    directions: Float[jax.Array, "m m"]
    data: Float[jax.Array, " m"]
    target: Float[Array, " m"]
    reference: Float[Array, ""]

    def _curvature(self, lams: Float[Array, " lams"]) -> Float[Array, "lams ..."]:
        return self.data[None] + (1 - self.data[None]) * (lams[:, None] / self.reference)

    def coefs(self, lams: Float[Array, " lams"]) -> Float[Array, "lams ..."]:
        return (self.target[None] / self._curvature(lams)) @ self.directions.T

    def edf(self, lams: Float[Array, " lams"]) -> Float[Array, "lams ..."]:
        return (self.data[None] / self._curvature(lams)).sum(1)


def kernel_scale(basis: Basis, moments: Moments, centred: bool) -> Array:
    """The trace of the penalised curvature. Far above it, λ removes the kernel part altogether."""
    return moments.quadratic(centred).curvature.diagonal() @ basis.penalised


@jit_unless_on_host
def decompose(basis: Basis, moments: Moments, centred: bool) -> Spectrum:
    curvature, target = moments.quadratic(centred)
    reference = 1e-6 * kernel_scale(basis, moments, centred)
    root = solve(basis, moments, centred, reference).root
    xp = array_module(root)
    data, vectors = xp.linalg.eigh(xp.nan_to_num(root.T @ curvature @ root))  # a failure stays NaN in `root`
    directions = root @ vectors
    return Spectrum(directions, data.clip(0.0, 1.0), target @ directions, reference)


def default_lams(basis: Basis, moments: Moments, centred: bool) -> Array:
    return kernel_scale(basis, moments, centred) * np.logspace(-11, 2, 53)


def _held_out_pairs(by_fold: Moments, forward: bool) -> tuple[Moments, Moments]:
    """The training and the test moments of each split."""
    if forward:
        past = jax.tree.map(lambda leaf: jnp.cumsum(leaf, axis=0)[:-1], by_fold)
        return past, jax.tree.map(lambda leaf: leaf[1:], by_fold)
    return jax.tree.map(lambda leaf: leaf.sum(0, keepdims=True) - leaf, by_fold), by_fold


@jit_unless_on_host
def held_out_losses(
    basis: Basis, by_fold: Moments, centred: bool, forward: bool, lams: Float[Array, " lams"]
) -> Array:
    """The mean loss on held-out rows, for each λ."""

    def one_split(train: Moments, test: Moments) -> Array:
        return test.loss(centred, decompose(basis, train, centred).coefs(lams))

    train, test = _held_out_pairs(by_fold, forward)
    return test.weight @ stacked_map(one_split, train, test) / test.weight.sum()


@partial(jax.jit, static_argnums=2)
def held_out_loss(
    model: Model, by_fold: Moments, forward: bool, coef_of: Callable[[Solution], Array]
) -> Float[jax.Array, ""]:
    """At the model's λ, by a solve that can be differentiated where eigenvalues tie."""

    def one_split(train: Moments, test: Moments) -> Array:
        return test.loss(model.centred, coef_of(solve(model.basis, train, model.centred, model.lam)))

    train, test = _held_out_pairs(by_fold, forward)
    loss = test.weight @ jax.vmap(one_split)(train, test) / test.weight.sum()
    return nan_unless(model.status == Status.OK, loss)


@program(small=lambda model, edf: model.basis.size <= FEW_FEATURES)
def _lam_and_reach(model: Model, edf: Scalar) -> tuple[Float[jax.Array, ""], Float[Array, "2"]]:
    basis, moments = jax.lax.stop_gradient((model.basis, model.moments))
    spectrum = decompose(basis, moments, model.centred)
    ends = jnp.log(spectrum.reference * np.array([1e-8, 1e10]))

    def halve(_: jax.Array, bounds: jax.Array) -> jax.Array:
        middle = bounds.mean(keepdims=True)
        too_rough = spectrum.edf(jnp.exp(middle)) > edf
        return jnp.where(too_rough == np.array([True, False]), middle, bounds)

    lam = jnp.exp(fori_loop(50, halve, ends)[:1])
    reach = spectrum.edf(jnp.exp(ends))
    # One Newton step changes nothing, but carries the gradient of the solution.
    _, (slope,) = jax.jvp(spectrum.edf, (lam,), (jnp.ones(1),))
    miss = refitted(model, lam[0]).edf - edf
    lam = lam[0] - (miss - jax.lax.stop_gradient(miss)) / slope
    return nan_unless((edf < reach[0]) & (edf > reach[1]), lam), reach


def lam_at_edf(model: Model, edf: Scalar) -> Float[jax.Array, ""]:
    lam, reach = _lam_and_reach(model, checks.scalar("edf", edf))
    if is_concrete(lam) and np.isnan(lam):
        raise ValueError(
            f"edf = {edf} is out of reach: this fit spans {reach[1]:.2f} to {reach[0]:.2f}. "
            "A shorter lengthscale or a higher rank raises the top"
        )
    return lam


def lam_near_edf(model: Model, edf: float) -> Float[jax.Array, ""]:
    """For a default, which must stay a little short of all that the observations can span."""
    lam, (most, least) = to_host(_lam_and_reach(model, checks.scalar("edf", edf)))
    cap = float(least + constants.MOST_OF_SPAN * (most - least))
    return lam if edf <= cap else lam_at_edf(model, cap)
