"""NIfTI headers: reading and checking an input's, and making an output's."""

from __future__ import annotations

import logging
import math
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError

from dmrinoise.errors import InputError
from dmrinoise.io.compression import CUT_SHORT, open_stream

Header = Any  # a Nifti1Header or a Nifti2Header

MOST_VOLUMES = 20_000
LONGEST_AXIS = 32_767  # as in NIfTI-1
MOST_VOXELS = 2**31  # in one volume
MOST_SAMPLES = 2**36  # in the whole image
# A quaternion that is too long by between these two was rounded; by more, it is corrupt.
_SINGLE_PRECISION, _ROUNDED = 1e-7, 0.01
_VECTOR_INTENTS = (1006, 1007)  # by these ITK knows that a fifth axis holds each voxel's values
_DAMAGED = "has a corrupt header ({}). Convert the scan again."
_SILENT = logging.Logger("header", logging.CRITICAL + 1)
_OTHER_FORMATS = {
    b"NRRD": "an NRRD image. Convert it to NIfTI, for example with DWIConvert.",
    b"DICM": "a DICOM file. Convert its folder to NIfTI with dcm2niix.",
}


def _parse(start: bytes) -> Header:
    for kind, magic in ((nib.Nifti1Header, start[344:348]), (nib.Nifti2Header, start[4:8])):
        size = kind.sizeof_hdr
        for order, sign in (("little", "<"), ("big", ">")):
            if start[:4] != size.to_bytes(4, order):  # type: ignore[arg-type]
                continue
            if len(start) < size:
                raise InputError(CUT_SHORT)
            if magic.rstrip(b"\0") not in (kind.single_magic, kind.pair_magic):
                raise InputError(
                    "is an Analyze image, which does not tell left from right, or has a corrupt "
                    "header. Convert the scan to NIfTI."
                )
            return kind(start[:size], sign, check=False)
    for mark, description in _OTHER_FORMATS.items():
        if start.startswith(mark) or start[128:].startswith(mark):
            raise InputError(f"is {description}")
    if not start:
        raise InputError("is empty: the copy is incomplete. Copy or convert it again.")
    raise InputError(
        "is not a NIfTI image or an MRtrix one, or is corrupt. Give a .nii or .mif file."
    )


def _check_size(header: Header) -> None:
    if not 1 <= header["dim"][0] <= 7 or min(shape := header.get_data_shape()) < 1:
        raise InputError(_DAMAGED.format(f"dimensions {header['dim'].tolist()}"))
    check_shape(shape)


def check_shape(shape: tuple[int, ...]) -> None:
    """Refuse an image that is past the limits, before any memory is set aside for it."""
    voxels, volumes = math.prod(shape[:3]), math.prod(shape[3:])
    too_many = voxels > MOST_VOXELS or volumes > MOST_VOLUMES or voxels * volumes > MOST_SAMPLES
    if too_many or max(shape[:3]) > LONGEST_AXIS:
        raise InputError(
            f"declares {describe_shape(shape)} values, past the limit of {MOST_VOLUMES:,} volumes, "
            f"{MOST_VOXELS:,} voxels each, {LONGEST_AXIS:,} along an axis and {MOST_SAMPLES:,} "
            "values in all. If the header is not corrupt, crop or split the image."
        )


def _mend(header: Header) -> None:
    """Read odd fields as NIfTI's reference library does, where nibabel would differ or refuse."""
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    if not np.isfinite(header["scl_inter"]):
        header["scl_inter"] = 0
    later_axes = header["dim"][4 : max(int(header["dim"][0]), 0) + 1]
    later_axes[later_axes == 0] = 1
    quaternion = {name: float(header[name]) for name in ("quatern_b", "quatern_c", "quatern_d")}
    if _SINGLE_PRECISION < (length := math.hypot(*quaternion.values())) - 1 < _ROUNDED:
        for name, value in quaternion.items():
            header[name] = value / length


def _check_fields(header: Header) -> None:
    """nibabel's checks and small repairs, but for the data's offset, which ``Image`` settles."""
    offset = header["vox_offset"].item()
    header["vox_offset"] = 0
    header.check_fix(logger=_SILENT, error_level=40)
    header["vox_offset"] = offset


def read_header(path: Path) -> Header:
    """The header, with its small faults mended. Extensions are not read."""
    with open_stream(path) as stream:
        header = _parse(stream.read(nib.Nifti2Header.sizeof_hdr))
        try:
            _mend(header)
            _check_size(header)
            _check_fields(header)
            with np.errstate(all="ignore"):
                sound = np.isfinite(header.get_best_affine()).all()
            if not sound or header.get_data_offset() < 0:
                raise HeaderDataError("its affine or data offset is not a usable number")
        except InputError:
            raise
        except (HeaderDataError, ValueError, OverflowError) as error:
            raise InputError(_DAMAGED.format(error)) from None
        if header.get_data_dtype().kind not in "iufc":
            raise InputError(
                f"holds {header.get_value_label('datatype')} values, not intensities. "
                "Give the image that the scanner reconstructed."
            )
    return header


def header_on_grid(affine: np.ndarray) -> Header:
    """A header for an image that has no input to take its grid from."""
    header = nib.Nifti1Header()
    header.set_qform(affine, code="scanner")
    header.set_sform(affine, code="scanner")
    header.set_xyzt_units("mm", "sec")
    return header


def output_header(
    like: Header, shape: tuple[int, ...], intent: tuple | None, is_complex: bool = False
) -> Header:
    """A little-endian single-precision header with the geometry, units and timing of ``like``."""
    header = like.as_byteswapped("<")
    spacing = header["pixdim"].copy()
    header.set_data_shape(shape)
    header["pixdim"] = spacing  # which set_data_shape resets past the last axis
    header.set_data_dtype(np.complex64 if is_complex else np.float32)
    header.set_slope_inter(1, 0)
    is_vector = len(shape) == 5 and like["intent_code"] in _VECTOR_INTENTS
    if intent or not is_vector:
        header.set_intent(*(intent or ("none",)))
    header["cal_min"] = header["cal_max"] = 0
    header["magic"] = header.single_magic
    header["vox_offset"] = header.single_vox_offset
    return header


def describe_shape(shape: tuple[int, ...]) -> str:
    """Such as 96×96×60."""
    return "×".join(map(str, shape))
