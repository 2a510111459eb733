"""Which scans were acquired alike, and so should have one noise floor."""

from __future__ import annotations

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.io.acquisition import number_in
from dmrinoise.io.header import describe_shape
from dmrinoise.io.nifti import Image
from dmrinoise.io.sidecar import Sidecar

# A name starts with a letter, so that no spreadsheet takes it for a number or a date. Users' files
# hold these names: if what goes into one changes, keep the earlier name beside it.
NAME = re.compile("p-[0-9a-f]{8}")
_SCANNER = ("Manufacturer", "ManufacturersModelName")
# Fields of BIDS and dcm2niix that bear on the noise, and do not change with the subject.
_FIELDS_OF_0_3 = (
    *_SCANNER,
    *("DeviceSerialNumber", "StationName", "SoftwareVersions", "MagneticFieldStrength"),
    *("ReceiveCoilName", "CoilCombinationMethod", "MatrixCoilMode", "ImageType"),
    *("ParallelAcquisitionTechnique", "ParallelReductionFactorInPlane"),
    *("ParallelReductionFactorOutOfPlane", "MultibandAccelerationFactor", "PartialFourier"),
    *("NumberOfAverages", "AcquisitionMatrixPE", "ReconMatrixPE"),
)
# Not DeepLearningDetails, which holds figures of the single scan.
_FIELDS = (
    *_FIELDS_OF_0_3,
    *("CoilString", "ReceiveCoilActiveElements", "ImageTypeText", "DeepLearning"),
    *("CompressedSensingFactor", "ParallelReductionOutOfPlane", "AccelFact3D"),
    *("NumberOfExcitations", "AveragesDouble", "PartialFourierEnabled", "PartialFourierDirection"),
    *("BaseResolution", "PhaseResolution", "Interpolation2D", "Interpolation3D"),
    "NonlinearGradientCorrection",
)
_ECHO_STEP, _B_STEP = 0.005, 100  # s, s/mm²; names and descriptions are rounded to these
# Scanners vary these a little with the tilt of the slices. Only a gap parts two protocols, since
# any rounding has a boundary that like scans can straddle.
_VOXEL_GAP, _ECHO_GAP = 0.05, 0.003  # mm, s
_ROOT_B_GAP = 1.0  # in √b: 63 s/mm² at b = 1000
_MOST_SHELLS_LISTED = 4


@dataclass(frozen=True)
class Traits:
    """How a scan was acquired. A scan's record holds these as JSON.

    settings: what like scans have exactly in common.
    shells: each b-value with its number of volumes, rising. Empty without a gradient table.
    echo_time: 0 if it is unknown.
    scanner, site: words for the study's page.
    """

    shape: list[int]
    is_complex: bool
    settings: dict[str, str]
    voxel: list[float]
    shells: list[list[int]]
    echo_time: float
    scanner: str
    site: str

    @property
    def exact(self) -> str:
        """Equal for like scans."""
        return json.dumps([self.shape, self.is_complex, self.settings, bool(self.shells)])

    @property
    def measures(self) -> np.ndarray:
        """Figures that lie within 1 of each other for like scans."""
        roots = [b**0.5 / _ROOT_B_GAP for b, count in self.shells for _ in range(count)]
        return np.r_[np.divide(self.voxel, _VOXEL_GAP), self.echo_time / _ECHO_GAP, roots]


@dataclass(frozen=True)
class Protocol:
    """One scan's. Its ``name`` is the same in any study and on any machine.

    Like scans can still differ in name, where a figure is rounded up in one and down in the other:
    ``sets_of_like`` tells which are alike. ``former_name`` is the one that version 0.3.0 gave it.
    """

    name: str
    former_name: str
    description: str
    traits: Traits

    @classmethod
    def of(
        cls, image: Image, scheme: Scheme | None, sidecar: Sidecar, *, is_complex: bool
    ) -> Protocol:
        """The directions have no say: they turn with the slices, and leave the floor as it is."""
        fields = sidecar.fields
        sizes = [float(size) for size in image.header.get_zooms()[:3]]
        echo = number_in(fields, "EchoTime") or 0
        traits = Traits(
            [int(n) for n in image.shape],
            is_complex,
            # dcm2niix leaves out what is off, and other converters write it as false.
            {name: plain_field(fields[name]) for name in _FIELDS if fields.get(name)},
            [round(size, 2) for size in sizes],
            _shells(scheme, 1),
            echo if echo < 1 else 0,
            " ".join(str(fields[name]) for name in _SCANNER if fields.get(name)),
            str(fields.get("InstitutionName") or fields.get("StationName") or ""),
        )
        shells = _shells(scheme, _B_STEP)
        former = {n: plain_field(fields[n]) for n in _FIELDS_OF_0_3 if fields.get(n) is not None}
        if traits.echo_time:
            former["EchoTime"] = f"{round(echo / _ECHO_STEP)}"
        rounded = [traits.shape, [round(size, 1) for size in sizes], shells, former, is_complex]
        words = [
            traits.scanner,
            f"{describe_shape(image.grid)} voxels of {describe_voxel(traits.voxel)}",
            _describe(_shells(scheme, 10), image.volumes),
            "complex" if is_complex else "",
        ]
        name = _name([*rounded, traits.settings])
        return cls(name, _name(rounded), " / ".join(filter(None, words)), traits)


def _name(traits: list[Any]) -> str:
    return "p-" + hashlib.sha256(json.dumps(traits, sort_keys=True).encode()).hexdigest()[:8]


def plain_field(value: Any) -> str:
    """One form for 3 and 3.0, and for a word in either case."""
    is_number = isinstance(value, int | float) and abs(value) < 1e300
    return f"{value:.10g}" if is_number else str(value).strip().lower()


def _shells(scheme: Scheme | None, step: int) -> list[list[int]]:
    """Each b-value, rounded to a step, with its number of volumes."""
    if not scheme:
        return []
    rounded = np.round(np.where(scheme.is_b0, 0, scheme.shell_bvals) / step) * step
    return [[int(b), int(n)] for b, n in zip(*np.unique(rounded, return_counts=True), strict=True)]


def describe_voxel(sizes: list[float]) -> str:
    """Such as "2×2×2.5 mm"."""
    return "×".join(f"{size:g}" for size in sizes) + " mm"


def _describe(shells: list[list[int]], volumes: int) -> str:
    if 0 < len(shells) <= _MOST_SHELLS_LISTED:
        return " + ".join(f"{count} at b={b}" for b, count in shells)
    return f"{volumes} volumes" + (f" up to b={shells[-1][0]}" if shells else "")


def _split_at_gaps(rows: np.ndarray) -> list[np.ndarray]:
    """Indices of sets of rows, between any two of which some column has a gap of more than 1."""
    whole, pending = [], [np.arange(len(rows))]
    while pending:
        members = pending.pop()
        gaps = np.diff(np.sort(rows[members], axis=0), axis=0) > 1
        if gaps.any():
            column = gaps.any(0).argmax()
            order = members[np.argsort(rows[members, column], kind="stable")]
            pending += np.split(order, np.flatnonzero(gaps[:, column]) + 1)
        else:
            whole.append(np.sort(members))
    return whole


def sets_of_like(scans: Sequence[Traits]) -> list[list[int]]:
    """The indices of the scans of each protocol. Their order has no say in who is with whom."""
    by_settings, sets = defaultdict(list), []
    for index, traits in enumerate(scans):
        by_settings[traits.exact].append(index)
    for members in by_settings.values():
        rows = np.array([scans[index].measures for index in members])
        sets += [[members[row] for row in alike] for alike in _split_at_gaps(rows)]
    return sorted(sets)
