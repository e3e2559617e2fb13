"""A large Parquet file, or a folder of them, read a column at a time."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from kshape.tables._columns import FIRST_ROWS, Columns, Dialect
from kshape.tables._files import reading_as, typed_sheet
from kshape.tables._layout import Layout
from kshape.tables._typed import arrow_frame

_UNNAMED_INDEX = "__index_level_"


class _Dataset(Columns):
    def __init__(self, dataset: Any, dialect: Dialect, notes: list[str]) -> None:
        self._dataset = dataset
        self._fields = [
            field.name
            for field in dataset.schema
            if not field.name.startswith(_UNNAMED_INDEX) or pa.types.is_temporal(field.type)
        ]
        with reading_as("Parquet"):
            first = dataset.head(FIRST_ROWS, columns=self._fields)
        sheet = typed_sheet(arrow_frame(first, ignore_metadata=True), notes)
        body = sheet.cells.set_axis(range(len(self._fields)), axis=1)
        super().__init__(Layout([name.strip() for name in self._fields], body, []), sheet, dialect)

    def __len__(self) -> int:
        return self._dataset.count_rows()

    def _column(self, column: int) -> pd.Series:
        with reading_as("Parquet"):
            cells = self._dataset.to_table(columns=[self._fields[column]])
        return arrow_frame(cells, ignore_metadata=True, strings_to_categorical=True).iloc[:, 0]

    def _line(self, row: int) -> int:
        return row + 1


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def parquet_file(path: Path, dialect: Dialect) -> Columns | None:
    """None for another format, and for a file whose index or types pandas must restore."""
    if not _is_parquet(path):
        return None
    from pyarrow import dataset

    with reading_as("Parquet"):
        found = dataset.dataset(path, format="parquet")
    about = found.schema.pandas_metadata or {}
    indexed = any(isinstance(index, str) or index.get("name") for index in about.get("index_columns", ()))
    periods = any(str(own["numpy_type"]).startswith("period") for own in about.get("columns", ()))
    return None if indexed or periods else _Dataset(found, dialect, [])


def parquet_folder(folder: Path, dialect: Dialect) -> Columns:
    """Read a folder's files in the order of their paths. Folders such as year=2020 become columns."""
    from pyarrow import dataset

    visible = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not any(part[0] in "._" for part in path.relative_to(folder).parts)
    ]
    is_part = {path: path.suffix == ".parquet" or _is_parquet(path) for path in visible}
    parts = [str(path) for path in visible if is_part[path]]
    if not parts:
        raise ValueError("it is a folder that holds no Parquet files: name the file to read")
    others = [path.name for path in visible if not is_part[path]]
    notes = [
        f"{len(others):,} file(s) that are not Parquet were passed over, such as {own}." for own in others[:1]
    ]
    layout = {"format": "parquet", "partitioning": "hive", "partition_base_dir": str(folder)}
    with reading_as("Parquet"):
        found = dataset.dataset(parts, **layout)
        # Left alone, pyarrow would drop the columns that the first file lacks.
        schemas = [found.schema, *(part.physical_schema for part in found.get_fragments())]
        found = dataset.dataset(parts, pa.unify_schemas(schemas, promote_options="permissive"), **layout)
    return _Dataset(found, dialect, notes)
