"""Rewrite the table of accuracy in docs/measurements/lopdwi.md.

DMRINOISE_TEST_DATA=... python -m benchmarks.lopdwi
"""

import numpy as np

import dmrinoise

from .pages import DOCS, replace_block, table
from .papers.scans import WHITE_MATTER, Noisy, psnr, read_image, read_scheme

# By title: the clean series, and the σ of its Rician noise. benchmarks/accuracy.py has other cases.
CASES = {
    "b = 3000, on a spiral": ("isbi-spiral-82", 121),
    "three shells": ("isbi-3shell-270", 911),
}
PAPERS_CUTOFF = 11


def psnrs(result, clean, labels, scheme):
    """In dB: in all tissue, and in white matter."""
    weighted, masks = scheme.is_weighted, (labels > 0, labels == WHITE_MATTER)
    return [psnr(result[..., weighted], clean[..., weighted], mask, clean.max()) for mask in masks]


def rows_of(title, name, sigma):
    clean, labels = (read_image(f"truth/{name}", part) for part in ("dwi", "labels"))
    scheme = read_scheme(f"truth/{name}")
    noisy = Noisy.simulated(clean, scheme, sigma)
    before = psnrs(noisy.data, clean, labels, scheme)

    def gains(series=noisy, **options):
        """Unlike a PSNR, a gain does not depend on which value is taken for the peak."""
        result = series.denoised(dmrinoise.lopdwi, sigma=None, **options)
        return np.subtract(psnrs(result, clean, labels, scheme), before)

    yield title, scheme.is_weighted.sum(), sigma, *gains()
    if "spiral" in name:
        yield f"the same, with `--cutoff {PAPERS_CUTOFF}`", "", "", *gains(cutoff=PAPERS_CUTOFF)
        order = np.random.default_rng(0).permutation(clean.shape[-1])
        clean, scheme = clean[..., order], scheme.subset(order)
        yield "the same, shuffled, so along tours", "", "", *gains(noisy.volumes(order))


def main():
    rows = [row for title, case in CASES.items() for row in rows_of(title, *case)]
    text = table(["Phantom", "Directions", "σ", "Gain in tissue", "In white matter"], rows)
    replace_block(DOCS / "measurements/lopdwi.md", "accuracy", text)
    print(text)


if __name__ == "__main__":
    main()
