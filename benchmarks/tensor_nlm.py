"""Rewrite the table of accuracy in docs/measurements/tensor-nlm.md.

DMRINOISE_TEST_DATA=... python -m benchmarks.tensor_nlm
"""

import numpy as np

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.dmri.tensor import fit_tensors
from dmrinoise.evaluation.models import TensorMaps
from dmrinoise.evaluation.peaks import angle_between
from dmrinoise.methods.tensor_nlm import METRICS

from .pages import DOCS, replace_block, table
from .papers.scans import WHITE_MATTER, Noisy, read_image, read_scheme

# A title, the clean series, and the σ of its Rician noise.
CASES = [
    ("Phantom", "isbi-b1000-30", 181),
    ("Phantom", "isbi-b1000-30", 500),
    ("Philips brain", "brain-philips", 20),
    ("Siemens brain", "brain-siemens", 7),
    ("Siemens brain", "brain-siemens", 20),
]
_FIBRE_FA = 0.3  # below it, a direction is mostly noise


def fit(series, scheme, **options):
    return fit_tensors(series, scheme, Job(), **options)[0]


def tensor_errors(tensors, true_tensors, labels):
    """The mean errors in fibres: of the principal direction in degrees, and of FA."""
    found, true = TensorMaps.of(tensors), TensorMaps.of(true_tensors)
    fibres = (labels == WHITE_MATTER) & (true.fa > _FIBRE_FA)
    errors = angle_between(found.axis, true.axis), np.abs(found.fa - true.fa)
    return np.array([each[fibres].mean() for each in errors])


def _results(noisy):
    """Each row's title and tensors."""
    scheme = noisy.scheme
    noise = dmrinoise.estimate_noise(noisy.data, scheme.bvals, scheme.bvecs, threads=1)
    estimated, weighted = {"sigma": noise, "coils": None}, fit(noisy.data, scheme)
    yield "weighted fit alone", weighted
    for metric in METRICS:
        yield f"`{metric}`", noisy.denoised(dmrinoise.tensor_nlm, metric=metric, **estimated)
    for size in ("5x5", "5x5x5"):
        yield f"`--window {size}`", noisy.denoised(dmrinoise.tensor_nlm, window=size, **estimated)
    yield "from the weighted fit's tensor image", dmrinoise.tensor_nlm(weighted, threads=1)
    yield "`xqnlm`, then a weighted fit", fit(noisy.denoised(dmrinoise.xqnlm, **estimated), scheme)


def _column(name, sigma):
    clean, labels = (read_image(f"truth/{name}", part) for part in ("dwi", "labels"))
    scheme = read_scheme(f"truth/{name}")
    noisy, true = Noisy.simulated(clean, scheme, sigma), fit(clean, scheme)
    ordinary = tensor_errors(fit(noisy.data, scheme, weighted=False), true, labels)
    return {"the ordinary fit's own error": "{:.1f}° / {:.3f}".format(*ordinary)} | {
        title: "{:.2f} / {:.2f}".format(*tensor_errors(tensors, true, labels) / ordinary)
        for title, tensors in _results(noisy)
    }


def main():
    columns = {f"{title}, σ {sigma}": _column(name, sigma) for title, name, sigma in CASES}
    titles = next(iter(columns.values()))
    rows = [[title, *(column[title] for column in columns.values())] for title in titles]
    text = table(["", *columns], rows)
    replace_block(DOCS / "measurements/tensor-nlm.md", "accuracy", text)
    print(text)


if __name__ == "__main__":
    main()
