"""Where a series' phase comes from: a phase image, an imaginary part, or its own complex values."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from dmrinoise.io import companions, names
from dmrinoise.io.finder import split_entities
from dmrinoise.io.nifti import Image
from dmrinoise.io.reading import FileError
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.requests import SeriesOptions, UsageError

_PARTS = {
    "mag": "a magnitude",
    "phase": "a phase image",
    "real": "a real part",
    "imag": "an imaginary part",
}
_PAIRS = "Give the magnitude with --phase, or the real part with --imaginary."


def named_part(image: Image) -> str | None:
    """The label of BIDS's ``part`` in the image's name."""
    return split_entities(names.stem(image.path))[0].get("part")


def _refuse_parts(image: Image, *wrong: str) -> None:
    if (part := named_part(image)) in wrong:
        raise FileError(image.path, f"is {_PARTS[part]}, by its name. {_PAIRS}")


class ComplexSeries:
    """A series whose phase is known. Its files are checked against each other on construction."""

    def __init__(self, context: WorkflowContext, image: Image, options: SeriesOptions) -> None:
        self._context, self._image = context, image
        self._phase = image
        self._unit: str | None = None
        self._imaginary: Image | None = None
        if options.phase and options.imaginary:
            raise UsageError("Give either --phase or --imaginary.")
        if options.phase:
            self._open_phase(options.phase)
        if options.imaginary:
            self._open_imaginary(options.imaginary)

    def _open(self, path: Path, option: str, kind: str) -> tuple[Image, Sidecar]:
        other = self._context.open_image(path, option)
        if path.samefile(self._image.path) and not other.is_complex:
            raise FileError(path, f"is the series itself. Give its {kind} with --{option}.")
        companions.check_same_series(other, self._image, kind)
        return other, self._context.read_sidecar(other)

    def _open_phase(self, path: Path) -> None:
        self._phase, sidecar = self._open(path, "phase", "phase image")
        self._unit = sidecar.phase_unit
        _refuse_parts(self._image, "real", "imag")
        _refuse_parts(self._phase, "mag", "real", "imag")

    def _open_imaginary(self, path: Path) -> None:
        self._imaginary, sidecar = self._open(path, "imaginary", "imaginary part")
        for image in (self._image, self._imaginary):
            _refuse_parts(image, "mag", "phase")
            if image.is_complex:
                raise FileError(image.path, "holds complex values. Give it without --imaginary.")
        if sidecar.is_phase:
            raise FileError(path, f"is a phase image, by its sidecar. {_PAIRS}")

    def read_magnitude(self) -> np.ndarray:
        """(X, Y, Z, V) float32."""
        return self.read()[0] if self._imaginary else self._image.read(self._context.job)

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """The magnitude, and the phase in radians."""
        job, image = self._context.job, self._image
        if self._imaginary:
            return companions.read_parts(image, self._imaginary, job)
        magnitude = companions.read_series(image, job)
        return magnitude, companions.read_phase(self._phase, image, job, self._unit)
