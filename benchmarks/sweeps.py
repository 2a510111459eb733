"""Vary the tuned constants of lopdwi and tensor-nlm one at a time, and print what each trades.

DMRINOISE_TEST_DATA=... python -m benchmarks.sweeps
"""

from contextlib import contextmanager

import numba
import numpy as np

import dmrinoise
from dmrinoise.methods import lopdwi, tensor_nlm
from dmrinoise.methods.lopdwi import filters
from dmrinoise.methods.tensor_nlm import field

from .lopdwi import psnrs
from .pages import table
from .papers.scans import Noisy, read_image, read_scheme
from .tensor_nlm import fit, tensor_errors

# Clean series, and the σ of their Rician noise. All are cases of docs/measurements/tensor-nlm.md.
CASES = [("isbi-b1000-30", 181), ("isbi-b1000-30", 500), ("brain-philips", 20)]
_SLICES = 6


class Case:
    """The middle slices of a clean series, with noise. Each method gives a cell of the table."""

    def __init__(self, name, sigma):
        clean, labels = (read_image(f"truth/{name}", part) for part in ("dwi", "labels"))
        first = (clean.shape[2] - _SLICES) // 2
        slab = np.s_[:, :, first : first + _SLICES]
        self.clean, self.labels = np.ascontiguousarray(clean[slab]), labels[slab]
        self.noisy = Noisy.simulated(self.clean, read_scheme(f"truth/{name}"), sigma)

    def signal_psnr(self):
        """PSNR in dB: in all tissue / in white matter."""
        result = self.noisy.denoised(dmrinoise.lopdwi)
        return "{:.2f} / {:.2f}".format(*psnrs(result, self.clean, self.labels, self.noisy.scheme))

    def from_series(self):
        """Errors in fibres: of the direction in degrees / of FA."""
        return self._tensor_errors(self.noisy.denoised(dmrinoise.tensor_nlm))

    def from_tensors(self):
        """Errors in fibres, starting from a tensor image: of the direction in degrees / of FA."""
        tensors = fit(self.noisy.data, self.noisy.scheme)
        return self._tensor_errors(dmrinoise.tensor_nlm(tensors, threads=1))

    def _tensor_errors(self, tensors):
        true = fit(self.clean, self.noisy.scheme)
        return "{:.2f} / {:.4f}".format(*tensor_errors(tensors, true, self.labels))


SWEEPS = [
    (filters, "TEMPERATURE", (1.0, 2.0, 3.0, 4.0, 6.0), Case.signal_psnr),
    (lopdwi, "_TREND_DEGREES", ((0, 0, 0), (2, 2, 2), (4, 4, 4), (0, 2, 4)), Case.signal_psnr),
    (tensor_nlm, "LEAST_SHARE", (0.002, 0.02, 0.05, 0.1), Case.from_series),
    (tensor_nlm, "_LOG_H_SQUARED", (0.5, 1.0, 2.0), Case.from_series),
    (field, "_FAINTEST", np.float32([0.1, 0.25, 0.5, 1]), Case.from_series),
    (field, "_VARIANCE_PER_ROUGHNESS", (1.0, 2.0, 3.0), Case.from_tensors),
]


@contextmanager
def changed(module, name, value):
    usual, taper = getattr(module, name), filters._taper
    setattr(module, name, value)
    if module is filters:  # a compiled kernel holds the constants that it was compiled with
        filters._taper = numba.njit(taper.py_func)
    try:
        yield
    finally:
        setattr(module, name, usual)
        filters._taper = taper


def main():
    cases, titles = [Case(*case) for case in CASES], [f"{name}, σ {s}" for name, s in CASES]
    for module, name, values, score in SWEEPS:
        rows = []
        for value in values:
            with changed(module, name, value):
                rows.append([str(value), *map(score, cases)])
        print(f"{score.__doc__}\n\n{table([name, *titles], rows)}\n", flush=True)


if __name__ == "__main__":
    main()
