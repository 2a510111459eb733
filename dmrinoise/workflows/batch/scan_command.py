"""The command line that ``batch`` runs for one scan, and the files that it reads."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

from dmrinoise import __version__
from dmrinoise.io import names
from dmrinoise.io.finder import Finder, TableFiles
from dmrinoise.io.ledger import fingerprint
from dmrinoise.io.sidecar import plain
from dmrinoise.io.study import Entry
from dmrinoise.workflows.batch.layout import Layout
from dmrinoise.workflows.requests import BatchRequest, RunOptions, TensorRequest

# Options that the first release's records lack. Unless they are set, they must cause no rerun.
_LATER = ("imaginary", "noise_scan", "complex", "nest_steps", "replicates", "noise_left")


def _settings(*groups: Any) -> dict[str, Any]:
    """Each field of some nested dataclasses that bears on a result, in one flat dictionary."""
    settings: dict[str, Any] = {}
    for group in groups:
        for name, value in vars(group).items():
            if isinstance(value, RunOptions):
                continue
            if dataclasses.is_dataclass(value):
                settings |= _settings(value)
            else:  # a file counts by its content, among the inputs, and not by its path
                settings[name] = True if isinstance(value, Path) else value
    return settings


class ScanCommand:
    """Applies a batch's method to any of its scans."""

    def __init__(self, batch: BatchRequest, finder: Finder) -> None:
        self._batch, self._method = batch, batch.method
        self._finder, self.layout = finder, Layout(batch)
        request = batch.method.request
        settings = _settings(request.method, request.options)
        if isinstance(request, TensorRequest):
            settings |= _settings(request.tensors)
        settings["nest_steps"] = request.options.run.nest_steps
        settings = {key: value for key, value in settings.items() if value or key not in _LATER}
        self._options = plain(settings)

    def summary(self, entry: Entry, counts: dict[Entry, float | None]) -> dict[str, Any]:
        """The version and every option that bears on a result.

        It is stored in each scan's record, and a scan whose record holds another is redone.
        ``counts`` has the scan and the runs that it may be joined with, and their pooled coils.
        """
        options = dict(self._options)
        if self._batch.pool_noise:
            options |= {"pool_noise": True, "coils": counts[entry]}
        if len(counts) > 1:
            options["join_runs"] = {str(run.image): count for run, count in counts.items()}
        return {"Version": __version__, "Options": options}

    def _noise_scan(self, entry: Entry) -> Path | None:
        """The scan's noRF image, unless the method's options say how to get σ."""
        series = self._method.request.options.series
        return entry.noise_scan if series.sigma is None and series.estimator == "auto" else None

    def sources(self, entry: Entry) -> list[Path]:
        """The study's images that the result is made from, with the scan itself first."""
        images = entry.image, entry.phase, entry.imaginary, self._noise_scan(entry)
        return [image for image in images if image]

    def inputs(self, entry: Entry) -> list[Path]:
        """Every file whose content the scan's result depends on."""
        study, series = self._batch.in_dir, self._method.request.options.series
        image = study / entry.image
        tables = TableFiles(series.tables.bval, series.tables.bvec, series.tables.grad)
        named = [image, *self._method.named_files]
        parts = [study / part for part in self.sources(entry)[1:]]
        named += parts
        files = [file for path in named for file in names.header_and_data(path)]
        files += self._finder.tables(image, tables).paths.values()
        files += [file for path in (image, *parts) for file in self._finder.sidecars(path)]
        if isinstance(series.sigma, Path):
            files += self._finder.sidecars(series.sigma)
        return list(dict.fromkeys(files))

    def _line(self, entry: Entry, threads: int, coils: float | None) -> list[str]:
        """What would be typed after ``dmrinoise`` to denoise this scan alone."""
        study, layout = self._batch.in_dir, self.layout
        flags = ["--force", "--quiet", f"--threads={threads}"]
        flags += [f"--phase={study / entry.phase}"] if entry.phase else []
        flags += [f"--imaginary={study / entry.imaginary}"] if entry.imaginary else []
        flags += [f"--noise-scan={study / noise}"] if (noise := self._noise_scan(entry)) else []
        flags += [*self._method.arguments, *layout.flags(entry)]  # the last --noise-left counts
        flags += [] if coils is None else [f"--coils={coils!r}"]
        result = self._batch.out_dir / (layout.tensor(entry) or layout.series(entry))
        return [self._method.name, *flags, "--", str(study / entry.image), str(result)]

    def arguments(self, runs: list[Entry], threads: int, coils: float | None) -> list[str]:
        """For ``cli/worker.py``, to denoise these as one series."""
        lines = [self._line(entry, threads, coils) for entry in runs]
        return lines[0] if len(lines) == 1 else ["join-runs", *map(json.dumps, lines)]

    def reading_arguments(self, entry: Entry, sigma: Path, threads: int) -> list[str]:
        """The same, to read the scan's noise as the method would, into a σ map."""
        return ["read-noise", json.dumps(self._line(entry, threads, None)), str(sigma)]

    def reading_key(self, entry: Entry) -> str:
        """Hexadecimal digits that change with anything that the reading depends on."""
        digests = [fingerprint(path)[1] for path in self.inputs(entry)]
        options = _settings(self._method.request.options.series)
        parts = __version__, options, entry.image.parts, digests
        return hashlib.sha256(ascii(parts).encode()).hexdigest()
