"""A diffusion series on disk, with its gradient table, mask, σ, noise scan and phase."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from dmrinoise import references, resources
from dmrinoise.dmri.echoes import unfold
from dmrinoise.dmri.grid import AcquiredGrid
from dmrinoise.evaluation.snr import B0s
from dmrinoise.io import companions
from dmrinoise.io.header import describe_shape
from dmrinoise.io.nifti import Image
from dmrinoise.io.reading import FileError
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.methods.default.components import most_columns
from dmrinoise.noise.model import MOST_COILS, Noise, NoiseOptions, NoiseScan
from dmrinoise.prepare.filling import MatrixHints
from dmrinoise.source import Source, sigma_conflict
from dmrinoise.workflows import findings
from dmrinoise.workflows.complex_series import ComplexSeries, check_lone_series, named_part
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.reporter import count
from dmrinoise.workflows.requests import SeriesOptions, UsageError

_MOST_SHELLS_LISTED = 6  # more would not fit on the line that describes the series
_COILS_SOURCES = {
    "given": "as given",
    "background": "from the background",
    "tissue": "from the tissue",
    "signed": "as the data are signed",
    "assumed": "assumed, as the data cannot tell",
    "guard": "as the first estimate spoilt the result",
    "noise scan": "from the noise scan",
    "map": "from the σ map's sidecar",
    "phase": "as the phase is known",
    "sidecar": "as an earlier step removed the noise floor",
    "filtered": "as an earlier step filtered the series and left its noise floor in",
}


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


class InputSeries(Source):
    """A series and the files that go with it, checked against each other on construction.

    The series' own voxels are not loaded before ``read``. Without ``copies_it``, the work needs
    room for no more than the series and its ``Estimate``. With ``repeats_it``, there must be room
    for replicates too.

    table, scheme: the gradient table as it is stored, and sorted into shells; None without one.
    """

    def __init__(
        self,
        context: WorkflowContext,
        image: Image,
        options: SeriesOptions,
        *,
        needs_table: bool,
        as_complex: bool = False,
        copies_it: bool = True,
        repeats_it: bool = False,
    ) -> None:
        self.context, self.image, self._options = context, image, options
        super().__init__(context.job, as_complex=as_complex)
        self.sidecar = context.read_sidecar(image)
        self._check_is_series()
        found = context.read_table(image, options.tables, required=needs_table)
        self.table = found[0] if found else None
        self.scheme = found[1] if found else None
        if self.scheme is not None and (times := self.sidecar.echo_times(image.volumes)):
            self.scheme = self.scheme.with_contrasts(np.array(times))
        self._copies_it, self._repeats_it = copies_it, repeats_it
        self._fit_memory()
        mask = context.open_image(options.mask, "mask") if options.mask else None
        self._complex = self._open_complex()
        self.mask = companions.read_mask(mask, image) if mask else None
        self.slice_axis = image.slice_axis(self.sidecar)
        self.matrix_hints = MatrixHints(options.acquired_matrix, self.sidecar.phase_encoding_lines)
        self._coils_source: str | None = None
        self._b0s: B0s | None = None
        self.noise_options = self._noise_options()
        if self.sidecar.filters:
            self._note_no_floor("filtered" if self.sidecar.keeps_floor else "sidecar")
        for warning in self.sidecar.signs_of_processing():
            context.job.warn(warning)

    def _check_is_series(self) -> None:
        image = self.image
        if image.volumes == 1 or image.volumes != image.echoes * next(
            (n for n in image.shape[3:] if n > 1), 1
        ):
            raise FileError(
                image.path,
                f"has {describe_shape(image.shape)} values, which is "
                f"{'one 3-D volume' if image.volumes == 1 else 'more than volumes and echoes'}. "
                "Give the whole 4-D diffusion series, with any echoes on the fifth axis.",
            )
        named = named_part(image) == "phase"
        if (named or self.sidecar.is_phase) and not image.is_complex:
            evidence = "name" if named else "sidecar"
            raise FileError(
                image.path, f"is a phase image, by its {evidence}. {companions.IS_PHASE}"
            )

    def _fit_memory(self, working: tuple[int, ...] | None = None) -> None:
        """``working`` is the grid of a zero-filled scan, once that is known."""
        stored, options = (*self.image.grid, self.image.volumes), self._options
        shape, copies_it = (*working, stored[3]) if working else stored, self._copies_it
        # Both parts are read again beside the result, to put back what must not change.
        # A complex result is two series, beside the real one and the phase.
        copies = 3 * self._as_complex + bool(options.imaginary)
        copies_it |= bool(copies or options.mask or options.phase or self.image.is_complex)
        beside = 1 if copies_it else most_columns(shape[3]) / shape[3]
        extra = copies * resources.series_bytes(stored)
        if working:  # the stored series stays, and the way back needs a whole second sample
            extra += (1 + copies_it) * resources.series_bytes(stored)
            beside = 1
        if self._repeats_it:  # only the replicate itself is on the stored grid
            extra += (resources.COPIES_FOR_REPLICATES - 1) * resources.series_bytes(shape)
            extra += resources.series_bytes(stored)
        self.context.fit_memory(
            self.image, lambda threads: resources.memory_needed(shape, threads, beside) + extra
        )

    def _open_complex(self) -> ComplexSeries | None:
        options = self._options
        if not (options.phase or options.imaginary or self.image.has_phase):
            check_lone_series(self.context, self.image, self.sidecar)
            if self._as_complex:
                raise UsageError(
                    f"--complex needs a phase, and {self.image.path} has none. Give --phase or "
                    "--imaginary, or leave out --complex."
                )
            return None
        found = ComplexSeries(self.context, self.image, self.sidecar, options)
        if self.sidecar.filters:
            flag = "--imaginary" if options.imaginary else "--phase" if options.phase else None
            other = f"leave out {flag}" if flag else "a result written without --complex"
            raise FileError(
                self.image.path,
                f"has been through {self.sidecar.filters[-1]}, so its phase no longer applies. "
                f"Give the raw series, or {other}.",
            )
        return found

    def _noise_options(self) -> NoiseOptions:
        options = self._options
        if conflict := sigma_conflict(options.sigma, options.estimator, options.noise_scan, _flag):
            raise UsageError(conflict)
        sigma: float | np.ndarray | None
        coils = options.coils
        if isinstance(options.sigma, Path):
            sigma_map = self.context.open_image(options.sigma, "sigma")
            sigma = companions.read_sigma(sigma_map, self.image)
            record = self.context.read_sidecar(sigma_map)
            coils = self._coils_of(sigma_map, record) if coils is None else coils
            groups = findings.read_volume_groups(record, self.image.volumes)
            grid = findings.read_grid(record, self.image.grid)
        else:
            sigma, groups, grid = options.sigma, (), None
        return NoiseOptions(sigma, coils, options.estimator, groups, self._read_noise_scan(), grid)

    def _read_noise_scan(self) -> NoiseScan | None:
        options = self._options
        if not options.noise_scan:
            return None
        image = self.context.open_image(options.noise_scan, "noise scan")
        is_phase = named_part(image) == "phase" or self.context.read_sidecar(image).is_phase
        if is_phase and not image.is_complex:
            raise FileError(image.path, "is a phase image. Give the noise scan's magnitudes.")
        return companions.read_noise_scan(image, self.image, self.context.job)

    def _note_no_floor(self, source: str) -> None:
        super()._note_no_floor(source)
        self._coils_source = source
        if source == "filtered":
            self.context.job.warn(
                "The noise floor stays: an earlier step left it in, and it cannot be read from a "
                "filtered series. Start from the raw series to remove it."
            )
        elif self._options.coils:
            self.context.job.warn(f"--coils was set to 0, {_COILS_SOURCES[source]}.")

    def _note_grid(self, grid: AcquiredGrid) -> None:
        super()._note_grid(grid)
        if grid.is_filled:
            self.context.reporter.say(findings.describe_grid(grid))
            self._fit_memory(grid.working)

    def _coils_of(self, sigma_map: Image, sidecar: Sidecar) -> float | None:
        """A σ map's coil count, unless that was 0 only because of how the map was made."""
        coils = sidecar.noise_figure("Coils")
        if coils is None or sidecar.noise.get("CoilsSource") in ("phase", "sidecar", "filtered"):
            return None
        if not 0 <= coils <= MOST_COILS:
            raise FileError(sigma_map.path, f"its sidecar gives {coils:g} coils. Give --coils.")
        if sidecar.noise.get("CoilsSource") == "guard":
            self._coils_source = "guard"
            self.context.job.warn(
                f"The noise floor stays: {sigma_map.path} comes from a run whose first estimate "
                "spoilt the result. If you know the number of coils, give it with --coils."
            )
            return coils
        self._coils_source = "map"
        return coils

    def read_as_stored(self) -> np.ndarray:
        """The series as it is stored, (X, Y, Z, V) float32; of complex values, the magnitude."""
        return (
            self._complex.read_magnitude() if self._complex else self.image.read(self.context.job)
        )

    def _read_parts(self) -> tuple[np.ndarray, np.ndarray | None]:
        job, image = self.context.job, self.image
        self.context.reporter.say(f"{image.path}: {self._describe()}")
        job.progress("Reading", 0, 1)
        self.context.start_checksums()
        if self._complex:
            series, phase = self._complex.read()
        else:
            series, phase = companions.read_series(image, job), None
        if self.scheme is not None and self.scheme.is_b0.any():
            self._b0s = B0s(series, self.scheme)
        return series, phase

    def _read_phase(self) -> np.ndarray:
        assert self._complex
        return self._complex.read()[1]

    def noise_as_stored(self, noise: Noise) -> Noise:
        """The noise of ``read_as_stored``, whose magnitudes have the floor that a phase removes."""
        return dataclasses.replace(noise, coils=1.0) if self.noise_options.is_rotated else noise

    def _describe(self) -> str:
        text = f"{describe_shape(self.image.grid)} voxels, {self.image.volumes} volumes"
        if (scheme := self.scheme) is None:
            return text
        b0s, *groups = scheme.low_b_groups or [np.empty(0, int)]
        groups += scheme.shells or scheme.group_by_b(scheme.is_directionless)
        parts = [f"{len(group)} at b={scheme.bvals[group].mean():.0f}" for group in groups]
        if len(parts) > _MOST_SHELLS_LISTED:
            parts = [f"{sum(map(len, groups))} at b up to {scheme.bvals.max():.0f}"]
        return f"{text} ({', '.join([count(len(b0s), 'b0'), *parts])})"

    def record_step(
        self,
        parameters: dict[str, Any],
        noise: Noise,
        papers: tuple[str, ...],
        more: dict[str, Any] | None = None,
    ) -> Sidecar:
        """Say what the noise was, and return the input's sidecar with this run's step added."""
        noise = dataclasses.replace(noise, coils_source=self._coils_source or noise.coils_source)
        origin = _COILS_SOURCES.get(noise.coils_source, noise.coils_source)
        self.context.reporter.say(
            f"Noise: median σ {noise.median_sigma:.5g} ({noise.estimator}); "
            f"coils {noise.coils:.3g}, {origin}."
        )
        for line in findings.describe_unevenness(noise):
            self.context.reporter.say(line)
        parameters = parameters | {"coils": noise.coils, "noise_method": noise.estimator}
        papers += (references.EICHNER_2015,) * (self._coils_source == "phase")
        snr = self._b0s.snr(noise, self.mask) if self._b0s else None
        step = self.context.sidecar_step(parameters, noise, papers, snr, more)
        return self.sidecar.after(step)

    def write_like(
        self, path: Path, result: np.ndarray, sidecar: Sidecar, *, keep_b0: bool
    ) -> None:
        """Write a result (X, Y, Z, V) in this series' shape, with its table and a sidecar."""
        values = unfold(self.turned_back(result, keep_b0=keep_b0), self.image.shape)
        self.context.write_image(path, values, self.image.header, sidecar, table=self.table)
