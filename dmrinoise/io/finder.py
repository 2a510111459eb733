"""Finding the tables and sidecars of an image: beside it, or by BIDS inheritance."""

from __future__ import annotations

import os
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from dmrinoise.io import names
from dmrinoise.io.reading import FileError

_MRTRIX_ENDINGS = (".b", ".grad", "_grad.b", "_grad.txt")
_MRTRIX_NAMES = ("grad.b", "encoding.b", "grad.txt")


@dataclass(frozen=True)
class TableFiles:
    """Where a gradient table is. ``header`` is a .mif that holds its own."""

    bval: Path | None = None
    bvec: Path | None = None
    grad: Path | None = None
    header: Path | None = None

    @property
    def paths(self) -> dict[str, Path]:
        """The files that there are, by their kind."""
        return {kind: path for kind, path in vars(self).items() if path}

    @property
    def are_complete(self) -> bool:
        """Whether they give both b-values and directions."""
        return bool(self.header or self.grad or (self.bval and self.bvec))


def split_entities(stem: str) -> tuple[dict[str, str], str]:
    """A BIDS name's entities and suffix. The suffix is empty if the name is not one of BIDS."""
    *parts, suffix = stem.split("_")
    pairs = [part.partition("-") for part in parts]
    if not suffix.isalnum() or not all(key.isalnum() and label for key, _, label in pairs):
        return {}, ""
    return {key: label for key, _, label in pairs}, suffix


class _Listing:
    """The names in one folder, indexed so that a look-up does not grow with the folder."""

    def __init__(self, folder: Path) -> None:
        self.folded: dict[str, list[str]] = defaultdict(list)
        self.bids: dict[tuple[str, str | None], list[tuple[dict, str]]] = defaultdict(list)
        try:
            listed = sorted(os.listdir(folder))  # noqa: PTH208
        except OSError:
            listed = []
        self.is_hidden = not listed  # one may enter a folder and yet not list it
        for name in listed:
            self.folded[name.lower()].append(name)
            stem, dot, extension = name.partition(".")
            if extension in ("json", "bval", "bvec"):
                entities, suffix = split_entities(stem)
                self.bids[suffix + dot + extension, entities.get("sub")].append((entities, name))


class Finder:
    """Lists each folder once, so use one for many images only while the folders stand still."""

    def __init__(self) -> None:
        self._listings: dict[Path, _Listing] = {}

    def _listing(self, folder: Path) -> _Listing:
        if folder not in self._listings:
            self._listings[folder] = _Listing(folder)
        return self._listings[folder]

    def _first(self, folder: Path, stem: str, endings: tuple[str, ...]) -> Path | None:
        """The first that exists. Case counts in the stem, since DWI and dwi may be two scans."""
        listing = self._listing(folder)
        for name in (stem + ending for ending in endings):
            if found := [n for n in listing.folded.get(name.lower(), ()) if n.startswith(stem)]:
                return folder / found[-1]
            if listing.is_hidden and os.path.lexists(folder / name):
                return folder / name
        return None

    def _inherited(self, image: Path, extension: str) -> list[Path]:
        """The files that apply to a BIDS image, from the dataset's root down to the image."""
        entities, suffix = split_entities(names.stem(image))
        if "sub" not in entities:
            return []
        above = list(Path(os.path.abspath(image)).parents)[:4]  # noqa: PTH100 - keeps links
        depth = next(
            (n for n, up in enumerate(above[:3]) if up.name == f"sub-{entities['sub']}"), -1
        )
        found = []
        for folder in reversed([image.parent, *above[1 : depth + 2]]):
            index = self._listing(folder).bids
            fitting = sorted(
                (len(theirs), name)
                for subject in (None, entities["sub"])
                for theirs, name in index.get((suffix + extension, subject), ())
                if theirs.items() <= entities.items()
            )
            if extension != ".json" and len(fitting) > 1 and fitting[-1][0] == fitting[-2][0]:
                raise FileError(
                    image,
                    f"both {fitting[-2][1]} and {fitting[-1][1]} in {folder} apply to it. "
                    "Remove one, or give --bval and --bvec.",
                )
            found += [folder / name for _, name in fitting]
        return found

    def sidecars(self, image: Path) -> list[Path]:
        """The image's JSON files; a later one overrides an earlier one."""
        own = self._first(image.parent, names.stem(image), (".json",))
        inherited = [path for path in self._inherited(image, ".json") if path != own]
        return [*inherited, own] if own else inherited

    def _fsl_table(self, image: Path, kind: str) -> Path | None:
        words = (kind, f"{kind}s", f"{kind}.txt", f"{kind}s.txt")
        endings = tuple(joint + word for joint in "._-" for word in words)
        own = self._first(image.parent, names.stem(image), endings)
        own = own or self._first(image.parent, image.name, endings[:2])
        return own or next(reversed(self._inherited(image, f".{kind}")), None)

    def _folder_table(self, image: Path, kind: str) -> Path | None:
        return self._first(image.parent, "", (f"{kind}s", kind, f"{kind}s.txt", f"{kind}.txt"))

    def tables(self, image: Path, given: TableFiles | None = None) -> TableFiles:
        """The tables that were given, with any that are lacking found."""
        given = given or TableFiles()
        if given.grad:
            return given
        bval = given.bval or self._fsl_table(image, "bval")
        bvec = given.bvec or self._fsl_table(image, "bvec")
        if not (bval or bvec) and (
            grad := self._first(image.parent, names.stem(image), _MRTRIX_ENDINGS)
        ):
            return TableFiles(grad=grad)
        bval = bval or self._folder_table(image, "bval")
        bvec = bvec or self._folder_table(image, "bvec")
        grad = None if bval or bvec else self._first(image.parent, "", _MRTRIX_NAMES)
        return TableFiles(bval, bvec, grad)

    def neighbours(self, image: Path) -> list[Path]:
        """Every sidecar and table that goes with the image, whether or not a run uses it."""
        try:
            return [*self.sidecars(image), *self.tables(image).paths.values()]
        except FileError:
            return self.sidecars(image)
