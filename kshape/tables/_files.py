"""From a file's bytes to a sheet of cells. The format is told by the content, not by the name."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

Source = str | os.PathLike[str]

_DECOMPRESSORS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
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
    labelled: tuple[str, ...] = ()  # columns whose numbers stand for categories


def _is_workbook(data: bytes) -> bool:
    if data.startswith(b"PK\x03\x04"):
        return "[Content_Types].xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()
    return data.startswith(b"\xd0\xcf\x11\xe0")


def _unpacked(data: bytes) -> bytes:
    try:
        for magic, decompress in _DECOMPRESSORS.items():
            if data.startswith(magic):
                return decompress(data)
        if not data.startswith(b"PK\x03\x04") or _is_workbook(data):
            return data
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(names) != 1:
            raise ValueError(f"it holds {len(names)} files, so unpack the one to read")
        return archive.read(names[0])
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        lzma.LZMAError,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(f"the archive cannot be read: {error}") from None


def marked_encoding(data: bytes, encoding: str | None) -> str | None:
    """The one that is given, or that the first bytes show."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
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
        raise ValueError("the file is not a table: CSV, TSV, Parquet, Excel and Stata files can be read")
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


def _workbook_sheet(data: bytes, sheet: str | None, notes: list[str]) -> Sheet:
    sheets = pd.read_excel(io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False)
    names = [name for name, cells in sheets.items() if not cells.empty]
    if not names or sheet not in (None, *names):
        raise ValueError(
            f"the workbook has no data{f' in a sheet {sheet!r}' * bool(sheet)}; its sheets are {list(sheets)}"
        )
    if sheet is None and len(names) > 1:
        notes.append(f"The first of {len(names)} sheets, {names[0]!r}, was read; --sheet picks another.")
    cells = sheets[sheet or names[0]].map(str)
    return Sheet(cells.set_axis(cells.index + 1), False, ",", notes)


def typed_sheet(frame: pd.DataFrame, notes: list[str]) -> Sheet:
    indexed = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    frame = frame.reset_index(drop=not indexed, allow_duplicates=True)
    categorical = [name for name, dtype in frame.dtypes.items() if dtype.name == "category"]
    labelled = tuple(str(name).strip() for name in (*categorical, *frame.attrs.get("labelled", ())))
    return Sheet(frame.set_axis(frame.index + 1), True, ",", notes, labelled)


def _stata_frame(data: bytes) -> pd.DataFrame:
    """Labelled numbers stay numbers, unless the labels are call and put. `attrs["labelled"]` names them."""
    frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
        labels: Any = reader.value_labels()
        # A set of labels has a name of its own, which pandas links to its column in this list alone.
        sets = dict(zip(frame, getattr(reader, "_lbllist", frame), strict=False))
    labelled = {name: labels[own] for name, own in sets.items() if own in labels}
    for name, names in labelled.items():
        if {text.lower() for text in names.values()} in ({"c", "p"}, {"call", "put"}):
            frame[name] = frame[name].map(names)
    frame.attrs["labelled"] = list(labelled)
    return frame


def read_sheet(source: Source, encoding: str | None, sheet: str | None) -> Sheet:
    data, notes = _unpacked(Path(source).expanduser().read_bytes()), list[str]()
    try:
        if data.startswith(b"PAR1"):
            return typed_sheet(pd.read_parquet(io.BytesIO(data)), notes)
        if data.startswith(b"<stata_dta>") or ".dta" in Path(str(source).lower()).suffixes:
            return typed_sheet(_stata_frame(data), notes)
        if _is_workbook(data):
            return _workbook_sheet(data, sheet, notes)
    except ImportError as error:
        raise ImportError('this format needs the "files" extra: pip install openpyxl xlrd') from error
    except Exception as error:  # each engine has errors of its own for a damaged file
        raise ValueError(f"the file cannot be read: {error}") from None
    return text_sheet(decoded(data, encoding, notes), notes)
