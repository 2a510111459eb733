"""A series with its phase, mask and noise options, whether it comes from files or from arrays."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dmrinoise import pipeline
from dmrinoise.compute.job import Job
from dmrinoise.dmri.grid import AcquiredGrid
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.methods.base import Method
from dmrinoise.noise.model import NoiseOptions
from dmrinoise.prepare.filled_phase import rotate_as_acquired
from dmrinoise.prepare.filling import MatrixHints, find_acquired_grid
from dmrinoise.prepare.phase import to_complex
from dmrinoise.replicates import Replicates


def sigma_conflict(
    sigma: object, estimator: str, noise_scan: object, spell: Callable[[str], str] = str
) -> str | None:
    """What to tell a user who gave σ in two ways. ``spell`` may turn a keyword into a flag."""
    if noise_scan is not None and (sigma is not None or estimator != "auto"):
        return (
            f"{spell('noise_scan')} gives σ. Leave out {spell('sigma')} and the choice of a method."
        )
    if sigma is not None and estimator != "auto":
        return f"Both {spell('sigma')} and {spell('noise_method')} were given. Give one of them."
    return None


class Source(ABC):
    """What the commands and the Python functions both do around the pipeline.

    mask: (X, Y, Z) bool, or None.
    slice_axis: the axis across the slices, if it is known.
    matrix_hints: what is said of the acquired matrix.
    noise_options: what is said of the noise. Take it after ``read``, which finds the acquired grid,
        and whether the phase removes the noise floor.
    as_complex: whether the phase that ``read`` removes is kept for ``turned_back``.
    """

    scheme: Scheme | None
    mask: np.ndarray | None
    noise_options: NoiseOptions
    slice_axis: int | None = None
    matrix_hints = MatrixHints()

    def __init__(self, job: Job, *, as_complex: bool) -> None:
        self._job, self._as_complex = job, as_complex
        self._removed_phase: np.ndarray | None = None
        self._has_own_phase = False  # whether what was put back has it in ``_removed_phase``

    @abstractmethod
    def read_as_stored(self) -> np.ndarray:
        """The series as it was given, (X, Y, Z, V); of complex values, the magnitude."""

    @abstractmethod
    def _read_parts(self) -> tuple[np.ndarray, np.ndarray | None]:
        """A float32 copy of the series, and any phase. Under ``as_complex`` that is a copy too."""

    @abstractmethod
    def _read_phase(self) -> np.ndarray:
        """The phase as it was given, in radians."""

    def _note_no_floor(self, source: str) -> None:
        """From now on the data count as real-valued. ``source`` is the sidecar's word for why."""
        self.noise_options = replace(self.noise_options, coils=0.0)

    def _note_grid(self, grid: AcquiredGrid) -> None:
        self.noise_options = replace(self.noise_options, grid=grid)

    def read(self) -> np.ndarray:
        """The series to work on: rotated to real values if it has a phase that fits."""
        (series, phase), keep = self._read_parts(), self._as_complex
        grid = self.noise_options.grid
        if not grid or grid.stored != series.shape[:3] or self.matrix_hints.given:
            grid = find_acquired_grid(series, self.matrix_hints, self.slice_axis, self._job)
        self._note_grid(grid)
        if phase is not None and rotate_as_acquired(
            series, phase, grid, self._job, self.slice_axis, keep_removed=keep
        ):
            self._note_no_floor("phase")
            self.noise_options = replace(self.noise_options, is_rotated=True)
        self._removed_phase = phase if keep else None
        return series

    def denoise(
        self, series: np.ndarray, method: Method, *, repeatable: bool = False
    ) -> pipeline.Outcome:
        """Denoise what ``read`` gave, in place. Call ``restore_unchanged`` next.

        It must be ``repeatable`` if ``replicates`` are to follow.
        """
        options, job = self.noise_options, self._job
        return pipeline.denoise(
            series, self.scheme, method, options, job, self.read, self.mask, repeatable=repeatable
        )

    def restore_unchanged(self, result: np.ndarray, *, keep_b0: bool) -> np.ndarray | None:
        """Give the voxels outside the mask, and with ``keep_b0`` the b0s, their input values.

        Returns the input if it had to be read again.
        """
        b0s_of = self.scheme if keep_b0 else None
        if b0s_of is not None:
            pipeline.warn_if_no_b0_to_keep(b0s_of, self._job)
        if self.mask is None and b0s_of is None:
            return None
        original = self.read_as_stored()
        pipeline.put_back(result, original, self.mask, b0s_of)
        return original

    def replicates(
        self, outcome: pipeline.Outcome, result: np.ndarray, *, keep_b0: bool
    ) -> Replicates:
        """Those of a result that has been through ``restore_unchanged``."""
        b0s_of = self.scheme if keep_b0 else None
        raw_volumes = np.zeros(result.shape[3], bool) if b0s_of is None else b0s_of.is_b0
        is_rotated = self.noise_options.is_rotated
        return Replicates(outcome, result, self.mask, raw_volumes, from_magnitudes=is_rotated)

    def turned_back(self, result: np.ndarray, *, keep_b0: bool) -> np.ndarray:
        """A result or a replicate as complex values, if those were asked for, or else as it is.

        What ``restore_unchanged`` put back gets its own phase again.
        """
        if (phase := self._removed_phase) is None:
            return result
        b0s_of = self.scheme if keep_b0 else None
        if (self.mask is not None or b0s_of is not None) and not self._has_own_phase:
            pipeline.put_back(phase, self._read_phase(), self.mask, b0s_of)
            self._has_own_phase = True
        return to_complex(result, phase)
