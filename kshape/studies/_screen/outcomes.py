"""A screen's outcomes, as a matrix with a row for each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape.studies._shared import inputs
from kshape.studies._shared.columns import Column, Data, column_numbers, columns_of, names_in, table_names
from kshape.studies._shared.scope import Notes


class Outcomes(NamedTuple):
    names: np.ndarray  # a table's labels, or an array's positions
    values: Float[np.ndarray, "outcomes rows"]  # NaN where one is missing
    faults: dict[int, str]  # by number, why an outcome cannot be tested


def _by_column(columns: list[Column]) -> tuple[np.ndarray, dict[int, str]]:
    values, faults = np.full((len(columns), len(columns[0].values)), np.nan), {}
    for number, column in enumerate(columns):
        try:
            values[number] = column_numbers(column, Notes())
        except ValueError as error:
            faults[number] = f"Not tested: {error}."
    return values, faults


def _is_numeric(table: Data) -> bool:
    return all(
        getattr(dtype, "kind", "O") in "biuf"
        for dtype in getattr(table, "dtypes", [getattr(table, "dtype", None)])
    )


def _of_table(table: Data) -> Outcomes:
    names = np.array(table_names(table), object)
    if hasattr(table, "iloc"):  # by position, since names may repeat
        if _is_numeric(table):
            return Outcomes(names, inputs.numbers("outcomes", table).T, {})
        return Outcomes(
            names, *_by_column([Column(str(name), table.iloc[:, k]) for k, name in enumerate(names)])
        )
    return Outcomes(names, *_by_column([Column(str(name), table[name]) for name in names]))


def _in_rows(outcomes: Data) -> Outcomes:
    """A table's index names the outcomes."""
    values = np.atleast_2d(inputs.numbers("outcomes in rows (make their names the index)", outcomes))
    return Outcomes(
        np.asarray(outcomes.index, object)
        if hasattr(outcomes, "iloc") and outcomes.ndim == 2
        else np.arange(len(values)),
        values,
        {},
    )


def _as_given(outcomes: Data, data: Data, in_rows: bool) -> Outcomes:
    if in_rows:
        return _in_rows(outcomes)
    if names_in(outcomes) or (getattr(outcomes, "name", None) is not None and np.ndim(outcomes) == 1):
        columns = columns_of("outcomes", outcomes, data)
        return Outcomes(np.array([own.name for own in columns], object), *_by_column(columns))
    if hasattr(outcomes, "columns") or isinstance(outcomes, dict):
        if not len(table_names(outcomes)):
            raise ValueError("outcomes must not be empty")
        return _of_table(outcomes)
    values = np.atleast_2d(inputs.numbers("outcomes", outcomes).T)
    return Outcomes(np.arange(len(values)), values, {})


def read_outcomes(outcomes: Data, data: Data, rows: int, *, in_rows: bool) -> Outcomes:
    names, values, faults = _as_given(outcomes, data, in_rows)
    if values.ndim != 2 or not values.size:
        raise ValueError(
            f"outcomes must not be empty, and must have one or two axes; got shape {values.T.shape}"
        )
    if values.shape[1] != rows:
        hint = f"; if each outcome is a {'column, leave out' if in_rows else 'row, pass'} in_rows=True"
        raise ValueError(
            f"mismatched shapes: x has {rows:,} values and each outcome has {values.shape[1]:,}"
            + hint * (len(values) == rows)
        )
    for number in np.flatnonzero(np.isinf(values).any(1)):
        faults[int(number)] = "Not tested: it has infinite values."
    return Outcomes(names, values, faults)


def by_pattern(outcomes: Outcomes) -> Iterator[tuple[Bool[np.ndarray, " rows"], Int[np.ndarray, " some"]]]:
    """The rows that some outcomes have, and those outcomes, which can then share a design."""
    known, sharing = ~np.isnan(outcomes.values), dict[bytes, list[int]]()
    for number, pattern in enumerate(np.packbits(known, axis=1)):
        if number not in outcomes.faults:
            sharing.setdefault(pattern.tobytes(), []).append(number)
    for numbers in sharing.values():
        yield known[numbers[0]], np.array(numbers)
