"""Shapes in every direction. All data are simulated."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import kshape as ks
from kshape._surfaces.strips import curvature_weights
from kshape._surfaces.verdict import _LargestZ


def jointly(x, y, shape="concave", **options):
    return ks.studies.regression(x, y, shape, jointly=True, **options)


def saddle(x):
    return -(x[:, 0] ** 2) - x[:, 1] ** 2 + 3 * x[:, 0] * x[:, 1]


def test_a_saddle_is_concave_along_each_axis_and_not_jointly(rng):
    x = rng.uniform(-1, 1, (1000, 2))
    y = saddle(x) + 0.5 * rng.standard_normal(1000)
    assert not any(ks.studies.regression(x, y, "concave", axis=axis).rejected for axis in (0, 1))
    report = pickle.loads(pickle.dumps(jointly(x, y)))
    found, whole = report.to_frame("violations").iloc[0], report.to_frame("regions").iloc[0]
    assert report.pvalue < 1e-6 and "along (0.7" in str(report)
    assert_allclose([found["along_x0"], found["along_x1"]], 0.5**0.5, atol=0.08)
    assert whole["curvature"] == pytest.approx(1.0, abs=0.3)
    assert_allclose(report.predict([[0.5, 0.5], [0.5, -0.5]]), [0.25, -1.25], atol=0.15)
    assert len(report.plot().axes) == 3 and len(report.to_frame()) == 2500 and report.to_dict()["rejected"]


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_the_weights_give_a_quadratics_curvature_exactly(rng, dim):
    points, hessian, direction = rng.standard_normal((700, dim)), *rng.standard_normal((2, dim, dim))
    direction, hessian = direction[0] / np.linalg.norm(direction[0]), hessian + hessian.T
    weights = curvature_weights(points, rng.uniform(1, 2, 700), direction, 700)
    values = (points @ hessian * points).sum(1) / 2 + points.sum(1) + 5
    assert weights @ values == pytest.approx(direction @ hessian @ direction, abs=1e-5)


def test_the_price_of_a_direction_is_that_of_plain_draws(rng):
    rivals = rng.standard_normal((20, 3))
    rivals /= np.linalg.norm(rivals, axis=1, keepdims=True)
    for own in (rivals, rivals[:1]):
        law, largest = (
            _LargestZ(own, rng.standard_normal((20_000, 3))),
            (rng.standard_normal((50_000, 3)) @ own.T).max(1),
        )
        for z in (-0.5, 1.0, 2.3):
            assert law.tails(z).mean() == pytest.approx(np.mean(largest > z), abs=0.012)


@pytest.mark.parametrize("dim", [2, 4])
@pytest.mark.parametrize(
    "truth", [lambda x: x.sum(1), lambda x: x.min(1), lambda x: x.prod(1) ** (1 / x.shape[1])]
)
def test_planes_kinks_and_constant_returns_are_concave(rng, truth, dim):
    rejected = []
    for _ in range(6):
        x = rng.uniform(size=(600, dim)) + 0.5 * rng.uniform(size=(600, 1))
        rejected.append(jointly(x, truth(x) + 0.02 * rng.standard_normal(600), draws=1000).pvalue < 0.01)
    assert sum(rejected) <= 1 and jointly(x, truth(x)).pvalue > 0.01


def test_a_local_dent_is_found_and_placed(rng):
    x = rng.uniform(size=(4000, 2))
    y = -0.2 * (x**2).sum(1) - 0.5 * np.exp(-((x - [0.75, 0.25]) ** 2).sum(1) / 0.02)
    report = jointly(x, y + 0.2 * rng.standard_normal(4000))
    best = report.to_frame("regions").sort_values("z").iloc[0]
    assert (
        report.rejected
        and best["low_x0"] < 0.75 < best["high_x0"]
        and best["low_x1"] < 0.25 < best["high_x1"]
    )


def test_units_order_and_mirrors_change_nothing(rng):
    x = rng.uniform(-1, 1, (800, 2))
    y, order = saddle(x) + 2 * rng.standard_normal(800), rng.permutation(800)
    plain = jointly(x, y).to_frame("regions")["z"][0]
    other = jointly(x[order, ::-1] * [1e4, -1e-3] + 7, 1e5 - y[order], "convex").to_frame("regions")["z"][0]
    assert other == pytest.approx(plain, abs=0.15)


def test_a_slope_is_tested_in_every_regressor(rng):
    x = rng.uniform(size=(1200, 3))
    y = x[:, 0] + x[:, 1] - 0.5 * x[:, 2] + 0.3 * rng.standard_normal(1200)
    report, alone = jointly(x, y, "increasing and concave"), ks.studies.regression(x, y, "increasing", axis=2)
    parts = report.to_frame("parts").set_index("part")["adjusted_pvalue"]
    assert list(parts.index[parts < 0.05]) == ["along x2"] and report.statistic == pytest.approx(
        alone.statistic
    )
    assert (report.to_frame("violations")["along_x2"] == 1).all() and report.plot().axes


def correlated_inputs(rng, rows, dim):
    return ndtr(0.9 * rng.standard_normal((rows, 1)) + 0.45 * rng.standard_normal((rows, dim)))


@pytest.mark.filterwarnings("ignore::kshape.KshapeWarning")
@pytest.mark.parametrize(("rows", "dim"), [(191, 2), (192, 2), (1000, 2), (1000, 3)])
def test_the_least_of_correlated_inputs_rises_in_each(rng, rows, dim):
    samples = (correlated_inputs(rng, rows, dim) for _ in range(3))
    reports = [
        jointly(x, 90 * x.min(1) + rng.standard_normal(rows), "increasing", draws=500) for x in samples
    ]
    assert np.median([own.pvalue for own in reports]) > 0.05


def test_a_rejection_beside_a_high_kink_warns_only_if_the_inputs_go_together(rng):
    def rejects(x, truth):
        y = 50 * (truth - 0.2 * x[:, 0]) + rng.standard_normal(1000)
        return ks.studies.regression(x, y, "increasing").rejected

    together, apart = correlated_inputs(rng, 1000, 2), np.mgrid[:40, :25].reshape(2, -1).T / [40, 25]
    with pytest.warns(ks.KshapeWarning, match="does not follow a kink"):
        assert rejects(together, together.min(1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rejects(together, together[:, 1]) and rejects(apart, apart.min(1))


def test_other_regressors_may_be_collinear(rng):
    x = correlated_inputs(rng, 600, 2)
    y = rng.standard_normal(600) - 5 * x[:, 0]
    assert ks.studies.regression(np.column_stack([x, 2 * x[:, 1]]), y, "increasing").rejected


def test_strips_are_the_same_in_the_mirror_and_name_their_slab(rng):
    x = correlated_inputs(rng, 900, 3)
    y = x[:, 1] - 3 * x[:, 0] * (x[:, 2] > 0.5) + 0.3 * rng.standard_normal(900)
    report = ks.studies.regression(x, y, "increasing")
    mirrored = ks.studies.regression((x * [-1, 1, 1])[::-1], y[::-1], "decreasing")
    assert report.rejected and mirrored.statistic == pytest.approx(report.statistic)
    windows = report.to_frame("windows")
    highest_x2 = windows["where"].str.split().str[-1].astype(float)
    assert windows["z"][highest_x2 > 0.5].min() < -6 < windows["z"][highest_x2 < 0.5].min()


def test_controls_fixed_effects_and_clusters(rng):
    z, firm = [], np.arange(1500) // 5
    for _ in range(25):
        x = rng.uniform(-1, 1, (300, 2))[firm] + 0.3 * rng.standard_normal((1500, 2))
        control = x[:, 0] * x[:, 1] + 0.2 * rng.standard_normal(1500)
        noise = rng.standard_normal(300)[firm] + 0.5 * rng.standard_normal(1500)
        options = {"linear_controls": control, "clusters": firm} | ({"absorb": firm} if len(z) % 2 else {})
        report = jointly(x, 5 * control + noise, "linear", draws=500, **options)
        z.append(report.to_frame("regions").query("share == 1")["z"])
    assert 0.6 < np.sqrt(np.mean(np.square(z))) < 1.6
    assert jointly(x, 5 * control + noise + 3 * saddle(x), **options).rejected


def test_what_cannot_be_done_is_named(rng):
    x, y = rng.uniform(size=(200, 2)), rng.standard_normal(200)
    for options, words in [
        ({"x": x[:, 0]}, "2 to 4 regressors"),
        ({"x": rng.uniform(size=(200, 5))}, "2 to 4 regressors"),
        ({"x": np.column_stack([x[:, 0], 2 * x[:, 0]])}, "collinear"),
        ({"x": np.column_stack([x[:, 0], x[:, 1] > 0.5])}, "too few distinct values"),
        ({"clusters": np.arange(200) % 10}, "at least 18 rows or clusters"),
        ({"bound": 1.0}, "no bound on a curvature"),
        ({"instruments": y}, "instruments"),
        ({"quantile": 0.5}, "cannot be combined with quantile"),
    ]:
        with pytest.raises(ValueError, match=words):
            jointly(**{"x": x, "y": y} | options)


def test_few_clusters_do_not_let_a_kink_into_the_strips(rng):
    x = rng.uniform(size=(480, 2))
    y = 20 * x.min(1) + rng.standard_normal(480)
    report = ks.studies.regression(x, y, "concave", jointly=True, clusters=np.arange(480) % 50)
    assert report.pvalue > 0.01
