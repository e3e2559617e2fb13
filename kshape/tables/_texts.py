"""Columns of text, worked on by pyarrow, since a column of symbols has about as many values as rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int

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


def cleaned(cells: pa.Array) -> pa.Array:
    """Without the spaces around them, and null where they spell a missing value."""
    if _may_have_margins(cells):
        cells = pc.utf8_trim_whitespace(cells)
    if (pc.min(pc.binary_length(cells)).as_py() or 0) > _LONGEST_MISSING:
        return cells
    return pc.if_else(pc.is_in(pc.utf8_lower(cells), _MISSING), None, cells)


def _indices(encoded: pa.DictionaryArray) -> Int[np.ndarray, " rows"]:
    return (encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices).to_numpy()


def coded(cells: pa.ChunkedArray) -> Coded:
    """Of strings, which may be dictionary-encoded already."""
    raw = cells.dictionary_encode().combine_chunks()
    clean = cleaned(raw.dictionary).dictionary_encode()
    codes, texts = _indices(raw), clean.dictionary.to_numpy(zero_copy_only=False)
    if len(texts) < len(raw.dictionary):
        codes = np.append(_indices(clean), np.int32(-1))[codes]
    return Coded(codes, texts)


def coded_series(column: pd.Series) -> Coded:
    """Of values of any type, as they print."""
    raw_codes, raw = pd.factorize(column)
    texts = [str(value).encode(errors="replace") for value in raw.astype(object)]
    codes, distinct = coded(pa.chunked_array([texts], pa.string()))
    return Coded(np.append(codes, np.int32(-1))[raw_codes], distinct)


def distinct_texts(sample: pd.Series) -> np.ndarray:
    """The texts of `coded_series`, for a sample so short that calls of pyarrow would cost most."""
    texts = dict.fromkeys(str(value).strip() for value in sample.dropna().astype(object).unique())
    return np.array([text for text in texts if not is_missing(text)], object)


def spelt_out(column: Coded) -> pa.ChunkedArray:
    codes = pa.array(column.codes, mask=column.codes < 0 if column.codes.min(initial=0) < 0 else None)
    return pa.chunked_array([pa.array(column.texts, pa.large_string(), from_pandas=True).take(codes)])
