import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge

import kshape as ks

RNG = np.random.default_rng(2)
X = RNG.uniform(-1, 1, 200)
Y = np.sin(4 * X) + 0.3 * RNG.normal(size=200)
BLOCKS, LAMS = np.arange(200) // 50, np.array([1e-9, 1e-3, 1.0])


def fitted(lam=1e-2, lengthscale=0.3, rows=slice(None)):
    return ks.fit_least_squares(
        ks.kernels.Gaussian(lengthscale), ks.functional(X[rows]), Y[rows], lam=lam, rank=40
    )


@pytest.mark.filterwarnings("ignore::kshape.TuningWarning")
@pytest.mark.parametrize("forward", [False, True])
def test_cross_validation_equals_refitting_kernel_ridge(forward):
    def loss(lam, block):
        train, test = block > BLOCKS if forward else block != BLOCKS, block == BLOCKS
        ridge = KernelRidge(alpha=lam * train.sum(), kernel="rbf", gamma=0.5 / 0.09).fit(
            X[train, None], Y[train]
        )
        return np.mean((Y[test] - ridge.predict(X[test, None])) ** 2) / 2

    expected = [np.mean([loss(lam, block) for block in range(forward, 4)]) for lam in LAMS]
    result = ks.tuning.cross_validate(fitted(), lams=LAMS, folds=4, groups=BLOCKS, forward=forward)
    assert_allclose(result.losses, expected, rtol=1e-3)
    assert result.lam == result.fit.lam == LAMS[np.argmin(expected)]
    assert_allclose(
        ks.tuning.cv_loss(result.fit, folds=4, groups=BLOCKS, forward=forward), min(expected), rtol=1e-3
    )


def test_the_mean_variance_loss_is_taken_on_held_out_rows():
    def fit(rows):
        return ks.fit_mean_variance(
            ks.kernels.Gaussian(0.3), ks.functional(X[rows], Y[rows]), lam=1e-2, rank=40
        )

    held_out = [
        Y[block == BLOCKS] * ks.predict(fit(block != BLOCKS), X[block == BLOCKS]) for block in range(4)
    ]
    expected = np.mean([-returns.mean() + returns.var() / 2 for returns in held_out])
    assert_allclose(ks.tuning.cv_loss(fit(slice(None)), folds=4, groups=BLOCKS), expected, rtol=1e-6)


def test_the_path_equals_separate_fits_and_inverts_to_lam():
    grid = np.linspace(-0.9, 0.9, 5)
    path = ks.tuning.lambda_path(fitted(), grid, lams=LAMS[1:], order=1)
    for lam, edf, values in zip(*path, strict=True):
        assert_allclose(values, ks.predict(fitted(lam), grid, order=1), rtol=1e-7)
        assert_allclose([edf, ks.tuning.lam_for_edf(fitted(), edf)], [fitted(lam).edf, lam], rtol=1e-7)
    with pytest.raises(ValueError, match="out of reach"):
        ks.tuning.lam_for_edf(fitted(), 150)


def test_a_choice_at_the_edge_warns():
    with pytest.warns(ks.TuningWarning, match="edge"):
        assert ks.tuning.cross_validate(fitted(), lams=[1.0, 10.0, 100.0], folds=4).at_edge
    with pytest.warns(ks.TuningWarning, match="try larger"):
        ks.tuning.cross_validate(fitted(), lams=[1e-13, 1e-11], folds=4)


def test_a_lam_that_leaves_nothing_to_fit_is_no_cause_for_a_warning():
    x = np.linspace(-1, 1, 200)
    obs = ks.functional(x, (-1.0) ** np.arange(200))
    fit = ks.fit_mean_variance(ks.kernels.Gaussian(0.5), obs, lam=1e-3, rank=10)
    assert ks.tuning.cross_validate(fit).at_edge


def test_the_loss_has_the_gradient_of_finite_differences():
    loss, at = (
        jax.jit(jax.value_and_grad(lambda logs: ks.tuning.cv_loss(fitted(*jnp.exp(logs))))),
        np.log([1e-2, 0.3]),
    )
    numeric = [(loss(at + step)[0] - loss(at - step)[0]) / 2e-4 for step in 1e-4 * np.eye(2)]
    assert_allclose(loss(at)[1], numeric, rtol=1e-5)


def test_descent_finds_the_coordinate_that_matters(rng):
    obs = ks.functional(np.column_stack([X, rng.uniform(-1, 1, 200)]))
    with pytest.warns(ks.TuningWarning, match="lengthscale ended at the edge"):
        best = ks.tuning.optimize(ks.kernels.Gaussian([0.3, 0.3]), obs, Y, lam=0.1, steps=60, rank=40)
    assert best.kernel.lengthscale[1] > 10 * best.kernel.lengthscale[0]
    assert best.losses.min() < 1.25 * 0.3**2 / 2 < best.losses[0]
