"""Which part of a complex series an image holds, and where the other parts are.

Parts go by BIDS's labels: "mag", "phase", "real" and "imag". BIDS has them in the name, as
``part-phase``. dcm2niix adds ``_ph``, ``_real`` or ``_imaginary`` to the magnitude's name.
"""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path

from dmrinoise.errors import InputError
from dmrinoise.io import names
from dmrinoise.io.finder import split_entities
from dmrinoise.io.sidecar import Sidecar

_POSTFIXES = {"mag": "", "phase": "_ph", "real": "_real", "imag": "_imaginary"}
# After it may come a trigger delay, a letter for a name that was taken, and Philips' ADC.
_POSTFIXED = re.compile(r"(.+)(_ph|_real|_imaginary)((?:_t[0-9]+)?[a-z]?(?:_ADC)?)")
_ENTITY = re.compile(r"_part-[^_]+")


def bids_part(image: Path) -> str | None:
    """The label of BIDS's ``part`` in the image's name."""
    return split_entities(names.stem(image))[0].get("part")


def other_part(image: Path, part: str) -> Path | None:
    """The image beside this one whose name makes it that part of the same series."""
    stem = names.stem(image)
    if bids_part(image):
        stem = _ENTITY.sub(f"_part-{part}", stem)
    else:
        found = _POSTFIXED.fullmatch(stem)
        stem = f"{found[1] if found else stem}{_POSTFIXES[part]}{found[3] if found else ''}"
    other = image.with_name(stem + names.suffix(image))
    return other if other != image and os.path.lexists(other) else None


def postfixed_part(image: Path, sidecar: Sidecar) -> str | None:
    """The part that dcm2niix's postfix names, if the sidecar or else a partner bears that out.

    The name alone is not enough: ``phantom_real.nii`` may be the scan beside a simulation.
    """
    if not (found := _POSTFIXED.fullmatch(names.stem(image))):
        return None
    part = next(part for part, postfix in _POSTFIXES.items() if postfix == found[2])
    if sidecar.part:
        return part if sidecar.part == part else None
    partner = {"phase": "mag", "real": "imag", "imag": "real"}[part]
    return part if other_part(image, partner) else None


def scan_and_part(image: Path) -> tuple[str, str]:
    """The name that the parts of one series share, and this image's part."""
    stem = names.stem(image)
    if not bids_part(image) and (found := _POSTFIXED.fullmatch(stem)):
        sidecar = Sidecar()
        with suppress(InputError):  # the scan's own run says what is wrong with it
            sidecar = Sidecar.read([names.beside(image, ".json")])
        if part := postfixed_part(image, sidecar):
            return found[1] + found[3], part
    return _ENTITY.sub("", stem), bids_part(image) or "mag"
