"""The command line: a thin layer over the readers and the studies."""

import gc
import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

from kshape._base.errors import KshapeWarning
from kshape._cli.arguments import parsed

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def _save(write: Callable[[Path], object], path: Path) -> None:
    """Through a temporary file, so that a failure leaves an earlier file whole."""
    path = path.resolve()
    unfinished = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        write(unfinished)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _run(options: Namespace) -> str:
    from kshape._cli import commands

    reports = getattr(commands, options.command)(options)
    if options.plot:
        import matplotlib

        matplotlib.use("agg")
        kind = [options.plot_kind] if "plot_kind" in options else []
        figure = reports[0].plot(*kind, constrained=options.constrained, log_x=options.log_x)
        _save(partial(figure.savefig, format=options.plot.suffix[1:].lower(), dpi=150), options.plot)
    if getattr(options, "csv", None):
        _save(partial(reports[0].to_frame().to_csv, index=False), options.csv)
    if not options.json:
        further = (f"{r.null}: p = {r.pvalue:.2g}\n  {r.verdict}" for r in reports[1:])
        return "\n\n".join([str(reports[0]), *further])
    result = reports[0].to_dict() | ({"further": [r.to_dict() for r in reports[1:]]} if reports[1:] else {})
    return json.dumps(result, allow_nan=False)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parsed(arguments)
    # Slow to import, so not before the arguments are known to be good.
    from kshape._cli.cache import compiled_code_kept

    try:
        with compiled_code_kept(not options.no_cache), warnings.catch_warnings():
            warnings.simplefilter("ignore", KshapeWarning)  # each is also a note in the report
            text = _run(options)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError, MemoryError) as error:
        message = (
            f"{error.filename}: {error.strerror}"
            if isinstance(error, OSError) and error.filename
            else str(error)
        )
        print(f"kshape: error: {' '.join(message.split()) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def run() -> NoReturn:
    """Run the command as a whole process.

    Imports make many objects and no garbage, and the exit frees them all anyway.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main()
    gc.freeze()
    sys.exit(status)
