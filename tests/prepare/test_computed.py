"""Volumes that a scanner computed are found from the data, whatever their labels say."""

import nibabel as nib
import numpy as np
import pytest

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.prepare.workspace import Workspace
from tests.heads import clean, joined, measure, noisy, run, table

SIX, THIRTY = (shelled_scheme([1000], count, 1) for count in (6, 30))


def trace(raw):
    return np.exp(np.log(raw[..., 1:].clip(0.5)).mean(-1, keepdims=True))


def adc(raw):
    return (1000 * np.log(raw[..., :1].clip(0.5) / trace(raw))).clip(0, 4095)


def at_2000(raw, weighted):
    return weighted**2 / raw[..., :1].clip(0.5)


KINDS = {
    "a trace as a b0": lambda raw, _: (trace(raw), table([0])),
    "a trace with a direction": lambda raw, _: (trace(raw), table([1000], [[0.6, 0, 0.8]])),
    "a mean as a b0": lambda raw, _: (raw[..., 1:].mean(-1, keepdims=True), table([0])),
    "an ADC map as a b0": lambda raw, _: (adc(raw), table([0])),
    "a synthetic trace": lambda raw, _: (at_2000(raw, trace(raw)), table([2000])),
    "a synthetic shell": lambda raw, scheme: (
        at_2000(raw, raw[..., 1:]),
        table(2 * scheme.bvals[1:], scheme.bvecs[1:]),
    ),
    "three kinds": lambda raw, _: (
        np.concatenate([trace(raw), adc(raw), at_2000(raw, trace(raw))], -1),
        table([0, 0, 2000]),
    ),
}


def set_aside(series, scheme):
    return np.flatnonzero(~Workspace(np.array(series, "f4"), scheme, Job()).measured.volumes)


@pytest.mark.parametrize("scheme", [SIX, THIRTY], ids=["6", "30"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_computed_volume_changes_nothing_and_comes_back_untouched(kind, scheme):
    raw = noisy(clean(scheme), 30)
    extra, labels = KINDS[kind](raw, scheme)
    series = np.concatenate([raw, extra], -1).round()
    done, alone = run(series, joined(scheme, labels)), measure(raw.round(), scheme)[0]
    assert done.noise.median_sigma == pytest.approx(alone.median_sigma, rel=0.01)
    assert np.array_equal(done.result[..., len(scheme) :], extra.round().astype("f4"))
    assert f"volume {len(scheme)}" in done.said and "computed" in done.said


def test_a_trace_that_comes_first_is_not_taken_for_the_b0():
    raw = noisy(clean(SIX), 30)
    series = np.concatenate([trace(raw), raw], -1).round()
    assert set_aside(series, joined(table([0]), SIX)).tolist() == [0]


def test_a_trace_is_found_without_a_table():
    raw = noisy(clean(THIRTY), 30)
    assert set_aside(np.concatenate([raw, trace(raw)], -1), None).tolist() == [31]


@pytest.mark.parametrize(("scale", "sigma"), [(1, 0), (0.02, 0.7), (1, 5), (1, 200)])
@pytest.mark.parametrize("scheme", [shelled_scheme([1000], 12, 4), joined(SIX, SIX, SIX)])
def test_measurements_stay_at_any_snr(scheme, scale, sigma):
    raw = noisy(scale * clean(scheme), sigma)
    assert not len(set_aside(raw.round() if sigma else raw, scheme))


def test_no_volume_of_a_real_scan_is_taken_for_computed(test_data):
    for path in sorted(test_data.glob("*/*/dwi.nii.gz")):
        image, job = nib.load(path), Job()
        middle = image.shape[2] // 2
        series = np.array(image.dataobj[:, :, max(middle - 2, 0) : middle + 2], "f4", order="C")
        scheme = Scheme.from_table(
            *(np.loadtxt(path.with_name(f"dwi.{e}")) for e in ("bval", "bvec"))
        )
        Workspace(series, scheme, job)
        assert "computed" not in " ".join(job.warnings), path
