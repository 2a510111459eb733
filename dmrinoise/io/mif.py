"""MRtrix3's .mif format: what its header says of the voxels, and the header of an output.

The format is described at mrtrix.readthedocs.io, under "Images and other data". Its header lists
the axes in one order, as a rule right, anterior, superior, and its ``layout`` says in which order
and direction they are stored. In memory the spatial axes are as they are stored, which is also how
``mrconvert`` writes them to NIfTI. So both forms of a scan give the same result, and FSL's
directions mean the same in both.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any, BinaryIO, Literal

import numpy as np

from dmrinoise.errors import InputError
from dmrinoise.io.axes import Reorientation
from dmrinoise.io.header import Header, check_shape, header_on_grid
from dmrinoise.io.mif_axes import along_stored_axes
from dmrinoise.io.mif_fields import to_entries, to_fields
from dmrinoise.io.mif_text import STRUCTURE, Entries, corrupt, excerpt, header_bytes, read_entries

_MOST_AXES = 7  # as in NIfTI
_SIZES = (1e-9, 1e9)  # mm; a voxel or an offset beyond these would not survive float32
_FLATTEST = 1e-6  # the volume that the three unit axes span
_TYPES = {
    "bit": "u1",
    **{f"int{8 * n}": f"i{n}" for n in (1, 2, 4, 8)},
    **{f"uint{8 * n}": f"u{n}" for n in (1, 2, 4, 8)},
    **{f"float{8 * n}": f"f{n}" for n in (2, 4, 8)},
    **{f"cfloat{8 * n}": f"c{2 * n}" for n in (4, 8)},
    "cfloat16": "f2,f2",  # NumPy has no such complex type, so it is read as pairs
}
_BYTE_ORDERS: dict[str, Literal["<", ">"]] = {"le": "<", "be": ">"}


@dataclass(frozen=True, eq=False)
class MifHeader:
    """What a .mif's header says, with the spatial axes in the order in which they are stored.

    nifti: the same grid as a NIfTI header.
    to_stored: from the axes as the header lists them to the stored ones.
    slowest_first: every axis, in the order of storage.
    backwards: the axes past the third that are stored from their last entry to their first.
    is_bits: whether eight values share a byte. ``dtype`` is then that of the unpacked ones.
    data_file: of a .mih, the name of the file that holds the voxels.
    dw_scheme: the lines of the gradient table, if there is one.
    fields: all other keys, as a sidecar would hold them.
    """

    nifti: Header
    to_stored: Reorientation
    slowest_first: tuple[int, ...]
    backwards: tuple[int, ...]
    dtype: np.dtype
    is_bits: bool
    slope: float
    intercept: float
    data_file: str | None
    offset: int
    dw_scheme: list[str]
    fields: dict[str, Any]

    @property
    def is_volume_by_volume(self) -> bool:
        """Whether the values lie in the same order as in a NIfTI file."""
        return not self.backwards and self.slowest_first == tuple(sorted(self.slowest_first))[::-1]


def _text(structure: Entries, key: str) -> str:
    if key not in structure:
        raise corrupt(f"it has no '{key}'")
    if len(set(structure[key])) > 1:
        raise corrupt(f"it has several '{key}'")
    return structure[key][0]


def _numbers(text: str, key: str, least: int) -> list[float]:
    try:
        numbers = [float(cell) for cell in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) < least:
        raise corrupt(f"its '{key}', {excerpt(text)}, is not {least} numbers")
    return numbers


def _shape(structure: Entries) -> tuple[int, ...]:
    cells = (text := _text(structure, "dim")).split(",")
    if not all(re.fullmatch(r"\s*0{0,9}[1-9][0-9]{0,17}\s*", cell) for cell in cells):
        raise corrupt(f"its 'dim', {excerpt(text)}, is not a list of lengths")
    if len(cells) > _MOST_AXES:
        raise InputError(f"has {len(cells)} axes, past the limit of {_MOST_AXES}. Split the image.")
    check_shape(shape := tuple(map(int, cells)))
    return shape


def _layout(structure: Entries, axes: int) -> tuple[list[int], list[int]]:
    """Each axis' rank, with 0 for the fastest, and its direction. There are at least three."""
    text = _text(structure, "layout")
    cells = [re.fullmatch(r"\s*([-+]?)([0-9]{1,2})\s*", cell) for cell in text.split(",")]
    found = [(int(cell[2]), -1 if cell[1] == "-" else 1) for cell in cells if cell]
    if not len(cells) == len({rank for rank, _ in found}) == axes:
        raise corrupt(f"its 'layout', {excerpt(text)}, does not put {axes} axes in an order")
    found += [(max(found)[0] + 1 + n, 1) for n in range(3 - axes)]
    return [rank for rank, _ in found], [sign for _, sign in found]


def _dtype(structure: Entries) -> np.dtype:
    name = (text := _text(structure, "datatype")).lower()
    order = _BYTE_ORDERS.get(name[-2:])
    if not (code := _TYPES.get(name[:-2] if order else name)):
        raise corrupt(f"its 'datatype', {excerpt(text)}, is none that MRtrix3 has")
    return np.dtype(code).newbyteorder(order or "=")


def joined(stored: np.ndarray) -> np.ndarray:
    """Pairs of half-precision values as complex ones. Values of any other type stay as they are."""
    if not stored.dtype.names:
        return stored
    values = np.empty(stored.shape, np.complex64)
    values.real, values.imag = (stored[name] for name in stored.dtype.names)
    return values


def _spacing(structure: Entries, shape: tuple[int, ...], axes: int) -> list[float]:
    """One step along each axis. Where that is no distance, MRtrix3 writes nan."""
    text = _text(structure, "vox")
    sizes = (_numbers(text, "vox", min(axes, 3)) + [math.nan] * len(shape))[: len(shape)]
    sound = [_SIZES[0] < size < _SIZES[1] for size in sizes]
    if not all(sound[axis] or shape[axis] == 1 for axis in range(3)):
        raise corrupt(f"its 'vox', {excerpt(text)}, is not a voxel's size")
    return [size if is_sound else 1.0 for size, is_sound in zip(sizes, sound, strict=True)]


def _is_placed(affine: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether the axes span a volume, and every voxel has a usable size and position."""
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(affine[:3, :3], axis=0)
        reach = np.abs(affine[:3]) @ [*shape[:3], 1]
        span = abs(np.linalg.det(affine[:3, :3] / sizes))
    return bool(sizes.min() > _SIZES[0] and reach.max() < _SIZES[1] and span > _FLATTEST)


def _affine(structure: Entries, shape: tuple[int, ...], spacing: list[float]) -> np.ndarray:
    affine = np.eye(4)
    if "transform" in structure:
        numbers = _numbers(",".join(structure["transform"]), "transform", 12)[:12]
        affine[:3] = np.reshape(numbers, (3, 4))
    else:  # the image is then centred on the origin
        affine[:3, 3] = (1 - np.array(shape[:3])) / 2 * spacing[:3]
    with np.errstate(over="ignore"):
        affine *= [*spacing[:3], 1]
    if not _is_placed(affine, shape):
        raise corrupt("its 'transform', with its 'vox', does not place the image in space")
    return affine


def _scaling(structure: Entries) -> tuple[float, float]:
    text = _text(structure, "scaling") if "scaling" in structure else "0,1"
    intercept, slope = _numbers(text, "scaling", 2)[:2]
    if not (math.isfinite(intercept) and math.isfinite(slope) and slope):
        raise corrupt(f"its 'scaling', {excerpt(text)}, is not an offset and a factor")
    return slope, intercept


def _place_of_voxels(structure: Entries, header_size: int) -> tuple[str | None, int]:
    """The name of the file that holds them, if it is another one, and their offset."""
    text = _text(structure, "file")
    found = re.fullmatch(r"(.*\S)\s+([0-9]{1,12})", text)
    name, offset = (found[1], int(found[2])) if found else (text, 0)
    if name.split()[:1] in ([], ["."]):
        if name != "." or offset < header_size:
            raise corrupt(f"its 'file', {excerpt(text)}, does not point past the header's end")
        return None, offset
    if not name.isprintable():
        raise corrupt(f"its 'file', {excerpt(text)}, is not a file's name")
    if "/" in name.removeprefix("./"):  # a header must not make us read just any file
        raise InputError(
            f"keeps its voxels in another folder, as {excerpt(name)}. "
            "Join them: `mrconvert IN OUT.mif`."
        )
    return name, offset


def read_header(stream: BinaryIO) -> MifHeader:
    """Read and check the header of an uncompressed stream, whose first two words have been read."""
    entries, size = read_entries(stream)
    structure: Entries = {}
    for key in [key for key in entries if key.lower() in STRUCTURE]:
        lines = [line.partition("#")[0].strip() for line in entries.pop(key)]
        structure.setdefault(key.lower(), []).extend(lines)
    declared = _shape(structure)
    shape = declared + (1,) * (3 - len(declared))
    ranks, signs = _layout(structure, len(declared))
    spacing = _spacing(structure, shape, len(declared))

    order = sorted(range(3), key=ranks.__getitem__)
    to_stored = Reorientation(tuple(order), tuple(signs[axis] for axis in order))
    nifti = header_on_grid(to_stored.of_affine(_affine(structure, shape, spacing), shape))
    nifti.set_data_shape(to_stored.of_shape(shape))
    nifti["pixdim"][4 : len(shape) + 1] = spacing[3:]
    ranks[:3] = sorted(ranks[:3])
    slope, intercept = _scaling(structure)
    data_file, offset = _place_of_voxels(structure, size)
    return MifHeader(
        nifti=nifti,
        to_stored=to_stored,
        slowest_first=tuple(sorted(range(len(shape)), key=ranks.__getitem__, reverse=True)),
        backwards=tuple(axis for axis in range(3, len(shape)) if signs[axis] < 0),
        dtype=_dtype(structure),
        is_bits=_text(structure, "datatype").lower().startswith("bit"),
        slope=slope,
        intercept=intercept,
        data_file=data_file,
        offset=offset,
        dw_scheme=structure.get("dw_scheme", []),
        fields=along_stored_axes(to_fields(entries), to_stored, shape[:3]),
    )


def _row(numbers: Any, digits: int) -> str:
    return ",".join(f"{number + 0.0:.{digits}g}" for number in numbers)


def output_header(
    like: Header, data: np.ndarray, fields: dict[str, Any], dw_scheme: np.ndarray | None
) -> bytes:
    """The header for single-precision values in NIfTI's order, on the grid of ``like``.

    As in MRtrix3's own files, its axes are those closest to right, anterior and superior.
    """
    stored, later = like.get_best_affine(), range(3, data.ndim)
    turn = Reorientation.between(stored, np.eye(4))
    affine = turn.of_affine(stored, data.shape)
    sizes = np.linalg.norm(affine[:3, :3], axis=0).clip(_SIZES[0])
    steps = [step if step > 0 else 1 for step in like["pixdim"][4 : data.ndim + 1]]
    layout = [f"{'-' if s < 0 else '+'}{n}" for n, s in zip(turn.order, turn.signs, strict=True)]
    entries = {
        "dim": [",".join(map(str, turn.of_shape(data.shape)))],
        "vox": [_row([*sizes, *steps], 6)],  # more digits would show the affine's rounding
        "layout": [",".join(layout + [f"+{axis}" for axis in later])],
        "datatype": ["CFloat32LE" if np.iscomplexobj(data) else "Float32LE"],
        "transform": [_row(row, 10) for row in affine[:3] / [*sizes, 1]],
        "dw_scheme": [] if dw_scheme is None else [_row(row, 10) for row in dw_scheme],
    }
    fields = turn.of_fields(fields, data.shape[:3])
    fields.pop("dw_scheme", None)  # as `mrconvert -json_export` leaves it; it would go stale
    # MRtrix3 refuses a σ map or a tensor image that has the rows of the series it was made from.
    rows = to_entries({"pe_scheme": fields.get("pe_scheme")}).get("pe_scheme", ())
    if len(rows) != (*data.shape, 1)[3]:
        fields.pop("pe_scheme", None)
    return header_bytes(entries | to_entries(fields))
