"""The folder that holds a result's replicates."""

from __future__ import annotations

import re
from pathlib import Path

from dmrinoise.errors import InputError
from dmrinoise.io import names
from dmrinoise.io.nifti import Image
from dmrinoise.io.sidecar import Sidecar

MARK = "Replicate"  # the field of a step that says which replicate an image is
ENDING = ".replicates"
MAP_SUFFIX = "noiseleft"  # of a study's maps of the noise left
NOT_IN_BIDS = f"*{ENDING}", f"*_{MAP_SUFFIX}.*"
_IMAGE = re.compile(r"\d{2,}\.(nii|mif)(\.gz)?", re.IGNORECASE | re.ASCII)


def folder_of(result: Path) -> Path:
    """``out.replicates`` for ``out.nii.gz``."""
    return names.beside(result, ENDING)


def path_of(result: Path, number: int, count: int) -> Path:
    """In the result's format. The names of one run have one length, so that they sort."""
    return folder_of(result) / f"{number:0{max(len(str(count)), 2)}}{names.suffix(result)}"


def is_for_error_bars(file: Path) -> bool:
    """Whether a file of a study's results is named as a replicate's, or as the noise left."""
    return any(path.match(pattern) for path in (file, file.parent) for pattern in NOT_IN_BIDS)


def _is_replicate(image: Path) -> bool:
    try:
        if names.is_mif(image):
            sidecar = Image.open(image).with_own_fields(Sidecar())[0]
        else:
            sidecar = Sidecar.read([names.beside(image, ".json")])
    except InputError:
        return False
    return bool(sidecar.steps) and MARK in sidecar.steps[-1]


def own_files(folder: Path) -> set[Path]:
    """The files that an earlier run wrote into a folder, by their names and their sidecars."""
    files, own = {path for path in folder.iterdir() if path.is_file()}, set()
    for image in files:
        if _IMAGE.fullmatch(image.name) and _is_replicate(image):
            endings = () if names.is_mif(image) else (".json", ".bval", ".bvec")
            own |= {image, *(names.beside(image, ending) for ending in endings)}
    return own & files


def has_any(folder: Path) -> bool:
    """Whether there is such a folder, with replicates in it."""
    try:
        return bool(own_files(folder))
    except OSError:
        return False
