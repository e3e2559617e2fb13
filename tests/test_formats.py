"""Typed files, with their labels, dates and missing values; and formats told by their content."""

import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import kshape as ks
from kshape._cli import main
from kshape.studies._shared.columns import Column, label_codes
from kshape.tables import read_returns, read_table
from kshape.tables._labels import meaning
from kshape.tables._r import _with_labels

TABLE = pd.DataFrame(
    {
        "day": pd.to_datetime(["2020-01-31", "2020-02-29", "2020-03-31"]).astype("datetime64[s]"),
        "x": [1.5, np.nan, -3.0],
        "region": ["NA", "None", "EU"],
    }
)


def zipped(write):
    def inside(path):
        write(path)
        content = path.read_bytes()
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("inner", content)

    return inside


def in_parts(path):
    path.mkdir()
    TABLE[:1].to_parquet(path / "a.parquet")
    TABLE[1:].to_parquet(path / "b.parquet")
    (path / "_SUCCESS").touch()


IN_NANOSECONDS = TABLE.astype({"day": "datetime64[ns]"})  # which pyreadstat's writers assume
IN_R = TABLE.assign(day=TABLE["day"].astype(str)).astype({"day": object, "region": object})
WRITERS = {
    "sav": lambda path: pyreadstat.write_sav(IN_NANOSECONDS, path),
    "zsav": lambda path: pyreadstat.write_sav(IN_NANOSECONDS, path, compress=True),
    "por": lambda path: pyreadstat.write_por(IN_NANOSECONDS, path),
    "xpt": lambda path: pyreadstat.write_xport(IN_NANOSECONDS, path),
    "rds": lambda path: rdata.write_rds(path, IN_R),
    "rda": lambda path: rdata.write_rda(path, {"seed": np.arange(3.0), "table": IN_R}, compression="xz"),
    "Feather": TABLE.to_feather,
    "Parquet": TABLE.to_parquet,
    "a folder": in_parts,
    "old Stata": lambda path: TABLE.to_stata(path, write_index=False, version=114),
    "Stata in a zip": zipped(lambda path: TABLE.to_stata(path, write_index=False, version=114)),
    "a workbook in a zip": zipped(lambda path: TABLE.to_excel(path, index=False, engine="openpyxl")),
    "zstd": lambda path: path.write_bytes(pa.compress(TABLE.to_csv(index=False).encode(), "zstd", True)),
    "JSON lines": lambda path: TABLE.to_json(path, orient="records", lines=True, date_format="iso"),
    "a reply": lambda path: path.write_text(json.dumps({"id": 1, "result": IN_R.to_dict("records")})),
} | {
    f"JSON by {orient}": lambda path, orient=orient: TABLE.to_json(path, orient=orient, date_format="iso")
    for orient in ("records", "columns", "index", "split", "table")
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table_whatever_its_name(name, tmp_path):
    WRITERS[name](path := tmp_path / "download")
    assert_frame_equal(read_table(path, columns=["day", "x"], text=["region"])[list(TABLE)], TABLE)
    assert read_table(path).iloc[:, -1].tolist() == ["NA", "None", "EU"]


@pytest.mark.parametrize("name", ["sav", "rds", "Feather", "zstd", "JSON lines", "Stata in a zip"])
def test_a_file_that_was_cut_short_is_refused(name, tmp_path):
    WRITERS[name](path := tmp_path / "download")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match=r"cannot be read|line 3 is not valid JSON"):
        read_table(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(TABLE), "a Python pickle"),
        (b"SQLite format 3\0" + bytes(500), "a SQLite database"),
        (b"\x89HDF\r\n" + bytes(500), "HDF5"),
        (b"<!DOCTYPE html>\n<html>a,b\n1,2", "a web page"),
        (bytes(500) + b"\1\2", "not a table: CSV"),
        (b'// exported\n{"x": 1}\n{"x": 2}', "line 1 is not valid JSON"),
        (b'{"a": [{"x": 1}], "b": [{"x": 2}]}', r"several tables \(a, b\)"),
    ],
)
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "data.csv")


def test_a_folder_keeps_its_partitions_and_the_columns_of_later_files(tmp_path):
    for year, part in {2019: TABLE[["x"]], 2020: TABLE[["x", "region"]]}.items():
        (tmp_path / f"year={year}").mkdir()
        part.to_parquet(tmp_path / f"year={year}" / "0.parquet")
    table = read_table(tmp_path)
    assert table["year"].tolist() == [2019] * 3 + [2020] * 3
    assert table["region"].dropna().tolist() == ["NA", "None", "EU"]


def test_ordered_categories_keep_their_order(tmp_path):
    answers = pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True)
    pd.DataFrame({"answer": answers}).to_feather(tmp_path / "a")
    assert read_table(tmp_path / "a")["answer"].cat.codes.tolist() == [0, 1, 0]


def test_in_a_csv_the_columns_kind_says_what_is_missing(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,plan,firm\nNA,None,1\n2,N/A,NA\nNone,gold,2\n4,NA,2\n")
    table = read_table(path, columns=["x"], text=["plan", "firm"])
    assert table["x"].isna().tolist() == [True, False, True, False]
    assert table["plan"].fillna("gap").tolist() == ["None", "gap", "gold", "NA"]
    assert table["firm"].isna().tolist() == [False, True, False, False]
    notes = " ".join(table.attrs["notes"])
    assert "'plan', 'N/A' counted as missing" in notes and "'NA', 'None' counted as missing" in notes
    table = read_table(path, na_values=["NA", 4])
    assert table["plan"].isna().sum() == 2 and table["x"].dropna().tolist() == [2]


def test_an_accent_has_one_spelling(tmp_path):
    (tmp_path / "a").write_text("x,shop\n1,caf\u00e9\n2,cafe\u0301\n", "utf-8")
    assert read_table(tmp_path / "a")["shop"].tolist() == ["café"] * 2


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("writer", ["write_csv", "write_parquet", "write_ndjson"])
def test_long_ids_stay_apart(writer, gap, tmp_path):
    frame = pl.DataFrame({"id": [10**17 + k for k in range(40)] + [None] * gap, "x": 1.5})
    getattr(frame, writer)(tmp_path / "a")
    for ids in (
        read_table(tmp_path / "a")["id"],
        frame["id"],
        pd.Series(frame["id"].to_list(), dtype="Int64"),
    ):
        assert_array_equal(label_codes(Column("id", ids))[0], [*range(40), *[-1] * gap])


@pytest.fixture(params=["Stata", "SPSS"])
def survey(request, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.integers(18, 90, 300), "sex": rng.integers(1, 3, 300)})
    frame["hours"] = np.append([-9] * 5 + [-1] * 5, rng.integers(0, 60, 290))
    frame["y"] = frame["hours"].clip(0) / 30 + rng.normal(size=300)
    labels = {"age": {89: "89 or older"}, "sex": {1: "male", 2: "female"}}
    labels["hours"] = {-9: "Refused", -1: "geen opgave", 0: "none"}
    if request.param == "Stata":
        frame.to_stata(tmp_path / "survey", value_labels=labels, write_index=False)
    else:
        pyreadstat.write_sav(
            frame, tmp_path / "survey", variable_value_labels=labels, missing_ranges={"hours": [-9]}
        )
    return tmp_path / "survey"


def test_value_labels_tell_categories_from_quantities_and_from_no_answer(survey):
    table = read_table(survey)
    assert table.attrs["labelled"] == ["sex"] and table["age"].max() == 89
    assert table["hours"].isna().sum() == 10 and table["hours"].min() == 0
    assert "-9 (Refused)" in " ".join(table.attrs["notes"])
    assert set(read_table(survey, text=["sex"])["sex"]) == {"male", "female"}


def test_groups_print_with_their_labels(survey, capsys):
    report = ks.studies.regression(
        "hours", "y", "increasing", data=read_table(survey), by="sex", missing="drop"
    )
    assert report.to_frame("groups")["group"].tolist() == ["male", "female"]
    flags = "--x hours --y y --by sex --shape increasing --no-cache"
    assert main(["regression", str(survey), *flags.split()]) == 0
    assert "female" in capsys.readouterr().out


def test_a_workbook_that_starts_with_notes(tmp_path):
    with pd.ExcelWriter(content := io.BytesIO()) as book:
        pd.DataFrame({"About": ["Made up.", "See the next sheet."]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        TABLE.to_excel(book, sheet_name="Data", index=False)
    (tmp_path / "a").write_bytes(content.getvalue())
    with pytest.raises(ValueError, match=r"no column 'x'.*\['Notes', 'Data'\].*--sheet"):
        read_table(tmp_path / "a", columns=["x"])
    assert_frame_equal(read_table(tmp_path / "a", sheet="data"), TABLE)


def test_remarks_among_portfolios_are_passed_over(tmp_path):
    (tmp_path / "a").write_text("date,P1,Remarks,P2\n2020-01-31,1,,2\n2020-02-29,3,revised,4\n")
    returns = read_returns(tmp_path / "a")
    assert list(returns) == ["P1", "P2"] and "'Remarks'" in returns.attrs["notes"][0]


@pytest.mark.parametrize(
    ("labels", "unanswered"),
    [
        ({1: "Healthy", 2: "Missing teeth", 3: "Refuse collector"}, []),
        ({1: "DE", 2: "DK", 3: "FR", 4: "SE"}, []),
        ({1: "DE", 2: "DK", 3: "FR", 4: "Refused"}, [4]),
        ({1: "No", 2: "Yes", 3: "DK"}, [3]),
        ({1: "No", 2: "Yes", 3: "3. Don't know / not sure", 4: "Refused to answer"}, [3, 4]),
        ({1: "No", 2: "Yes", 9: "Interview missing for this wave"}, [9]),
    ],
)
def test_a_label_means_no_answer_only_if_it_says_nothing_else_or_its_code_stands_apart(labels, unanswered):
    found = meaning(np.array(list(labels), float), {str(code): text for code, text in labels.items()})
    assert found.unanswered == unanswered


def test_values_that_an_r_file_declares_missing_are_named():
    codes, _, dropped = _with_labels(np.array([1.0, 98.0, 2.0, 98.0]), {"na_range": np.array([97.0, 99.0])})
    assert_array_equal(codes, [1, np.nan, 2, np.nan])
    assert dropped == [98]
