import atexit
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ["JAX_NUM_CPU_DEVICES"] = "3"
os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# For the workers: returning freed memory to the system would cost a page fault for every new array.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))


def known_flags(*flags):
    """XLA ends the process at a flag that it does not know, so each is tried in a process of its own."""
    trial = [sys.executable, "-c", "import jax; jax.devices()"]
    return [
        flag
        for flag in flags
        if subprocess.run(trial, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True).returncode == 0
    ]


# Most of the suite's time is compilation, and these flags halve it. Set XLA_FLAGS="" to test without them.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(
        known_flags(
            "--xla_backend_optimization_level=0",
            "--xla_cpu_use_fusion_emitters=false",
            "--xla_cpu_parallel_codegen_split_count=1",
        )
    )
# Workers, notebooks and subprocesses inherit this folder, and so compile each program once a run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="kshape-tests-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

SHARED = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture
def rng():
    return np.random.default_rng(12)


@pytest.fixture
def key():
    return jax.random.key(5)


@pytest.fixture
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the outside data in ../shared/data")
    return SHARED


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """The suite's programs together need more memory maps than Linux allows one process."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
