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
_DETAIL_STAGES = {"Keeping the anisotropy": 3, "Keeping the shell means": 1}


def default_stages(*, with_groups: bool) -> Stages:
    """The stages of ``denoise_in_steps``."""
    return LOCAL_STAGES | (_GROUP_STAGES if with_groups else {}) | _DETAIL_STAGES


def describe_steps(*, with_groups: bool, has_floor: bool, detail: float) -> str:
    """``denoise_in_steps`` in sentences for a paper."""
    floor = " and used to remove the noise floor" * has_floor
    text = f"A first estimate was made by local PCA{floor}. Each patch was then Wiener-filtered"
    if with_groups:
        text += ", and nearby patches that matched in q-space were filtered together in groups"
    text += ". Each slice of each volume kept its signal level."
    if not detail:
        return text
    share = "" if detail == 1 else f", with a weight of {detail:.0%}"
    return (
        f"{text} The parts of the shell means and of the anisotropy that stood out locally from "
        f"the noise were then restored from the data{share}."
    )
