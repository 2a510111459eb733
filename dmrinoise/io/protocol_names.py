"""Short names in words for a study's protocols, no two of them alike."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence

from dmrinoise.io.header import describe_shape
from dmrinoise.io.protocol import Traits, describe_voxel
from dmrinoise.io.summary import ScanSummary

_MOST_SHELLS = 3
_MOST_DIFFERENCES = 2
_PUNCTUATION = re.compile(r"[][',]")  # of a field that is a list


def _rounded(b: int) -> int:
    """As it was typed at the scanner, which adds its imaging gradients' share."""
    step = 50 if b > 200 else 5
    return step * round(b / step)


def _weighting(traits: Traits) -> str:
    values = list(dict.fromkeys(_rounded(b) for b, _ in traits.shells if b))
    if not values:
        return "b0s only" if traits.shells else ""
    if len(values) > _MOST_SHELLS:
        return f"b up to {values[-1]}"
    return "b=" + "+".join(map(str, values))


def _plain_name(scan: ScanSummary) -> str:
    """Earlier versions recorded only a description, or nothing but the scan's ``acq`` label."""
    if not (traits := scan.traits):
        return scan.record.acquisition or scan.protocol or "unknown protocol"
    return ", ".join(filter(None, [traits.site, traits.scanner, _weighting(traits)])) or "no table"


def _details(scan: ScanSummary) -> dict[str, str]:
    """What could tell it from a namesake, the most telling first."""
    details = {"method": scan.record.method}
    if traits := scan.traits:
        details |= {
            "voxel": describe_voxel(traits.voxel),
            "volumes": f"{traits.shape[3]} volumes" if traits.shape[3:] else "one volume",
            "complex": "complex" if traits.is_complex else "magnitudes",
            "echo": f"TE {1000 * traits.echo_time:.0f} ms" if traits.echo_time else "no TE",
            "matrix": describe_shape(tuple(traits.shape[:3])),
        }
        for name, value in traits.settings.items():
            details[name] = f"{name} {_PUNCTUATION.sub('', value).upper()}".removesuffix(" 1")
    return details


def _told_apart(namesakes: list[ScanSummary]) -> list[list[str]]:
    """For each, the few details that tell the most of them apart."""
    details, words = [_details(scan) for scan in namesakes], [list[str]() for _ in namesakes]
    for key in dict.fromkeys(key for each in details for key in each):
        more = [[*w, each.get(key, "")] for w, each in zip(words, details, strict=True)]
        is_telling = len(set(map(tuple, more))) > len(set(map(tuple, words)))
        if is_telling and len(words[0]) < _MOST_DIFFERENCES:
            words = more
    return words


def protocol_names(examples: Sequence[ScanSummary]) -> list[str]:
    """From one scan of each protocol. A number comes first, in case two still agree."""
    names, namesakes = [_plain_name(scan) for scan in examples], defaultdict(list)
    for index, name in enumerate(names):
        namesakes[name].append(index)
    for indices in namesakes.values():
        for index, words in zip(indices, _told_apart([examples[n] for n in indices]), strict=True):
            names[index] = ", ".join(filter(None, [names[index], *words]))
    return [f"{number}. {name}" for number, name in enumerate(names, 1)]
