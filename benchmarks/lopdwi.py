"""Rewrite the table of accuracy in docs/lopdwi.md.

DMRINOISE_TEST_DATA=... python -m benchmarks.lopdwi
"""

import dmrinoise
from dmrinoise.evaluation.acquisition import varying_gain

from .pages import DOCS, replace_block, table
from .papers.scans import WHITE_MATTER, Noisy, psnr, read_image, read_scheme

# By title: the clean series, σ, the coil count, and whether σ varies across the image.
CASES = {
    "phantom, b = 3000, on a spiral": ("isbi-spiral-82", 121, 1, False),
    "phantom, b = 1000, Gaussian noise": ("isbi-b1000-30", 200, 0, False),
    "phantom, b = 3000": ("isbi-b3000-42", 459, 1, False),
    "phantom, three shells": ("isbi-3shell-270", 911, 1, False),
    "Siemens brain, b = 2000, varying noise": ("brain-siemens", 14, 1, True),
    "Philips brain, b = 1000": ("brain-philips", 20, 1, False),
}
PAPERS_CUTOFF = 11


def psnrs(result, clean, labels, scheme):
    """In dB: in all tissue, and in white matter."""
    weighted, masks = scheme.is_weighted, (labels > 0, labels == WHITE_MATTER)
    return [psnr(result[..., weighted], clean[..., weighted], mask, clean.max()) for mask in masks]


def rows_of(title, name, sigma, coils, varying):
    clean, labels = (read_image(f"truth/{name}", part) for part in ("dwi", "labels"))
    scheme = read_scheme(f"truth/{name}")
    gain = varying_gain(clean.shape[:3]) if varying else 1
    noisy = Noisy.simulated(clean, scheme, gain * sigma, coils)

    def cell(series):
        return "{:.1f} / {:.1f}".format(*psnrs(series, clean, labels, scheme))

    result = noisy.denoised(dmrinoise.lopdwi, sigma=None)
    yield title, scheme.is_weighted.sum(), sigma, cell(noisy.data), cell(result)
    if "spiral" in name:
        result = noisy.denoised(dmrinoise.lopdwi, sigma=None, cutoff=PAPERS_CUTOFF)
        yield f"the same, with `--cutoff {PAPERS_CUTOFF}`", "", "", "", cell(result)


def main():
    rows = [row for title, case in CASES.items() for row in rows_of(title, *case)]
    text = table(["Series", "Directions", "σ", "Noisy", "`lopdwi`"], rows)
    replace_block(DOCS / "lopdwi.md", "accuracy", text)
    print(text)


if __name__ == "__main__":
    main()
