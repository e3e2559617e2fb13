"""Monte Carlo cells, run in blocks that survive an interruption, and tables for the docs."""

import argparse
import hashlib
import json
import multiprocessing
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

ROOT = Path(__file__).parent.parent
PROGRESS = ROOT / "benchmarks" / ".progress"
BLOCK = 50
# Defaults were chosen on seed 0. Published figures use this one.
PUBLISHED_SEED = 2026
# One core each. Returning freed memory to the system would cost a page fault for every new array.
_WORKER_SETTINGS = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
}

Cell = tuple[Any, ...]
Replicate = Callable[..., dict[str, float]]


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--write", action="store_true", help="put the results into the docs")
    options.add_argument("--only", default="", help="run the cells that match this regular expression")
    return options


def monte_carlo_options(description: str | None, seed: int | None = PUBLISHED_SEED) -> argparse.Namespace:
    options = parser(description)
    options.add_argument("--replications", type=int, default=1000)
    options.add_argument(
        "--tables", default="", help="in `questions` and `screen`, make the tables that match this"
    )
    options.add_argument("--seed", type=int, default=seed)
    options.add_argument("--workers", type=int, default=os.cpu_count())
    options.add_argument(
        "--fresh", action="store_true", help="discard saved progress, as after a change of code"
    )
    return options.parse_args()


def fewer(options: argparse.Namespace, share: float) -> argparse.Namespace:
    """For slow cells."""
    return argparse.Namespace(**vars(options) | {"replications": round(share * options.replications)})


def _start_worker(counter: Any) -> None:
    with counter.get_lock():
        number, counter.value = counter.value, counter.value + 1
    if hasattr(os, "sched_setaffinity"):  # one core each, so that thread pools do not compete
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[number % len(cores)]})
    warnings.simplefilter("ignore")


def _run_block(job: tuple[Replicate, Cell, int, int, Path]) -> None:
    replicate, cell, seed, block, path = job
    stream = zlib.crc32(repr(cell).encode())
    rows = [replicate(np.random.default_rng([seed, stream, block * BLOCK + k]), *cell) for k in range(BLOCK)]
    path.with_suffix(".part").write_text(json.dumps(rows, default=float))
    path.with_suffix(".part").replace(path)


def run_cells(
    name: str, replicate: Replicate, cells: Iterable[Cell], options: argparse.Namespace
) -> dict[Cell, dict[str, np.ndarray]]:
    """`replicate(rng, *cell)` many times for each cell. Finished blocks are kept, and not run again."""
    folder = PROGRESS / f"{name}-{options.seed}"
    folder.mkdir(parents=True, exist_ok=True)
    blocks = range(-(-options.replications // BLOCK))
    paths = {
        cell: [
            folder / f"{hashlib.sha1(repr(cell).encode()).hexdigest()[:12]}-{block}.json" for block in blocks
        ]
        for cell in cells
        if re.search(options.only, " ".join(map(str, cell)))
    }
    jobs = [
        (replicate, cell, options.seed, block, path)
        for cell, own in paths.items()
        for block, path in enumerate(own)
        if options.fresh or not path.exists()
    ]
    jobs.sort(key=lambda job: job[3])  # so that an interrupted run has covered the cells evenly
    for job in jobs:
        job[-1].unlink(missing_ok=True)
    if jobs:
        os.environ.update(_WORKER_SETTINGS)
        context, total = multiprocessing.get_context("spawn"), len(paths) * len(blocks)
        with context.Pool(options.workers, _start_worker, (context.Value("i", 0),)) as pool:
            for _ in tqdm(
                pool.imap_unordered(_run_block, jobs), name, total, initial=total - len(jobs), unit="block"
            ):
                pass
    results = {}
    for cell, own in paths.items():
        rows = [row for path in own for row in json.loads(path.read_text())]
        results[cell] = {key: np.array([row[key] for row in rows], dtype=float) for key in rows[0]}
    return results


def rate(events: np.ndarray) -> str:
    """A frequency and its standard error."""
    share = events.mean()
    return f"{share:.3f} ({np.sqrt(share * (1 - share) / len(events)):.3f})".replace("0.", ".")


def rejection_rate(pvalues: np.ndarray) -> str:
    """At 5%. A p-value that could not be computed is counted beside it."""
    failed = int(np.isnan(pvalues).sum())
    return rate(pvalues < 0.05) + (f", {failed} NaN" if failed else "")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines
    )


def publish(marker: str, text: str, options: argparse.Namespace) -> None:
    """Print `text`, and with --write put it between the marker's comments in the docs."""
    print(f"\n{text}", flush=True)
    if not options.write:
        return
    pattern = re.compile(rf"(<!-- {marker} -->\n).*?(<!-- /{marker} -->)", re.DOTALL)
    (page,) = (page for page in (ROOT / "docs").glob("*.md") if pattern.search(page.read_text("utf-8")))
    page.write_text(
        pattern.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text("utf-8")), "utf-8"
    )
