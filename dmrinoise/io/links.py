"""BIDS URIs, by which a result's sidecar points at files of the study that it was made from.

``bids::PATH`` is a file of the dataset that holds the sidecar, and ``bids:NAME:PATH`` one of the
dataset that NAME stands for in ``DatasetLinks``. So a URI that is copied as it is points nowhere.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from dmrinoise.errors import InputError
from dmrinoise.io.sidecar import read_json

DESCRIPTION = "dataset_description.json"
_OWN_DATASET = "bids::"


def _links_of(dataset: Path) -> dict[str, str]:
    with suppress(InputError):  # a tree that is not BIDS has none
        links = read_json(dataset / DESCRIPTION).get("DatasetLinks")
        if isinstance(links, dict):
            return {name: place for name, place in links.items() if isinstance(place, str)}
    return {}


def _path_from(results: Path, dataset: Path) -> str:
    """Relative, so that the link holds when the two folders are moved or mounted together."""
    return quote(os.fsencode(os.path.relpath(dataset.resolve(), results.resolve())))


@dataclass(frozen=True)
class StudyLinks:
    """name: what the results call the study. places: the ``DatasetLinks`` that they need."""

    name: str
    places: dict[str, str]

    @classmethod
    def between(cls, study: Path, results: Path) -> StudyLinks:
        """The study is "raw", unless it is a derivative that has a "raw" of its own."""
        places = _links_of(study)
        for name, place in places.items():
            with suppress(ValueError):
                if not urlsplit(place).scheme:
                    places[name] = _path_from(results, study / unquote(place))
        name = "raw"
        while name in places:
            name = f"{name}-derived"
        return cls(name, {name: _path_from(results, study), **places})

    def uri(self, file: Path) -> str:
        """For a path that is relative to the study's folder."""
        return f"bids:{self.name}:{quote(os.fsencode(file.as_posix()))}"

    def _redirected(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self._redirected(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self._redirected(item) for item in value]
        if isinstance(value, str) and value.startswith(_OWN_DATASET):
            return f"bids:{self.name}:{value.removeprefix(_OWN_DATASET)}"
        return value

    def relink(self, fields: dict[str, Any], sources: Iterable[Path]) -> dict[str, Any]:
        """A result's sidecar, with its ``Sources`` and with links that lead into the study."""
        sources = list(sources)
        fields = self._redirected(fields) | {"Sources": [self.uri(file) for file in sources]}
        subject = Path(sources[0].parts[0])

        def as_uri(target: Any) -> Any:
            """Before URIs, ``IntendedFor`` held paths from the subject's folder."""
            is_path = isinstance(target, str) and target and ":" not in target
            return self.uri(subject / target) if is_path and target[0] != "/" else target

        if (targets := fields.get("IntendedFor")) and subject.name.startswith("sub-"):
            is_list = isinstance(targets, list)
            fields["IntendedFor"] = list(map(as_uri, targets)) if is_list else as_uri(targets)
        return fields
