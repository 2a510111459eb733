"""Koay's transform as a method of its own."""

from __future__ import annotations

from dataclasses import dataclass

from dmrinoise import references
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Scan
from dmrinoise.methods.base import Description, Method, Stages
from dmrinoise.methods.default.floor_removal import gaussianise
from dmrinoise.methods.default.outline import FLOOR_STAGES
from dmrinoise.noise.model import Noise


@dataclass(frozen=True)
class Transform(Method):
    """Makes the noise Gaussian and removes its floor (Rician bias). The noise itself stays."""

    needs_table = False
    signed = True

    @property
    def references(self) -> tuple[str, ...]:
        return (references.KOAY_2009_TRANSFORM, references.GAVISH_DONOHO_2017)

    @property
    def stages(self) -> Stages:
        return FLOOR_STAGES

    def describe(self, noise: Noise) -> Description:
        return Description("transformed so that their noise is Gaussian")

    def apply(self, scan: Scan, noise: Noise, job: Job) -> None:
        gaussianise(scan, noise, job)
