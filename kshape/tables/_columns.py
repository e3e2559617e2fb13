"""A located table, whose columns are found by name and converted when they are asked for."""

import contextlib
import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from kshape.tables._archives import Source
from kshape.tables._dates import EPOCHS, NOT_A_DATE, day_counts, day_orders, is_date, iso_dates, parse_dates
from kshape.tables._files import Sheet, sheet_advice
from kshape.tables._labels import Meaning, meaning, spelt
from kshape.tables._layout import Layout, locate_table, normalised
from kshape.tables._numbers import NEVER_LABELS, decimal_marks, is_number, parse_numbers
from kshape.tables._texts import (
    Coded,
    coded,
    coded_series,
    distinct_texts,
    missing_spellings,
    spelt_out,
    without,
)

# The first rows say what a column is likely to be, and its first distinct values decide.
FIRST_ROWS = 100
_DECIDING_VALUES = 100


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
    na_values: Sequence[str] = ()  # numbers may be given too, and are spelt out

    def __post_init__(self) -> None:
        given = [self.na_values] if np.isscalar(self.na_values) else self.na_values
        object.__setattr__(self, "na_values", tuple(map(spelt, given)))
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
        advice = "" if "sheets are" in str(error) or "be read" in str(error) else sheet_advice(source)
        raise ValueError(f"{source}: {error}{advice}") from None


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


def _in_any_case(name: str) -> str:
    return name.strip().casefold()


def _listed(texts: Iterable[str]) -> str:
    return ", ".join(map(repr, texts))


class SpeltNumbers(NamedTuple):
    """A column of numbers before its decimal mark is chosen."""

    cells: Coded  # those that are still text
    spellings: list[str]  # of its missing values
    marks: list[str]  # that some cells need, in order of appearance
    converted: np.ndarray | None  # the other cells, where a large file has converted them


class Columns:
    def __init__(self, layout: Layout, sheet: Sheet, dialect: Dialect) -> None:
        self.names, self._body, self.titles = layout.names, layout.body, layout.titles
        self.notes, self._sheet, self._dialect = sheet.notes, sheet, dialect
        self._samples: dict[int, np.ndarray] = {}
        self._kinds: dict[int, str] = {}
        self._dropped: set[str] = set()  # spellings of a missing number or date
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

    def _is_typed(self, column: int, kinds: str = "fiub") -> bool:
        return self._body[column].dtype.kind in kinds

    def labels(self, column: int) -> Mapping[str, str]:
        """A column's value labels, by the spelling of their codes."""
        return self._sheet.labels.get(self.names[column], {})

    def _meaning(self, column: int) -> Meaning:
        if not (self.labels(column) and self._is_typed(column)):
            return Meaning(False, [], [])
        return meaning(self._column(column).to_numpy(float, na_value=np.nan), self.labels(column))

    def is_labelled(self, column: int) -> bool:
        """Whether its values stand for categories."""
        return self.names[column] in self._sheet.labelled or self._meaning(column).categorical

    def all_notes(self) -> list[str]:
        dropped = f"Among numbers and dates, {_listed(sorted(self._dropped))} counted as missing."
        return self.notes + [dropped] * bool(self._dropped)

    def _note(self, column: int, values: Sequence[object], fate: str) -> None:
        if values:
            labels = self.labels(column)
            shown = [f"{own} ({labels[own]})" if own in labels else repr(own) for own in map(spelt, values)]
            self.notes.append(f"In {self.names[column]!r}, {', '.join(shown[:10])} {fate}.")

    def _note_declared(self, column: int) -> None:
        declared = self._sheet.declared.get(self.names[column], [])
        self._note(column, declared, "counted as missing, as the file declares")

    def matching(self, name: str) -> list[int]:
        """The columns with this name; failing that, with it in another case, or with other punctuation."""
        for plain, columns in self._by_name.items():
            if plain(name) and plain(name) in columns:
                return list(columns[plain(name)])
        return []

    @cached_property
    def _by_name(self) -> dict[Callable[[str], str], dict[str, list[int]]]:
        """The columns by their names, under ever looser spellings."""
        found: dict[Callable[[str], str], dict[str, list[int]]] = {}
        for plain in (str.strip, _in_any_case, normalised):
            for column, name in enumerate(self.names):
                found.setdefault(plain, {}).setdefault(plain(name), []).append(column)
        return found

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

    def _untyped(self, kind: str) -> list[int]:
        """The columns whose spelling can settle a convention that another leaves open."""
        columns = range(len(self.names))
        return [k for k in columns if not self._is_typed(k, "fiubM") and self.likely_kind(k) == kind]

    def _marks_of_file(self) -> set[str]:
        self.load(columns := self._untyped("numbers"), [])
        return {mark for column in columns for mark in self._spelt_numbers(column).marks}

    def _day_orders_of_file(self) -> set[bool]:
        self.load([], columns := self._untyped("dates"))
        return {order for column in columns for order in day_orders(self._values(self._raw(column))[0].texts)}

    def _refuse(
        self, column: int, codes: np.ndarray, texts: np.ndarray, bad: np.ndarray, problem: str
    ) -> None:
        if bad.any():
            line = self._line(int(np.argmax(codes == bad.argmax())))
            place = f"{'row' if self._sheet.typed else 'line'} {line}"
            raise ValueError(f"{texts[bad.argmax()]!r} in column {self.names[column]!r}, {place}, {problem}")

    def _values(self, cells: Coded) -> tuple[Coded, list[str]]:
        """The cells without the spellings of a missing number or date, and those spellings."""
        spellings = missing_spellings(pa.array(cells.texts, pa.large_string()))
        return without(cells, {*spellings, *self._dialect.na_values}), spellings

    def _spelt_numbers(self, column: int) -> SpeltNumbers:
        cells, spellings = self._values(self._raw(column))
        return SpeltNumbers(cells, spellings, decimal_marks(cells.texts), None)

    def numbers(self, column: int) -> np.ndarray:
        if self._is_typed(column):
            values = self._column(column).to_numpy(dtype=float, na_value=np.nan)
        else:
            values = self._parsed_numbers(column)
        _, unanswered, remarked = self._meaning(column)
        self._note_declared(column)
        self._note(column, unanswered, "counted as missing")
        self._note(column, remarked, "counted as the number; na_values (--na-values) makes it missing")
        codes = [*unanswered, *parse_numbers(np.array(self._dialect.na_values, object), ".")]
        return np.where(np.isin(values, codes), np.nan, values) if codes else values

    def _parsed_numbers(self, column: int) -> np.ndarray:
        (codes, texts), spellings, marks, converted = self._spelt_numbers(column)
        mark = self._dialect.decimal or (marks[0] if marks else self._open_mark(column, codes, texts))
        values = parse_numbers(texts, mark)
        other = np.isnan(values)
        other[other] = list(map(is_number, texts[other]))
        self._refuse(column, codes, texts, np.isnan(values) & ~other, "is not a number")
        self._refuse(column, codes, texts, other, f"does not have the decimal mark {mark!r} of the rest")
        self._dropped.update(spellings)
        if converted is None:
            return np.append(values, np.nan)[codes]
        return np.where(codes < 0, converted, values[codes]) if len(values) else converted

    def _open_mark(self, column: int, codes: np.ndarray, texts: np.ndarray) -> str:
        """For a column in which either mark makes a number of every cell."""
        with_point, with_comma = (parse_numbers(texts, mark) for mark in ".,")
        differing = (with_point != with_comma) & ~np.isnan(with_point)
        if not differing.any():
            return "."
        if len(marks := self._marks_of_file()) == 1:
            return marks.pop()
        if self._sheet.delimiter == ";" or any("," in text for text in texts[differing]):
            advice = 'pass decimal="." or "," (--decimal)'
            self._refuse(
                column, codes, texts, differing, f"may have a decimal mark or a thousands separator: {advice}"
            )
        return "."

    def _raw(self, column: int) -> Coded:
        """The column as it was written, in which only an empty cell is missing."""
        return coded_series(self._column(column))

    def distinct(self, column: int) -> Coded:
        """For dates, flags and the like, in which every spelling of a missing value is one."""
        return self._values(self._raw(column))[0]

    def distinct_after(self, column: int, shorten: Callable[[pa.Array], pa.Array]) -> Coded:
        """Code a column of many values, of which `shorten` leaves few."""
        return self._values(coded(pa.chunked_array([shorten(self._strings(column).combine_chunks())])))[0]

    def _strings(self, column: int) -> pa.ChunkedArray:
        """Null where a cell is empty."""
        return spelt_out(self._raw(column))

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
        if self._is_typed(column, "M"):
            return pd.DatetimeIndex(self._column(column)).tz_localize(None).to_numpy("datetime64[s]")
        (codes, texts), spellings = self._values(self._raw(column))
        self._dropped.update(spellings)
        if (plain := iso_dates(texts)) is not None:
            return np.append(plain, NOT_A_DATE)[codes]
        if (counted := self._counted_days(column, codes, texts, modern)) is not None:
            return np.append(counted, NOT_A_DATE)[codes]
        orders = {self._dialect.dayfirst} if self._dialect.dayfirst is not None else day_orders(texts)
        values = parse_dates(texts, dayfirst := bool(orders and min(orders)))
        if not orders and (differing := ~np.isnat(values) & (values != parse_dates(texts, True))).any():
            if len(orders := self._day_orders_of_file()) != 1:
                advice = "pass dayfirst=True or False (--day-first or --month-first)"
                self._refuse(
                    column, codes, texts, differing, f"may have the day or the month first: {advice}"
                )
            values = parse_dates(texts, dayfirst := bool(orders.pop()))
        order = f" with the {'day' if dayfirst else 'month'} first" if orders else ""
        self._refuse(column, codes, texts, np.isnat(values), f"is not a date{order}")
        return np.append(values, NOT_A_DATE)[codes]

    def _missing_labels(self, column: int, spellings: list[str]) -> list[str]:
        """A typed file marks its own gaps. Among texts NA may be a region, and None is a label anywhere."""
        if self._sheet.typed or not spellings:
            return []
        if self.kind(column) == "text" or not len(self._deciding_texts(column)):
            return [text for text in spellings if text in NEVER_LABELS]
        return [text for text in spellings if text.lower() != "none"]

    def text(self, column: int) -> pd.Series:
        """Codes give way to their labels, and ordered categories keep their order."""
        self._note_declared(column)
        given = self._dialect.na_values
        if getattr(self._body[column].dtype, "ordered", False):
            cells = self._column(column).reset_index(drop=True)
            return cells.cat.remove_categories([own for own in cells.cat.categories if spelt(own) in given])
        cells = self._strings(column)
        found = sorted({text for chunk in cells.chunks for text in missing_spellings(chunk)} - set(given))
        dropped = self._missing_labels(column, found)
        self._note(column, dropped, "counted as missing")
        if not self._sheet.typed:
            kept = [text for text in found if text not in dropped]
            self._note(column, kept, "counted as a label; na_values (--na-values) makes it missing")
        texts = cells.to_pandas()
        if dropped or given:
            texts = texts.mask(texts.isin([*dropped, *given]))
        return texts.replace(dict(self.labels(column))) if self.labels(column) else texts

    def first_texts(self, column: int) -> np.ndarray:
        """The distinct values of the first rows."""
        if column not in self._samples:
            texts = distinct_texts(self._body[column].head(FIRST_ROWS))
            self._samples[column] = texts[[text not in self._dialect.na_values for text in texts]]
        return self._samples[column]

    def likely_kind(self, column: int) -> str:
        """Whether it holds "numbers", "dates" or "text", judged from the first rows alone."""
        if self._is_typed(column, "fiubM"):
            return "dates" if self._is_typed(column, "M") else "numbers"
        if column not in self._kinds:
            self._kinds[column] = _kind(self.first_texts(column))
        return self._kinds[column]

    def _deciding_texts(self, column: int) -> np.ndarray:
        first = self.first_texts(column)
        if len(first) >= _DECIDING_VALUES or len(self._body) < FIRST_ROWS:
            return first
        return self.distinct(column).texts[:_DECIDING_VALUES]

    def kind(self, column: int) -> str:
        """What most of the column's first distinct values are, however late they come."""
        if self._is_typed(column, "fiubM"):
            return self.likely_kind(column)
        texts = self._deciding_texts(column)
        return self.likely_kind(column) if texts is self.first_texts(column) else _kind(texts)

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
