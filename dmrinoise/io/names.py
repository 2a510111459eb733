"""The names of an image and of the files that go with it."""

from __future__ import annotations

import re
from pathlib import Path

_IMAGE_SUFFIX = re.compile(r"\.(nii|hdr|img|mif|mih)(\.gz|\.bz2)?\Z", re.IGNORECASE)


def is_image(name: str) -> bool:
    """Whether the name ends as that of an image in a format that is read."""
    return bool(_IMAGE_SUFFIX.search(name))


def stem(image: Path) -> str:
    """``dwi`` for ``dwi.nii.gz``; other dots in the name stay."""
    return _IMAGE_SUFFIX.sub("", image.name)


def beside(image: Path, ending: str) -> Path:
    """The file with the image's stem and another ending, such as ``.json`` or ``_FA.nii.gz``."""
    return image.parent / (stem(image) + ending)


def suffix(image: Path) -> str:
    """``.nii.gz`` for ``dwi.nii.gz``."""
    return image.name[len(stem(image)) :]


def is_mif(image: Path) -> bool:
    """Whether the name asks for MRtrix3's format."""
    return suffix(image).lower().startswith(".mif")


def header_and_data(image: Path) -> tuple[Path, Path]:
    """The two files of a ``.hdr`` and ``.img`` pair, given either; else the image twice.

    A ``.mih`` comes with the ``.dat`` that MRtrix3 writes beside it, if that is there.
    """
    kind = suffix(image)[:4]
    if kind.lower() == ".mih" and (data := beside(image, ".dat")).exists():
        return image, data
    if kind.lower() not in (".hdr", ".img"):
        return image, image
    is_header = kind.lower() == ".hdr"
    other = ".img" if is_header else ".hdr"
    other = other.upper() if kind.isupper() else other
    choices = [beside(image, other + packing) for packing in (suffix(image)[4:], "", ".gz")]
    partner = next((path for path in choices if path.exists()), choices[0])
    return (image, partner) if is_header else (partner, image)
