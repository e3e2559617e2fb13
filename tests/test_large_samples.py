"""Sums by fine bin give what a pass over every row gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kshape.studies import regression
from kshape.studies._regression import binned, smoother

RNG, ROWS = np.random.default_rng(6), 6000
X, CLUSTERS = RNG.normal(size=(ROWS, 2)), RNG.integers([300, 40], size=(ROWS, 2))
CONTROLS = np.sin(X[:, :1]) + RNG.normal(size=(ROWS, 2))
Y = 0.1 * np.cos(2 * X[:, 0]) + RNG.normal(size=ROWS) + 0.3 * RNG.normal(size=300)[CLUSTERS[:, 0]]


@pytest.mark.parametrize(
    "options",
    [
        {"controls": CONTROLS, "weights": RNG.lognormal(0, 0.5, ROWS)},
        {"controls": CONTROLS, "clusters": CLUSTERS[:, 0]},
        {"clusters": CLUSTERS},
        {"x": X, "lam": 1e-4},
    ],
    ids=lambda options: ", ".join(options),
)
def test_bins_equal_rows(options, monkeypatch):
    def report():
        return regression(**{"x": X[:, 0], "y": Y, "shape": "increasing", "draws": 1000} | options)

    monkeypatch.setattr(smoother, "FEW_ROWS", 0)  # as in a large sample, both tune λ with the tails undamped
    by_row = report()
    monkeypatch.setattr(binned, "_LEAST_ROWS", {1: 0, 2: 0})
    by_bin = report()
    assert "merged" in by_bin.choices and "merged" not in by_row.choices
    assert_allclose(by_bin.choices["edf"], by_row.choices["edf"], rtol=0.01)
    assert_allclose(by_bin.to_frame("windows")["z"], by_row.to_frame("windows")["z"], atol=0.1)
    columns = ["fit", "fit_std_error", "slope_std_error"]
    assert_allclose(by_bin.to_frame()[columns], by_row.to_frame()[columns], rtol=0.03, atol=2e-3)
    label, (x, y) = by_bin.plot().axes[0].collections[-1].get_label(), by_bin._picture.data
    assert label == "means in bins" and 30 < len(x) <= 256 and np.all(np.diff(x) > 0)
    assert np.median(np.abs(y - 0.1 * np.cos(2 * x))) < 0.15
