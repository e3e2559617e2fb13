"""Large files: the layout is found on the first lines, and only the columns in use are read, by pyarrow.

A block that holds anything unusual goes through the same code as a small file, and so gets the same repairs
and the same messages, with their line numbers.
"""

import collections
import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from kshape.tables._blocks import Lines, blocks, first_lines, head
from kshape.tables._columns import Columns, Dialect, table_in
from kshape.tables._dates import iso_dates
from kshape.tables._files import Sheet, Source, decoded, read_sheet, text_sheet, typed_sheet
from kshape.tables._layout import Layout, locate_table
from kshape.tables._numbers import decimal_marks, is_number
from kshape.tables._parsing import FEW_TEXTS, STAMPS, BlockParser, Part, Types
from kshape.tables._texts import Coded, cleaned, coded

_SAMPLE_BYTES = 2**18
_SAMPLE_ROWS = 2000
_SAMPLE_LINES = 500
_MOST_THREADS = 8
_BINARY_MARKS = (b"PAR1", b"<stata_dta>", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COUNTED_NOTE = re.compile(r"([\d,]+)( line\(s\) .*?)((?:, from line \d+)?\.)")


T = TypeVar("T")
Pieces = dict[int, list[pa.ChunkedArray]]  # each column's, block by block


def _summed(notes: list[str]) -> list[str]:
    """Each block counts the lines that it skipped. The first note of a kind gets the total."""
    totals: dict[str, tuple[int, str]] = {}
    for found in filter(None, map(_COUNTED_NOTE.fullmatch, notes)):
        count, ending = totals.get(found[2], (0, found[3]))
        totals[found[2]] = count + int(found[1].replace(",", "")), ending
    others = [note for note in notes if not _COUNTED_NOTE.fullmatch(note)]
    return others + [f"{count:,}{reason}{ending}" for reason, (count, ending) in totals.items()]


def _threads() -> int:
    return min(pa.cpu_count(), _MOST_THREADS)


def _on_threads(work: Callable[[Any], T], items: Iterable[object]) -> list[T]:
    with ThreadPoolExecutor(_threads()) as pool:
        return list(pool.map(work, items))


def _parts(parse: Callable[[Lines], T], lines: Iterable[Lines]) -> Iterator[T]:
    """In order. A few blocks are parsed at once, while the next is read."""
    threads, pending = _threads(), collections.deque[Future[T]]()
    with ThreadPoolExecutor(threads) as pool:
        for block in lines:
            pending.append(pool.submit(parse, block))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


class _LargeText(Columns):
    """`_body` holds the first lines alone, which give the kinds of the columns and the conventions."""

    def __init__(
        self, source: Source, layout: Layout, sheet: Sheet, dialect: Dialect, lines: list[bytes]
    ) -> None:
        super().__init__(layout, sheet, dialect)
        self._source, self._first_line, self._lines = source, int(layout.body.index[0]), self._body.index
        self._numbers: dict[int, np.ndarray | ValueError] = {}
        self._stamps: dict[int, np.ndarray] = {}
        self._texts: dict[int, pa.ChunkedArray] = {}
        self._mark = dialect.decimal or self._sampled_mark(lines[self._first_line - 1 :])
        self._parser = BlockParser(layout, lines, sheet.delimiter, self._mark or ".")

    def _sampled_mark(self, lines: list[bytes]) -> str | None:
        """None if it is in doubt. Numbers are then read as text, and judged on the whole column."""
        if self._sheet.delimiter == "," and not any(b'"' in line for line in lines):
            return "."
        marks = set().union(*map(decimal_marks, self._sampled_texts(is_number).values()))
        return marks.pop() if len(marks) == 1 else "." if not marks and self._sheet.delimiter != ";" else None

    def __len__(self) -> int:
        return len(self._lines)

    def _line(self, row: int) -> int:
        return int(self._lines[row])

    def _cells(self, column: int) -> pa.ChunkedArray:
        self.load([], [column])
        return self._texts[column]

    def distinct(self, column: int) -> Coded:
        return coded(self._cells(column))

    def distinct_after(self, column: int, shorten: Callable[[pa.Array], pa.Array]) -> Coded:
        if (cells := self._cells(column)).type == FEW_TEXTS:
            return super().distinct_after(column, shorten)
        return coded(pa.chunked_array(_on_threads(shorten, cells.chunks)))

    def strings(self, column: int) -> pa.ChunkedArray:
        if (cells := self._cells(column)).type == FEW_TEXTS:
            return super().strings(column)
        return pa.chunked_array(map(cleaned, cells.chunks))

    def dates(self, column: int, *, modern: bool = False) -> np.ndarray:
        return self._stamps[column] if column in self._stamps else super().dates(column, modern=modern)

    def _typed_numbers(self, column: int) -> np.ndarray | None:
        if self._mark is None:
            return None
        self.load([column], [])
        if isinstance(values := self._numbers[column], ValueError):
            raise values
        return values

    def _as_numbers(self, part: Part, column: int) -> pa.ChunkedArray | ValueError:
        if (cells := part.cells[column]).type == pa.float64():
            return cells
        body, dialect = (
            pd.DataFrame({column: cells.to_pandas().set_axis(part.lines)}),
            dataclasses.replace(self._dialect, decimal=self._mark),
        )
        try:
            return pa.chunked_array(
                [Columns(Layout(self.names, body, []), self._sheet, dialect).numbers(column)]
            )
        except ValueError as error:
            return error

    def _text_type(self, column: int) -> pa.DataType:
        return FEW_TEXTS if 4 * len(self.first_texts(column)) < len(self._body) else pa.large_string()

    def _is_iso(self, column: int) -> bool:
        texts = self.first_texts(column)
        return len(texts) > 0 and iso_dates(texts) is not None

    def _types(self, numbers: Iterable[int], others: Iterable[int], dates: Iterable[int]) -> Types:
        """Of the columns that have yet to be read."""
        if self._mark is None:
            numbers, others = (), (*numbers, *others)
        types = {k: pa.float64() for k in numbers if k not in self._numbers}
        unread = [k for k in dates if k not in self._stamps and k not in self._texts]
        types |= {k: STAMPS if self._is_iso(k) else self._text_type(k) for k in unread}
        return types | {k: self._text_type(k) for k in others if k not in self._texts}

    def load(self, numbers: Iterable[int], others: Iterable[int], dates: Iterable[int] = ()) -> None:
        if not (types := self._types(numbers, others, dates)):
            return
        read = blocks(self._source, self._dialect.encoding, self._first_line, self._dialect.progress)
        lines, notes = list[pd.Index](), list[str]()
        pieces: Pieces = {column: [] for column in types}
        for part, own_notes in _parts(partial(self._parser.parse, types=types), read):
            notes += own_notes
            if len(part.lines):
                lines.append(part.lines)
                for column, kind in types.items():
                    numeric = kind == pa.float64()
                    pieces[column].append(self._as_numbers(part, column) if numeric else part.cells[column])
        self._lines = lines[0].append(lines[1:])
        self.notes += _summed(notes)
        _on_threads(lambda column: self._keep(column, types[column], pieces.pop(column)), types)

    def _keep(self, column: int, kind: pa.DataType, pieces: list[pa.ChunkedArray]) -> None:
        """Dates that were not all in ISO form are dropped, to be read again as text."""
        if kind == pa.float64():
            error = next((piece for piece in pieces if isinstance(piece, ValueError)), None)
            self._numbers[column] = error or _as_array(pieces)
        elif kind != STAMPS:
            self._texts[column] = _chained(pieces)
        elif all(piece.type == STAMPS for piece in pieces):
            self._stamps[column] = _as_array(pieces)


def _chained(pieces: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    return pa.chunked_array([chunk for piece in pieces for chunk in piece.chunks])


def _as_array(pieces: list[pa.ChunkedArray]) -> np.ndarray:
    return np.require(_chained(pieces).to_numpy(), requirements="W")


class _LargeParquet(Columns):
    def __init__(self, file: Any, dialect: Dialect) -> None:
        sheet = typed_sheet(next(file.iter_batches(_SAMPLE_ROWS)).to_pandas(ignore_metadata=True), [])
        body = sheet.cells.set_axis(range(sheet.cells.shape[1]), axis=1)
        super().__init__(Layout([str(name).strip() for name in sheet.cells], body, []), sheet, dialect)
        self._file = file

    def __len__(self) -> int:
        return self._file.metadata.num_rows

    def _column(self, column: int) -> pd.Series:
        cells = self._file.read([self._file.schema_arrow.names[column]])[0]
        return cells.to_pandas(strings_to_categorical=True)

    def _line(self, row: int) -> int:
        return row + 1


def _large_text(source: Source, dialect: Dialect, wanted: Sequence[str], start: bytes) -> Columns | None:
    start = first_lines(start, _SAMPLE_LINES)
    lines = start.split(b"\n")
    if len(lines) < 100 or b"\0" in start or b"\r" in start.replace(b"\r\n", b""):
        return None
    sheet = text_sheet(decoded(start, None, []), [])
    if sheet.delimiter == " " or f'{sheet.delimiter} "'.encode() in start or sheet.notes:
        return None  # pyarrow would split these lines in another way
    notes: list[str] = []
    layout = locate_table(sheet.cells, wanted, notes, dialect.numeric_names)
    sheet.notes.extend(note for note in notes if "under the names" in note)  # blocks report the rest
    return _LargeText(source, layout, sheet, dialect, lines)


def _is_text(source: Source, start: bytes) -> bool:
    return not start.startswith(_BINARY_MARKS) and ".dta" not in Path(str(source).lower()).suffixes


def opening_lines(source: Source, dialect: Dialect) -> Sheet | None:
    """Of a large text file. None for any other."""
    start = head(source, dialect.encoding, _SAMPLE_BYTES)
    if not start or not _is_text(source, start):
        return None
    return text_sheet(decoded(first_lines(start, _SAMPLE_LINES), None, []), [])


def open_table(source: Source, dialect: Dialect, wanted: Sequence[str] = ()) -> Columns:
    """`wanted` are names that the header is expected to have."""
    start, table = head(source, dialect.encoding, _SAMPLE_BYTES), None
    if start and _is_text(source, start):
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
