"""Which scans were acquired alike, and so should have one noise floor."""

from __future__ import annotations

import hashlib
import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.io.header import describe_shape
from dmrinoise.io.nifti import Image
from dmrinoise.io.sidecar import Sidecar

# A name starts with a letter, so that no spreadsheet takes it for a number or a date. Users' files
# hold these names: a change to what goes into one has their studies pooled anew.
NAME = re.compile("p-[0-9a-f]{8}")
_SCANNER = ("Manufacturer", "ManufacturersModelName")
# Fields of BIDS and dcm2niix that bear on the noise, and do not change with the subject.
_FIELDS = (
    *_SCANNER,
    *("DeviceSerialNumber", "StationName", "SoftwareVersions", "MagneticFieldStrength"),
    *("ReceiveCoilName", "CoilCombinationMethod", "MatrixCoilMode", "ImageType"),
    *("ParallelAcquisitionTechnique", "ParallelReductionFactorInPlane"),
    *("ParallelReductionFactorOutOfPlane", "MultibandAccelerationFactor", "PartialFourier"),
    *("NumberOfAverages", "AcquisitionMatrixPE", "ReconMatrixPE"),
)
# Scanners vary both a little with the tilt of the slices.
_ECHO_STEP, _B_STEP = 0.005, 100  # s, s/mm²
_MOST_SHELLS_LISTED = 4


@dataclass(frozen=True)
class Protocol:
    """``name`` is the same for like scans, in any study and on any machine."""

    name: str
    description: str

    @classmethod
    def of(
        cls, image: Image, scheme: Scheme | None, sidecar: Sidecar, *, is_complex: bool
    ) -> Protocol:
        """The directions have no say: they turn with the slices, and leave the floor as it is."""
        fields = sidecar.fields
        voxel = [round(float(size), 1) for size in image.header.get_zooms()[:3]]
        shells = _shells(scheme) if scheme else []
        settings = {name: _plain(fields[name]) for name in _FIELDS if fields.get(name) is not None}
        if isinstance(echo := fields.get("EchoTime"), int | float) and 0 < echo < 1:
            settings["EchoTime"] = f"{round(echo / _ECHO_STEP)}"
        traits = [[int(n) for n in image.shape], voxel, shells, settings, is_complex]
        digest = hashlib.sha256(json.dumps(traits, sort_keys=True).encode()).hexdigest()
        words = [
            " ".join(str(fields[name]) for name in _SCANNER if fields.get(name)),
            f"{describe_shape(image.grid)} voxels of {'×'.join(f'{size:g}' for size in voxel)} mm",
            _describe(shells, image.volumes),
            "complex" if is_complex else "",
        ]
        return cls(f"p-{digest[:8]}", " / ".join(filter(None, words)))


def _plain(value: Any) -> str:
    """One form for 3 and 3.0, and for a word in either case."""
    is_number = isinstance(value, int | float) and abs(value) < 1e300
    return f"{value:.10g}" if is_number else str(value).strip().lower()


def _shells(scheme: Scheme) -> list[tuple[int, int]]:
    """Each b-value, rounded, with its number of volumes."""
    rounded = np.round(np.where(scheme.is_b0, 0, scheme.shell_bvals) / _B_STEP) * _B_STEP
    return [(int(b), int(n)) for b, n in zip(*np.unique(rounded, return_counts=True), strict=True)]


def _describe(shells: list[tuple[int, int]], volumes: int) -> str:
    if 0 < len(shells) <= _MOST_SHELLS_LISTED:
        return " + ".join(f"{count} at b={b}" for b, count in shells)
    return f"{volumes} volumes" + (f" up to b={shells[-1][0]}" if shells else "")
