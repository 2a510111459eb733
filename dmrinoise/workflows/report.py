"""``--report`` on the denoising commands."""

from __future__ import annotations

import dataclasses
import importlib.util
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


def denoising_report(
    original: np.ndarray,
    result: np.ndarray,
    scheme: Scheme | None,
    noise: Noise,
    affine: np.ndarray,
    mask: np.ndarray | None,
    step: dict[str, Any],
    title: str,
) -> str:
    """The page for one run, from its (X, Y, Z, V) input and result and its sidecar entry."""
    from dmrinoise.evaluation.dropouts import dropouts_of
    from dmrinoise.evaluation.report.page import render
    from dmrinoise.evaluation.report.painter import Painter
    from dmrinoise.evaluation.report.sections import Section
    from dmrinoise.evaluation.residual import measure_residual

    if (step.get("Noise") or {}).get("CoilsSource") == "phase":
        noise = dataclasses.replace(noise, coils=1.0)  # the original is shown as magnitudes
    section = Section(f"Result of {step.get('Command')}", {}, steps=[step])
    to_scanner = fsl_to_scanner(affine)
    with Job() as job:
        try:
            dropouts = dropouts_of(original, scheme, job)
            residual = measure_residual(original, result, scheme, noise, job, mask, dropouts)
        except InputError as error:  # the pictures are still of use, and the result must be kept
            painter = Painter(affine, np.ones(original.shape[:3], bool), scheme, to_scanner)
            section.panels = [*painter.series(original, result, None), painter.sigma(noise.sigma)]
            return render(title, [section], [f"There are no verdicts: {error}"])
    section.figures, section.histogram = residual.figures, residual.histogram
    section.panels = Painter(affine, residual.region, scheme, to_scanner).residual(residual)
    return render(title, [section])
