"""A small textured head in air, and a run of the whole pipeline on it."""

from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import ndimage

from dmrinoise import pipeline
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.noise.model import NoiseOptions
from tests.scans import make_scan

SHAPE = 28, 26, 8
_X, _Y, _ = np.indices(SHAPE)
HEAD = np.hypot(_X - 11, _Y - 12.5) < 11.5
TWO_SHELLS = shelled_scheme([1000, 2500], 10, 2)
ONE_SHELL = shelled_scheme([1000], 18, 2)


def table(bvals, bvecs=None):
    return Scheme.from_table(bvals, np.zeros((len(bvals), 3)) if bvecs is None else bvecs)


def joined(*schemes):
    return table(np.concatenate([s.bvals for s in schemes]), np.vstack([s.bvecs for s in schemes]))


@cache
def _fields():
    white = np.random.default_rng(0).normal(size=(5, *SHAPE))
    fields = ndimage.gaussian_filter(white, [0, 1, 1, 1])
    return fields / fields.std()


def clean(scheme):
    """About 1000 at b = 0, with fluid, and fibres that turn from voxel to voxel."""
    density, wetness, *fibre = _fields()
    fibre = np.stack(fibre, -1) / np.linalg.norm(fibre, axis=0)[..., None]
    cosines = np.where(scheme.bvecs.any(1), (fibre @ scheme.bvecs.T) ** 2, 1 / 3)
    fluid = (wetness - 0.5).clip(0, 1)[..., None]
    signal = (1 - fluid) * np.exp(-scheme.bvals * (4e-4 + 1e-3 * cosines))
    signal += 1.8 * fluid * np.exp(-scheme.bvals * 3e-3)
    return (HEAD * (900 + 120 * density))[..., None] * signal


def noisy(truth, sigma=50, coils=1, seed=1):
    """Magnitudes. ``sigma`` is anything that broadcasts."""
    channels = sigma * np.random.default_rng(seed).normal(size=(2 * coils, *truth.shape))
    channels[0] += truth
    return np.linalg.norm(channels, axis=0)


def stripped(series, fill=0):
    return np.where(HEAD[..., None], series, fill)


def error(result, truth):
    return np.sqrt(np.mean((result - truth)[HEAD] ** 2))


def run(series, scheme, method=None, **noise):
    """The outcome's fields, with the result and the warnings as one text."""
    result = np.array(series, np.float32, order="C")
    with Job(1) as job:
        options = NoiseOptions(**noise)
        outcome = pipeline.denoise(
            result, scheme, method or LowRank(), options, job, lambda: series
        )
    return SimpleNamespace(**vars(outcome), result=result, said=" ".join(job.warnings))


def measure(series, scheme, **noise):
    """The noise, and the warnings as one text."""
    with Job(1) as job:
        values = np.array(series, np.float32, order="C")
        found = pipeline.measure_noise(values, scheme, NoiseOptions(**noise), job)
    return found, " ".join(job.warnings)


def write_head(study, subject, coils):
    """A subject of a BIDS dataset, whose σ is 30 + 5 × its number."""
    data = noisy(clean(ONE_SHELL), 30 + 5 * subject, coils, seed=subject).astype(np.float32)
    scan = make_scan().but(data=data, bvals=ONE_SHELL.bvals, bvecs=ONE_SHELL.bvecs.T)
    return scan.write(study / f"sub-{subject}/dwi/sub-{subject}_dwi.nii.gz")


def make_head_study(study, coils):
    """One protocol, with a subject for each of these coil counts."""
    return [write_head(study, subject, count) for subject, count in enumerate(coils)]
