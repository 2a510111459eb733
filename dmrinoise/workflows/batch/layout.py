"""Where a scan's results go. Paths are relative to the results' folder."""

from __future__ import annotations

from pathlib import Path

from dmrinoise.dmri.tensor_maps import MAPS
from dmrinoise.io import names, replicates
from dmrinoise.io.study import Entry
from dmrinoise.workflows.requests import BatchRequest, TensorRequest


class Layout:
    """Names every file that a batch writes for a scan, as a derivative or under ``--as-raw``."""

    def __init__(self, batch: BatchRequest) -> None:
        self._batch, self._method = batch, batch.method

    def series(self, entry: Entry) -> Path:
        """The denoised series."""
        return entry.image if self._batch.as_raw else entry.result(self._method.name)

    def extra(self, entry: Entry, ending: str) -> Path:
        """Any other output. ``ending`` is its BIDS suffix with its extension."""
        return entry.result(self._method.name, ending)

    def report(self, entry: Entry) -> Path | None:
        """The scan's page, if pages were asked for."""
        return self.extra(entry, "dwi.html") if self._batch.report else None

    def tensor(self, entry: Entry) -> Path | None:
        """The main output of a method that gives tensors."""
        is_tensor = isinstance(self._method.request, TensorRequest)
        return self.extra(entry, "tensor.nii.gz") if is_tensor else None

    def noise_left(self, entry: Entry) -> Path | None:
        """The map of the noise that is left, if it was asked for under whatever name."""
        is_wanted = self._method.request.options.noise_left
        return self.extra(entry, f"{replicates.MAP_SUFFIX}.nii.gz") if is_wanted else None

    def flags(self, entry: Entry) -> list[str]:
        """The options that name the outputs beside the main one."""
        named = {
            "report": self.report(entry),
            "noise-left": self.noise_left(entry),
            "dwi-out": self.series(entry) if self.tensor(entry) else None,
        }
        return [f"--{flag}={self._batch.out_dir / file}" for flag, file in named.items() if file]

    def sidecars(self, entry: Entry) -> list[Path]:
        """The JSON file of each image, the series' first."""
        request, images = self._method.request, [self.series(entry), self.tensor(entry)]
        images.append(self.noise_left(entry))
        if isinstance(request, TensorRequest) and request.tensors.maps:
            images += [self.extra(entry, f"tensor_{name}.nii.gz") for name in MAPS]
        return [names.beside(image, ".json") for image in images if image]

    def written(self, entry: Entry) -> dict[str, int]:
        """The size of each file that must still stand for the scan to count as finished."""
        series, results = self.series(entry), self._batch.out_dir
        endings = (".json",) if self._batch.as_raw else (".json", ".bval", ".bvec")
        files = [series, *(names.beside(series, ending) for ending in endings), self.tensor(entry)]
        count = self._method.request.options.replicates
        files += [replicates.path_of(series, number + 1, count) for number in range(count)]
        files.append(self.noise_left(entry))
        present = [file for file in files if file and (results / file).exists()]
        return {str(file): (results / file).stat().st_size for file in present}
