"""What two runs must have in common to be one series, which has one σ map and one floor."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.io import companions, names
from dmrinoise.io.acquisition import number_in
from dmrinoise.io.nifti import Image
from dmrinoise.io.protocol import plain_field
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.study import Entry

_SAME_ECHO = 0.002  # s. That changes tissue against fluid by under 3%
_MOST_BARE_B0S = 12  # a longer series without a gradient table has lost it
# These set the floor, or tell one subject from another.
_OF_EVERY_RUN = (
    *("ReceiveCoilName", "CoilString", "ReceiveCoilActiveElements", "CoilCombinationMethod"),
    *("DeepLearning", "PatientID", "StudyInstanceUID"),
)
# These shape the σ map. A reversed b0 often differs in them, and stands far above its noise.
_OF_WEIGHTED_RUNS = (
    *("ParallelReductionFactorInPlane", "MultibandAccelerationFactor", "CompressedSensingFactor"),
    *("AcquisitionMatrixPE", "NumberOfAverages", "NumberOfExcitations"),
)
# Two reconstructions of one acquisition have the same noise, which would pass for signal.
_ENTITIES = ("rec", "echo", "desc")
_FILTERS = {"DERIVED", "NORM", "DIS2D", "DIS3D", "MOCO", "DRB", "DRG", "DRS"}  # in ImageType


def _filters(sidecar: Sidecar) -> set[str]:
    words = str([sidecar.fields.get(name) for name in ("ImageType", "ImageTypeText")])
    return _FILTERS.intersection(re.findall("[A-Z0-9]+", words.upper()))


def _why_unfit(image: Image, scheme: Scheme | None, sidecar: Sidecar) -> str | None:
    has_contrasts = scheme is not None and scheme.contrasts is not None
    if image.echoes > 1 or sidecar.echo_times(image.volumes) or has_contrasts:
        return "it holds several echoes or contrasts"
    if sidecar.filters:
        return f"it has been through {sidecar.filters[-1]}"
    is_diffusion = names.stem(image.path).endswith("_dwi") or "EchoTime" in sidecar.fields
    if scheme is None and (image.volumes > _MOST_BARE_B0S or not is_diffusion):
        return "it has no gradient table"
    return None


@dataclass(frozen=True, eq=False)
class RunSettings:
    """unfit: why it joins no other run, if so. settings: by the words that name each to a user."""

    image: Image
    imaginary: Image | None
    scheme: Scheme | None
    echo_time: float
    settings: dict[str, object]
    unfit: str | None

    @classmethod
    def of(
        cls,
        entry: Entry,
        image: Image,
        imaginary: Image | None,
        scheme: Scheme | None,
        sidecar: Sidecar,
    ) -> RunSettings:
        fields = sidecar.fields
        settings: dict[str, object] = {
            **{name: plain_field(fields.get(name) or 0) for name in _OF_EVERY_RUN},
            **{name: plain_field(fields.get(name) or 1) for name in _OF_WEIGHTED_RUNS},
            **{f"its {name}- label": entry.entities.get(name) for name in _ENTITIES},
            "the filters that ImageType names": _filters(sidecar),
            "having a phase": bool(entry.phase or entry.imaginary or image.is_complex),
            "its file format": bool(image.mif_header),
        }
        echo_time = number_in(fields, "EchoTime") or 0
        return cls(
            image, imaginary, scheme, echo_time, settings, _why_unfit(image, scheme, sidecar)
        )

    @property
    def is_weighted(self) -> bool:
        """Whether it holds more than b0s."""
        return self.scheme is not None and not self.scheme.is_b0.all()

    def unlike(self, other: RunSettings) -> str | None:
        """The first thing in which they differ."""
        try:
            companions.check_grid(self.image, other.image, "run")
        except InputError:
            return "its grid"
        if abs(self.echo_time - other.echo_time) > _SAME_ECHO:
            return "EchoTime"
        waived = () if self.is_weighted and other.is_weighted else _OF_WEIGHTED_RUNS
        differing = (name for name, value in self.settings.items() if value != other.settings[name])
        return next((name for name in differing if name not in waived), None)

    def read(self, volumes: int) -> np.ndarray:
        """(X, Y, Z, volumes) the magnitudes of its first volumes."""
        values = self.image.read(volumes=volumes)
        if self.imaginary is None:
            return values
        companions.check_same_series(self.imaginary, self.image, "imaginary part")
        return np.hypot(values, self.imaginary.read(volumes=volumes))
