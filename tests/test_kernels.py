import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial, hermite_e
from numpy.testing import assert_allclose
from sklearn.gaussian_process import kernels as reference

import kshape as ks
from kshape.kernels import Gaussian, InverseMultiquadric, Matern

# The polynomial p with k = p(z) exp(−z), z = √(2ν) r.
MATERN = {1.5: [1, 1], 2.5: [1, 1, 1 / 3], 3.5: [1, 1, 2 / 5, 1 / 15], 4.5: [1, 1, 3 / 7, 2 / 21, 1 / 105]}


def matern_derivative(nu, lengthscale, r, times):
    polynomial, rate = Polynomial(MATERN[nu]), np.sqrt(2 * nu) / lengthscale
    for _ in range(times):
        polynomial = polynomial.deriv() - polynomial
    return rate**times * polynomial(rate * r) * np.exp(-rate * r)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Gaussian([0.3, 2.0]), reference.RBF([0.3, 2.0])),
        *((Matern(nu, [0.3, 2.0]), reference.Matern([0.3, 2.0], nu=nu)) for nu in (0.5, 1.5, 2.5, 3.5, 4.5)),
        (InverseMultiquadric(0.7), reference.RationalQuadratic(0.7, alpha=0.5)),
        (ks.kernels.Polynomial(3), reference.DotProduct(1.0) ** 3),
        (2.0 * Gaussian(0.5) + Matern(1.5), 2.0 * reference.RBF(0.5) + reference.Matern(1.0, nu=1.5)),
    ],
)
def test_values_equal_scikit_learn(ours, theirs, rng):
    x, z = rng.normal(size=(2, 6, 2))
    assert_allclose(ks.gram(ours, x, z), theirs(x, z), rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(
    ("nu", "left", "right"), [(1.5, 1, 1), (2.5, 1, 2), (2.5, 2, 2), (3.5, 3, 3), (4.5, 2, 4)]
)
def test_matern_derivatives_at_and_near_zero(nu, left, right):
    r = np.array([0, 1e-300, 1e-30, 1e-12, 1e-8, 1e-3, 0.4, 3])
    expected = (-1) ** right * matern_derivative(nu, 0.7, r, left + right)
    found = ks.gram(Matern(nu, 0.7), r, [0.0], left=left, right=right)[:, 0]
    assert_allclose(found, expected, rtol=1e-9, atol=1e-11 * np.abs(expected).max())


def test_published_values_at_zero():
    kernel, origin = Matern(2.5), np.zeros((1, 2))
    assert_allclose(ks.gram(kernel, [0.0], [0.0], left=1, right=1), 5 / 3)
    assert_allclose(ks.gram(kernel, [0.0], [0.0], left=2, right=2), 25)
    units = ((1, 0), (0, 1))
    hessian = [[ks.gram(kernel, origin, origin, left=a, right=b)[0, 0] for b in units] for a in units]
    assert_allclose(hessian, 5 / 3 * np.eye(2), atol=1e-14)


def test_lengthscale_gradient_on_the_diagonal():
    slope = jax.grad(lambda scale: ks.gram(Matern(2.5, scale), [0.0, 1e-12], [0.0], left=2, right=2).mean())
    assert_allclose(slope(0.8), -4 * 25 / 0.8**5, rtol=1e-9)


def test_mixed_gaussian_derivatives_are_hermite_functions(rng):
    x, z = rng.normal(size=(2, 4, 2))
    u = (x[:, None] - z[None]) / [0.5, 2.0]
    hermite = hermite_e.hermeval(u[..., 0], [0, 0, 0, 1]) / 0.5**3 * hermite_e.hermeval(u[..., 1], [0, 1]) / 2
    expected = hermite * np.exp(-(u**2).sum(-1) / 2)
    assert_allclose(ks.gram(Gaussian([0.5, 2.0]), x, z, left=(1, 1), right=(2, 0)), expected, atol=1e-12)


def test_a_product_is_smooth_in_one_coordinate_and_rough_in_another(rng):
    kernel, x = Gaussian(0.4).on(0) * Matern(0.5).on(1), rng.normal(size=(5, 2))
    expected = ks.gram(Gaussian(0.4), x[:, 0], x[:, 0], left=2, right=1) * np.exp(-np.abs(x[:, 1:] - x[:, 1]))
    assert_allclose(ks.gram(kernel, x, x, left=(2, 0), right=(1, 0)), expected, atol=1e-12)
    with pytest.raises(ValueError, match="not smooth enough"):
        ks.gram(kernel, x, x, left=(0, 1))


def test_a_plain_function_is_a_kernel():
    x = np.linspace(0, 1, 4)
    found = ks.gram(lambda a, b: jnp.cos(a - b), x, x, left=1)
    assert_allclose(found, -np.sin(x[:, None] - x), atol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ks.gram(Matern(1.5), [0.0], [0.0], left=2), "not smooth enough"),
        (lambda: ks.gram(Gaussian(), [0.0], [0.0], left=5), "limited to 4"),
        (lambda: ks.gram(Gaussian(), [[0.0, 1.0]], [[0.0, 1.0]], left=1), "multi-index"),
        (lambda: ks.gram(Gaussian([1, 2, 3]), [[0.0, 1.0]], [[0.0, 1.0]]), "3 lengthscales"),
        (
            lambda: ks.gram(lambda a, b: jnp.exp(-jnp.sqrt((a - b) @ (a - b))), [0.0], [0.0], left=1),
            "square root",
        ),
        (lambda: Gaussian(0.0), "positive"),
        (lambda: Matern(2.0), "nu must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
