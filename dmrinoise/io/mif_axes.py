"""Which voxel axes the phase encoding and the slice timing of a .mif refer to.

A .mif has two sets of axes: those that its header lists, and those in which the voxels are stored.
The header's fields refer to the first. What came from a NIfTI file refers to the second, unless the
strides were changed on the way.
"""

from __future__ import annotations

import re
from typing import Any

from dmrinoise.io.axes import Reorientation

Fields = dict[str, Any]

# These versions copy a JSON file's SliceTiming as it is, however they turn the image's axes.
_LEAVES_THE_TIMING = re.compile(r"3\.0(_RC|\.[0-4](?![0-9]))")
_SETS_STRIDES = re.compile(r"\s--?stri")  # MRtrix3 accepts the start of an option's name
# Fields that are kept or left out together, with those of them that carry the information.
_GROUPS = {
    ("PhaseEncodingDirection", "pe_scheme"): ("PhaseEncodingDirection", "pe_scheme"),
    ("SliceTiming", "SliceEncodingDirection"): ("SliceTiming",),
}


def _slice_count(fields: Fields) -> int | None:
    return len(timing) if isinstance(timing := fields.get("SliceTiming"), list) else None


def along_stored_axes(fields: Fields, to_stored: Reorientation, grid: tuple[int, ...]) -> Fields:
    """A header's fields, turned to the stored axes. ``grid`` is along the header's.

    ``SliceTiming`` without a direction runs along the third axis of either set. Its length tells
    which, or else the version of MRtrix3 does.
    """
    turned = to_stored.of_fields(fields, grid)
    if "SliceEncodingDirection" not in fields:
        is_untouched = _LEAVES_THE_TIMING.match(str(fields.get("mrtrix_version")))
        if is_untouched and _slice_count(fields) == to_stored.of_shape(grid)[2]:
            turned.pop("SliceEncodingDirection", None)
    return turned


def _timing_fits(fields: Fields, grid: tuple[int, ...]) -> bool:
    axis = "ijk".find(str(fields.get("SliceEncodingDirection", "k"))[:1])
    return _slice_count(fields) in (None, grid[axis])


def from_json(
    fields: Fields,
    header: Fields,
    grid: tuple[int, ...],
    to_stored: Reorientation,
    from_nifti: Reorientation | None,
) -> tuple[Fields, list[str]]:
    """What a JSON file beside a .mif adds to its header, and the fields whose axes are in doubt.

    ``header``, ``grid`` and the result are along the stored axes. ``from_nifti`` leads there from
    the axes of a NIfTI image that the JSON file belongs to, if there is one. Without it, a field
    is certain if it means the same along both sets of axes and nobody has set the strides.
    """
    kept, in_doubt = dict(fields), []
    has_own_strides = not _SETS_STRIDES.search(str(header.get("command_history")))
    turn = from_nifti or to_stored
    for names, main in _GROUPS.items():
        group = {name: kept.pop(name) for name in names if name in kept}
        if any(name in header for name in main) or group.keys() <= header.keys():
            continue
        turned = turn.of_fields(group)
        is_certain = bool(from_nifti) or (has_own_strides and turned == group)
        direction = turned.get("SliceEncodingDirection", "k")
        is_contradicted = "SliceTiming" in group and (
            header.get("SliceEncodingDirection", direction) != direction
        )
        if is_certain and not is_contradicted and _timing_fits(turned, grid):
            kept |= turned
        else:
            in_doubt += [name for name in group if name not in header]
    return kept, in_doubt
