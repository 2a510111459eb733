"""Where a series' phase comes from: a phase image, an imaginary part, or its own complex values."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dmrinoise.dmri.magnitudes import looks_signed
from dmrinoise.io import companions, parts
from dmrinoise.io.acquisition import Acquisition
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
_PAIRS = {"--phase": ("mag", "phase"), "--imaginary": ("real", "imag")}


class _Label(NamedTuple):
    """Which part an image is said to hold, and whether its "name" or its "sidecar" says so."""

    part: str | None
    source: str = "name"


def named_part(image: Image) -> str | None:
    """The label of BIDS's ``part`` in the image's name."""
    return parts.bids_part(image.path)


def _label(image: Image, sidecar: Sidecar) -> _Label:
    """A name counts first: a part that was computed often has another's sidecar."""
    if image.is_complex:
        return _Label(None)
    named = named_part(image) or parts.postfixed_part(image.path, sidecar)
    return _Label(named) if named else _Label(sidecar.part, "sidecar")


def _call_that_works(path: Path, part: str | None) -> str:
    """The remedy, with the files' names if the parts lie side by side."""
    for flag, pair in sorted(_PAIRS.items(), key=lambda item: part not in item[1]):
        files = [path if each == part else parts.other_part(path, each) for each in pair]
        if all(files):
            series, other = (shlex.quote(str(file)) for file in files)
            return f"Give {series} as the input, with {flag} {other}."
    return "Give the magnitude with --phase, or the real part with --imaginary."


def _refuse(image: Image, label: _Label, *wrong: str) -> None:
    if label.part in wrong:
        remedy = _call_that_works(image.path, label.part)
        if label.source == "sidecar":
            remedy += " If the sidecar is another image's, correct its ImageType."
        raise FileError(image.path, f"is {_PARTS[label.part]}, by its {label.source}. {remedy}")


def check_lone_series(context: WorkflowContext, image: Image, sidecar: Sidecar) -> None:
    """Refuse an imaginary part that comes alone. A real one may have had its phase removed."""
    label = _label(image, sidecar)
    _refuse(image, label, "imag")
    if label.part == "real" and not sidecar.filters and parts.other_part(image.path, "imag"):
        context.job.warn(
            f"{image.path} is a real part, and holds the whole signal only if its phase was "
            f"removed. {_call_that_works(image.path, 'real')}"
        )


class ComplexSeries:
    """A series whose phase is known. Its files are checked against each other on construction."""

    def __init__(
        self, context: WorkflowContext, image: Image, sidecar: Sidecar, options: SeriesOptions
    ) -> None:
        self._context, self._image, self._label = context, image, _label(image, sidecar)
        self._acquisition, self._phase = Acquisition.of(sidecar), image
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
        sidecar = self._context.read_sidecar(other)
        self._check_pair(other, _label(other, sidecar), _PAIRS[f"--{option}"])
        if reason := self._acquisition.against(Acquisition.of(sidecar)):
            raise FileError(
                path,
                f"is not the {kind} of {self._image.path}, by their sidecars: {reason}. Give that "
                f"run's own {kind}, or correct the sidecar if it is wrong.",
            )
        return other, sidecar

    def _check_pair(self, other: Image, theirs: _Label, expected: tuple[str, str]) -> None:
        images, labels = (self._image, other), (self._label, theirs)
        for image, label, partner, part in zip(images, labels, labels[::-1], expected, strict=True):
            # A sidecar was copied if both say the same. Most copies are of a magnitude's.
            is_copy = label.part == partner.part or (label.part == "mag" and not partner.part)
            if label.source == "name" or not is_copy:
                _refuse(image, label, *(_PARTS.keys() - {part}))

    def _open_phase(self, path: Path) -> None:
        self._phase, sidecar = self._open(path, "phase", "phase image")
        self._unit = sidecar.phase_unit

    def _open_imaginary(self, path: Path) -> None:
        self._imaginary, sidecar = self._open(path, "imaginary", "imaginary part")
        for image in (self._image, self._imaginary):
            if image.is_complex:
                raise FileError(image.path, "holds complex values. Give it without --imaginary.")
        if sidecar.is_phase:
            _refuse(self._imaginary, _Label("phase", "sidecar"), "phase")

    def read_magnitude(self) -> np.ndarray:
        """(X, Y, Z, V) float32."""
        return self.read()[0] if self._imaginary else self._image.read(self._context.job)

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """The magnitude, and the phase in radians."""
        job, image = self._context.job, self._image
        if self._imaginary:
            return companions.read_parts(image, self._imaginary, job)
        magnitude = companions.read_series(image, job)
        if looks_signed(magnitude):
            raise FileError(
                image.path,
                f"is no magnitude: much of it is negative. {_call_that_works(image.path, 'real')}",
            )
        return magnitude, companions.read_phase(self._phase, image, job, self._unit)
