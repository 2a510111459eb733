"""Measurements on a scan whose σ is the same in all volumes, and smooth from slice to slice."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.core.samples import sample_rows
from dmrinoise.core.scan import Scan
from dmrinoise.errors import InputError
from dmrinoise.noise import background, coils, few_volumes
from dmrinoise.noise.correlation import WHITE, TissueNoise, measure_in_tissue
from dmrinoise.noise.local import LocalNoise, Spreads
from dmrinoise.noise.model import NoiseOptions

# A share of negative samples above which the data are no raw magnitudes. Less would let a few
# stray values keep the floor in; more would miss real-valued data of a high SNR.
_SIGNED = 1e-3
_CENTRED = 0.5  # the air's mean over its spread: 0 in real-valued data, 1.9 or more in magnitudes
# How far nine patches in ten may lie from the background's σ, for PIESNO. Less would reject
# even noise, and more would flatten a σ that varies; tests/noise/test_estimate.py has both.
_STATIONARY = 0.03
# The air's spread over the tissue's. The real test scans have 0.35 to 0.7; below this it is what
# rounding or resampling made of a blanked background.
_QUIETEST_AIR = 0.1


class Survey:
    """Facts about one scan's noise, each worked out when it is first needed.

    air: (X, Y, Z) the voxels of pure noise; none if there are too few.
    main_volumes: (V,) those that the air is read in. Averaged volumes have another floor.
    is_raised: whether the background has shown that a constant lies under the scan.
    """

    def __init__(self, scan: Scan, job: Job, air: np.ndarray | None = None) -> None:
        self.scan, self._job = scan, job
        self.main_volumes = np.ones(len(scan.levels), bool)
        self._order = np.argsort(-scan.levels, kind="stable")
        self._patches: dict[str, tuple[LocalNoise, Spreads]] = {}
        self.is_raised = False
        self.air = self._find_air() if air is None else air

    def of_evened(self, scan: Scan) -> Survey:
        """A survey of the same scan after its slices were scaled, with what is known of its air."""
        survey = Survey(scan, self._job, self.air)
        survey.main_volumes, survey.is_raised = self.main_volumes, self.is_raised
        return survey

    def _find_air(self) -> np.ndarray:
        air = background.find_air(self.scan, self._job)
        if not air.any() or self.too_few_volumes:
            return air
        spread = np.median(sample_rows(self.scan.data, air).std(1))
        return air & (spread > _QUIETEST_AIR * np.median(self.tissue.spreads))

    def ignore_raised_air(self) -> None:
        """Do without the air if it is no noise floor. σ must be the same in the main volumes."""
        count = self.coils_in_air()
        if count and coils.is_raised(self.air_rows, count):
            self.air, self.is_raised = np.zeros_like(self.air), True
            self._job.warn(
                "The background is too bright for its noise: a constant was probably added to the "
                "scan, or its low values were raised. That is no noise floor, and stays in the "
                "result. Give the series as it was acquired, if you have it."
            )

    @cached_property
    def tissue(self) -> TissueNoise:
        """The correlation and a rough spread of the noise, from a few bright patches."""
        return measure_in_tissue(self.scan.data, self.scan.bright, self._order, self._job)

    @property
    def correlation(self) -> np.ndarray:
        return WHITE if self.too_few_volumes else self.tissue.correlation

    @cached_property
    def too_few_volumes(self) -> bool:
        """Whether anatomy passes for noise in the patches, so that their readings are too high."""
        return few_volumes.anatomy_passes_for_noise(self.scan, self.tissue)

    @cached_property
    def air_rows(self) -> np.ndarray:
        """(voxels, main volumes): a sample of the air."""
        return sample_rows(self.scan.data, self.air)[:, self.main_volumes]

    @cached_property
    def has_negatives(self) -> bool:
        return coils.negative_share(self.scan, self._job) > _SIGNED

    @property
    def air_is_centred(self) -> bool:
        """Whether there is air and it lies about zero, as in real-valued data."""
        return bool(self.air.any() and self.air_rows.mean() < _CENTRED * self.air_rows.std())

    @cached_property
    def _coils_of_air(self) -> float:
        return coils.rounded(coils.coils_of_noise(self.air_rows))

    def coils_in_air(self) -> float | None:
        """N from the air; None without air."""
        if not self.air.any():
            return None
        if self.has_negatives and self.air_is_centred:
            return 0.0
        return self._coils_of_air

    def _local(self, estimator: str) -> tuple[LocalNoise, Spreads]:
        if estimator not in self._patches:
            data, usable = self.scan.data, self.scan.usable
            local = LocalNoise(data, usable, self._order, self.correlation, estimator, self._job)
            self._patches[estimator] = local, local.measure()
        return self._patches[estimator]

    def coils_shown(self, estimator: str) -> tuple[float, str] | None:
        """N and where it was found, if the scan shows it."""
        count = self.coils_in_air()
        if count == 0 or (count is None and self.has_negatives):
            return 0.0, "signed"
        if count and not self.tissue_lies_below_floor(count):
            return count, "background"
        if not (self.too_few_volumes or self.is_raised):
            local, spreads = self._local(estimator)
            rician = local.to_map(local.fit(spreads, 1))
            if found := coils.coils_in_tissue(self.scan, self._order, rician):
                return found, "tissue"
        return None

    def count_coils(self, options: NoiseOptions) -> tuple[float, str]:
        """N, and where it came from."""
        if shown := self.coils_shown(options.estimator):
            return shown
        self._job.warn(
            "The scan shows no noise floor from which to count its coils, so the noise was taken "
            "to be Rician. If you know the effective number, give it with --coils."
        )
        return 1.0, "assumed"

    def tissue_lies_below_floor(self, count: float) -> bool:
        """Whether bright tissue is darker than pure noise from so many coils could be."""
        if count <= 1 or self.too_few_volumes:
            return False
        return coils.lies_below_floor(self.tissue.faintest, count)

    def _piesno(self, count: float) -> float:
        if not self.air.any():
            raise InputError(
                "PIESNO needs background noise, and here the background is zeroed, cropped or "
                "too small. Use the method auto or mppca."
            )
        return background.piesno(self.air_rows, count)

    def map_sigma(self, count: float, estimator: str) -> tuple[np.ndarray, str]:
        """The map of σ for so many coils, and the estimator that made it."""
        shape = self.scan.valid.shape
        if estimator == "piesno":
            return np.full(shape, self._piesno(count), np.float32), "piesno"
        if self.too_few_volumes:
            in_air = self._piesno(count) if self.air.any() else None
            cautious = few_volumes.cautious_sigma(self.scan, self.tissue, in_air)
            sigma, estimator = np.full(shape, cautious, np.float32), "cautious"
        else:
            sigma, estimator = self._map_by_patches(count, estimator)
        if lower := few_volumes.lower_sigma_shown(self.scan, sigma, count):
            sigma, estimator = np.full(shape, lower, np.float32), "cautious"
        if estimator == "cautious":
            self._job.warn(
                f"With only {len(self.scan.levels)} volumes, anatomy cannot be told from noise in "
                "this scan. σ was set on the low side, so some noise is left. If you know σ, give "
                "it with --sigma."
            )
        return sigma, estimator

    def _map_by_patches(self, count: float, estimator: str) -> tuple[np.ndarray, str]:
        local, spreads = self._local(estimator)
        air = local.share_of(self.air) > 0.5
        sigma = local.fit(spreads, count, air)
        if count:
            sigma = local.refine(spreads, sigma, count, air)
        if estimator == "auto" and self.air.any():
            constant = self._piesno(count)
            tissue = local.share_of(self.scan.brightest(0.5)) > 0.5
            if all(_agree(sigma[part], constant) for part in (air, tissue)):
                return np.full(self.scan.valid.shape, constant, np.float32), "piesno"
        return local.to_map(sigma), "median" if estimator == "median" else "mppca"


def _agree(sigma: np.ndarray, constant: float) -> bool:
    return bool(sigma.size and np.quantile(np.abs(sigma - constant), 0.9) < _STATIONARY * constant)
