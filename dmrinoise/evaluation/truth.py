"""Every measure of a result against a known truth."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.evaluation.fidelity import brightest, mean_ssim, signal_errors
from dmrinoise.evaluation.kurtosis import KurtosisMaps, fits_kurtosis, kurtosis_figures
from dmrinoise.evaluation.models import (
    FIBRE_FA,
    FibreShell,
    TensorMaps,
    fits_tensors,
    tensor_errors,
)
from dmrinoise.evaluation.peaks import SMALLEST_PEAK, peak_errors
from dmrinoise.evaluation.regions import scored_volumes


def holds_signal(image: np.ndarray) -> np.ndarray:
    """The voxels of (X, Y, Z, V) that are finite throughout and not all zero."""
    return np.stack([plane.any(-1) & np.isfinite(plane).all(-1) for plane in image])


class Truth:
    """A clean series (X, Y, Z, V), with its models fitted once for all the results it scores.

    ``mask`` defaults to the voxels that hold signal. Fibres are scored where the truth's FA is
    above 0.2: against ``peaks`` (X, Y, Z, fibres, 3), in the frame of the scheme, or else against
    the peaks that the same model finds in the truth. A peak or a true fibre counts if it reaches
    ``peak_threshold`` of its voxel's largest. Deconvolution takes its response from the series
    that it is fitted to, as a pipeline without a truth must.
    """

    def __init__(
        self,
        series: np.ndarray,
        scheme: Scheme | None,
        job: Job,
        *,
        mask: np.ndarray | None = None,
        peaks: np.ndarray | None = None,
        peak_threshold: float = SMALLEST_PEAK,
    ) -> None:
        self.series, self.scheme, self._job = series, scheme, job
        self.mask = holds_signal(series) if mask is None else mask
        if not self.mask.any() or brightest(series) <= 0:
            raise InputError("there is no signal to compare with. Check the truth and the mask.")
        self.tensors = self._fit(series)
        self._kurtosis = (
            KurtosisMaps.fitted(series, scheme, self.mask, job) if fits_kurtosis(scheme) else None
        )
        self._shell = FibreShell.choose(scheme, peak_threshold)
        self._peaks: dict[str, np.ndarray] = {}
        if self._shell and self.tensors:
            self._gfa = self._shell.gfa(series, self.mask, job)
            self._find_fibres(self._shell, self.tensors, peaks)

    def _fit(self, series: np.ndarray) -> TensorMaps | None:
        if self.scheme is None or not fits_tensors(self.scheme):
            return None
        return TensorMaps.fitted(series, self.scheme, self._job)

    def _find_fibres(
        self, shell: FibreShell, tensors: TensorMaps, peaks: np.ndarray | None
    ) -> None:
        self._fibres = self.mask & (tensors.fa > FIBRE_FA)
        if peaks is not None:
            self._fibres &= peaks.any((-2, -1))
        if not self._fibres.any():
            return
        if peaks is None:
            self._peaks = self._peaks_by_model(shell, self.series, tensors)
        else:
            known = _prominent(peaks[self._fibres], shell.peak_threshold)
            self._peaks = {"QBall": known, "CSD": known}

    def _peaks_by_model(
        self, shell: FibreShell, series: np.ndarray, tensors: TensorMaps
    ) -> dict[str, np.ndarray]:
        responses = {"QBall": None, "CSD": shell.response(series, tensors, self.mask)}
        return {
            model: shell.peaks(series, self._fibres, response, self._job)
            for model, response in responses.items()
        }

    def score(self, result: np.ndarray) -> dict[str, Any]:
        """The measures that the scheme allows, for a series of the truth's shape."""
        job, volumes = self._job, scored_volumes(self.scheme, result.shape[-1])
        scores = signal_errors(result, self.series, self.scheme, self.mask, job)
        scores["SSIM"] = mean_ssim(result, self.series, volumes, self.mask, job)
        scores["Voxels"] = int(self.mask.sum())
        if self.tensors and (found := self._fit(result)):
            scores |= tensor_errors(found, self.tensors, self.mask)
            if self._shell:
                scores |= self._score_fibres(self._shell, result, found)
        if self._kurtosis and self.scheme:
            scores |= kurtosis_figures(result, self.scheme, self._kurtosis, job, is_truth=True)
        return scores

    def _score_fibres(
        self, shell: FibreShell, result: np.ndarray, tensors: TensorMaps
    ) -> dict[str, Any]:
        gfa = shell.gfa(result, self.mask, self._job)
        scores: dict[str, Any] = {
            "FibreBValue": round(float(shell.scheme.bvals[shell.volumes].mean())),
            "GFA": float(gfa.mean()),
            "GFAError": float(np.abs(gfa - self._gfa).mean()),
        }
        if not self._peaks:
            return scores
        for model, found in self._peaks_by_model(shell, result, tensors).items():
            if (known := self._peaks[model].any((1, 2))).any():
                scores[model] = peak_errors(found[known], self._peaks[model][known])
        return scores


def _prominent(peaks: np.ndarray, threshold: float) -> np.ndarray:
    """Without the fibres that are too small beside the largest for either model to report."""
    length = np.linalg.norm(peaks, axis=-1, keepdims=True)
    return peaks * (length >= threshold * length.max(-2, keepdims=True))
