"""σ by volume and by slice: found, used by every method, and carried through a σ map."""

from functools import cache

import numpy as np
import pytest

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.dmri import tensor
from dmrinoise.methods.gtv import Gtv
from dmrinoise.methods.lopdwi import LopDwi
from dmrinoise.methods.lowrank import LowRank
from dmrinoise.methods.transform import Transform
from dmrinoise.methods.xqnlm import XqNlm
from tests.heads import HEAD, ONE_SHELL, clean, error, joined, measure, noisy, run, stripped
from tests.scans import Scan, last_step, load

RUN = ONE_SHELL.subset(np.arange(1, 13))
SCHEME = joined(RUN, RUN)
TRUTH = clean(SCHEME)
SECOND = np.arange(24) >= 12
UPPER = (np.arange(8) >= 4)[:, None]
UNEVEN = 25 * (1 + 2 * SECOND) * (1 + UPPER)


@pytest.mark.parametrize("form", [np.asarray, stripped])
@pytest.mark.parametrize(("noise", "gain"), [(1, 1), (2, 1), (1, 10)])
def test_runs_of_other_noise_or_gain_are_found(form, noise, gain):
    series = noisy(TRUTH, np.where(SECOND, 30 * noise, 30)) * np.where(SECOND, gain, 1)
    found, said = measure(form(series), SCHEME)
    sigma = found.median_sigma * found.volume_scales(np.arange(24))
    np.testing.assert_allclose(sigma, np.where(SECOND, 30 * noise * gain, 30), rtol=0.2)
    assert len(found.volume_groups) == (0 if noise == gain else 2)
    assert ("gain differs" in said) == (gain != 1)
    assert not found.slice_steps


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_step_between_slices_stays_sharp_on_any_axis(axis):
    series = stripped(noisy(TRUTH, 30 * (1 + UPPER)))
    found, _ = measure(np.moveaxis(series, 2, axis), SCHEME)
    assert [(step.axis, step.first_slice) for step in found.slice_steps] == [(axis, 4)]
    by_slice = np.moveaxis(found.sigma, axis, 2)[HEAD[..., 0]].mean(0)
    np.testing.assert_allclose(by_slice, 30 * (1 + UPPER[:, 0]), rtol=0.08)


@cache
def uneven():
    return noisy(TRUTH, UNEVEN)


@pytest.mark.parametrize(
    "method", [LowRank(), XqNlm(), XqNlm("chen2019"), Gtv(), Gtv("wu2021"), LopDwi()], ids=repr
)
def test_every_method_cleans_the_loud_part_and_spares_the_quiet_one(method):
    gain = np.where(SECOND, 5, 1)
    result = run(uneven() * gain, SCHEME, method).result / gain
    # The papers' methods blur this rough head. Mixing the runs would leave errors of 10σ.
    for sigma, most in [(150, 0.8), (25, 1.5 if method.is_published else 1)]:
        left = (result - TRUTH)[HEAD[..., 0]][:, np.equal(UNEVEN, sigma)]
        assert np.sqrt(np.mean(left**2)) < most * sigma


def test_transform_removes_each_parts_own_floor():
    result = run(uneven(), SCHEME, Transform()).result
    in_air = result[~HEAD[..., 0]].mean(0) / UNEVEN  # 1.25 before
    assert np.abs(in_air).max() < 0.5
    assert error(result, TRUTH) == pytest.approx(error(uneven(), TRUTH), rel=0.05)


def test_a_tensor_fit_trusts_a_loud_run_less():
    truth = tensor.fit_tensors(TRUTH.astype(np.float32), SCHEME, Job())[0]
    series = noisy(TRUTH, np.where(SECOND, 100, 20))
    both, quiet = (
        dmrinoise.tensor_nlm(series[..., :n], SCHEME.bvals[:n], SCHEME.bvecs[:n], h=1e-3, threads=1)
        for n in (24, 12)
    )
    assert error(both, truth) < 1.1 * error(quiet, truth)


def test_a_map_carries_groups_and_steps_to_the_next_command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series = uneven().astype(np.float32)
    Scan(series, SCHEME.bvals, SCHEME.bvecs.T, TRUTH, series).write(tmp_path / "dwi.nii")
    for line in [
        "estimate-noise dwi.nii sigma.nii",
        "lowrank dwi.nii alone.nii",
        "lowrank dwi.nii given.nii --sigma sigma.nii",
        "tensor-nlm dwi.nii tensor.nii --sigma sigma.nii",
    ]:
        assert cli(*line.split()).returncode == 0
    np.testing.assert_array_equal(load("given.nii"), load("alone.nii"))
    for name in ("sigma.nii", "given.nii", "tensor.nii"):
        step = last_step(name)
        groups = step["Noise"]["VolumeGroups"]
        assert [group["Volumes"] for group in groups] == [list(range(12)), list(range(12, 24))]
        assert groups[1]["SigmaScale"] / groups[0]["SigmaScale"] == pytest.approx(3, rel=0.1)
        assert [each["FirstSlice"] for each in step["Noise"]["SliceSteps"]] == [4]
        assert name == "sigma.nii" or step["Guard"]["Outcome"] == "passed"


def test_one_given_number_gets_the_steps_between_slices():
    found, _ = measure(noisy(TRUTH, 30 * (1 + UPPER)), SCHEME, sigma=30 * 2**0.5)
    np.testing.assert_allclose(found.sigma[10, 10], 30 * (1 + UPPER[:, 0]), rtol=0.08)
