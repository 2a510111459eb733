"""What a run found in its scan, as sentences, from its step in the sidecar."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from dmrinoise.evaluation.report.fields import NUMBER, field, records

_GUARD = {
    "passed": "The result was compared with the input, and has no gross fault.",
    "fell back": "The first result had a gross fault, so the scan was denoised again with a safer "
    "noise model. The noise floor is still there.",
    "warned": "The result differs grossly from the input, probably because of the options given.",
}
_STATES = "Denoised", "Raw"
_AXES = dict(enumerate("ijk"))
# Of σ. A smaller difference is no more than the error of σ itself, and nothing to act on.
_NOTABLE = 0.05


class Finding(NamedTuple):
    """A sentence, and the list that it may introduce."""

    text: str
    items: tuple[str, ...] = ()


def _ranges(numbers: list[Any]) -> str:
    """For example "0, 3–6"."""
    whole = sorted(number for number in numbers if isinstance(number, int))
    runs = itertools.groupby(enumerate(whole), key=lambda pair: pair[1] - pair[0])
    spans = ([number for _, number in run] for _, run in runs)
    return ", ".join(f"{span[0]}–{span[-1]}" if span[1:] else str(span[0]) for span in spans)


def _dropouts(step: Any) -> Iterator[Finding]:
    found = records(step, "Dropouts", Volume=int, Axis=int, Slice=int, SignalLeft=NUMBER)
    if found:
        yield Finding(
            f"These slices along voxel axis {_AXES.get(found[0]['Axis'], '?')} had lost signal:",
            tuple(
                f"volume {one['Volume']}, slice {one['Slice']}: {one['SignalLeft']:.0%} left"
                for one in found
            ),
        )
    elif field(step, "Dropouts", list) == []:
        yield Finding("No slice had lost signal.")


def _volume_groups(noise: Any) -> Iterator[Finding]:
    groups = records(noise, "VolumeGroups", Volumes=list, SigmaScale=NUMBER)
    if any(abs(group["SigmaScale"] - 1) >= _NOTABLE for group in groups):
        yield Finding(
            "The noise differs between volumes:",
            tuple(
                f"{_ranges(group['Volumes'])}: {group['SigmaScale']:.2f} times the map's σ"
                for group in groups
            ),
        )
    elif groups:
        yield Finding(f"All volumes have the same noise, to within {_NOTABLE:.0%}.")
    elif field(noise, "VolumeGroups", list) == []:
        yield Finding("All volumes have the same noise.")


def _slice_steps(noise: Any) -> Iterator[Finding]:
    found = records(noise, "SliceSteps", FirstSlice=int, SigmaRatio=NUMBER)
    if steps := [step for step in found if abs(step["SigmaRatio"] - 1) >= _NOTABLE]:
        yield Finding(
            "σ steps between slices:",
            tuple(
                f"by {one['SigmaRatio']:.2f} times at slice {one['FirstSlice']}" for one in steps
            ),
        )


def _standard_errors(step: Any) -> Iterator[Finding]:
    replicates = field(step, "Replicates", dict)
    errors, items = field(replicates, "WhiteMatterStandardErrors", dict), []
    for name, scale, unit in (("FA", 1, ""), ("MD", 1e3, " µm²/ms"), ("MK", 1, "")):
        ours, raw = (field(field(errors, state, dict), name, NUMBER) for state in _STATES)
        if ours is not None and raw is not None:
            items.append(f"{name}: {scale * ours:.2g}{unit}; raw, {scale * raw:.2g}")
    if items:
        count = field(replicates, "Count", int)
        text = f"The typical standard errors of a voxel of white matter, from {count} replicates:"
        yield Finding(text, tuple(items))


def findings(step: Any) -> list[Finding]:
    """Drop-outs, unevenness of σ, standard errors and the guard's outcome, if the step has them."""
    guard = _GUARD.get(field(field(step, "Guard", dict), "Outcome", str))
    noise = field(step, "Noise", dict)
    found = [*_dropouts(step), *_volume_groups(noise), *_slice_steps(noise)]
    found += _standard_errors(step)
    return [*found, Finding(guard)] if guard else found
