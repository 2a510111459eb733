"""Local PCA with optimal shrinkage, refined by a Wiener filter."""

from __future__ import annotations

from dataclasses import dataclass

from dmrinoise import references
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Scan
from dmrinoise.methods.base import Description, Method, Stages, require
from dmrinoise.methods.default import denoise_in_steps
from dmrinoise.methods.default.outline import default_stages, describe_steps
from dmrinoise.noise.model import Noise


@dataclass(frozen=True)
class LowRank(Method):
    """The default method without its non-local step.

    detail: from 0, for the least error, to 1, at which faint detail is kept.
    """

    detail: float = 1.0

    needs_table = False
    is_precise = True

    def __post_init__(self) -> None:
        require(0 <= self.detail <= 1, "detail", self.detail, "0 to 1")

    @property
    def references(self) -> tuple[str, ...]:
        return (references.KOAY_2009_TRANSFORM, references.GAVISH_DONOHO_2017)

    @property
    def stages(self) -> Stages:
        return default_stages(with_groups=False)

    def describe(self, noise: Noise) -> Description:
        steps = describe_steps(with_groups=False, has_floor=bool(noise.coils), detail=self.detail)
        return Description("denoised by local low-rank shrinkage and Wiener filtering", steps)

    def apply(self, scan: Scan, noise: Noise, job: Job) -> None:
        denoise_in_steps(scan, noise, job, detail=self.detail)
