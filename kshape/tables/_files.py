"""From a file's bytes to a sheet of cells. The format is told by the content, not by the name."""

import codecs
import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import pandas as pd

from kshape.tables._archives import Source, opening, unpacked
from kshape.tables._formats import WHAT_CAN_BE_READ, format_of
from kshape.tables._json import json_frame
from kshape.tables._labels import distinct_labels
from kshape.tables._r import r_tables
from kshape.tables._typed import READERS

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_DELIMITERS = "\t;|,"  # on a tie the earlier wins, since commas may be decimal marks
_SNIFFED_LINES = 500
_MAX_COLUMNS = 20_000


class Sheet(NamedTuple):
    """Text cells indexed by line number; or, if `typed`, a table that has its own names and types."""

    cells: pd.DataFrame
    typed: bool
    delimiter: str
    notes: list[str]
    labelled: tuple[str, ...] = ()  # columns that the file marks as categories
    labels: Mapping[str, Mapping[str, str]] = MappingProxyType({})  # by column, and then by code
    declared: Mapping[str, list[object]] = MappingProxyType({})  # codes that the file declared missing


def marked_encoding(data: bytes, encoding: str | None) -> str | None:
    """The one that is given, or that the first bytes show."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if encoding is None and max(even, odd) > max(len(head) / 4, 10 * min(even, odd)):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    return encoding


def decoded(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = marked_encoding(data, encoding)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"the file is not valid {encoding}: {error}") from None
        text = data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
        notes.append(
            "The file is not UTF-8, and was read as Windows-1252; --encoding sets another code page."
        )
    text = text.rstrip("\x1a\0").replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise ValueError(f"the file is not a table: {WHAT_CAN_BE_READ}")
    return text


def _delimiter(lines: list[str]) -> str:
    """The one that splits the most lines into the same number of fields; failing all, a space."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        return declared[1]

    def agreement(delimiter: str) -> int:
        split = (line[:100_000] for line in lines if delimiter in line)
        rows = (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in split)
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = next(delimiter for delimiter, score in scores.items() if score >= 0.8 * max(scores.values()))
    return " " if 4 * scores[best] < len(lines) and 2 * agreement(" ") > len(lines) else best


def text_sheet(text: str, notes: list[str], delimiter: str | None = None, first_line: int = 1) -> Sheet:
    lines = text.split("\n")
    sample = [line for line in lines[: 4 * _SNIFFED_LINES] if line.strip()][:_SNIFFED_LINES]
    if not sample:
        raise ValueError("the file is empty")
    delimiter = delimiter or _delimiter(sample)
    width = 1 + max(len(line.split()) if delimiter == " " else line.count(delimiter) for line in lines)
    if width > _MAX_COLUMNS:
        raise ValueError(f"a table is limited to {_MAX_COLUMNS:,} columns, and a line has {width:,}")
    try:
        cells = pd.read_csv(
            io.StringIO(text), sep=delimiter, names=range(width), dtype=str, na_filter=False,
            skip_blank_lines=False, skipinitialspace=delimiter != "\t", index_col=False,
        )  # fmt: skip
    except pd.errors.ParserError as error:
        raise ValueError(
            f"the lines cannot be split into cells; is a quotation mark left open? {error}"
        ) from None
    if joined := len(lines) - (lines[-1] == "") - len(cells):
        notes.append(f"{joined:,} line(s) lie inside quotation marks, and were read as part of a cell.")
    return Sheet(cells.set_axis(cells.index + first_line), False, delimiter, notes)


def typed_sheet(frame: pd.DataFrame, notes: list[str]) -> Sheet:
    about = frame.attrs
    indexed = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    frame = frame.reset_index(drop=not indexed, allow_duplicates=True)
    frame.attrs = {}  # pandas would copy them at every step
    categorical = [name for name, dtype in frame.dtypes.items() if dtype.name == "category"]
    return Sheet(
        frame.set_axis(frame.index + 1),
        True,
        ",",
        [*notes, *about.get("notes", ())],
        tuple(str(name).strip() for name in (*categorical, *about.get("labelled", ()))),
        {name: distinct_labels(own) for name, own in about.get("labels", {}).items()},
        about.get("declared", {}),
    )


@contextlib.contextmanager
def reading_as(kind: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f'{kind} files need the "files" extra: pip install ".[files]" in a clone'
        ) from error
    except MemoryError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(f"the {kind} file cannot be read: {error}") from None


def _named_tables(kind: str, data: bytes) -> dict[str, pd.DataFrame]:
    """The sheets of a workbook, or the data frames of an R file."""
    with reading_as(kind):
        if kind == "R":
            return r_tables(data)
        return pd.read_excel(io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False)


def _chosen(tables: dict[str, pd.DataFrame], sheet: str | None, notes: list[str]) -> pd.DataFrame:
    names = [name for name, cells in tables.items() if not cells.empty]
    if not names:
        raise ValueError("the file holds no table with data")
    if sheet is None:
        if len(names) > 1:
            notes.append(f"The first of the sheets {names} was read; --sheet picks another.")
        return tables[names[0]]
    alike = [name for name in names if name.strip().casefold() == str(sheet).strip().casefold()]
    if sheet not in names and len(alike) != 1:
        raise ValueError(f"there is no data in a sheet {sheet!r}; its sheets are {list(tables)}")
    return tables[sheet if sheet in names else alike[0]]


def read_sheet(source: Source, encoding: str | None, sheet: str | None) -> Sheet:
    data, notes = unpacked(source), list[str]()
    kind = format_of(data)
    if kind in READERS:
        with reading_as(kind):
            return typed_sheet(READERS[kind](data, Path(source).expanduser()), notes)
    if kind == "R":
        return typed_sheet(_chosen(_named_tables(kind, data), sheet, notes), notes)
    if kind == "Excel":
        cells = _chosen(_named_tables(kind, data), sheet, notes).map(str)
        return Sheet(cells.set_axis(cells.index + 1), False, ",", notes)
    text = decoded(data, encoding, notes)
    if format_of(text[:4096].encode(errors="replace")) == "JSON":
        return typed_sheet(json_frame(text), notes)
    return text_sheet(text, notes)


def sheet_advice(source: Source) -> str:
    """Words to add to an error, since the table may lie on another sheet."""
    with contextlib.suppress(ValueError, OSError):
        if (kind := format_of(opening(source))) in ("Excel", "R"):
            names = list(_named_tables(kind, unpacked(source)))
            return f". Its sheets are {names}: sheet= (--sheet) picks one" * (len(names) > 1)
    return ""
