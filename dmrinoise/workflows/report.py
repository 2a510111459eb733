"""``--report`` on the denoising commands."""

from __future__ import annotations

import dataclasses
import importlib.util
from collections.abc import Mapping
from typing import Any

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.io.gradients import fsl_to_scanner
from dmrinoise.noise.model import Noise


def require_report_extra() -> None:
    """Refuse, before any work, if the packages that draw the report are not installed."""
    if missing := [name for name in ("jinja2", "matplotlib") if not importlib.util.find_spec(name)]:
        raise InputError(
            f"--report needs {' and '.join(missing)}. Install the report extra by running "
            "pip install '.[report]' in dmrinoise's source folder, or leave out --report."
        )


class DenoisingReport:
    """The page for one run, from its (X, Y, Z, V) input and result. It keeps only their planes.

    noise: that of the input as it is stored.
    fitted_voxels: (X, Y, Z) where the page shows the maps of models.
    """

    def __init__(
        self,
        original: np.ndarray,
        result: np.ndarray,
        scheme: Scheme | None,
        noise: Noise,
        affine: np.ndarray,
        mask: np.ndarray | None,
    ) -> None:
        from dmrinoise.evaluation.dropouts import dropouts_of
        from dmrinoise.evaluation.report.painter import Painter
        from dmrinoise.evaluation.report.sections import Section
        from dmrinoise.evaluation.residual import measure_residual

        to_scanner, self._warnings = fsl_to_scanner(affine), []
        try:
            with Job() as job:
                dropouts = dropouts_of(original, scheme, job)
                residual = measure_residual(original, result, scheme, noise, job, mask, dropouts)
        except InputError as error:  # the pictures are still of use, and the result must be kept
            painter = Painter(affine, np.ones(original.shape[:3], bool), scheme, to_scanner)
            panels = [*painter.series(original, result, None), painter.sigma(noise.sigma)]
            self._section = Section("", {}, panels)
            self._warnings.append(f"There are no verdicts: {error}")
        else:
            painter = Painter(affine, residual.region, scheme, to_scanner)
            panels = painter.residual(residual)
            self._section = Section("", residual.figures, panels, residual.histogram)
        self._painter, self.fitted_voxels = painter, painter.fitted_voxels(original)

    def add_standard_errors(self, maps: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> None:
        """Show the raw scan's and the result's, each below the map that they are of."""
        panels = self._section.panels
        for name, panel in zip(maps, self._painter.standard_errors(maps), strict=True):
            panels.insert([each.title for each in panels].index(name) + 1, panel)

    def render(self, step: dict[str, Any], title: str) -> str:
        """The page's text. ``step`` is the run's entry in the sidecar."""
        from dmrinoise.evaluation.report.page import render

        name = f"Result of {step.get('Command')}"
        section = dataclasses.replace(self._section, name=name, steps=[step])
        return render(title, [section], self._warnings)
