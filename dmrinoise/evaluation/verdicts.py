"""Plain verdicts on the figures of a residual."""

from __future__ import annotations

from typing import Any

# The limits are judgements, not fitted to a benchmark. Stricter ones catch smaller harm, and fail
# more sound results. tests/evaluation/ holds results on both sides of each, and
# docs/measurements/evaluate.md gives what real denoisers read.
NARROWEST_SPREAD = 0.3  # takes out 9% of the noise's variance, which raises the SNR by 5%
WIDEST_SPREAD = 1.15  # leaves room for a σ that is a little low
LARGEST_MEAN = 0.25  # in σ; leaves room for a floor that was removed with another coil count
MOST_ANATOMY = 0.15  # in σ; a lower limit would fail real scans for their pulsing fluid
MOST_DETAIL_LOST = 5.0  # %; a Gaussian blur of a third of a voxel takes about that much
# %; MP-PCA, which never averages neighbours, reads up to 8 on brains from four vendors. Wiener
# filters read 15 to 40 on brains with an SNR of 4 to 6, and take about that much of a faint lesion.
MOST_FAINT_DETAIL_LOST = 10.0
# % of a drop-out's loss. MP-PCA fills in about half. Lower limits would fail a result for changes
# too small to hide a drop-out from eddy, or to make a false one.
MOST_DROPOUT_FILLED, MOST_DROPOUT_SPREAD = 20.0, 10.0
MOST_GAIN = 4.0  # beyond this, an error of 3% in σ would decide the figure

Verdict = tuple[bool | None, str]  # None: the data cannot tell


def snr_gain(spread: float) -> float:
    """The noise left is what the residual lacks of σ², as for a projection or posterior mean."""
    return max(1 - spread**2, MOST_GAIN**-2) ** -0.5


def _snr(figures: dict[str, Any]) -> Verdict:
    spread = figures["ResidualSpread"]
    if spread < NARROWEST_SPREAD:
        return False, "The SNR has hardly changed."
    if spread > WIDEST_SPREAD or not is_only_noise(figures):
        return None, "The SNR after is unknown, since more than noise was removed."
    if (gain := snr_gain(spread)) == MOST_GAIN:
        return True, f"The SNR has risen about {gain:.0f} times or more; no more can be measured."
    return True, f"The SNR has risen about {gain:.1f} times."


def _spread(figures: dict[str, Any]) -> Verdict:
    if figures["ResidualSpread"] < NARROWEST_SPREAD:
        return False, "Little or no noise was removed."
    if figures["ResidualSpread"] > WIDEST_SPREAD:
        return False, "More was removed than the noise accounts for, unless σ is too low."
    return True, "What was removed is of the size of the noise."


def _mean(figures: dict[str, Any]) -> Verdict:
    if abs(figures["ResidualMean"]) > LARGEST_MEAN:
        shade = "darker" if figures["ResidualMean"] > 0 else "brighter"
        return False, f"The result is {shade} than the noise floor explains."
    floor = {"removed": " The noise floor was removed.", "kept": " The noise floor is still there."}
    return True, "The signal level was kept." + floor.get(figures["NoiseFloor"], "")


def _anatomy(figures: dict[str, Any]) -> Verdict:
    if figures["AnatomyInResidual"] is None:
        return None, "One volume is too few to tell anatomy from noise."
    if figures["AnatomyInResidual"] > MOST_ANATOMY:
        return False, "Anatomy was removed along with the noise."
    return True, "No anatomy stands out in what was removed."


def _is_blurred(figures: dict[str, Any]) -> bool:
    return bool((figures["DetailLost"] or 0) > MOST_DETAIL_LOST)


def _resolution(figures: dict[str, Any]) -> Verdict:
    faint = figures["FaintDetailLost"]
    if _is_blurred(figures):
        return False, "The image was blurred."
    if faint is not None and faint > MOST_FAINT_DETAIL_LOST:
        return False, f"Smoothing took about {faint:.0f}% of any detail as faint as the noise."
    if faint is None:
        return None, "Too little signal is clear of the noise floor to tell if detail was lost."
    return True, "Fine detail was kept."


def _dropouts(figures: dict[str, Any]) -> Verdict:
    filled, spread = figures["DropoutFilled"], figures["DropoutSpread"]
    if not figures["DropoutCount"]:
        return True, "The original has no slice drop-out that could be hidden."
    if filled is None:
        return None, "The slices that dropped out lie outside the voxels that were judged."
    if filled > MOST_DROPOUT_FILLED:
        return False, f"A slice drop-out was {filled:.0f}% filled in, so eddy may miss it."
    if spread > MOST_DROPOUT_SPREAD:
        return False, f"{spread:.0f}% of a slice drop-out has spread to another slice or volume."
    return True, "Slice drop-outs were left as they were, for eddy to find."


_CHECKS = {
    "SNR": _snr,
    "ResidualSpread": _spread,
    "ResidualMean": _mean,
    "Anatomy": _anatomy,
    "Resolution": _resolution,
    "Dropouts": _dropouts,
}


def is_only_noise(figures: dict[str, Any]) -> bool:
    """Whether the residual can stand for noise. Faint detail is too weak to spoil that."""
    return _anatomy(figures)[0] is not False and not _is_blurred(figures)


def judge(figures: dict[str, Any]) -> dict[str, Any]:
    """Each check's verdict, and "Passed", which holds unless one of them failed."""
    verdicts = {name: check(figures) for name, check in _CHECKS.items()}
    return {
        "Verdicts": {name: {"Passed": ok, "Text": text} for name, (ok, text) in verdicts.items()},
        "Passed": all(ok is not False for ok, _ in verdicts.values()),
    }
