"""Which phase goes with which magnitude, and which imaginary part with which real one.

The sidecars count before the names: dcm2niix gives a phase the name of its own series, and where
two runs want one name, the letter that it adds need not be the same for both of a run's parts.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dmrinoise.errors import InputError
from dmrinoise.io import companions, names, parts
from dmrinoise.io.acquisition import SAME_TIME, Acquisition
from dmrinoise.io.finder import Finder, split_entities
from dmrinoise.io.nifti import Image
from dmrinoise.io.sidecar import Sidecar

# Series numbers from a magnitude to its phase. Between them may lie a single-band reference and the
# scanner's maps, such as ADC, trace, FA, coloured FA and tensor.
_MOST_SERIES_BETWEEN = 8


@dataclass(frozen=True, eq=False)
class Part:
    """One image of a folder. ``name`` is what the parts of one series would be called alike."""

    path: Path
    kind: str  # "mag", "phase", "real" or "imag"
    name: str
    acquisition: Acquisition

    @classmethod
    def of(cls, path: Path, finder: Finder) -> Part:
        sidecar = Sidecar()
        with suppress(InputError):  # the scan's own run says what is wrong with it
            sidecar = Sidecar.read(finder.sidecars(path))
        name, kind = parts.scan_and_part(path)
        if name == names.stem(path):  # its name says nothing
            kind = sidecar.part or kind
        acquisition = Acquisition.of(sidecar)
        if acquisition.series:
            name = name.removesuffix(f"_{acquisition.series:.0f}")  # dcm2niix's default
        return cls(path, kind, name, acquisition)

    @cached_property
    def visit(self) -> tuple[str | None, ...]:
        entities = split_entities(names.stem(self.path))[0]
        return entities.get("sub"), entities.get("ses")

    @cached_property
    def image(self) -> Image | None:
        try:
            return Image.open(self.path)
        except InputError:
            return None

    def has_shape_of(self, other: Part) -> bool:
        if not (self.image and other.image):
            return False
        try:
            companions.check_same_series(other.image, self.image, "part")
        except InputError:
            return False
        return True


class _Index:
    """Magnitudes by what could tie a phase to them, since thousands may share a folder."""

    def __init__(self, series: list[Part]) -> None:
        self._by: dict[Hashable, list[Part]] = defaultdict(list)
        for each in series:
            seconds, number = each.acquisition.seconds, each.acquisition.series
            self._by[each.visit, "name", each.name].append(each)
            self._by[each.visit, "time", seconds and seconds // SAME_TIME].append(each)
            self._by[each.visit, "number", number].append(each)

    def named_like(self, part: Part) -> list[Part]:
        return self._by[part.visit, "name", part.name]

    def _acquired_near(self, part: Part) -> Iterator[Part]:
        seconds, number = part.acquisition.seconds, part.acquisition.series
        for step in (-1, 0, 1) if seconds else ():
            yield from self._by[part.visit, "time", (seconds or 0) // SAME_TIME + step]
        # Without a namesake its own magnitude may be missing, and the one before is another's.
        reach = _MOST_SERIES_BETWEEN if self.named_like(part) else 1
        for step in range(reach + 1) if number else ():
            # A number that recurs is of several visits, and tells nothing.
            if len(numbered := self._by[part.visit, "number", (number or 0) - step]) == 1:
                yield from numbered

    def candidates(self, part: Part) -> list[Part]:
        """A namesake of another shape is one too, so that its run says what is wrong."""
        near = [each for each in self._acquired_near(part) if each.has_shape_of(part)]
        found = dict.fromkeys(self.named_like(part) + near)
        return [each for each in found if not each.acquisition.against(part.acquisition)]


def _distance(series: Part, part: Part) -> tuple[bool, bool, float, bool]:
    """By time, then by series number, then by name."""
    ours, theirs = series.acquisition, part.acquisition
    gap = theirs.series - ours.series if ours.series and theirs.series else 0
    return not ours.is_simultaneous(theirs), gap < 0, abs(gap), series.name != part.name


def _best(series: list[Part], part: Part) -> list[Part]:
    """The nearest. Several that are equally near count only if they are all its namesakes."""
    nearest = min((_distance(each, part) for each in series), default=None)
    best = [each for each in series if _distance(each, part) == nearest]
    return best if len(best) == 1 or all(each.name == part.name for each in best) else []


def _claims(index: _Index, part: Part) -> list[Part]:
    candidates = index.candidates(part)
    # One acquisition may be stored twice, as with and without a filter.
    twins = [
        each
        for each in candidates
        if each.name == part.name and each.acquisition.is_simultaneous(part.acquisition)
    ]
    return list(dict.fromkeys(_best(candidates, part) + twins))


def pair(series: list[Part], others: list[Part]) -> tuple[dict[Part, Part], dict[Part, str]]:
    """Give magnitudes their phases, or real parts their imaginary ones.

    Also returns the others that are of no series, each with why its namesake is not one, or "".
    """
    index, claims = _Index(series if others else []), defaultdict(list)
    for part in others:
        for each in _claims(index, part):
            claims[each].append(part)
    pairs, placed = {}, set[Part]()
    for each, rivals in claims.items():
        distances = {part: _distance(each, part) for part in rivals}
        pairs[each] = min(rivals, key=distances.__getitem__)
        for part, distance in distances.items():
            if distance == distances[pairs[each]] or each.acquisition.is_simultaneous(
                part.acquisition
            ):
                placed.add(part)  # the phase itself, or a second copy of it
    return pairs, {part: _why_alone(index, part) for part in others if part not in placed}


def _why_alone(index: _Index, part: Part) -> str:
    reasons = (
        (each, each.acquisition.against(part.acquisition)) for each in index.named_like(part)
    )
    return next((f"{each.path.name}: {why}" for each, why in reasons if why), "")
