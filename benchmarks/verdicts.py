"""Rewrite the example in docs/measurements/evaluate.md: what ``evaluate`` reads of real denoisers.

DMRINOISE_TEST_DATA=... python -m benchmarks.verdicts
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

import dmrinoise
from dmrinoise.evaluation import verdicts
from dmrinoise.evaluation.acquisition import add_noise

from .pages import DOCS, replace_block, table
from .scans import dwidenoise, middle, read

BLOCK, SNR, SIGNAL_LEFT = (48, 48, 12), 5, 0.6
LIMITS = {
    "FaintDetailLost": verdicts.MOST_FAINT_DETAIL_LOST,
    "DropoutFilled": verdicts.MOST_DROPOUT_FILLED,
    "DropoutSpread": verdicts.MOST_DROPOUT_SPREAD,
}


def figures_of(noisy, results, bvals, bvecs):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}.nii") for number in range(1 + len(results))]
        for path, series in zip(paths, [noisy, *results], strict=True):
            nib.save(nib.Nifti1Image(series, np.eye(4)), path)
        np.savetxt(paths[0].with_suffix(".bval"), bvals[None])
        np.savetxt(paths[0].with_suffix(".bvec"), bvecs)
        line = [sys.executable, "-m", "dmrinoise", "evaluate", *paths[1:], "--original", paths[0]]
        return json.loads(subprocess.check_output([*line, "--json"]))


def cell(value, limit):
    return f"**{value:.0f}%**" if value > limit else f"{value:.0f}%"


def main():
    brain, bvals, bvecs = read("truth/brain-philips")
    clean, weighted = middle(brain, *BLOCK).copy(), np.flatnonzero(bvals > 50)
    sigma = clean[..., weighted].mean() / SNR
    clean[:, :, BLOCK[2] // 2, weighted[len(weighted) // 2]] *= SIGNAL_LEFT
    noisy = add_noise(clean, sigma, coils=1)
    results = {
        "`dmrinoise xqnlm`": dmrinoise.xqnlm(noisy, bvals, bvecs),
        "`dmrinoise xqnlm --detail 0`": dmrinoise.xqnlm(noisy, bvals, bvecs, detail=0),
        "`dwidenoise`": dwidenoise(noisy)[0],
    }
    rows = [
        [name, *(cell(figures[key], limit) for key, limit in LIMITS.items())]
        for name, figures in zip(
            results, figures_of(noisy, results.values(), bvals, bvecs), strict=True
        )
    ]
    text = table(["Result", *(f"`{key}`" for key in LIMITS)], rows)
    replace_block(DOCS / "measurements/evaluate.md", "example", text)
    print(text)


if __name__ == "__main__":
    main()
