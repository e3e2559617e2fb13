import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kshape as ks
from kshape._cli import main
from kshape.studies import regression, screen
from kshape.studies._shared import progress

RNG = np.random.default_rng(11)
X, LABELS = RNG.uniform(size=300), RNG.integers(30, size=(300, 2))
Y = RNG.normal(size=(300, 5)) * (1 + X[:, None]) - np.outer(X**2, [0, 0.4, 0.7, 1, 1.3])


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("increasing", {}),
        ("positive and convex", {"bound": [-0.2, 0], "x_range": (0.1, 0.9)}),
        ("constant", {"controls": X + RNG.normal(size=300), "weights": RNG.lognormal(0, 0.5, 300)}),
        ("increasing", {"clusters": LABELS, "weights": 1 + X, "controls": RNG.normal(size=(300, 2))}),
        ("increasing", {"absorb": LABELS[:, 0], "hac": True}),
        ("u-shaped", {}),
    ],
)
def test_each_outcome_gets_the_test_of_a_regression(shape, options):
    table = screen(X, Y, shape, **options).to_frame()
    for y, row in zip(Y.T, table.itertuples(), strict=True):
        report = regression(X, y, shape, **options)
        assert abs(row.pvalue - report.pvalue) <= 4 * np.hypot(row.mc_error, report.mc_error)
        assert_allclose(row.reverse_pvalue, report.reverse_pvalue, atol=0.08 if shape == "u-shaped" else 1e-6)
        assert shape == "u-shaped" or row.statistic == pytest.approx(report.statistic)
    assert_allclose(table["qvalue"], stats.false_discovery_control(table["pvalue"], method="by"))


def test_small_pvalues_are_sharp():
    """With two values of x there is one window, whose tail is normal. With many, long runs of draws say."""
    x = np.arange(400) % 2
    table = screen(x, RNG.normal(size=(400, 1)) - np.outer(x, [0.3, 0.5, 0.7]), "increasing").to_frame()
    assert_allclose(table["pvalue"], 1.08 * stats.norm.sf(np.sqrt(table["statistic"])), rtol=0.05)
    y = Y[:, 0] - 1.4 * X
    counted = regression(X, y, "increasing", draws=1_000_000).pvalue
    assert 5e-5 < counted < 2e-3
    assert_allclose(screen(X, y, "increasing").to_frame()["pvalue"], counted, rtol=0.3)


def test_correlated_outcomes_of_few_rows_give_few_false_discoveries(rng):
    x = np.arange(15) % 5
    y = rng.normal(size=(15, 1)) * rng.normal(size=2000) + rng.normal(size=(15, 2000))
    y[:, :200] -= 6 * x[:, None]
    rejected = screen(x, y, "increasing").to_frame()["rejected"]
    assert rejected[:200].mean() > 0.8 and rejected[200:].sum() < 0.05 * rejected.sum()


def test_awkward_outcomes_get_a_row_and_a_note_and_stop_nothing():
    gaps = np.where(np.arange(300) % 7, Y[:, 3], np.nan)
    frame = pd.DataFrame({"fine": Y[:, 3], "flat": 2.0, "gaps": gaps, "none": np.nan, "word": "a"})
    frame = frame.assign(
        few=frame["fine"][:5], infinite=frame["fine"].mask(X < 0.1, np.inf), rare=np.sort(X)[3] > X
    )
    report = screen(X, frame, "increasing")
    table = report.to_frame().set_index("outcome")
    assert list(table.index) == list(frame) and list(table["n_obs"][:3]) == [300, 300, 257]
    causes = ["constant", "43 missing", "no values", "holds text", "at least 10 rows", "infinite", "events"]
    assert all(cause in note for cause, note in zip(causes, table["note"][1:], strict=True))
    assert list(table["pvalue"].isna()) == [False] * 3 + [True] * 4 + [False] and table["note"]["fine"] == ""
    assert table["statistic"]["gaps"] == pytest.approx(
        regression(X, gaps, "increasing", missing="drop").statistic
    )
    assert "4 outcome(s) could not be tested" in str(report)
    assert (
        json.loads(json.dumps(report.to_dict(), allow_nan=False))["tables"]["outcomes"]["pvalue"][3] is None
    )


def test_a_result_depends_on_neither_the_other_outcomes_nor_the_table_that_holds_them():
    expected, names = screen(X, Y, "increasing").to_frame()["pvalue"], list("abcde")
    frame = pd.DataFrame(Y, columns=names)
    for report in (
        screen(X, np.tile(Y, 30), "increasing"),
        screen(X, frame.T, "increasing", in_rows=True),
        screen(X, pl.from_pandas(frame), "increasing"),
        screen("x", names, "increasing", data=frame.assign(x=X)),
    ):
        assert_allclose(report.to_frame()["pvalue"][-5:], expected, rtol=1e-3)


def test_refusals_and_a_warning_about_the_design():
    for arguments, message in [
        ((X, Y.T), "pass in_rows=True"),
        ((Y[:, :2], Y), "one regressor"),
        ((X * np.where(X > 0.5, np.nan, 1), Y), 'missing="drop"'),
        ((pd.Series(X)[::-1], pd.DataFrame(Y)), "different indexes"),
        ((0 * X, Y), "constant"),
    ]:
        with pytest.raises(ValueError, match=message):
            screen(*arguments, "increasing")
    with pytest.warns(ks.KshapeWarning, match="only 6 clusters") as caught:
        screen(X, Y, "increasing", clusters=np.arange(300) % 6)
    assert len(caught) == 1


def test_the_plot_shows_the_strongest_and_survives_a_pickle():
    x, y = X.copy(), pd.DataFrame(Y, columns=["a", "b", "c", "d", "<e>"])
    report = screen(x, y, "increasing")
    x[:] = 0
    figure = pickle.loads(pickle.dumps(report)).plot(count=2)
    strongest = report.to_frame().nsmallest(2, "pvalue")["outcome"]
    assert [axes.get_ylabel() for axes in figure.axes] == list(strongest) and "&lt;e&gt;" in report.to_html()


def test_a_long_screen_shows_its_progress(monkeypatch, capsys):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    for shown in (True, False):
        screen(X, Y, "increasing", progress=shown)
        assert ("outcome 5 of 5" in capsys.readouterr().err) == shown


def test_the_command_line_reads_outcomes_in_columns_and_in_rows(tmp_path, capsys):
    dose, names = np.round(X * 4) / 2, ["007", "b", "c", "d", "e"]
    frame, expected = pd.DataFrame(Y, columns=names), screen(dose, Y, "increasing").to_frame()["pvalue"]
    frame.assign(Dose=dose, batch="a").to_csv(tmp_path / "columns.csv")
    frame.set_axis(dose).T.rename_axis("gene").to_csv(tmp_path / "rows.txt", sep="\t")
    frame.assign(dose=dose).T.rename_axis("gene").to_csv(tmp_path / "named.csv")
    for file, flags in [("columns.csv", "--x dose"), ("rows.txt", ""), ("named.csv", "--x dose --in-rows")]:
        line = f"screen {tmp_path / file} {flags} --shape increasing --csv {tmp_path / 'out.csv'}"
        assert main(line.split()) == 0 and "of 5 outcomes" in capsys.readouterr().out
        saved = pd.read_csv(tmp_path / "out.csv", dtype={"outcome": str})
        assert list(saved["outcome"]) == names
        assert_allclose(saved["pvalue"], expected, rtol=1e-3)
    assert main(["screen", str(tmp_path / "columns.csv"), "--shape", "increasing"]) == 1
    assert "--x" in capsys.readouterr().err


def test_real_probes_in_rows_rank_as_a_test_of_their_trend_does(shared, capsys):
    path = shared / "dose_response_probes.txt"
    assert main(["screen", str(path), "--shape", "constant", "--json"]) == 0
    found, table = json.loads(capsys.readouterr().out)["tables"]["outcomes"], np.genfromtxt(path)[:, 1:]
    trends = [stats.linregress(table[0], probe).pvalue for probe in table[1:]]
    assert len(found["pvalue"]) == 1000 and stats.spearmanr(found["pvalue"], trends).statistic > 0.5


def test_an_empty_header_cell_is_named_as_the_cause(tmp_path, capsys):
    (tmp_path / "probes.csv").write_text("probe,0,,2\na,1,2,3\nb,2,3,4\n")
    assert main(["screen", str(tmp_path / "probes.csv"), "--shape", "increasing", "--no-cache"]) != 0
    assert "'' is no number" in capsys.readouterr().err
