"""The command line. A command's module imports no numerical package until it runs."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys

_BLAS_THREADS = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # Python's own 700 has it run hundreds of times in imports
_ROUNDS_BETWEEN_FULL_COLLECTIONS = 1000  # Python's own is 10


def spare_the_garbage_collector() -> None:
    """numba makes so many objects that a look at all of them stops every thread for 50 ms."""
    youngest, middle, _ = gc.get_threshold()
    gc.set_threshold(
        max(youngest, _OBJECTS_BETWEEN_COLLECTIONS), middle, _ROUNDS_BETWEEN_FULL_COLLECTIONS
    )
    atexit.register(gc.freeze)


def prepare_process() -> None:
    """Call this before any numerical package is loaded."""
    from dmrinoise.cli import signals

    signals.install()
    spare_the_garbage_collector()
    # Our own threads call BLAS. Left alone, it starts one more for each core of the node.
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    # nibabel loads pydicom wherever that is installed, which takes long; we read no DICOM.
    sys.modules.setdefault("pydicom", None)  # type: ignore[arg-type]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a locale may have no σ
        sys.stdout.reconfigure(errors="backslashreplace")


def main() -> None:
    """Run ``dmrinoise`` as a process of its own."""
    prepare_process()

    from dmrinoise.cli.group import program

    program(prog_name="dmrinoise")
