"""Large files: the layout is found on the first lines, and only the columns in use are read, by pyarrow.

A block that holds anything unusual goes through the same code as a small file, and so gets the same repairs
and the same messages, with their line numbers.
"""

import csv
import dataclasses
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from pandas.api.types import union_categoricals

from kshape.tables._blocks import Lines, blocks, head
from kshape.tables._columns import Columns, Dialect, table_in
from kshape.tables._files import Sheet, Source, decoded, read_sheet, text_sheet, typed_sheet
from kshape.tables._layout import Layout, data_rows, locate_table
from kshape.tables._numbers import MISSING, decimal_marks, is_number

_SAMPLE_BYTES = 2**18
_SAMPLE_ROWS = 2000
_NULLS = sorted({spelt for text in MISSING for spelt in (text, text.upper(), text.title())} | {"NaN"})
_TEXT = pa.dictionary(pa.int32(), pa.string())
_BINARY_MARKS = (b"PAR1", b"<stata_dta>", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COUNTED_NOTE = re.compile(r"([\d,]+)( line\(s\) .*?)((?:, from line \d+)?\.)")


def _summed(notes: list[str]) -> list[str]:
    """Each block counts the lines that it skipped. The first note of a kind gets the total."""
    totals: dict[str, tuple[int, str]] = {}
    for found in filter(None, map(_COUNTED_NOTE.fullmatch, notes)):
        count, ending = totals.get(found[2], (0, found[3]))
        totals[found[2]] = count + int(found[1].replace(",", "")), ending
    others = [note for note in notes if not _COUNTED_NOTE.fullmatch(note)]
    return others + [f"{count:,}{reason}{ending}" for reason, (count, ending) in totals.items()]


def _line_numbers(block: Lines, data: bytes, rows: int) -> np.ndarray | None:
    """Of the rows that pyarrow found, which passes over empty lines. None if a row spans lines."""
    numbers = np.arange(block.first, block.first + block.count, dtype=np.uint32)
    if rows != block.count:
        characters = np.frombuffer(data, np.uint8)
        ends = np.flatnonzero(characters == ord("\n"))
        numbers = numbers[np.diff(ends, prepend=-1) - (characters[ends - 1] == ord("\r")) > 1]
    return numbers if len(numbers) == rows else None


class _LargeText(Columns):
    """`_body` holds the first lines alone, which give the kinds of the columns and the conventions."""

    def __init__(
        self, source: Source, layout: Layout, sheet: Sheet, dialect: Dialect, lines: list[bytes]
    ) -> None:
        super().__init__(layout, sheet, dialect)
        self._source, self._layout = source, layout
        self._first_line = int(layout.body.index[0])
        self._width = len(
            next(csv.reader([lines[self._first_line - 1].decode("latin-1")], delimiter=sheet.delimiter))
        )
        self._header_line = lines[max(self._first_line - 2, 0)].rstrip(b"\r").removeprefix(b"\xef\xbb\xbf")
        self._loaded: dict[tuple[int, bool], pd.Series | ValueError] = {}
        marks = {dialect.decimal} if dialect.decimal else self._evidence(decimal_marks, is_number)
        # With the mark in doubt, numbers are read as text, and judged on the whole column.
        self._mark = marks.pop() if len(marks) == 1 else "." if not marks and sheet.delimiter != ";" else None

    def __len__(self) -> int:
        return len(next((own for own in self._loaded.values() if isinstance(own, pd.Series)), self._body))

    def _column(self, column: int, as_numbers: bool = False) -> pd.Series:
        as_numbers = as_numbers and self._mark is not None
        if (column, as_numbers) not in self._loaded:
            self.load(*(([column], []) if as_numbers else ([], [column])))
        if isinstance(cells := self._loaded[column, as_numbers], ValueError):
            raise cells
        return cells

    def _parsed(
        self, block: Lines, numbers: set[int], columns: list[int], notes: list[str]
    ) -> pd.DataFrame | None:
        """By pyarrow; None if the block is unusual."""
        delimiter, data = self._sheet.delimiter, block.data
        empty_row = b"\n" + delimiter.encode() * (self._width - 1)
        starts = b"\n" + data[:1000]
        if block.at_end or any(mark in starts or mark in data for mark in (b"\n# ", empty_row)):
            return None
        if self._header_line.strip() and (repeats := data.count(self._header_line)):
            data = data.replace(self._header_line, b"")
        else:
            repeats = 0
        names = {column: str(self._layout.places[column]) for column in columns}
        try:
            table = pa.csv.read_csv(
                pa.BufferReader(data),
                pa.csv.ReadOptions(column_names=list(map(str, range(self._width))), block_size=2**22),
                pa.csv.ParseOptions(delimiter=delimiter),
                pa.csv.ConvertOptions(
                    column_types={name: pa.float64() if k in numbers else _TEXT for k, name in names.items()},
                    include_columns=list(names.values()),
                    null_values=_NULLS,
                    decimal_point=self._mark or ".",
                ),
            )
        except pa.ArrowException:
            return self._parsed(block, set(), columns, notes) if numbers else None
        if (lines := _line_numbers(block, data, len(table))) is None:
            return None
        if repeats:
            line = block.first + block.data.count(b"\n", 0, block.data.find(self._header_line))
            notes.append(f"{repeats:,} line(s) that repeat the header were skipped, from line {line}.")
        return table.to_pandas(use_threads=False).set_axis(columns, axis=1).set_axis(lines)

    def _repaired(self, block: Lines, columns: list[int], notes: list[str]) -> pd.DataFrame:
        header, text = list(self._layout.header), decoded(block.data, None, notes)
        if not text.strip():
            return pd.DataFrame(columns=columns, dtype=str)
        cells = text_sheet(text, notes, self._sheet.delimiter, block.first).cells
        cells = cells.reindex(columns=range(max(len(header), cells.shape[1])), fill_value="")
        cells = cells.apply(lambda column: column.str.strip())
        cells = cells[(cells != "").any(axis=1)]
        cells = data_rows(header + [""] * (cells.shape[1] - len(header)), cells, notes, block.at_end)
        if (extra := (cells.iloc[:, len(header) :] != "").any(axis=1)).any():
            raise ValueError(f"line {extra.idxmax()} has more cells than the header has names")
        return cells[[self._layout.places[column] for column in columns]].set_axis(columns, axis=1)

    def _as_numbers(self, part: pd.DataFrame, column: int) -> np.ndarray | ValueError:
        if part[column].dtype.kind == "f":
            return part[column].to_numpy(copy=True)  # or it would keep its neighbours in memory
        try:
            dialect = dataclasses.replace(self._dialect, decimal=self._mark)
            return Columns(Layout(self.names, part, []), self._sheet, dialect).numbers(column)
        except ValueError as error:
            return error

    def load(self, numbers: Iterable[int], others: Iterable[int]) -> None:
        wanted = {(k, self._mark is not None) for k in numbers} | {(k, False) for k in others}
        pieces: dict[tuple[int, bool], list[Any]] = {key: [] for key in wanted - set(self._loaded)}
        columns, lines, notes = sorted({column for column, _ in pieces}), [], list[str]()
        only_numbers = {column for column in columns if (column, False) not in pieces}
        for block in (
            blocks(self._source, self._dialect.encoding, self._first_line, self._dialect.progress)
            if columns
            else ()
        ):
            part = self._parsed(block, only_numbers, columns, notes)
            part = self._repaired(block, columns, notes) if part is None else part
            if len(part):
                lines.append(part.index.to_numpy(np.uint32))
                for (column, numeric), own in pieces.items():
                    own.append(self._as_numbers(part, column) if numeric else _categories(part[column]))
        index = pd.Index(np.concatenate(lines)) if lines else None
        while pieces:
            (column, numeric), own = pieces.popitem()
            error = next((piece for piece in own if isinstance(piece, ValueError)), None)
            join = np.concatenate if numeric else union_categoricals
            self._loaded[column, numeric] = error or pd.Series(join(own), index, copy=False)
        self.notes += _summed(notes)


def _categories(cells: pd.Series) -> pd.Categorical:
    coded = pd.Categorical(cells)
    return pd.Categorical.from_codes(coded.codes, pd.Index(coded.categories, dtype="string"), validate=False)


class _LargeParquet(Columns):
    def __init__(self, file: Any, dialect: Dialect) -> None:
        sheet = typed_sheet(next(file.iter_batches(_SAMPLE_ROWS)).to_pandas(ignore_metadata=True), [])
        body = sheet.cells.set_axis(range(sheet.cells.shape[1]), axis=1)
        super().__init__(Layout([str(name).strip() for name in sheet.cells], body, []), sheet, dialect)
        self._file = file

    def __len__(self) -> int:
        return self._file.metadata.num_rows

    def _column(self, column: int, as_numbers: bool = False) -> pd.Series:
        cells = self._file.read([self._file.schema_arrow.names[column]])[0]
        return cells.to_pandas(strings_to_categorical=True).set_axis(pd.RangeIndex(1, len(self) + 1))


def _large_text(source: Source, dialect: Dialect, wanted: Sequence[str], start: bytes) -> Columns | None:
    lines = start.split(b"\n")
    if len(lines) < 100 or b"\0" in start or b"\r" in start.replace(b"\r\n", b""):
        return None
    sheet = text_sheet(decoded(start, None, []), [])
    if sheet.delimiter == " " or f'{sheet.delimiter} "'.encode() in start or sheet.notes:
        return None  # pyarrow would split these lines in another way
    notes: list[str] = []
    layout = locate_table(sheet.cells, wanted, notes)
    sheet.notes.extend(note for note in notes if "under the names" in note)  # blocks report the rest
    return _LargeText(source, layout, sheet, dialect, lines)


def open_table(source: Source, dialect: Dialect, wanted: Sequence[str] = ()) -> Columns:
    """`wanted` are names that the header is expected to have."""
    start, table = head(source, dialect.encoding, _SAMPLE_BYTES), None
    if start and not start.startswith(_BINARY_MARKS) and ".dta" not in Path(str(source).lower()).suffixes:
        table = _large_text(source, dialect, wanted, start)
    elif start is not None:
        table = _large_parquet(source, dialect)
    return (
        table
        if table is not None
        else table_in(read_sheet(source, dialect.encoding, dialect.sheet), dialect, wanted)
    )


def _large_parquet(source: Source, dialect: Dialect) -> Columns | None:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(Path(source).expanduser())
    except (pa.ArrowException, OSError):  # another format, or damage that reading it whole reports
        return None
    indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
    plain = file.metadata.num_rows and not any(isinstance(index, str) for index in indexes)
    return _LargeParquet(file, dialect) if plain else None
