"""One block of a large text file, as columns: by pyarrow if it is ordinary, and else as a small file is."""

import contextlib
import csv
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from kshape.tables._blocks import Lines
from kshape.tables._files import decoded, text_sheet
from kshape.tables._layout import Layout, data_rows, stripped
from kshape.tables._texts import cleaned

FEW_TEXTS = pa.dictionary(pa.int32(), pa.string())
STAMPS = pa.timestamp("s")
# Whole numbers mean the same under either decimal mark. Floats are for columns whose mark is known.
WHOLE, FLOATS = pa.int64(), pa.float64()
_CONVERTED = (WHOLE, FLOATS, STAMPS)
_COMMENT_MARK = re.compile(rb'#[\s",;|]')

Types = dict[int, pa.DataType]  # by column


class Part(NamedTuple):
    lines: pd.Index
    cells: dict[int, pa.ChunkedArray]  # a column that did not convert is left as text


def _line_numbers(block: Lines, data: bytes, rows: int) -> pd.Index | None:
    """The line of each row that pyarrow found, since it passes over empty lines.

    None if a row spans lines.
    """
    numbers = pd.RangeIndex(block.first, block.first + block.count)
    if rows != block.count:
        characters = np.frombuffer(data, np.uint8)
        ends = np.flatnonzero(characters == ord("\n"))
        numbers = numbers[np.diff(ends, prepend=-1) - (characters[ends - 1] == ord("\r")) > 1]
    return numbers if len(numbers) == rows else None


def _has_blank(cells: pa.ChunkedArray) -> bool:
    if cells.type in _CONVERTED:
        return cells.null_count > 0
    texts = [chunk.dictionary for chunk in cells.chunks] if cells.type == FEW_TEXTS else [cells]
    return any(pc.min(pc.binary_length(pc.ascii_trim_whitespace(own))).as_py() == 0 for own in texts)


def _has_comment(data: bytes) -> bool:
    marks = (found.start() for found in _COMMENT_MARK.finditer(data)) if b"#" in data else ()
    return any(not data[data.rfind(b"\n", 0, place) + 1 : place].strip(b' \t"') for place in marks)


def _has_hex_prefix(data: bytes) -> bool:
    """NumPy lets the other threads run meanwhile, and a search of bytes would not."""
    characters = np.frombuffer(data, np.uint8)
    places = (np.flatnonzero(characters[1:] == letter) for letter in b"xX" if letter in data)
    return any(np.any(characters[own] == ord("0")) for own in places)


class BlockParser:
    def __init__(self, layout: Layout, lines: list[bytes], delimiter: str, decimal: str) -> None:
        """`lines` are the file's first, in which `layout` was found."""
        self._layout, self._delimiter, self._decimal = layout, delimiter, decimal
        self.nulls = {""}  # grows by each spelling that has been seen and noted
        first = int(layout.body.index[0]) - 1
        self._width = len(next(csv.reader([lines[first].decode("latin-1")], delimiter=delimiter)))
        self._header = lines[max(first - 1, 0)].rstrip(b"\r").removeprefix(b"\xef\xbb\xbf")
        self._frequency = np.bincount(np.frombuffer(b"\n".join(lines[first:]), np.uint8), minlength=256)

    def _holds(self, data: bytes, mark: bytes) -> bool:
        """A search for one byte is many times as fast, so the mark's rarest is looked for first."""
        return min(mark, key=self._frequency.__getitem__) in data and mark in data

    def _table(self, data: bytes, types: Types) -> pa.Table | None:
        named = {str(self._layout.places[column]): kind for column, kind in types.items()}
        try:
            table = pa.csv.read_csv(
                pa.BufferReader(data),
                pa.csv.ReadOptions(
                    column_names=list(map(str, range(self._width))),
                    use_threads=False,
                    block_size=len(data) + 1,
                ),
                pa.csv.ParseOptions(delimiter=self._delimiter),
                pa.csv.ConvertOptions(
                    column_types=named,
                    include_columns=list(named),
                    null_values=list(self.nulls),
                    decimal_point=self._decimal,
                ),
            )
            if not self._is_too_lenient(data, table):
                return table
        except pa.ArrowException:
            pass
        as_text = {
            column: pa.large_string() if kind in _CONVERTED else kind for column, kind in types.items()
        }
        return None if as_text == types else self._table(data, as_text)

    def _is_too_lenient(self, data: bytes, table: pa.Table) -> bool:
        """pyarrow takes 0x10 for 16, and spellings of NaN that would go unnoted."""
        if WHOLE in table.schema.types and _has_hex_prefix(data):
            return True
        return any(pc.any(pc.is_nan(own)).as_py() for own in table.columns if own.type == FLOATS)

    def _ordinary(self, block: Lines, types: Types, notes: list[str]) -> Part | None:
        """Parse a block quickly, or give None if it is unusual."""
        data, repeats = block.data, 0
        if block.at_end or _has_comment(data) or self._holds(data, f'{self._delimiter} "'.encode()):
            return None
        if self._header.strip() and self._holds(data, self._header):
            data, repeats = data.replace(self._header, b""), data.count(self._header)
        table = self._table(data, types)
        if table is None or (lines := _line_numbers(block, data, len(table))) is None:
            return None
        empty_row = rf'\n[ \t"{self._delimiter}]+\r?\n'.encode()
        if all(map(_has_blank, table.columns)) and re.search(empty_row, b"\n" + data):
            return None
        if repeats:
            line = block.first + block.data.count(b"\n", 0, block.data.find(self._header))
            notes.append(f"{repeats:,} line(s) that repeat the header were skipped, from line {line}.")
        return Part(lines, dict(zip(types, table.columns, strict=True)))

    def _repaired(self, block: Lines, types: Types, notes: list[str]) -> Part:
        header, text = list(self._layout.header), decoded(block.data, None, notes)
        if not text.strip():
            return Part(pd.RangeIndex(0), {})
        cells = text_sheet(text, notes, self._delimiter, block.first).cells
        cells = cells.reindex(columns=range(max(len(header), cells.shape[1])), fill_value="")
        cells = stripped(cells)
        cells = cells[(cells != "").any(axis=1)]
        cells = data_rows(header + [""] * (cells.shape[1] - len(header)), cells, notes, block.at_end)
        if (extra := (cells.iloc[:, len(header) :] != "").any(axis=1)).any():
            raise ValueError(f"line {extra.idxmax()} has more cells than the header has names")
        texts = {
            k: pa.chunked_array([cells[self._layout.places[k]].tolist()], pa.large_string()) for k in types
        }
        return Part(cells.index, texts)

    def parse(self, block: Lines, types: Types) -> tuple[Part, list[str]]:
        """And notes on the lines that were skipped."""
        notes: list[str] = []
        types = dict(types)  # the caller updates its own as marks become known
        lines, cells = self._ordinary(block, types, notes) or self._repaired(block, types, notes)
        return Part(lines, {k: _as_asked(own, types[k]) for k, own in cells.items()}), notes


def _as_asked(cells: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """Convert a column of a block that came as text. Its numbers are left to the caller."""
    if cells.type != kind and kind == FEW_TEXTS:
        return cells.cast(pa.string()).dictionary_encode()
    if cells.type != kind and kind == STAMPS:
        with contextlib.suppress(pa.ArrowInvalid):
            return pa.chunked_array(map(cleaned, cells.chunks)).cast(kind)
    return cells
