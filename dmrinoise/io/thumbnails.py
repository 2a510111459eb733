"""The pictures on a study's page. Each is drawn once, and kept among the records."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from dmrinoise.errors import InputError
from dmrinoise.evaluation.report.thumbnail import thumbnail
from dmrinoise.io.ledger import Ledger, Record, confirm
from dmrinoise.io.nifti import Image
from dmrinoise.io.outputs import Outputs

_USUALLY_WEIGHTED = 1  # the volume to show where the record names none


def _volume(image: Image, number: int) -> np.ndarray:
    return image.read(volumes=number + 1)[..., number].copy()


def _draw(study: Path, results: Path, record: Record) -> bytes | None:
    """None unless the study still holds what the result was made from."""
    sigma = record.noise.get("MedianSigma")
    if not (isinstance(sigma, int | float) and sigma > 0):
        return None
    if not confirm(Record("", "", "", inputs=record.inputs[:1]), [study / record.scan]):
        return None
    scan, result = Image.open(study / record.scan), Image.open(results / record.result)
    if scan.grid != result.grid or scan.volumes != result.volumes:
        return None
    shown = min(_USUALLY_WEIGHTED if record.shown is None else record.shown, scan.volumes - 1)
    original = _volume(scan, shown)
    if record.imaginary:
        original = np.hypot(original, _volume(Image.open(study / record.imaginary), shown))
    return thumbnail(
        original, _volume(result, shown), result.affine, sigma, record.noise.get("Coils", 0)
    )


def thumbnail_of(study: Path, results: Path, record: Record, outputs: Outputs) -> bytes | None:
    """A finished scan's PNG, or None if it cannot be drawn."""
    with suppress(InputError, OSError, ValueError, MemoryError):
        path, status = Ledger(results).picture_path(record), (results / record.result).stat()
        stamp = hashlib.sha256(ascii([status.st_size, status.st_mtime_ns]).encode()).digest()
        if path.exists() and (stored := path.read_bytes()).endswith(stamp):
            return stored.removesuffix(stamp)
        if picture := _draw(study, results, record):
            outputs.make_folder(path.parent)
            with outputs.open(path) as file:
                file.write(picture + stamp)
            outputs.commit()
        return picture
    outputs.discard()
    return None
