"""A paragraph for a paper's methods, from the steps that a sidecar records."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dmrinoise.evaluation.report.early_methods import describe_early_step
from dmrinoise.evaluation.report.fields import NUMBER, field, listed, records
from dmrinoise.methods.base import Description

_ESTIMATED_BY = {
    "mppca": "estimated by Marchenko-Pastur PCA",
    "piesno": "estimated from the background by PIESNO",
    "median": "estimated from the median singular value of local patches",
    "cautious": "estimated from the data and set on the low side, lest anatomy count as noise",
    "noise scan": "measured in volumes acquired without excitation",
    "given": "given",
}


def _law(coils: float) -> str:
    if coils == 0:
        return "Gaussian"
    count = f"{coils:.3g}"
    return "Rician" if count == "1" else f"noncentral χ with {count} effective channels"


def _averages_sentence(groups: list[dict[str, Any]], noise: Any) -> str:
    counts = [field(entry, "Averages", NUMBER) or 1 for entry in groups or [noise]]
    fewest, most = (f"{count:.2g}" for count in (min(counts), max(counts)))
    if most == "1":
        return ""
    count = most if fewest == most else f"{fewest} to {most}"
    return f" Each volume was modelled as the mean of {count} magnitude images."


def _noise_sentences(noise: Any) -> str:
    source = _ESTIMATED_BY.get(field(noise, "Estimator", str))
    sigma, coils = (field(noise, key, NUMBER) for key in ("MedianSigma", "Coils"))
    if source is None or sigma is None or coils is None:
        return ""
    text = (
        f" The noise was modelled as {_law(coils)}; "
        f"its level (median σ = {sigma:.4g}) was {source}."
    )
    if groups := records(noise, "VolumeGroups", SigmaScale=NUMBER):
        text += f" Each of {len(groups)} groups of volumes had its own noise level."
    return text + (_averages_sentence(groups, noise) if coils else "")


def _description(step: Any) -> Description:
    method = field(step, "Method", dict)
    if summary := field(method, "Summary", str):
        return Description(summary, field(method, "Steps", str) or "")
    return describe_early_step(step)


def _replicates_sentence(step: Any) -> str:
    if not (count := field(field(step, "Replicates", dict), "Count", int)):
        return ""
    return (
        f" For standard errors, the scan was denoised {count} more times with a little noise of "
        "its own kind added, and each change in the result was scaled up to the whole noise."
    )


def _settings(step: Any) -> str:
    """The options that were given. Before version 0.4 a sidecar had only all of its parameters."""
    options = field(field(step, "Method", dict), "Options", dict)
    if options is None:
        parameters = (field(step, "Parameters", dict) or {}).items()
        known = [(name, v) for name, v in parameters if v is not None and v is not False]
        return "".join(f"; {name} = {_number(value)}" for name, value in known)
    given = " ".join(f"{flag} {_number(value)}" for flag, value in options.items())
    return f", with {given} and otherwise default settings" if given else ", with default settings"


def _number(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _preparation_sentences(noise: Any) -> str:
    text = ""
    matrix = field(noise, "AcquiredMatrix", list) or []
    if len(matrix) == 2 and field(noise, "AcquiredMatrixSource", str) != "stored":
        text += f" The images were processed at their acquired matrix of {matrix[0]} × {matrix[1]}."
    if field(noise, "CoilsSource", str) == "phase":
        text += (
            " The complex data were made real by removing their smooth background phase "
            "(Eichner et al. 2015)."
        )
    return text


def _untouched_sentences(parameters: Any) -> str:
    text = " Voxels outside a mask were left as they were." * bool(field(parameters, "mask", str))
    return text + " The b0 volumes were left as they were." * bool(
        field(parameters, "keep_b0", bool)
    )


def _step_sentences(step: Any) -> str:
    command, version = field(step, "Command", str), field(step, "Version", str) or ""
    (done, steps), noise = _description(step), field(step, "Noise", dict)
    text = (
        f"The diffusion data were {done} with dmrinoise {version} (command {command}"
        f"{_settings(step)}).{_preparation_sentences(noise)}{_noise_sentences(noise)} {steps}"
    )
    untouched = _untouched_sentences(field(step, "Parameters", dict))
    return text.rstrip() + untouched + _replicates_sentence(step)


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
