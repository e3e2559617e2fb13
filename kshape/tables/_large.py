"""Large files: the layout is found on the first lines, and only the columns in use are read, by pyarrow.

A block that holds anything unusual goes through the same code as a small file, and so gets the same repairs
and the same messages, with their line numbers.
"""

import collections
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from kshape.tables._archives import Source, is_packed, opening
from kshape.tables._blocks import Lines, blocks, first_lines, head
from kshape.tables._columns import FIRST_ROWS, Columns, Dialect, SpeltNumbers, table_in
from kshape.tables._dates import iso_dates
from kshape.tables._files import Sheet, decoded, read_sheet, text_sheet
from kshape.tables._formats import format_of
from kshape.tables._layout import Layout, locate_table
from kshape.tables._number_blocks import NumberBlocks
from kshape.tables._numbers import decimal_marks, is_missing
from kshape.tables._parquet import parquet_file, parquet_folder
from kshape.tables._parsing import FEW_TEXTS, FLOATS, STAMPS, WHOLE, BlockParser, Types
from kshape.tables._texts import Coded, cleaned, coded

_SAMPLE_BYTES = 2**18
_SAMPLE_LINES = 500
_MOST_THREADS = 8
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
    """Yield the parsed blocks in order. A few blocks are parsed at once, while the next is read."""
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
        self._numbers: dict[int, NumberBlocks] = {}
        self._stamps: dict[int, np.ndarray] = {}
        self._texts: dict[int, pa.ChunkedArray] = {}
        self._mark = dialect.decimal or self._likely_mark(lines[self._first_line - 1 :])
        self._parser = BlockParser(layout, lines, sheet.delimiter, self._mark)

    def _likely_mark(self, lines: list[bytes]) -> str:
        """It decides which cells are converted fast, and never what they mean."""
        if self._sheet.delimiter == "," and not any(b'"' in line for line in lines):
            return "."
        needed = Counter(
            mark for k in self._untyped("numbers") for mark in decimal_marks(self.first_texts(k))
        )
        return max(",." if self._sheet.delimiter == ";" else ".,", key=needed.__getitem__)

    def __len__(self) -> int:
        return len(self._lines)

    def _line(self, row: int) -> int:
        return int(self._lines[row])

    def _cells(self, column: int) -> pa.ChunkedArray:
        self.load([], [column])
        return self._texts[column]

    def _raw(self, column: int) -> Coded:
        return coded(self._cells(column))

    def distinct_after(self, column: int, shorten: Callable[[pa.Array], pa.Array]) -> Coded:
        if (cells := self._cells(column)).type == FEW_TEXTS:
            return super().distinct_after(column, shorten)
        return self._values(coded(pa.chunked_array(_on_threads(shorten, cells.chunks))))[0]

    def _strings(self, column: int) -> pa.ChunkedArray:
        if (cells := self._cells(column)).type == FEW_TEXTS:
            return super()._strings(column)
        return pa.chunked_array(map(cleaned, cells.chunks))

    def dates(self, column: int, *, modern: bool = False) -> np.ndarray:
        return self._stamps[column] if column in self._stamps else super().dates(column, modern=modern)

    def _spelt_numbers(self, column: int) -> SpeltNumbers:
        self.load([column], [])
        gathering = self._numbers[column]
        converted, cells = gathering.gathered()
        cells = self._values(cells)[0]
        marks = [self._mark] * gathering.settled + decimal_marks(cells.texts)
        return SpeltNumbers(cells, list(gathering.spellings), marks, converted)

    def _deciding_texts(self, column: int) -> np.ndarray:
        """A column that converted whole needs no second pass."""
        first = self.first_texts(column)
        converted = column in self._stamps or (column in self._numbers and not self._numbers[column].has_text)
        return first if converted and len(first) else super()._deciding_texts(column)

    def kind(self, column: int) -> str:
        converted = column in self._numbers and not self._numbers[column].has_text
        return "numbers" if converted else super().kind(column)

    def _text_type(self, column: int) -> pa.DataType:
        return FEW_TEXTS if 2 * len(self.first_texts(column)) < FIRST_ROWS else pa.large_string()

    def _is_iso(self, column: int) -> bool:
        texts = self.first_texts(column)
        return len(texts) > 0 and iso_dates(texts) is not None

    def _gathering(self, column: int) -> NumberBlocks:
        needed = decimal_marks(self.first_texts(column)[:10])
        return NumberBlocks(self._mark, self._dialect.decimal is not None or self._mark in needed)

    def _types(self, others: Iterable[int], dates: Iterable[int]) -> Types:
        """The types of the columns that have yet to be read."""
        unread = [k for k in dates if k not in self._stamps and k not in self._texts]
        types = {k: STAMPS if self._is_iso(k) else self._text_type(k) for k in unread}
        return types | {k: self._text_type(k) for k in others if k not in self._texts}

    def load(self, numbers: Iterable[int], others: Iterable[int], dates: Iterable[int] = ()) -> None:
        types = self._types(others, dates)
        pieces: Pieces = {column: [] for column in types}
        gatherings = {k: self._gathering(k) for k in numbers if k not in self._numbers and k not in types}
        if not types and not gatherings:
            return
        self._parser.nulls = {""}
        for column, gathering in gatherings.items():
            gathering.spellings.update(filter(is_missing, set(self._body[column]) - {""}))
        self._learn(gatherings, types)
        read = blocks(self._source, self._dialect.encoding, self._first_line, self._dialect.progress)
        lines, notes = list[pd.Index](), list[str]()
        for part, own_notes in _parts(partial(self._parser.parse, types=types), read):
            notes += own_notes
            if len(part.lines):
                lines.append(part.lines)
                for column, cells in part.cells.items():
                    (gatherings[column].add if column in gatherings else pieces[column].append)(cells)
                self._learn(gatherings, types)
        self._lines = lines[0].append(lines[1:])
        self._numbers |= gatherings
        self.notes += _summed(notes)
        for column, own in pieces.items():
            self._keep(column, types[column], own)

    def _learn(self, gatherings: dict[int, NumberBlocks], types: Types) -> None:
        """What the cells so far have shown lets pyarrow convert more of the later ones."""
        types.update({column: FLOATS if own.settled else WHOLE for column, own in gatherings.items()})
        self._parser.nulls = self._parser.nulls.union(*(own.spellings for own in gatherings.values()))

    def _keep(self, column: int, kind: pa.DataType, pieces: list[pa.ChunkedArray]) -> None:
        """Dates that were not all in ISO form are dropped, to be read again as text."""
        if kind != STAMPS:
            self._texts[column] = _chained(pieces)
        elif all(piece.type == STAMPS for piece in pieces):
            self._stamps[column] = np.require(_chained(pieces).to_numpy(), requirements="W")


def _chained(pieces: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    return pa.chunked_array([chunk for piece in pieces for chunk in piece.chunks])


def _large_text(source: Source, dialect: Dialect, wanted: Sequence[str], start: bytes) -> Columns | None:
    start = first_lines(start, _SAMPLE_LINES)
    lines = start.split(b"\n")
    if len(lines) < FIRST_ROWS or b"\0" in start or b"\r" in start.replace(b"\r\n", b""):
        return None
    sheet = text_sheet(decoded(start, None, []), [])
    if sheet.delimiter == " " or f'{sheet.delimiter} "'.encode() in start or sheet.notes:
        return None  # pyarrow would split these lines in another way
    notes: list[str] = []
    layout = locate_table(sheet.cells, wanted, notes, dialect.numeric_names)
    if len(layout.body) < FIRST_ROWS:
        return None
    sheet.notes.extend(note for note in notes if "under the names" in note)  # blocks report the rest
    return _LargeText(source, layout, sheet, dialect, lines)


def _text_head(source: Source, dialect: Dialect) -> bytes | None:
    """The first lines of a large file of delimited text. None for any other."""
    if Path(source).expanduser().is_dir() or format_of(start := opening(source)) or is_packed(start):
        return None
    start = head(source, dialect.encoding, _SAMPLE_BYTES) or b""
    return start if start and format_of(start) is None else None


def opening_lines(source: Source, dialect: Dialect) -> Sheet | None:
    start = _text_head(source, dialect)
    return text_sheet(decoded(first_lines(start, _SAMPLE_LINES), None, []), []) if start else None


def _in_parts(source: Source, dialect: Dialect, wanted: Sequence[str]) -> Columns | None:
    """Read the file in blocks, or give None if it must be read whole."""
    path = Path(source).expanduser()
    if path.is_dir():
        return parquet_folder(path, dialect)
    if start := _text_head(source, dialect):
        return _large_text(source, dialect, wanted, start)
    return parquet_file(path, dialect) if path.stat().st_size > _SAMPLE_BYTES else None


def open_table(source: Source, dialect: Dialect, wanted: Sequence[str] = ()) -> Columns:
    """`wanted` are names that the header is expected to have."""
    if (table := _in_parts(source, dialect, wanted)) is not None:
        return table
    return table_in(read_sheet(source, dialect.encoding, dialect.sheet), dialect, wanted)
