"""What the methods of versions 0.1 and 0.2 did, whose sidecars do not say it themselves.

These words are fixed by what was released. A new method or a changed one adds nothing here.
"""

from __future__ import annotations

from typing import Any

from dmrinoise.evaluation.report.fields import NUMBER, field
from dmrinoise.methods.base import Description

_SUMMARIES = {
    "xqnlm": "denoised by non-local means in joint x-q space",
    "gtv": "denoised by graph total variation in the spatio-angular domain",
    "lopdwi": "denoised by low-pass filtering along the gradient directions",
    "lowrank": "denoised by local low-rank shrinkage and Wiener filtering",
    "tensor-nlm": "denoised by non-local means in diffusion tensor space",
    "transform": "transformed so that their noise is Gaussian",
}
_DEFAULT_OF_0_2 = "denoised by local PCA and Wiener filters, with groups matched in x-q space,"


def _steps_of_0_2(ran: str | None, has_floor: bool, detail: float) -> str:
    floor = " and the noise floor was removed" * has_floor
    groups = ", alone and then in groups that matched in q-space" * (ran == "xqnlm")
    text = (
        f"Local PCA gave a first estimate{floor}. The patches were Wiener-filtered{groups}. "
        "Each slice of each volume kept its signal level."
    )
    if detail == 1:
        return f"{text} Each voxel kept its mean signal on each shell."
    share = f" Each voxel got back {detail:.0%} of the change in its shell means."
    return text + share * bool(detail)


def describe_early_step(step: Any) -> Description:
    """Of a step without the field ``Method``. Nothing is claimed of any other version."""
    command, parameters = field(step, "Command", str), field(step, "Parameters", dict) or {}
    ran = field(parameters, "method", str) or command  # lowrank stands in without directions
    version = field(step, "Version", str) or ""
    if not version.startswith(("0.1.", "0.2.")) or ran not in _SUMMARIES:
        return Description("processed")
    summary = _SUMMARIES[ran]
    if parameters.get("variant") == "guided" and ran == command:
        # In version 0.1 the default did take non-local means, of a low-rank estimate.
        is_pca = ran == "xqnlm" and version.startswith("0.2.")
        summary = _DEFAULT_OF_0_2 if is_pca else summary + ", guided by a local low-rank estimate,"
    if (detail := field(parameters, "detail", NUMBER)) is None:  # another method, or version 0.1
        return Description(summary)
    has_floor = bool(field(field(step, "Noise", dict), "Coils", NUMBER))
    return Description(summary, _steps_of_0_2(ran, has_floor, detail))
