"""Kernels that users write: closures, subclasses and neural networks."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kshape as ks

RNG = np.random.default_rng(4)
X = RNG.uniform(-1, 1, 60)
Y = np.sin(3 * X) + 0.2 * RNG.normal(size=60)
GRID = np.array([-0.4, 0.3])
LENGTHSCALE = [0.3]


def gaussian(scale, a, b):
    return jnp.exp(-0.5 * jnp.sum((a - b) ** 2) / scale**2)


def reads_a_variable(a, b):
    return gaussian(LENGTHSCALE[0], a, b)


def fitted(kernel, rank=20):
    return ks.fit_least_squares(kernel, ks.functional(X), Y, lam=1e-3, rank=rank)


@pytest.mark.parametrize("rank", [None, 20])
def test_a_closure_has_the_gradient_of_finite_differences(rank):
    def prediction(scale):
        return ks.predict(fitted(lambda a, b: gaussian(scale, a, b), rank), GRID, order=1)[0]

    low, high = jax.jit(jax.vmap(prediction))(0.5 + np.array([-1e-4, 1e-4]))
    assert abs(high - low) > 1e-5
    assert_allclose(
        jax.jit((jax.grad if rank else jax.jacfwd)(prediction))(0.5), (high - low) / 2e-4, rtol=1e-4
    )


@pytest.mark.parametrize("kind", [float, np.array])
def test_a_fit_keeps_the_kernel_that_it_was_made_with(kind):
    LENGTHSCALE[0] = kind(0.3)
    first = fitted(reads_a_variable)
    LENGTHSCALE[0] *= 10
    for fit, scale in ((fitted(reads_a_variable), 3.0), (first, 0.3)):
        built_in = fitted(ks.kernels.Gaussian(scale))
        assert_allclose(fit.edf, built_in.edf, rtol=1e-6)
        assert_allclose(ks.predict(fit, GRID), ks.predict(built_in, GRID), rtol=1e-6)


def test_a_pickle_opens_only_with_the_function_unchanged():
    LENGTHSCALE[0] = 0.3
    fit = fitted(reads_a_variable)
    stored = pickle.dumps(fit)
    assert_allclose(ks.predict(pickle.loads(stored), GRID), ks.predict(fit, GRID))
    LENGTHSCALE[0] = 3.0
    with pytest.raises(ValueError, match="has changed"):
        ks.predict(pickle.loads(stored), GRID, order=2)


@pytest.mark.parametrize(
    ("root", "right"),
    [
        (lambda d2: jnp.sqrt(jnp.maximum(d2, 1e-36)), 0),
        (lambda d2: jnp.sqrt(d2 + 1e-12), 1),
    ],
)
def test_a_guarded_square_root_is_refused_where_it_is_wrong(root, right):
    def matern(a, b):
        r = np.sqrt(5) * root(jnp.sum((a - b) ** 2) / 0.3**2)
        return (1 + r + r**2 / 3) * jnp.exp(-r)

    expected = ks.gram(ks.kernels.Matern(2.5, 0.3), X, X, left=1, right=right)
    assert_allclose(ks.gram(matern, X, X, left=1, right=right), expected, atol=1e-6)
    with pytest.raises(ValueError, match="square root"):
        ks.gram(matern, X, X, left=right + 1, right=right + 1)
    with pytest.raises(ValueError, match="square root"):
        ks.fit_mean_variance(matern, ks.functional(X, Y, order=right + 1), lam=1e-3, rank=5)


def test_a_cusp_or_a_large_constant_is_no_wrong_derivative():
    rough = ks.kernels.Matern(2.5, 0.01) + 100.0
    found = ks.gram(lambda a, b: rough(a, b), X, X, left=2, right=2)
    assert_allclose(np.diag(found), 25 / 0.01**4)


def test_a_mildly_indefinite_kernel_is_refused():
    def kernel(a, b):
        return gaussian(0.5, a, b) - 1e-4 * gaussian(0.1, a, b)

    assert -1e-2 < np.linalg.eigvalsh(ks.gram(kernel, X, X))[0] < 0
    with pytest.raises(ValueError, match="positive definite"):
        fitted(kernel)


class Own(ks.kernels.Kernel):
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, x, y):
        return gaussian(self.scale, x, y)


def test_a_subclass_combines_like_a_built_in_kernel():
    points = RNG.normal(size=(5, 2))
    own, built_in = (2 * k(0.5).on(1) * k(2.0) + k(1.0) for k in (Own, ks.kernels.Gaussian))
    assert_allclose(*(ks.gram(k, points, points, left=(0, 1)) for k in (own, built_in)), atol=1e-12)


class Deep(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x, y):
        return gaussian(1.0, self.network(x), self.network(y))


def test_optimize_trains_a_network_and_a_subclass_at_once():
    kernel = Own(3.0) * Deep(eqx.nn.MLP(1, 2, 8, 1, jnp.tanh, key=jax.random.key(0)))
    best = ks.tuning.optimize(kernel, ks.functional(X), Y, rank=20, steps=25)
    assert best.losses.min() < 0.8 * 0.2**2 < 0.5 * best.losses[0]
    assert best.kernel.first.function.func.scale < 3 == kernel.first.function.func.scale
    before, after = (own.second.function.network.layers[0].weight for own in (kernel, best.kernel))
    assert np.abs(after - before).max() > 0.01
