"""The default's steps as the progress bar and the methods paragraph name them."""

from __future__ import annotations

from dmrinoise.methods.base import Stages

FLOOR_STAGES = {"Estimating the signal": 8, "Removing the noise floor": 2}
LOCAL_STAGES = FLOOR_STAGES | {"Filtering patches": 10}
_GROUP_STAGES = {
    "Filtering patches": 4,  # cheaper, since it is not the last filter
    "Describing the patches in q-space": 2,
    "Filtering groups of similar patches": 10,
}
_DETAIL_STAGES = {"Keeping the anisotropy": 2, "Keeping the shell means": 1}


def default_stages(*, with_groups: bool) -> Stages:
    """The stages of ``denoise_in_steps``."""
    return LOCAL_STAGES | (_GROUP_STAGES if with_groups else {}) | _DETAIL_STAGES


def describe_steps(*, with_groups: bool, has_floor: bool, detail: float) -> str:
    """``denoise_in_steps`` in sentences for a paper."""
    text = "A first estimate was made by local PCA with optimal shrinkage (Gavish and Donoho 2017)"
    if has_floor:
        text += ", and used to remove the noise floor (Koay et al. 2009)"
    text += ". Each patch was then Wiener-filtered"
    if with_groups:
        text += (
            ", first alone and then in groups (Dabov et al. 2007) of nearby patches that matched "
            "in q-space (Chen et al. 2019)"
        )
    text += ". Each slice of each volume kept its signal level."
    if not detail:
        return text
    share = "" if detail == 1 else f", with a weight of {detail:.0%}"
    return (
        f"{text} The parts of the shell means and of the anisotropy that stood out locally from "
        f"the noise were then restored from the data{share}."
    )
