"""The command line that ``batch`` runs for one scan, and the files that it reads and writes."""

from __future__ import annotations

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

from dmrinoise import __version__
from dmrinoise.dmri.tensor_maps import MAPS
from dmrinoise.io import names
from dmrinoise.io.finder import Finder, TableFiles
from dmrinoise.io.ledger import fingerprint
from dmrinoise.io.sidecar import plain
from dmrinoise.io.study import Entry
from dmrinoise.workflows.requests import BatchRequest, RunOptions, TensorRequest

# Options that the first release's records lack. Unless they are set, they must cause no rerun.
_LATER = ("imaginary", "noise_scan", "complex", "nest_steps")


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
        self._finder = finder
        request = batch.method.request
        settings = _settings(request.method, request.options)
        if isinstance(request, TensorRequest):
            settings |= _settings(request.tensors)
        settings["nest_steps"] = request.options.run.nest_steps
        settings = {key: value for key, value in settings.items() if value or key not in _LATER}
        self._options = plain(settings)

    def summary(self, pooled_coils: float | None) -> dict[str, Any]:
        """The version and every option that bears on a result.

        It is stored in each scan's record, and a scan whose record holds another is redone.
        """
        pooled = {"pool_noise": True, "coils": pooled_coils} if self._batch.pool_noise else {}
        return {"Version": __version__, "Options": self._options | pooled}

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

    def outputs(self, entry: Entry) -> list[Path]:
        """The files of the scan's result that exist, relative to the results' folder."""
        result = entry.result(self._method.name)
        files = [result, *(names.beside(result, end) for end in (".json", ".bval", ".bvec"))]
        files += filter(None, [self._tensor(entry)])
        return [file for file in files if (self._batch.out_dir / file).exists()]

    def sidecars(self, entry: Entry) -> list[Path]:
        """The JSON file of each image of the scan's result, relative to the results' folder."""
        request, images = self._method.request, [entry.result(self._method.name)]
        if isinstance(request, TensorRequest):
            endings = ["tensor", *(f"tensor_{name}" for name in MAPS if request.tensors.maps)]
            images += [entry.result(self._method.name, f"{ending}.nii.gz") for ending in endings]
        return [names.beside(image, ".json") for image in images]

    def report(self, entry: Entry) -> Path | None:
        """The scan's page, if pages were asked for, relative to the results' folder."""
        return entry.result(self._method.name, "dwi.html") if self._batch.report else None

    def _tensor(self, entry: Entry) -> Path | None:
        """A method whose main output is a tensor writes the series with --dwi-out."""
        if isinstance(self._method.request, TensorRequest):
            return entry.result(self._method.name, "tensor.nii.gz")
        return None

    def _shared_flags(self, entry: Entry, threads: int) -> list[str]:
        study = self._batch.in_dir
        flags = ["--force", "--quiet", f"--threads={threads}"]
        flags += [f"--phase={study / entry.phase}"] if entry.phase else []
        flags += [f"--imaginary={study / entry.imaginary}"] if entry.imaginary else []
        flags += [f"--noise-scan={study / noise}"] if (noise := self._noise_scan(entry)) else []
        return flags

    def arguments(self, entry: Entry, threads: int, pooled_coils: float | None) -> list[str]:
        """What would be typed after ``dmrinoise`` to denoise this scan alone."""
        study, results = self._batch.in_dir, self._batch.out_dir
        series = entry.result(self._method.name)
        tensor, report = self._tensor(entry), self.report(entry)
        flags = self._shared_flags(entry, threads)
        flags += [f"--report={results / report}"] if report else []
        flags += [f"--dwi-out={results / series}"] if tensor else []
        flags += self._method.arguments
        flags += [] if pooled_coils is None else [f"--coils={pooled_coils!r}"]
        files = study / entry.image, results / (tensor or series)
        return [self._method.name, *flags, "--", *map(str, files)]

    def reading_arguments(self, entry: Entry, sigma: Path, threads: int) -> list[str]:
        """The same, to read the scan's noise as the method would, into a σ map."""
        series = self._method.request.options.series
        flags = [*self._shared_flags(entry, threads), f"--method={series.estimator}"]
        tables = {name: value for name, value in vars(series.tables).items() if value is not None}
        flags += [f"--{name.replace('_', '-')}={value}" for name, value in tables.items()]
        return ["estimate-noise", *flags, "--", str(self._batch.in_dir / entry.image), str(sigma)]

    def reading_key(self, entry: Entry) -> str:
        """Hexadecimal digits that change with anything that the reading depends on."""
        series = self._method.request.options.series
        digests = [fingerprint(path)[1] for path in self.inputs(entry)]
        parts = (
            __version__,
            series.estimator,
            series.tables.b0_threshold,
            entry.image.parts,
            digests,
        )
        return hashlib.sha256(ascii(parts).encode()).hexdigest()
