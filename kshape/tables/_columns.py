"""A located table, whose columns are found by name and converted when they are asked for."""

import contextlib
import difflib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kshape.tables._dates import EPOCHS, NOT_A_DATE, day_counts, day_orders, is_date, iso_dates, parse_dates
from kshape.tables._files import Sheet, Source
from kshape.tables._layout import Layout, locate_table, normalised
from kshape.tables._numbers import decimal_marks, is_number, parse_numbers
from kshape.tables._texts import Coded, coded, coded_series, distinct_texts, spelt_out

_EVIDENCE_ROWS = 2000


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """What a file cannot always say about itself."""

    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    epoch: str | None = None
    progress: bool = True
    numeric_names: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", got {self.decimal!r}')
        if self.epoch not in (None, *EPOCHS):
            raise ValueError(f'epoch must be "excel" or "sas", got {self.epoch!r}')


@contextlib.contextmanager
def naming(source: Source) -> Iterator[None]:
    """Puts the file's name before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def _count_reaches(fits: Callable[[str], bool], texts: np.ndarray, needed: int) -> bool:
    """It looks no further than it must, since trying to parse is slow."""
    found = 0
    for seen, text in enumerate(texts):
        if found >= needed or found + len(texts) - seen < needed:
            break
        found += fits(text)
    return found >= needed


def _kind(texts: np.ndarray) -> str:
    if _count_reaches(is_number, texts, (len(texts) + 1) // 2):
        return "numbers"
    return "dates" if _count_reaches(is_date, texts, len(texts) // 2 + 1) else "text"


class Columns:
    def __init__(self, layout: Layout, sheet: Sheet, dialect: Dialect) -> None:
        self.names, self._body, self.titles = layout.names, layout.body, layout.titles
        self.notes, self._sheet, self._dialect = sheet.notes, sheet, dialect
        self._kinds: dict[int, str] = {}
        self._samples: dict[int, np.ndarray] = {}
        if self._body.empty:
            raise ValueError("the file has no rows of data")

    def __len__(self) -> int:
        return len(self._body)

    def load(self, numbers: Iterable[int], others: Iterable[int], dates: Iterable[int] = ()) -> None:
        """Names the columns that will be asked for, so that a large file is read once, for those alone."""

    def _column(self, column: int) -> pd.Series:
        return self._body[column]

    def _line(self, row: int) -> int:
        return int(self._body.index[row])

    def _typed_numbers(self, column: int) -> np.ndarray | None:
        """None if the column holds text that has yet to be converted."""
        cells = self._column(column)
        return cells.to_numpy(dtype=float, na_value=np.nan) if cells.dtype.kind in "fiub" else None

    def is_labelled(self, column: int) -> bool:
        return self.names[column] in self._sheet.labelled

    def matching(self, name: str) -> list[int]:
        """The columns with this name; failing that, with it in another case, or with other punctuation."""
        spellings: tuple[Callable[[str], str], ...] = (
            str.strip,
            lambda text: text.strip().casefold(),
            normalised,
        )
        for spelt in spellings:
            if spelt(name) and (
                found := [k for k, own in enumerate(self.names) if spelt(own) == spelt(name)]
            ):
                return found
        return []

    def find(self, name: str) -> int:
        found = self.matching(name)
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are named {name!r}: rename all but one")
        if not found:
            known = {normalised(own): own for own in self.names}
            close = [known[key] for key in difflib.get_close_matches(normalised(name), known, cutoff=0.5)]
            shown = ", ".join(map(repr, close or self.names[:20]))
            raise ValueError(
                f"there is no column {name!r}; {'the nearest' if close else 'its'} names are {shown}"
            )
        return found[0]

    def first_of(self, aliases: Sequence[str]) -> int | None:
        return next((self.find(alias) for alias in aliases if self.matching(alias)), None)

    def _evidence(self, needs: Callable[[np.ndarray], set[Any]], fits: Callable[[str], bool]) -> set[Any]:
        """What the other columns say about a convention that one column leaves open."""
        samples = self._sampled_texts(fits)
        if found := set().union(*map(needs, samples.values())):
            return found
        self.load([], samples)
        return set().union(*(needs(self.distinct(column).texts) for column in samples))

    def _sampled_texts(self, fits: Callable[[str], bool]) -> dict[int, np.ndarray]:
        """Some distinct values of each column of text whose first ones fit."""
        sample = self._body.iloc[:: -(-len(self._body) // _EVIDENCE_ROWS)]
        texts = {k: distinct_texts(sample[k]) for k in sample if sample[k].dtype.kind not in "fiubM"}
        return {k: own for k, own in texts.items() if all(map(fits, own[:20]))}

    def _refuse(
        self, column: int, codes: np.ndarray, texts: np.ndarray, bad: np.ndarray, problem: str
    ) -> None:
        if bad.any():
            line = self._line(int(np.argmax(codes == bad.argmax())))
            place = f"{'row' if self._sheet.typed else 'line'} {line}"
            raise ValueError(f"{texts[bad.argmax()]!r} in column {self.names[column]!r}, {place}, {problem}")

    def numbers(self, column: int) -> np.ndarray:
        if (values := self._typed_numbers(column)) is not None:
            return values
        codes, texts = self.distinct(column)
        values = parse_numbers(texts, mark := self._dialect.decimal or self._decimal(column, codes, texts))
        other = np.isnan(values)
        other[other] = list(map(is_number, texts[other]))
        self._refuse(column, codes, texts, np.isnan(values) & ~other, "is not a number")
        self._refuse(column, codes, texts, other, f"does not have the decimal mark {mark!r} of the rest")
        return np.append(values, np.nan)[codes]

    def _decimal(self, column: int, codes: np.ndarray, texts: np.ndarray) -> str:
        marks = decimal_marks(texts[:50]) or decimal_marks(texts)
        if marks:
            return max(marks)
        differing = np.abs(parse_numbers(texts, ".") - parse_numbers(texts, ",")) > 0
        if not differing.any():
            return "."
        if len(marks := self._evidence(decimal_marks, is_number)) == 1:
            return marks.pop()
        if self._sheet.delimiter == ";" or any("," in text for text in texts[differing]):
            advice = 'pass decimal="." or "," (--decimal)'
            self._refuse(
                column, codes, texts, differing, f"may have a decimal mark or a thousands separator: {advice}"
            )
        return "."

    def distinct(self, column: int) -> Coded:
        return coded_series(self._column(column))

    def distinct_after(self, column: int, shorten: Callable[[pa.Array], pa.Array]) -> Coded:
        """For a column of many values, of which `shorten` leaves few."""
        return coded(pa.chunked_array([shorten(self.strings(column).combine_chunks())]))

    def strings(self, column: int) -> pa.ChunkedArray:
        """Null where a value is missing."""
        return spelt_out(self.distinct(column))

    def _counted_days(
        self, column: int, codes: np.ndarray, texts: np.ndarray, modern: bool
    ) -> np.ndarray | None:
        counts, epoch = day_counts(texts), self._dialect.epoch
        if counts is None or (epoch is None and (counts.max() < 2300 or counts.min() >= 30_000)):
            return None  # years, or Excel's days, which need no guess
        if epoch is None and not (modern and counts.max() < 30_000):
            advice = 'pass epoch="excel" or "sas" (--epoch), as for Stata'
            self._refuse(
                column, codes, texts, counts < 30_000, f"may count days from 1899 or from 1960: {advice}"
            )
        if epoch is None:
            self.notes.append(f"{self.names[column]!r} counts days from 1960, as SAS and Stata do.")
        return EPOCHS[epoch or "sas"] + counts * np.timedelta64(1, "D")

    def dates(self, column: int, *, modern: bool = False) -> np.ndarray:
        """`modern` says that they lie after 1982, which tells SAS's counts of days from Excel's."""
        codes, texts = self.distinct(column)
        if (plain := iso_dates(texts)) is not None:
            return np.append(plain, NOT_A_DATE)[codes]
        if (counted := self._counted_days(column, codes, texts, modern)) is not None:
            return np.append(counted, NOT_A_DATE)[codes]
        orders = {self._dialect.dayfirst} if self._dialect.dayfirst is not None else day_orders(texts)
        values = parse_dates(texts, dayfirst := bool(orders and min(orders)))
        if not orders and (differing := ~np.isnat(values) & (values != parse_dates(texts, True))).any():
            if len(orders := self._evidence(day_orders, is_date)) != 1:
                advice = "pass dayfirst=True or False (--day-first or --month-first)"
                self._refuse(
                    column, codes, texts, differing, f"may have the day or the month first: {advice}"
                )
            values = parse_dates(texts, dayfirst := bool(orders.pop()))
        order = f" with the {'day' if dayfirst else 'month'} first" if orders else ""
        self._refuse(column, codes, texts, np.isnat(values), f"is not a date{order}")
        return np.append(values, NOT_A_DATE)[codes]

    def text(self, column: int) -> pd.Series:
        return self.strings(column).to_pandas()

    def first_texts(self, column: int) -> np.ndarray:
        """The distinct values of the first rows."""
        if column not in self._samples:
            self._samples[column] = distinct_texts(self._body[column].head(_EVIDENCE_ROWS))
        return self._samples[column]

    def kind(self, column: int) -> str:
        """What most of the column's first values are: "numbers", "dates" or "text"."""
        if column not in self._kinds:
            typed = self._body[column].dtype.kind in "fiub"
            self._kinds[column] = "numbers" if typed else _kind(self.first_texts(column)[:100])
        return self._kinds[column]

    def is_all(self, column: int, fits: Callable[[str], bool]) -> bool:
        """The first rows mostly settle it, which spares a large file a pass."""
        return all(map(fits, self.first_texts(column))) and all(map(fits, self.distinct(column).texts))


def table_in(sheet: Sheet, dialect: Dialect, wanted: Sequence[str] = ()) -> Columns:
    if sheet.typed:
        body = sheet.cells.set_axis(range(sheet.cells.shape[1]), axis=1)
        return Columns(Layout([str(name).strip() for name in sheet.cells], body, []), sheet, dialect)
    return Columns(locate_table(sheet.cells, wanted, sheet.notes, dialect.numeric_names), sheet, dialect)


def with_notes(result: Any, notes: Sequence[str]) -> Any:
    result.attrs["notes"] = list(dict.fromkeys(notes))
    return result
