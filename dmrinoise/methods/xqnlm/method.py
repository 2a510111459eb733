"""The parameters of XQ-NLM, and what each variant runs."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from dmrinoise import references
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scan import Scan
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.methods.base import Description, Method, Stages, require, require_positive
from dmrinoise.methods.default import denoise_in_steps
from dmrinoise.methods.default.floor_removal import gaussianise
from dmrinoise.methods.default.outline import FLOOR_STAGES, default_stages, describe_steps
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.xqnlm.features import match_in_q_space
from dmrinoise.methods.xqnlm.filters import Settings, filter_b0, filter_weighted
from dmrinoise.noise.model import Noise

_VARIANTS = ("guided", "chen2019", "chen2016")
_PAPERS_ANGLE = 30.0  # degrees: twice the spacing of their directions
_PAPERS_BETA = 0.1
_PAPERS_RADIUS = 2  # voxels
_SPACINGS_IN_REACH = 2  # their rule for that angle, which we also apply to the b-values of a grid
_WIDEST_ANGLE = 90  # degrees: no two axes are further apart
_LARGEST_RADIUS, _HIGHEST_ORDER = 5, 8  # the work grows with the cube of one, the other's square
_GUIDED_RADIUS = 3  # 2 costs 0.03 dB against a real repeat, and 4 gains as little
_NO_PROJECTION = 0.1  # in √b: so narrow that a patch stays on its own shell


@dataclass(frozen=True)
class XqNlm(Method):
    """XQ-NLM. The symbols are those of Chen et al. 2019, section 3.2.1.

    search_radius: s, in voxels.
    beta: β of h² = 2βσ²|M|. In the guided variant, patches further apart than h do not match.
    sigma_b: σ_b, the reach across shells in √(s/mm²).
    patch_angle, search_angle: α_p and α_s, in degrees.
    order: m, the highest order and repetition of the moments.
    h_projection: the reach of a patch across b-values (Eq. 2), in √(s/mm²).
    detail: in the guided variant, from 0, for the least error, to 1, which keeps faint detail.
    """

    variant: str = "guided"
    search_radius: int | None = None
    beta: float | None = None
    sigma_b: float = 5.0
    patch_angle: float | None = None
    search_angle: float | None = None
    order: int = 4
    h_projection: float | None = None
    detail: float | None = None

    is_precise = True  # but for the published variants

    def __post_init__(self) -> None:
        require(self.variant in _VARIANTS, "variant", self.variant, " or ".join(_VARIANTS))
        require_positive(self, "beta", "sigma_b", "patch_angle", "search_angle", "h_projection")
        radii = None, *range(_LARGEST_RADIUS + 1)
        require(
            self.search_radius in radii,
            "search_radius",
            self.search_radius,
            f"0 to {_LARGEST_RADIUS}",
        )
        require(
            self.order in range(_HIGHEST_ORDER + 1), "order", self.order, f"0 to {_HIGHEST_ORDER}"
        )
        for name in ("patch_angle", "search_angle"):
            angle = getattr(self, name)
            require((angle or 0) <= _WIDEST_ANGLE, name, angle, f"at most {_WIDEST_ANGLE}°")
        if self.detail is not None:
            require(0 <= self.detail <= 1, "detail", self.detail, "0 to 1")
            require(not self.is_published, "detail", self.detail, f"left out for {self.variant}")

    @property
    def is_published(self) -> bool:
        return self.variant != "guided"

    @property
    def references(self) -> tuple[str, ...]:
        if self.variant == "chen2016":
            return (references.CHEN_2016,)
        groups = () if self.is_published else (references.DABOV_2007,)
        return (references.CHEN_2019, *groups, *LowRank().references)

    @property
    def _detail(self) -> float:
        return 1.0 if self.detail is None else self.detail

    @property
    def stages(self) -> Stages:
        if not self.is_published:
            return default_stages(with_groups=True)
        before = {} if self.variant == "chen2016" else FLOOR_STAGES
        return before | {"Matching in x-q space": 200, "Matching the b0 volumes": 5}

    def describe(self, noise: Noise) -> Description:
        if self.is_published:
            return Description("denoised by non-local means in joint x-q space")
        return Description(
            "denoised by local PCA and Wiener filters, with groups matched in x-q space,",
            describe_steps(with_groups=True, has_floor=bool(noise.coils), detail=self._detail),
        )

    def resolve(self, scheme: Scheme) -> Settings:
        """The settings for this scheme: the papers', with wider angles for sparse tables."""
        reach = _SPACINGS_IN_REACH * float(np.degrees(scheme.spacing))
        angle = round(min(max(_PAPERS_ANGLE, reach), _WIDEST_ANGLE), 1)
        projection = _NO_PROJECTION
        if not scheme.is_shelled:
            steps = np.diff(np.unique(np.sqrt(scheme.shell_bvals[scheme.is_weighted])))
            projection = round(_SPACINGS_IN_REACH * float(np.median(steps)), 1)
        radius = _PAPERS_RADIUS if self.is_published else _GUIDED_RADIUS
        return Settings(
            search_radius=int(radius if self.search_radius is None else self.search_radius),
            beta=self.beta or _PAPERS_BETA,
            sigma_b=self.sigma_b,
            patch_angle=self.patch_angle or angle,
            search_angle=self.search_angle or angle,
            order=int(self.order),
            h_projection=self.h_projection or projection,
        )

    def apply(self, scan: Scan, noise: Noise, job: Job) -> None:
        settings = self.resolve(scan.table)
        job.resolved.update(asdict(settings))
        if scan.table.is_directionless.any():
            job.warn(
                f"{scan.table.is_directionless.sum()} weighted volumes have no direction, and so "
                "no place in q-space. They were denoised as the b0s are"
                + (", by plain non-local means." if self.is_published else ", by lowrank's steps.")
            )
        if not self.is_published:
            detail = job.resolved["detail"] = self._detail
            match = partial(match_in_q_space, scan, settings=settings, job=job)
            denoise_in_steps(scan, noise, job, detail=detail, match=match)
            return
        on_magnitudes = self.variant == "chen2016"
        if not on_magnitudes:
            gaussianise(scan, noise, job)
        coils = noise.floors(scan.numbers, None if on_magnitudes else 0).heights
        filter_weighted(scan, settings, job, compensated=on_magnitudes, coils=coils)
        filter_b0(scan, settings, job, coils=coils)
