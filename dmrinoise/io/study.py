"""The scans of a study, in a BIDS dataset or any folder tree, and the names of their results."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from dmrinoise.io import names
from dmrinoise.io.finder import Finder, split_entities
from dmrinoise.io.pairing import Part, pair
from dmrinoise.io.reading import FileError

NOT_RAW = {"derivatives", "sourcedata"}
_KINDS = ("mag", "phase", "real", "imag")


@dataclass(frozen=True)
class Entry:
    """One scan. Its paths are relative to the study's folder."""

    image: Path
    phase: Path | None = None
    problem: str | None = None  # why it cannot be run
    imaginary: Path | None = None  # given this, ``image`` is the real part
    noise_scan: Path | None = None

    @property
    def entities(self) -> dict[str, str]:
        return split_entities(names.stem(self.image))[0]

    @property
    def subject(self) -> str:
        folder = self.image.parts[0] if len(self.image.parts) > 1 else names.stem(self.image)
        return self.entities.get("sub") or folder.removeprefix("sub-")

    def result(self, method: str, ending: str = "dwi.nii.gz") -> Path:
        stem = re.sub(r"_desc-[^_]+|_dwi\Z", "", names.stem(self.image))
        return self.image.with_name(f"{stem}_desc-{method.replace('-', '')}_{ending}")


def _bids_entries(root: Path, folder: Path = Path()) -> Iterator[Entry]:
    """The diffusion series under ``sub-*/[ses-*/]dwi/``. A dangling link is one too."""
    try:
        listed = os.listdir(root / folder)  # noqa: PTH208
    except NotADirectoryError:
        return
    except OSError as error:
        yield Entry(folder, problem=f"cannot be listed ({error.strerror}). Check the folder.")
        return
    below = ("sub-", "ses-|dwi$", "dwi$", None)[3 if folder.name == "dwi" else len(folder.parts)]
    for name in listed:
        if below and re.match(below, name):
            yield from _bids_entries(root, folder / name)
        elif not below and re.fullmatch(r"[^.].*_dwi\.nii(\.gz)?", name):
            yield Entry(folder / name)


def _matching_entries(root: Path, pattern: str, results: Path) -> Iterator[Entry]:
    """The images that match. A pattern without a slash is a file name at any depth."""
    skipped = NOT_RAW - set(Path(pattern).parts)
    inside = results.resolve().is_relative_to(root.resolve())
    ours = results.resolve().relative_to(root.resolve()) if inside else None
    for path in root.glob(pattern) if "/" in pattern else root.rglob(pattern):
        image = path.relative_to(root)
        hidden = any(part.startswith(".") or part in skipped for part in image.parts)
        is_series = names.is_image(image.name) and not names.stem(image).endswith("_noRF")
        if is_series and not hidden and ours not in image.parents:
            yield Entry(names.header_and_data(path)[0].relative_to(root))


def _without_series(image: Path, lacking: str, namesake: str) -> Entry:
    cause = f" Its sidecar says that it does not belong to {namesake}." if namesake else ""
    return Entry(image, problem=f"has no {lacking}.{cause} Put its own beside it.")


def _scans_in_folder(folder: Path, images: list[Part]) -> Iterator[Entry]:
    """One entry for a scan: its magnitude with any phase, or else its real and imaginary parts."""
    of_kind = defaultdict(list)
    for image in images:
        of_kind[image.kind].append(image)
    magnitudes, phases, reals, imaginaries = (of_kind.pop(kind, []) for kind in _KINDS)

    def path(part: Part | None) -> Path | None:
        return folder / part.path.name if part else None

    phase_of, lone_phases = pair(magnitudes, phases)
    yield from (Entry(folder / each.path.name, path(phase_of.get(each))) for each in magnitudes)
    # A real part alone is a series whose phase is already removed.
    others = [part for parts in of_kind.values() for part in parts]
    rest = list(pair(magnitudes, reals + others)[1])
    imaginary_of, lone_imaginaries = pair(reals, list(pair(magnitudes, imaginaries)[1]))
    yield from (Entry(folder / e.path.name, imaginary=path(imaginary_of.get(e))) for e in rest)
    for part, namesake in lone_imaginaries.items():
        yield _without_series(folder / part.path.name, "real part", namesake)
    for part in pair(rest + list(lone_imaginaries), list(lone_phases))[1]:
        yield _without_series(folder / part.path.name, "magnitude", lone_phases[part])


def _pair_parts(root: Path, entries: Collection[Entry], finder: Finder) -> Iterator[Entry]:
    folders = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: entry.image):
        if entry.problem:
            yield entry
        else:
            folders[entry.image.parent].append(root / entry.image)
    for folder, images in folders.items():
        yield from _scans_in_folder(folder, [Part.of(image, finder) for image in images])


def _noise_scans(root: Path, folder: Path) -> dict[frozenset, Path]:
    """A folder's noRF images, by the entities of the scans that they belong to.

    ``mod-dwi`` may say what one belongs to. Its magnitudes are preferred, then its real part.
    """
    found: dict[str, dict[frozenset, Path]] = defaultdict(dict)
    for path in sorted((root / folder).glob("*_noRF.*"), reverse=True):
        entities = split_entities(names.stem(path))[0]
        part, modality = entities.pop("part", "mag"), entities.pop("mod", "dwi")
        if names.is_image(path.name) and modality == "dwi":
            found[part][frozenset(entities.items())] = folder / path.name
    return found["real"] | found["mag"]


def _with_noise_scans(root: Path, entries: Iterable[Entry]) -> Iterator[Entry]:
    """Each with the noRF image that lies beside it and has the same entities, if there is one."""
    in_folder = cache(partial(_noise_scans, root))  # thousands of scans may share one
    for entry in entries:
        entities, suffix = split_entities(names.stem(entry.image))
        entities.pop("part", None)
        beside = in_folder(entry.image.parent) if suffix == "dwi" else {}
        yield replace(entry, noise_scan=beside.get(frozenset(entities.items())))


def _mark_clashes(entries: list[Entry]) -> Iterator[Entry]:
    claims = defaultdict(list)
    for entry in entries:
        claims[entry.result("")].append(entry)
    for rivals in claims.values():
        listed = " and ".join(sorted(entry.image.name for entry in rivals))
        problem = f"{listed} would have the same result. Remove or rename one."
        yield from rivals if len(rivals) == 1 else (replace(e, problem=problem) for e in rivals)


def find_scans(
    root: Path, results: Path, pattern: str | None = None, finder: Finder | None = None
) -> list[Entry]:
    """Every scan under ``root``, in an order that is the same on any machine."""
    if not root.is_dir():
        raise FileError(root, "is not a folder. Give the study's folder.")
    found = set(_matching_entries(root, pattern, results) if pattern else _bids_entries(root))
    if not found:
        raise FileError(
            root,
            f"no NIfTI or .mif image matches {pattern!r}. Check the pattern, and put it in quotes."
            if pattern
            else "holds no sub-*/[ses-*/]dwi/*_dwi.nii[.gz]. If it is not a BIDS dataset, give "
            "a pattern, such as --glob '*/dwi.nii.gz'.",
        )
    entries = list(_with_noise_scans(root, _pair_parts(root, found, finder or Finder())))
    return sorted(_mark_clashes(entries), key=lambda entry: entry.image.parts)


def of_subjects(entries: list[Entry], labels: Collection[str], root: Path) -> list[Entry]:
    wanted = {label.removeprefix("sub-") for label in labels}
    chosen = [entry for entry in entries if entry.subject in wanted]
    if absent := wanted - {entry.subject for entry in chosen}:
        raise FileError(
            root, f"has no scan of {', '.join(sorted(absent))}. Check --participant-label."
        )
    return chosen
