"""A paragraph for a paper's methods, from the steps that a sidecar records."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dmrinoise.evaluation.report.fields import NUMBER, field, listed, records

_DONE_BY = {
    "xqnlm": "denoised by non-local means in joint x-q space",
    "gtv": "denoised by graph total variation in the spatio-angular domain",
    "lopdwi": "denoised by low-pass filtering along the gradient directions",
    "lowrank": "denoised by local low-rank shrinkage and Wiener filtering",
    "tensor-nlm": "denoised by non-local means in diffusion tensor space",
    "transform": "transformed so that their noise is Gaussian",
}
_ESTIMATED_BY = {
    "mppca": "estimated by Marchenko-Pastur PCA",
    "piesno": "estimated from the background by PIESNO",
    "median": "estimated from the median singular value of local patches",
    "noise scan": "measured in volumes acquired without excitation",
    "given": "given",
}


def _noise_sentence(noise: Any) -> str:
    source = _ESTIMATED_BY.get(field(noise, "Estimator", str))
    sigma, coils = (field(noise, key, NUMBER) for key in ("MedianSigma", "Coils"))
    if source is None or sigma is None or coils is None:
        return ""
    laws = {0: "Gaussian", 1: "Rician"}
    law = laws.get(coils, f"noncentral χ with {coils:.3g} effective channels")
    text = f" The noise was modelled as {law}; its level (median σ = {sigma:.4g}) was {source}."
    if groups := records(noise, "VolumeGroups", SigmaScale=NUMBER):
        text += f" Each of {len(groups)} groups of volumes had its own noise level."
    return text


def _steps_sentences(command: str | None, detail: float, has_floor: bool) -> str:
    """The steps of ``methods.default``, which lowrank and the guided xqnlm run."""
    floor = " and used to remove the noise floor" * has_floor
    text = f" A first estimate was made by local PCA{floor}. Each patch was then Wiener-filtered"
    if command == "xqnlm":
        text += ", and patches that matched in q-space were filtered together in groups"
    text += ". Each slice of each volume kept its signal level"
    if detail == 1:
        text += ", and each voxel its mean signal on each shell"
    elif detail:
        text += f", and each voxel got back {detail:.0%} of the change in its shell means"
    return text + "."


def _step_sentences(step: Any) -> str:
    command, parameters = field(step, "Command", str), field(step, "Parameters", dict) or {}
    noise, detail = field(step, "Noise", dict), field(parameters, "detail", NUMBER)
    ran = field(parameters, "method", str) or command  # lowrank stands in without directions
    done = _DONE_BY.get(ran, "processed")
    if parameters.get("variant") == "guided" and ran == command:
        done += ", guided by a local low-rank estimate,"
    settings = ", ".join(
        f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in parameters.items()
        if value is not None and value is not False
    )
    has_floor = bool(field(noise, "Coils", NUMBER))
    version = field(step, "Version", str) or ""
    return (
        f"The diffusion data were {done} with dmrinoise {version} "
        f"(command {command}{'; ' + settings if settings else ''})."
        + _noise_sentence(noise)
        + ("" if detail is None else _steps_sentences(ran, detail, has_floor))
    )


def methods_paragraph(steps: Sequence[Any]) -> str:
    """Empty if there are no steps. Numbers in brackets refer to ``listed(steps, "References")``."""
    references, sentences = listed(steps, "References"), []
    for step in steps:
        cited = ", ".join(
            str(references.index(paper) + 1) for paper in listed([step], "References")
        )
        sentences.append(
            _step_sentences(step) + (f" The methods are described in [{cited}]." if cited else "")
        )
    return " ".join(sentences)
