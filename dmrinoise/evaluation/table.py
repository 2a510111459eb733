"""The figures of several results as rows of text, for the terminal and the report alike."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from dmrinoise.evaluation.regions import shell_name

Figures = dict[str, Any]

# key: (label, format)
_OF_THE_WHOLE = {
    "PSNR": ("PSNR (dB)", ".2f"),
    "SSIM": ("SSIM", ".4f"),
    "RMSE": ("RMSE", ".4g"),
    "MSE": ("MSE", ".4g"),
    "FAError": ("FA error", ".4f"),
    "FibreFAError": ("FA error in fibres", ".4f"),
    "FreeWaterFA": ("FA of free water", ".4f"),
    "MDError": ("MD error (mm²/s)", ".2e"),
    "MKError": ("Mean kurtosis error", ".4f"),
    "BlackVoxels": ("Negative kurtosis (% of tissue)", ".2f"),
    "DirectionError": ("Principal direction error (°)", ".2f"),
    "GFA": ("GFA", ".4f"),
    "GFAError": ("GFA error", ".4f"),
    "RepeatGain": ("Gain against the repeat (dB)", ".2f"),
    "RepeatFAError": ("FA error in fibres, by the repeat", ".4f"),
    "RepeatMDError": ("MD error by the repeat (mm²/s)", ".2e"),
    "MedianSigma": ("Median σ", ".4g"),
    "Coils": ("Coils", ".3g"),
    "NoiseFloor": ("Noise floor", ""),
    "ResidualMean": ("Residual mean (σ)", "+.3f"),
    "ResidualSpread": ("Residual spread (σ)", ".3f"),
    "AnatomyInResidual": ("Anatomy in the residual (σ)", ".3f"),
    "DetailLost": ("Edge contrast lost (%)", ".1f"),
    "FaintDetailLost": ("Faint detail lost (%)", ".1f"),
    "DropoutCount": ("Slice drop-outs in the original", "d"),
    "DropoutFilled": ("Drop-out filled in (%)", ".0f"),
    "DropoutSpread": ("Drop-out spread (%)", ".0f"),
}
_OF_A_SHELL = [
    {"Bias": ("bias", "+.3g")},
    {"SNRBefore": ("SNR before", ".1f"), "SNRAfter": ("SNR after", ".1f")},
    {"ResidualSpread": ("residual spread (σ)", ".3f")},
]
_OF_PEAKS = {
    "AngularError": ("angular error (°)", ".2f"),
    "SuccessRate": ("success (%)", ".1f"),
    "OverCountRate": ("over-count (%)", ".1f"),
    "UnderCountRate": ("under-count (%)", ".1f"),
    "PFFD": ("false detection (%)", ".1f"),
}
_MODELS = {"QBall": "Q-ball", "CSD": "CSD"}
VERDICT_WORDS = {True: "pass", False: "FAIL", None: "unknown"}


def merge(first: Figures, second: Figures) -> Figures:
    """The figures against a truth and against an original, with one entry for each shell."""
    shells: dict[int | None, Figures] = {}
    for shell in first.get("Shells", []) + second.get("Shells", []):
        shells.setdefault(shell["BValue"], {}).update(shell)
    return first | second | {"Shells": list(shells.values())}


def _rows(
    prefix: str, layout: dict[str, tuple[str, str]], results: Sequence[Figures]
) -> Iterator[list[str]]:
    for key, (label, style) in layout.items():
        if any(key in figures for figures in results):
            values = [figures.get(key) for figures in results]
            yield [prefix + label, *("–" if v is None else format(v, style) for v in values)]


def row_groups(results: Sequence[Figures]) -> list[list[list[str]]]:
    """Groups of rows; a row is a label and then one cell for each result."""
    groups = [list(_rows("", _OF_THE_WHOLE, results))]
    by_b = [{shell["BValue"]: shell for shell in figures.get("Shells", [])} for figures in results]
    ranges = {b: shell["BValueRange"] for shells in by_b for b, shell in shells.items()}
    for layout in _OF_A_SHELL:
        groups.append([])
        for b, b_range in ranges.items():
            of_shell = [shells.get(b, {}) for shells in by_b]
            groups[-1] += _rows(f"{shell_name(b_range)}: ", layout, of_shell)
    for key, name in _MODELS.items():
        peaks = [figures.get(key, {}) for figures in results]
        groups.append(list(_rows(f"{name}: ", _OF_PEAKS, peaks)))
    return [group for group in groups if group]
