"""A paragraph for a paper's methods, from the steps that a sidecar records."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dmrinoise.evaluation.report.fields import NUMBER, field, listed, records

_DONE_BY_DEFAULT = "denoised by local PCA and Wiener filters, with groups matched in x-q space,"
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


def _detail_sentence(detail: float, version: str) -> str:
    if not detail:
        return ""
    if version.startswith("0.2."):  # which gave back every shell mean
        if detail == 1:
            return " Each voxel kept its mean signal on each shell."
        return f" Each voxel got back {detail:.0%} of the change in its shell means."
    share = "" if detail == 1 else f", with a weight of {detail:.0%}"
    return (
        " The parts of the shell means and of the anisotropy that stood out locally from the noise"
        f" were then restored from the data{share}."
    )


def _steps_sentences(command: str | None, has_floor: bool) -> str:
    """Steps 1 to 5 of ``methods.default``, which lowrank and the guided xqnlm run."""
    floor = " and used to remove the noise floor" * has_floor
    text = f" A first estimate was made by local PCA{floor}. Each patch was then Wiener-filtered"
    if command == "xqnlm":
        text += ", and nearby patches that matched in q-space were filtered together in groups"
    return text + ". Each slice of each volume kept its signal level."


def _step_sentences(step: Any) -> str:
    command, parameters = field(step, "Command", str), field(step, "Parameters", dict) or {}
    noise, detail = field(step, "Noise", dict), field(parameters, "detail", NUMBER)
    ran = field(parameters, "method", str) or command  # lowrank stands in without directions
    version, done = field(step, "Version", str) or "", _DONE_BY.get(ran, "processed")
    if parameters.get("variant") == "guided" and ran == command:
        # In version 0.1 the default did take non-local means, of a low-rank estimate.
        is_default = ran == "xqnlm" and not version.startswith("0.1.")
        done = _DONE_BY_DEFAULT if is_default else done + ", guided by a local low-rank estimate,"
    settings = ", ".join(
        f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in parameters.items()
        if value is not None and value is not False
    )
    text = (
        f"The diffusion data were {done} with dmrinoise {version} "
        f"(command {command}{'; ' + settings if settings else ''}).{_noise_sentences(noise)}"
    )
    if detail is None:  # another method, or version 0.1
        return text
    has_floor = bool(field(noise, "Coils", NUMBER))
    return text + _steps_sentences(ran, has_floor) + _detail_sentence(detail, version)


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
