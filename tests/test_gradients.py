"""Gradients of simulated p-values and critical values, against closed forms for two correlated estimates."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize, stats

import kshape as ks
from kshape._testing import Slacks, decide, make_question
from kshape._uncertainty import Estimates, Scores, band, make_plan, with_errors

KEYS = jax.random.split(jax.random.key(0), 12)


def correlation(rho):
    return jnp.array([[1.0, rho], [rho, 1.0]])


def differences(function, at, step=1e-2):
    shifts = step * np.eye(len(at))
    return np.stack([np.subtract(function(at + own), function(at - own)) for own in shifts], -1) / (2 * step)


def test_the_papers_test_follows_the_weights_of_its_law():
    def exact(at):
        rho, shift = at
        weights = np.array([0.5 - np.arccos(rho) / (2 * np.pi), 0.5, np.arccos(rho) / (2 * np.pi)])

        def tail(value):
            return weights[1:] @ stats.chi2.sf(value, [1, 2])

        theta = np.array([shift, -1.5])
        statistic = theta @ np.linalg.solve(correlation(rho), theta)
        return [tail(statistic), optimize.brentq(lambda value: tail(value) - 0.05, 1, 20), weights[2]]

    def simulated(at):
        test = ks.wald_test(KEYS[0], jnp.array([at[1], -1.5]), correlation(at[0]), 1, draws=40_000)
        return jnp.stack([test.pvalue, test.critical_value, test.weights[2]])

    at = np.array([0.5, -1.6])
    assert_allclose(jax.jacrev(simulated)(at), differences(exact, at), rtol=0.04, atol=1e-9)


def test_the_default_tests_gradients_are_right_and_steady():
    def outputs(key, at, draws=10_000):
        scores = Scores(correlation(at[0]), 1.0, 1e12, None)
        slacks = Slacks(Estimates(jnp.array([at[1], -0.5]), jnp.eye(2)), jnp.ones(2))
        verdict = decide(make_question(key, "positive", draws=draws), slacks, scores)
        return jnp.stack([verdict.pvalue, verdict.critical_value])

    at = np.array([0.5, -3.0])
    slopes = np.stack(list(map(jax.jit(lambda key: jax.jacrev(outputs, 1)(key, at)), KEYS)))
    numeric = differences(jax.jit(lambda at: outputs(KEYS[0], at, 2_000_000)), at, 0.08)
    assert np.ptp(slopes[:, 0, 1]) < 0.1 * slopes[:, 0, 1].mean()
    assert_allclose(slopes[:, 0, 1].mean(), numeric[0, 1], rtol=0.08)
    assert_allclose(slopes[:, 1, 0].mean(), numeric[1, 0], rtol=0.15)


def test_a_bands_width_follows_the_correlation_and_the_level():
    def exact(at):
        law = stats.multivariate_normal(cov=np.array(correlation(at[0])))
        return optimize.brentq(lambda c: law.cdf([c, c], lower_limit=[-c, -c]) - 1 + at[1] / 10, 1, 4)

    def simulated(at):
        scores, estimates = Scores(correlation(at[0]), 1.0, 1e12, None), Estimates(jnp.zeros(2), jnp.eye(2))
        return band(KEYS[0], with_errors(estimates, scores), at[1] / 10, make_plan(10_000)).upper[0]

    at = np.array([0.7, 0.5])
    assert_allclose(jax.jit(jax.grad(simulated))(at), differences(exact, at), rtol=0.1)
