"""With a huge λ and a linear trend the fit is OLS, so statsmodels gives every covariance."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import kshape as ks

N, GRID = 5000, np.array([-0.5, 0.8])  # more rows than one chunk holds
CLUSTERS = np.arange(N) % 37


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(3)
    x, noise = lfilter([1], [1, -0.6], rng.normal(size=(2, N)))
    y = x + noise * (1 + np.abs(x))
    fit = ks.fit_least_squares(ks.kernels.Gaussian(), ks.functional(x), y, lam=1e12, rank=4, trend=1)
    return fit, sm.OLS(y, sm.add_constant(x))


@pytest.mark.parametrize(
    ("ours", "kind", "theirs"),
    [
        ({}, "HC0", {}),
        ({"leverage": True}, "HC3", {}),
        ({"clusters": CLUSTERS.astype(str)}, "cluster", {"groups": CLUSTERS, "use_correction": False}),
        ({"hac": 7}, "HAC", {"maxlags": 7}),
        ({"hac": 0}, "HC0", {}),
    ],
)
def test_equals_statsmodels(fits, ours, kind, theirs):
    (fit, ols), design = fits, sm.add_constant(GRID)
    expected = N * design @ ols.fit(cov_type=kind, cov_kwds=theirs).cov_params() @ design.T
    assert_allclose(ks.covariance(fit, GRID, **ours), expected, rtol=1e-8)


def test_the_automatic_lag_finds_the_serial_correlation(fits):
    plain, automatic, long = (ks.covariance(fits[0], GRID, hac=hac)[0, 0] for hac in (False, True, 25))
    assert automatic > 2 * plain and abs(automatic / long - 1) < 0.1


def test_refusals(fits):
    for options, message in [
        ({"clusters": CLUSTERS, "hac": True}, "not both"),
        ({"clusters": np.zeros(N)}, "two distinct"),
        ({"clusters": np.where(CLUSTERS, CLUSTERS, np.nan)}, "missing"),
        ({"hac": N}, "limited to"),
    ]:
        with pytest.raises(ValueError, match=message):
            ks.covariance(fits[0], GRID, **options)


@pytest.mark.parametrize("options", [{"clusters": np.arange(200) % 7}, {"hac": 3}], ids=["clusters", "hac"])
def test_the_leverage_of_a_unit_is_that_of_its_docstring(options, rng):
    x = np.sort(rng.uniform(-1, 1, 200)) + np.arange(200) % 7
    y, design = x + rng.normal(size=200), sm.add_constant(x)
    fit = ks.fit_least_squares(ks.kernels.Gaussian(), ks.functional(x), y, lam=1e12, rank=4, trend=1)
    inverse, residuals = np.linalg.inv(design.T @ design / 200), sm.OLS(y, design).fit().resid
    if "hac" in options:
        units, overlap = [np.arange(max(end - 4, 0), min(end, 200)) for end in range(1, 204)], 4
    else:
        units, overlap = [np.flatnonzero(options["clusters"] == label) for label in range(7)], 1
    scores = []
    for rows in units:
        share, mean = len(rows) / 200, design[rows].mean(0)
        of_mean, leverage = mean * residuals[rows].sum(), share * mean @ inverse @ mean
        scores.append(of_mean / (1 - leverage) + (residuals[rows] @ design[rows] - of_mean) / (1 - share))
    errors = np.array(scores) @ inverse @ sm.add_constant(GRID).T
    assert_allclose(
        ks.covariance(fit, GRID, leverage=True, **options), errors.T @ errors / 200 / overlap, rtol=1e-7
    )
