"""The readers on large files of simulated quotes, in the layout of OptionMetrics."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import kshape as ks
from benchmarks import harness
from benchmarks.timing import measure, require, seconds

MILLION = 1_000_000
UNUSED = 28  # further columns, which make 38


def write_history(path: Path, rows: int, unused: int) -> pd.Series:
    """Daily quotes on twelve expiries, of which one is near 30 days. Returns the settlements."""
    import pyarrow as pa
    from pyarrow import csv

    dates = rows // (12 * 140) + 1
    near = ks.options.ListedMarket(shape="u-shaped").quotes(dates)
    with path.open("wb") as file:
        for months in range(12):
            expiry = (near["expiry"] + pd.Timedelta(days=28 * months)).to_numpy().astype("datetime64[D]")
            kind, strike = (
                near["type"].cat.rename_categories(["P", "C"]),
                (1000 * near["strike"]).round().astype(int),
            )
            symbol = (
                "SPXW "
                + pd.Series(np.datetime_as_string(expiry)).str[2:].str.replace("-", "")
                + kind.astype(str)
                + strike.astype(str)
            )
            table = {
                "secid": np.full(len(near), 108105),
                "date": near["date"].to_numpy().astype("datetime64[D]"),
                "symbol": symbol,
                "exdate": expiry,
                "cp_flag": kind.astype(str),
                "strike_price": strike,
                "best_bid": near["bid"].round(2),
                "best_offer": near["ask"].round(2),
                "am_settlement": np.zeros(len(near), int),
                "ss_flag": np.zeros(len(near), int),
            } | {f"other_{k}": (near["ask"] / (k + 3)).round(k % 5) for k in range(unused)}
            csv.write_csv(
                pa.table(table), file, csv.WriteOptions(include_header=not months, quoting_style="none")
            )
    return near.groupby("expiry")["settlement"].first()


def reading(reader: str, path: Path) -> Callable[[], int]:
    read = pd.read_csv if reader == "read_csv" else getattr(ks.tables, reader)
    return lambda: len(read(path))


def whole_study(path: Path, settlement: pd.Series) -> Callable[[], int]:
    return lambda: ks.studies.sdf(ks.tables.read_quotes(path), "concave", settlement=settlement).to_dict()[
        "n_obs"
    ]


def main() -> None:
    options, rows = harness.parser(__doc__).parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "quotes.csv"
        write_history(path, MILLION, 0)
        timings = {
            reader: measure(reading, reader, path) for reader in ("read_csv", "read_table", "read_quotes")
        }
        for reader, timing in timings.items():
            require(timing.value == timings["read_csv"].value, f"{reader} lost rows")
            ratio = f"{timing.warm / timings['read_csv'].warm:.2f}"
            rows.append(
                [
                    f"`{reader}`, 1e6 rows × 10 columns",
                    seconds(timing.warm),
                    f"{timing.gigabytes:.2f} GB",
                    ratio,
                ]
            )
        for power in (6, 7):
            timing = measure(whole_study, path, write_history(path, 10**power, UNUSED), repeats=0)
            require(timing.value > 10**power / 1700, "dates were lost")
            rows.append(
                [
                    f"from the file to the report, 1e{power} rows × 38 columns",
                    seconds(timing.cold),
                    f"{timing.gigabytes:.2f} GB",
                    "",
                ]
            )
    harness.publish(
        "files", harness.table(["work", "time", "peak memory", "times `pandas.read_csv`"], rows), options
    )


if __name__ == "__main__":
    main()
