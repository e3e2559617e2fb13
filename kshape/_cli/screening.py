"""A screen's file, as a table with a column for each variable."""

from typing import Any

import numpy as np
import pandas as pd

import kshape as ks
from kshape.tables._layout import normalised
from kshape.tables._numbers import is_number, parse_numbers

HEADER_X = "x"


def _header_values(names: list[str], decimal: str | None) -> np.ndarray:
    if (word := next((name for name in names if not is_number(name)), None)) is not None:
        raise ValueError(
            f"name the regressor with --x: the header does not hold its values, since {word!r} is no number"
        )
    readings = [parse_numbers(np.array(names, object), mark) for mark in decimal or ".,"]
    readings = [own for own in readings if not np.isnan(own).any()]
    if not readings or not np.array_equal(readings[0], readings[-1]):
        raise ValueError("the header's numbers leave their decimal mark in doubt: give it with --decimal")
    return readings[0]


def transposed_table(file: str, dialect: dict[str, Any], *, x_in_header: bool) -> pd.DataFrame:
    """Of a file with a line for each variable, whose first cell names it."""
    table = ks.tables.read_table(file, numeric_names=True, **dialect)
    first, names = table.columns[0], pd.Series(np.arange(1, len(table) + 1))
    labelled = not is_number(first)
    if labelled and first:  # as they are typed, so that 007 stays 007
        names = ks.tables.read_table(file, columns=[], text=[first], numeric_names=True, **dialect)[first]
    elif labelled:
        names = table.iloc[:, 0].map(lambda name: f"{name:.15g}" if isinstance(name, float) else name)
    body = table.iloc[:, int(labelled) :]
    if any(dtype.kind != "f" for dtype in body.dtypes) and (dialect.get("decimal") or ".") == ",":
        raise ValueError("lines of text cannot be read beside decimal commas: put the variables in columns")
    turned = pd.DataFrame(body.to_numpy().T, columns=names.astype(str).to_numpy())
    if x_in_header:
        turned.insert(0, HEADER_X, _header_values(list(body.columns), dialect.get("decimal")))
    turned.attrs["notes"] = table.attrs["notes"]
    return turned


def screen_table(file: str, dialect: dict[str, Any], numeric: list[str], labels: list[str]) -> pd.DataFrame:
    """Every column, with those that are asked for under the names by which they were asked."""
    asked = ks.tables.read_table(file, columns=numeric, text=labels, **dialect)
    every = ks.tables.read_table(file, **dialect)
    taken = set(map(normalised, [*numeric, *labels]))
    others = every.loc[:, [normalised(name) not in taken for name in every.columns]]
    table = pd.concat([asked, others], axis=1)
    table.attrs = asked.attrs | {"notes": list(dict.fromkeys(asked.attrs["notes"] + every.attrs["notes"]))}
    return table
