"""The readers on large simulated files: quotes in the layout of OptionMetrics, and returns."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import kshape as ks
from benchmarks import harness
from benchmarks.timing import in_turns, measure, ratio, require, seconds

MILLION = 1_000_000
ROUNDS = 21
UNUSED = 28  # further columns, which make 38


def write_history(path: Path, rows: int, unused: int) -> pd.Series:
    """Daily quotes on twelve expiries, of which one is near 30 days. Returns the settlements."""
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


def write_returns(path: Path, rows: int) -> None:
    """Nine portfolios, a row a minute."""
    returns = np.random.default_rng(2026).normal(size=(9, rows)).round(3)
    table = {"date": np.datetime64("2000-01-01", "s") + 60 * np.arange(rows)}
    csv.write_csv(pa.table(table | {f"P{k + 1}": own for k, own in enumerate(returns)}), path)


def reading(reader: str, path: Path) -> Callable[[], int]:
    read = pd.read_csv if reader == "read_csv" else getattr(ks.tables, reader)
    return lambda: len(read(path))


def whole_study(path: Path, settlement: pd.Series) -> Callable[[], int]:
    return lambda: ks.studies.sdf(ks.tables.read_quotes(path), "concave", settlement=settlement).to_dict()[
        "n_obs"
    ]


def readers_table(path: Path) -> str:
    files = {
        "quotes": (lambda: write_history(path, MILLION, 0), "read_quotes"),
        "returns": (lambda: write_returns(path, MILLION), "read_returns"),
    }
    rows = []
    for name, (write, own_reader) in files.items():
        write()
        readers = ("read_csv", "read_table", own_reader)
        require(len({reading(reader, path)() for reader in readers}) == 1, f"rows of the {name} were lost")
        times = in_turns(reading, [(reader, path) for reader in readers], ROUNDS).T
        rows += [
            [name, f"`{reader}`", seconds(np.median(own)), seconds(np.median(times[0])), ratio(own, times[0])]
            for reader, own in zip(readers[1:], times[1:], strict=True)
        ]
    return harness.table(["1e6 rows × 10 columns", "reader", "time", "`pandas.read_csv`", "ratio"], rows)


def studies_table(path: Path) -> str:
    rows = []
    for power in (6, 7):
        timing = measure(whole_study, path, write_history(path, 10**power, UNUSED), repeats=0)
        require(timing.value > 10**power / 1700, "dates were lost")
        rows.append([f"1e{power} rows × 38 columns", seconds(timing.cold), f"{timing.gigabytes:.2f} GB"])
    return harness.table(["from the file to the report", "time", "peak memory"], rows)


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for marker, run in {"readers": readers_table, "files": studies_table}.items():
            if re.search(options.only, marker):
                harness.publish(marker, run(Path(folder) / "table.csv"), options)


if __name__ == "__main__":
    main()
