"""A regression's arguments as columns, on the rows that can be used."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from kshape.studies._shared import inputs
from kshape.studies._shared.columns import (
    Column,
    column_numbers,
    columns_of,
    has_dates,
    is_categorical,
    label_codes,
    ordered_labels,
)
from kshape.studies._shared.scope import Notes

_LABELS = ("absorb", "clusters", "strata", "by")
_ONE_COLUMN = ("y", "weights", "frequencies", "strata", "trials", "exposure", "std_errors")
_ROLES = (
    "x",
    "y",
    "controls",
    "linear_controls",
    "instruments",
    "trials",
    "exposure",
    "std_errors",
    "weights",
    "frequencies",
    "coordinates",
    *_LABELS,
)
# Up to this many rows in all, frequencies are spelt out, so that small-sample corrections see every row.
_SPELT_OUT = 100_000


class Labels(NamedTuple):
    name: str
    codes: Int[np.ndarray, " rows"]  # −1 where one is missing
    labels: np.ndarray


class Numeric(NamedTuple):
    name: str
    values: Float[np.ndarray, " rows"]


class Arguments(NamedTuple):
    """A regression's columns, by their role."""

    numbers: dict[str, list[Numeric]]
    labels: dict[str, list[Labels]]
    dated: list[bool]  # which regressors were dates
    ranked: dict[str, list[list[str] | None]]  # for each column of x and y, the labels of its ranks, if any

    def one(self, role: str) -> Float[np.ndarray, " rows"] | None:
        return self.numbers[role][0].values if self.numbers[role] else None

    def has(self, role: str) -> bool:
        return bool(self.numbers[role] or self.labels[role])

    @property
    def rows(self) -> int:
        return len(self.numbers["y"][0].values)

    @property
    def counts(self) -> Float[np.ndarray, " rows"]:
        """A row whose frequency is missing counts once."""
        frequencies = self.one("frequencies")
        return (
            np.ones(self.rows)
            if frequencies is None
            else np.where(np.isfinite(frequencies), frequencies, 1.0)
        )

    def at(self, rows: np.ndarray) -> "Arguments":
        numbers = {
            role: [Numeric(name, values[rows]) for name, values in own] for role, own in self.numbers.items()
        }
        labels = {
            role: [part._replace(codes=part.codes[rows]) for part in own] for role, own in self.labels.items()
        }
        return self._replace(numbers=numbers, labels=labels)


def _require_shapes(columns: dict[str, list[Column]]) -> None:
    for role in ("x", "y"):
        if not columns[role] or not len(columns[role][0].values):
            raise ValueError(f"{role} must not be empty")
    for role in _ONE_COLUMN:
        if len(columns[role]) > 1:
            raise ValueError(f"{role} must have shape (N,), but has {len(columns[role])} columns")
    size = len(columns["x"][0].values)
    for role, own in columns.items():
        for column in own:
            if len(column.values) != size:
                hint = "; names of columns need data=" * (
                    isinstance(next(iter(column.values)), str) and len(column.values) < 20
                )
                raise ValueError(
                    f"mismatched shapes: x has {size:,} rows and {role} has {len(column.values):,}{hint}"
                )
    inputs.require_aligned((role, column.values) for role, own in columns.items() for column in own)


def _numbers_or_ranks(column: Column, notes: Notes) -> tuple[Float[np.ndarray, " rows"], list[str] | None]:
    try:
        return column_numbers(column, notes), None
    except ValueError:
        if (ranks := ordered_labels(column)) is None:
            raise
    notes.append(f"The ordered categories of {column.name} count as their ranks, 1 to {len(ranks[1])}.")
    return ranks


def read_arguments(given: dict[str, Any], data: Any, notes: Notes) -> Arguments:
    columns = {role: columns_of(role, given.get(role), data) for role in _ROLES}
    _require_shapes(columns)
    dated = list(map(has_dates, columns["x"]))
    arguments = Arguments(
        {role: [] for role in columns}, {role: [] for role in columns}, dated, {"x": [], "y": []}
    )
    for role, own in columns.items():
        for column in own:
            if role in _LABELS or (role.endswith(("controls", "instruments")) and is_categorical(column)):
                arguments.labels[role.removeprefix("linear_")].append(
                    Labels(column.name, *label_codes(column))
                )
            elif role in arguments.ranked:
                values, labels = _numbers_or_ranks(column, notes)
                arguments.numbers[role].append(Numeric(column.name, values))
                arguments.ranked[role].append(labels)
            else:
                arguments.numbers[role].append(
                    Numeric(column.name, np.ascontiguousarray(column_numbers(column, notes)))
                )
    return arguments


def complete_rows(arguments: Arguments, missing: str) -> Bool[np.ndarray, " rows"]:
    arrays = {}
    for role in arguments.numbers:
        gaps = [Numeric(own.name, np.where(own.codes < 0, np.nan, 0.0)) for own in arguments.labels[role]]
        for name, values in arguments.numbers[role] + gaps:
            arrays[role if name == role else f"{name} (in {role})"] = values
    return inputs.complete_rows(arrays, missing)


def _singletons(ways: list[Labels], counts: np.ndarray, keep: np.ndarray) -> Bool[np.ndarray, " rows"]:
    """Rows alone in a level, which its effect fits exactly. Removing one can leave another alone."""
    left = keep.copy()
    while True:
        alone = np.zeros(len(keep), bool)
        for way in ways:
            alone |= left & (np.bincount(way.codes + 1, counts * left)[way.codes + 1] == 1)
        if not alone.any():
            return keep & ~left
        left &= ~alone


def usable_rows(arguments: Arguments, missing: str, notes: Notes) -> tuple[Arguments, int]:
    """And how many observations were left out."""
    keep = complete_rows(arguments, missing)
    weights, frequencies = arguments.one("weights"), arguments.one("frequencies")
    counts = arguments.counts
    invalid = frequencies is not None and np.any((counts < 0) | (counts != counts.round()))
    if invalid or (frequencies is not None and not counts[keep].any()):
        raise ValueError(
            "frequencies must be whole numbers, not negative and not all zero; for other values, use weights"
        )

    def leave_out(rows: np.ndarray, reason: str) -> None:
        if lost := int(counts[rows].sum()):
            notes.append(f"{lost:,} row(s) {reason} were left out.")
        keep[rows] = False

    if not keep.all():
        infinite = np.any([np.isinf(values) for own in arguments.numbers.values() for _, values in own], 0)
        leave_out(~keep & ~infinite, "with missing values")
        leave_out(infinite, "with infinite values")
    keep &= counts > 0
    if weights is not None:
        if np.any(weights[keep] < 0) or not np.any(weights[keep] > 0):
            raise ValueError("weights must not be negative, nor all zero")
        leave_out(keep & (weights == 0), "with zero weight")
    if ways := arguments.labels["absorb"]:
        leave_out(_singletons(ways, counts, keep), "alone in a level of the fixed effects (singletons)")
    dropped = int(counts[~keep].sum())
    if frequencies is not None and counts[keep].sum() <= max(_SPELT_OUT, keep.sum()):
        spelt_out = arguments._replace(numbers=arguments.numbers | {"frequencies": []})
        return spelt_out.at(np.repeat(np.flatnonzero(keep), counts[keep].astype(int))), dropped
    return arguments if keep.all() else arguments.at(keep), dropped
