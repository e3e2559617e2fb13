"""The present code beside an earlier release, each in new processes. All data are simulated.

It needs the project's git history.
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.timing import seconds

EARLIER_RELEASE = "9ec7a80"
_TURNS = 3

# It prints the time of the whole process, that of the first call, and that of the last.
_PROGRAM = """
import time, timeit
begun = time.perf_counter()
from benchmarks.speed import *
work, results = {setup}, []
calls = timeit.repeat(lambda: results.append(work()), number=1, repeat={calls})
assert all(results)
print(time.perf_counter() - begun, calls[0], calls[-1])
"""
WHOLE, COLD, WARM = range(3)
WORKS = {
    "2,000 grids of 100 points, a whole process": ("many_grids(2000, 100, {})", WHOLE),
    "the same, from a fit of the default rank": ("many_grids(2000, 100, {}, rank=100)", WHOLE),
    "the discount factor's table, cold": ("sdf_table({})", COLD),
    'the same, `method="paper", draws=200`': ("sdf_table({'method': 'paper', 'draws': 200})", COLD),
    "a first fit and `shape_test`": ("first_test(printed=False)", COLD),
    "a first fit and `wald_test`": ("first_test(printed=True)", COLD),
    "fixed effects of 100,000 × 20 levels, warm": ("absorbing(100_000, 20)", WARM),
    "fixed effects of 50,000 × 50,000 levels, warm": ("absorbing(50_000, 50_000)", WARM),
}


@contextlib.contextmanager
def earlier_release() -> Iterator[str]:
    """A folder that holds the earlier package, and the present benchmarks."""
    with tempfile.TemporaryDirectory() as folder:
        code = subprocess.check_output(["git", "archive", EARLIER_RELEASE, "kshape"], cwd=harness.ROOT)
        subprocess.run(["tar", "-x"], input=code, cwd=folder, check=True)
        shutil.copytree(
            harness.ROOT / "benchmarks", f"{folder}/benchmarks", ignore=shutil.ignore_patterns(".*")
        )
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield folder


def timed(folder: str | Path, setup: str, kind: int) -> float:
    program = _PROGRAM.format(setup=setup, calls=2 if kind == WARM else 1)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    found = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, env=environment, check=True, capture_output=True
    )
    return float(found.stdout.split()[kind])


def main() -> None:
    options, rows = harness.parser(__doc__).parse_args(), []
    with earlier_release() as earlier:
        for name, work in WORKS.items():
            if not re.search(options.only, name):
                continue
            turns = [[timed(folder, *work) for folder in (harness.ROOT, earlier)] for _ in range(_TURNS)]
            now, before = np.transpose(turns)
            leads = np.sort(before / now)
            lead = f"{np.median(leads):.1f}× ({leads[0]:.1f} to {leads[-1]:.1f})"
            rows.append([name, seconds(np.median(now)), seconds(np.median(before)), lead])
    harness.publish("release", harness.table(["work", "now", EARLIER_RELEASE, "faster by"], rows), options)


if __name__ == "__main__":
    main()
