"""A file of quotes must hold one underlying, whether or not we know the column that names it."""

import contextlib
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from kshape.options._chains import pooled_underlyings
from kshape.options._underlyings import telling_column
from kshape.tables._columns import Columns

_JUDGED_ROWS = 20_000  # of each of three dates. `options.chains` judges them all.


def names_underlying(table: Columns, column: int) -> bool:
    """A column of that name may hold the underlying's price instead."""
    return table.likely_kind(column) != "numbers" or table.names[column].lower() == "secid"


def require_one_underlying(column: str, texts: Iterable[str]) -> None:
    names = sorted(texts)
    # SPX and SPXW are roots of one underlying.
    if not all(name.removesuffix("W") == names[0].removesuffix("W") for name in names):
        raise ValueError(f"column {column!r} has several underlyings ({', '.join(names[:5])}): keep one")


def _other_columns(table: Columns, fields: dict[str, int]) -> Iterator[tuple[str, np.ndarray]]:
    """The columns that could name the underlying. Those of text come first.

    Numbers count only if they are whole, as ids are.
    """
    others = [k for k in range(len(table.names)) if k not in fields.values()]
    texts = [k for k in others if table.likely_kind(k) == "text"]
    ids = [k for k in others if k not in texts and all(map(str.isdigit, table.first_texts(k)))]
    table.load([], texts + ids)
    for column in texts + ids:
        codes, values = table.distinct(column)
        yield table.names[column], np.append(values, "")[codes]


def refuse_pooled_underlyings(table: Columns, fields: dict[str, int], quotes: pd.DataFrame) -> None:
    """If some column tells apart the options behind two forwards."""
    if len(set(fields.values())) == len(table.names):
        return
    dates = quotes["date"].to_numpy()
    judged = np.concatenate(
        [np.flatnonzero(dates == day)[:_JUDGED_ROWS] for day in np.unique(dates[[0, len(dates) // 2, -1]])]
    )
    found = None
    with contextlib.suppress(ValueError):  # which `options.chains` raises, if the user has not mended it
        found = pooled_underlyings(quotes.iloc[judged])
    if found is not None:
        rows = tuple(judged[own] % len(table) for own in found.rows)  # a wide table's row gave two quotes
        if refusal := telling_column(rows, _other_columns(table, fields)):
            forwards = " and ".join(f"{own:.6g}" for own in found.forwards)
            raise ValueError(f"one expiry has the forwards {forwards}, and {refusal}")
