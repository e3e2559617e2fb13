"""Compiled code, kept between runs of the command line in the user's cache folder."""

import contextlib
import os
import warnings
from collections.abc import Iterator

import jax
from jax.experimental.compilation_cache import compilation_cache
from platformdirs import user_cache_path


def _settings(wanted: bool) -> dict[str, object]:
    if not wanted:
        return {"jax_enable_compilation_cache": False}
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return {}
    try:
        folder = user_cache_path("kshape")
        folder.mkdir(
            0o700, parents=True, exist_ok=True
        )  # what it holds is run, so no one else may write there
    except (OSError, RuntimeError):
        return {}
    kept = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}
    return kept if os.access(folder, os.W_OK) else {}


@contextlib.contextmanager
def compiled_code_kept(wanted: bool) -> Iterator[None]:
    """A folder that the user has given JAX comes first. A damaged entry is compiled again."""
    settings = _settings(wanted)
    before = {name: getattr(jax.config, name) for name in settings}

    def apply(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        if values:
            compilation_cache.reset_cache()

    apply(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*persistent compilation cache.*")
            yield
    finally:
        apply(before)
