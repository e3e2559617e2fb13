"""Where the table lies in a sheet of text: its header, and the rows that are not data."""

import itertools
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from kshape.tables._dates import is_date
from kshape.tables._numbers import is_missing, is_number

_SEARCHED_ROWS = 200
_FEW_ROWS = 1000
_strip = np.frompyfunc(str.strip, 1, 1)
_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean)\W*", re.IGNORECASE)
_UNIT = re.compile(
    r"[-–%$€£]+|[(\[].*[)\]]|pct|percent|bps?|usd|eur|gbp|index|units?|days|years", re.IGNORECASE
)


class Layout(NamedTuple):
    names: list[str]
    body: pd.DataFrame  # its columns are positions
    titles: list[list[str]]  # the filled cells of each line above the header
    header: tuple[str, ...] = ()  # as it stands in the sheet
    places: tuple[int, ...] = ()  # the sheet's column for each name


@lru_cache(maxsize=4096)
def normalised(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def _filled(cells: pd.DataFrame) -> np.ndarray:
    # pandas compares long columns faster, but at a fixed cost for each.
    return cells.to_numpy() != "" if len(cells) < _FEW_ROWS else (cells != "").to_numpy(bool)


def stripped(cells: pd.DataFrame) -> pd.DataFrame:
    """Remove the spaces around cells. A few rows become one block of objects, which is cheap to index."""
    if len(cells) < _FEW_ROWS:
        return pd.DataFrame(_strip(cells.to_numpy(object)), cells.index, cells.columns, dtype=object)
    return cells.apply(lambda column: column.str.strip())


def trimmed(cells: pd.DataFrame) -> pd.DataFrame:
    """Without the spaces around cells, and without empty rows and columns."""
    cells = stripped(cells)
    filled = _filled(cells)
    return cells.loc[filled.any(1), filled.any(0)]


@lru_cache(maxsize=4096)
def is_value(text: str) -> bool:
    return is_number(text) or is_date(text)


def _header_position(rows: list[list[str]], wanted: Sequence[str]) -> int:
    filled = [[cell for cell in row if cell] for row in rows]
    usual = np.median([len(row) for row in filled[len(rows) // 2 :]])
    wide = [
        k
        for k, row in enumerate(filled)
        if len(row) >= max(0.6 * usual, min(usual, 2)) and not row[0].startswith("# ")
    ]
    if not wide:
        raise ValueError("the file holds no table")
    names = set(map(normalised, wanted))
    for k in wide:
        if names and names <= set(map(normalised, filled[k])):
            return k
    values = {k: sum(map(is_value, filled[k])) for k in wide[:50]}
    candidates = [
        k
        for k, following in zip(values, wide[1:], strict=False)
        if (not values[k] or _has_years_as_names(filled[k]))
        and values.get(following)
        and not any(map(is_missing, filled[k]))
        # A row of data may be all text too, but it comes after more values than titles hold.
        and sum(values[j] > 0 for j in values if j < k) < 4
    ]
    return max(candidates, key=lambda k: min(len(filled[k]), usual), default=wide[0])


def _looks_like_names(row: list[str], below: list[str]) -> bool:
    """A header may hold numbers, such as maturities, if it starts with a name or they count upwards."""
    if not is_value(row[0]) and (is_value(below[0]) or not any(map(is_value, row))):
        return True
    if sum(map(is_value, row)) < sum(map(is_value, below)):
        return True
    counting = (
        len(row) > 2 and all(cell.isdigit() for cell in row) and np.all(np.diff(list(map(int, row))) > 0)
    )
    return bool(counting) or _has_years_as_names([cell for cell in row if cell])


def _has_years_as_names(row: list[str]) -> bool:
    """Text, followed by evenly spaced years alone."""
    years = list(itertools.dropwhile(lambda cell: not is_value(cell), row))
    if not 2 <= len(years) < len(row) or not all(
        re.fullmatch(r"(1[6-9]|2[0-2])\d\d", cell) for cell in years
    ):
        return False
    steps = np.diff(list(map(int, years)))
    return bool(np.ptp(steps) == 0 and (abs(steps[0]) == 1 or (len(years) > 2 and steps[0] > 0)))


def _repeats(header: list[str], body: pd.DataFrame, named: np.ndarray) -> np.ndarray:
    """Which rows equal the header in its named columns. The first of those mostly settles it."""
    same = np.ones(len(body), bool)
    for column in named:
        same &= (body.iloc[:, column] == header[column]).to_numpy(bool)
        if not same.any():
            break
    return same


def data_rows(header: list[str], body: pd.DataFrame, notes: list[str], at_end: bool = True) -> pd.DataFrame:
    filled, first = _filled(body), body.iloc[:, 0]
    named = np.flatnonzero([cell != "" for cell in header])
    skipped = {
        "repeat the header": _repeats(header, body, named),
        "are comments": first.str.match(r"#(?:\s|$)").to_numpy(bool),
        "are footnotes or totals": np.zeros(len(body), bool),
    }
    for k in range(len(body) - 1, 0, -1) if at_end else ():
        texts = body.iloc[k][filled[k]].tolist()
        total = _TOTAL.fullmatch(texts[0]) and not body.iloc[:k, filled[k].argmax()].eq(texts[0]).any()
        prose = len(texts) <= max(len(named) / 2, 1) < len(named) and not any(
            is_value(text) or is_missing(text) for text in texts
        )
        if not (total or prose):
            break
        skipped["are footnotes or totals"][k] = True
    for reason, lines in skipped.items():
        if lines.any():
            notes.append(
                f"{lines.sum():,} line(s) that {reason} were skipped, from line {body.index[lines][0]}."
            )
    data = ~np.any(list(skipped.values()), axis=0)
    return body[data]


def _aligned_header(header: list[str], body: pd.DataFrame) -> list[str]:
    filled, named = _filled(body), np.flatnonzero([cell != "" for cell in header])
    if (extra := filled[:, named[-1] + 1 :].any(1)).any():
        if (
            not extra.all()
            or filled[:, named[-1] + 2 :].any()
            or len(named) != named[-1] + 1
            or is_number(header[0])
        ):
            raise ValueError(f"line {body.index[extra][0]} has more cells than the header has names")
        if body.iloc[:, 0].duplicated().any():
            raise ValueError(
                "every line has one cell more than the header has names; are decimal commas unquoted?"
            )
        header = ["", *header[:-1]]  # R writes no name above its row labels
    return header


def is_units_row(row: list[str], above: list[str]) -> bool:
    """A line under the names that gives units or tickers: text, with fewer different cells than they have."""
    own, names = [cell for cell in row[1:] if cell], [cell for cell in above[1:] if cell]
    if not own or len(names) < len(own) or any(map(is_value, [*row, above[0]])):
        return False
    if row[0].lower() == "ticker" or all(map(_UNIT.fullmatch, own)):
        return True
    return not row[0] and len(own) == len(names) and 2 * len(set(own)) <= len(set(names))


def _header_lines(rows: list[list[str]], start: int) -> tuple[list[str], int, int]:
    """The names, their line and the first line of data, where the names have further lines under them."""
    while start and is_units_row(rows[start], rows[start - 1]):
        start -= 1
    header, stop = list(rows[start]), start + 1
    while stop < len(rows) - 1 and is_units_row(rows[stop], header):
        if rows[stop][0].lower() == "ticker" and len(set(header)) < len(
            header
        ):  # several tickers side by side
            header[1:] = [f"{name} {ticker}" for name, ticker in zip(header[1:], rows[stop][1:], strict=True)]
        stop += 1
    if stop > start + 1 and rows[stop][0] and not is_value(rows[stop][0]) and not any(rows[stop][1:]):
        header[0], stop = rows[stop][0], stop + 1  # pandas puts the name of the index on a line of its own
    return header, start, stop


def locate_table(
    cells: pd.DataFrame, wanted: Sequence[str], notes: list[str], numeric_names: bool = False
) -> Layout:
    """`wanted` are names that the header is expected to have. With `numeric_names` it may look like data."""
    cells = trimmed(cells)
    if len(cells) < 2:
        raise ValueError("the file has no rows of data")
    rows = cells.head(_SEARCHED_ROWS).to_numpy().tolist()
    header, start, stop = _header_lines(rows, _header_position(rows, wanted))
    body = cells.iloc[stop:]
    if stop > start + 1:
        notes.append(f"{stop - start - 1} line(s) of units or labels under the names were skipped.")
    if body.empty:
        raise ValueError("the file has no rows of data")
    if not numeric_names and not _looks_like_names(header, body.iloc[0].tolist()):
        raise ValueError(
            f"line {cells.index[start]} holds data, but the table must start with a row of column names"
        )

    body = data_rows(header, body, notes)
    spelt = dict(zip(cells.columns, rows[start], strict=True))
    header, filled = _aligned_header(header, body), _filled(body)
    used = [k for k, name in enumerate(header) if name or filled[:, k].any()]
    titles = [[cell for cell in row if cell] for row in rows[:start]]
    names = [re.sub(r"\s+", " ", header[k]) for k in used]
    whole_header = tuple(spelt.get(place, "") for place in range(max(spelt) + 1))
    places = tuple(int(place) for place in cells.columns[used])
    return Layout(names, body.iloc[:, used].set_axis(range(len(used)), axis=1), titles, whole_header, places)
