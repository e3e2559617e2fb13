"""Columns of text, worked on by pyarrow, since a column of symbols has about as many values as rows."""

import unicodedata
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int

from kshape.tables._labels import spelt
from kshape.tables._numbers import MISSING, is_missing

_MISSING = pa.array(sorted(MISSING))
_LONGEST_MISSING = max(len(text.encode()) for text in MISSING)


class Coded(NamedTuple):
    codes: Int[np.ndarray, " rows"]  # −1 where a value is missing
    texts: np.ndarray  # the distinct ones, in order of appearance


def _may_have_margins(cells: pa.Array) -> bool:
    """A look at each text's first and last byte, which costs a tenth of trimming."""
    _, offsets, data = cells.buffers()
    if cells.type != pa.large_string() or data is None or not data.size:
        return True
    bounds = np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)
    characters = np.frombuffer(data, np.int8)  # signed, so that all beyond ASCII fall below the space
    ends = (characters.take(places, mode="clip") for places in (bounds[:-1], bounds[1:] - 1))
    return any((own <= ord(" ")).any() for own in ends)


def _may_have_loose_accents(cells: pa.Array) -> bool:
    """Whether an accent may stand apart from its letter. In UTF-8, the combining accents start with one of
    two bytes.

    macOS writes them.
    """
    data = cells.buffers()[2]
    characters = np.frombuffer(data or b"", np.uint8)
    return characters.max(initial=0) >= 0xCC and bool(np.any(characters | 1 == 0xCD))


def _shortest(cells: pa.Array) -> int:
    return pc.min(pc.binary_length(cells)).as_py() or 0


def cleaned(cells: pa.Array) -> pa.Array:
    """The cells without the spaces around them, and null where they are empty. An accent has one spelling."""
    if _may_have_loose_accents(cells):
        cells = pa.array(
            [text and unicodedata.normalize("NFC", text) for text in cells.to_pylist()], cells.type
        )
    if _may_have_margins(cells):
        cells = pc.utf8_trim_whitespace(cells)
    return cells if _shortest(cells) else pc.if_else(pc.equal(pc.binary_length(cells), 0), None, cells)


def missing_spellings(cells: pa.Array) -> list[str]:
    """The clean texts among the cells that would stand for a missing number."""
    if _shortest(cells) > _LONGEST_MISSING:
        return []
    return cells.filter(pc.is_in(pc.utf8_lower(cells), _MISSING)).unique().to_pylist()


def without(column: Coded, spellings: Collection[str]) -> Coded:
    if not spellings:
        return column
    kept = np.array([text not in spellings for text in column.texts], bool)
    return Coded(np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[column.codes], column.texts[kept])


def _indices(encoded: pa.DictionaryArray) -> Int[np.ndarray, " rows"]:
    return (encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices).to_numpy()


def coded(cells: pa.ChunkedArray) -> Coded:
    """Code a column of strings, which may be dictionary-encoded already."""
    raw = cells.dictionary_encode().combine_chunks()
    clean = cleaned(raw.dictionary).dictionary_encode()
    codes, texts = _indices(raw), clean.dictionary.to_numpy(zero_copy_only=False)
    if len(texts) < len(raw.dictionary):
        codes = np.append(_indices(clean), np.int32(-1))[codes]
    return Coded(codes, texts)


def _hashable(column: pd.Series) -> pd.Series:
    """Lists and mappings, which typed files may hold, become their text."""
    nested = column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed")
    return column.map(spelt, na_action="ignore") if nested else column


def coded_series(column: pd.Series) -> Coded:
    """Code values of any type, as they print."""
    raw_codes, raw = pd.factorize(_hashable(column))
    texts = [spelt(value).encode(errors="replace") for value in raw.astype(object)]
    codes, distinct = coded(pa.chunked_array([texts], pa.string()))
    return Coded(np.append(codes, np.int32(-1))[raw_codes], distinct)


def distinct_texts(sample: pd.Series) -> np.ndarray:
    """The values of a sample so short that calls of pyarrow would cost most."""
    texts = dict.fromkeys(
        spelt(value).strip() for value in _hashable(sample).dropna().astype(object).unique()
    )
    return np.array([text for text in texts if not is_missing(text)], object)


def spelt_out(column: Coded) -> pa.ChunkedArray:
    codes = pa.array(column.codes, mask=column.codes < 0 if column.codes.min(initial=0) < 0 else None)
    return pa.chunked_array([pa.array(column.texts, pa.large_string(), from_pandas=True).take(codes)])
