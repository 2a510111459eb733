"""A zero-filled scan is denoised on the grid that was acquired, and written on its own."""

import json
import warnings
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, signal

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.dmri.grid import AcquiredGrid
from dmrinoise.dmri.tensor import is_positive_definite
from dmrinoise.evaluation.phantoms import make_phantom
from dmrinoise.prepare.filling import MatrixHints, find_acquired_grid
from dmrinoise.prepare.regridding import sampled
from tests.heads import HEAD, ONE_SHELL, SHAPE, TWO_SHELLS, clean
from tests.scans import make_scan

SIGMA, STORED = 50, (64, 60)
TABLE = TWO_SHELLS.bvals, TWO_SHELLS.bvecs


def resized(series, matrix):
    return signal.resample(signal.resample(series, matrix[0], axis=0), matrix[1], axis=1)


def hiss(shape, seed=1):
    return SIGMA * np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


@cache
def filled(matrix=STORED, seed=1):
    """Complex values as a scanner fills them, their truth, and the head."""
    truth = clean(TWO_SHELLS)
    values = resized(truth + hiss(truth.shape, seed), matrix)
    return values, np.abs(resized(truth, matrix)), resized(HEAD * 1.0, matrix) > 0.9


def gain(result, matrix=STORED, seed=1):
    values, truth, head = filled(matrix, seed)
    before, after = (np.mean((each - truth)[head] ** 2) for each in (np.abs(values), result))
    return 10 * np.log10(before / after)


def bias(result):
    _, truth, head = filled()
    return result[head][:, -10:].mean() / truth[head][:, -10:].mean() - 1


def grid_of(series, slice_axis=None, **hints):
    values = np.ascontiguousarray(series, "f4")
    return find_acquired_grid(values, MatrixHints(**hints), slice_axis, Job())


RAW = np.abs(filled()[0]).astype("f4")


@cache
def usual():
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # nothing is wrong with such a scan
        return dmrinoise.lowrank(RAW, *TABLE)


def test_sampling_gives_what_the_fourier_series_has_there():
    smooth = ndimage.gaussian_filter(hiss((60, 48, 2, 3)).real, (2, 2, 0, 0), mode="wrap")
    grid = AcquiredGrid((60, 48, 2), (0, 1), (26, 21), "given")
    assert grid.working == (30, 24, 2)
    exact = resized(smooth, (120, 96))[1::4, 1::4]
    found = sampled(smooth.astype("f4"), grid, Job())
    assert np.abs(found - exact)[3:-3, 3:-3].max() < 0.01 * smooth.std()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_neither_sigma_nor_the_gain_jumps_as_the_filling_grows(seed):
    sigmas, gains, is_filled = [], [], []
    for factor in np.arange(1, 2.55, 0.1):
        matrix = round(factor * SHAPE[0]), round(factor * SHAPE[1])
        raw = np.abs(filled(matrix, seed)[0])
        noise = dmrinoise.estimate_noise(raw, *TABLE)
        sigmas.append(noise.median_sigma / SIGMA)
        gains.append(gain(dmrinoise.lowrank(raw, *TABLE, sigma=noise), matrix, seed))
        is_filled.append(noise.acquired_grid.is_filled)
    assert not is_filled[0] and is_filled[-1] and min(gains) > gains[0] - 0.6 > 3
    assert np.abs(np.subtract(sigmas, 1)).max() < 0.06 and np.abs(np.diff(sigmas)).max() < 0.035
    assert np.abs(np.diff(gains)).max() < 0.4


def test_the_stored_matrix_turns_the_step_off_and_loses():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stored = dmrinoise.lowrank(RAW, *TABLE, acquired_matrix=STORED)
    assert gain(usual()) > gain(stored) + 0.2 and abs(bias(usual())) < 0.02


def filtered(window):
    """A head of 84 × 78 with all its lines, under a window over the frequencies along x."""
    truth = np.abs(resized(clean(ONE_SHELL), (84, 78)))[:, :, :3]
    weights = window(2 * np.fft.fftfreq(84))[:, None, None, None]
    return np.abs(np.fft.ifft(np.fft.fft(truth + hiss(truth.shape) / 3, axis=0) * weights, axis=0))


WINDOWS = {
    "5/8 partial Fourier": lambda k: k > -0.25,
    "6/8 partial Fourier": lambda k: k > -0.5,
    "Hann": lambda k: np.cos(np.pi * k / 2) ** 2,
    "Hamming and partial Fourier": lambda k: (0.54 + 0.46 * np.cos(np.pi * k)) * (k > -0.5),
    "Gaussian": lambda k: np.exp(-((k / 0.6) ** 2)),
    "Fermi": lambda k: 1 / (1 + np.exp((np.abs(k) - 0.85) / 0.05)),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_a_filter_or_partial_fourier_is_no_filling(name):
    assert grid_of(filtered(WINDOWS[name])).source == "stored"


def test_a_sidecar_that_counts_only_partial_fouriers_lines_is_not_believed():
    assert not grid_of(filtered(WINDOWS["5/8 partial Fourier"]), lines=(52, 84)).is_filled


def test_a_soft_edge_gets_room_and_the_sidecar_places_it():
    raw = filtered(lambda k: 1 / (1 + np.exp((np.abs(k) - 0.42) / 0.025)))
    assert 35 <= grid_of(raw).matrix[0] <= 46 and grid_of(raw).matrix[1] == 78
    named = grid_of(raw, lines=(36, 84))
    assert (named.matrix, named.source) == ((36, 78), "sidecar")


def test_no_real_scan_loses_lines_as_it_is_or_filled(test_data):
    for path in sorted(set(test_data.glob("*/*/dwi.nii.gz")) - set(test_data.glob("truth/*/*"))):
        image = nib.load(path)
        middle = image.shape[2] // 2
        series = np.asarray(image.dataobj[:, :, max(middle - 1, 0) : middle + 2, :17], "f4")
        assert not grid_of(series).is_filled, path
        if min(series.shape[:2]) >= 40:
            grid = grid_of(np.abs(resized(series, np.multiply(2, series.shape[:2]))))
            shares = np.divide(grid.working[:2], series.shape[:2])
            assert shares.min() >= 1 and shares.max() < 1.5, path


@pytest.mark.parametrize("order", [(2, 0, 1), (1, 2, 0)])
def test_the_slices_may_lie_along_any_axis(order):
    result = dmrinoise.lowrank(RAW.transpose(*order, 3), *TABLE)
    assert gain(result.transpose(*np.argsort(order), 3)) == pytest.approx(gain(usual()), abs=0.15)


def test_what_is_set_aside_or_kept_comes_back_exactly():
    _, truth, head = filled()
    trace = np.exp(np.log(RAW[..., 2:12]).mean(-1, keepdims=True))
    raw = np.concatenate([RAW, trace], -1) * head[..., None]
    raw[30, 30, 4, 5] = np.nan
    table = np.r_[TABLE[0], 0], np.r_[TABLE[1], np.zeros((1, 3))]
    mask = head & (np.arange(STORED[0]) < 24)[:, None, None]
    with pytest.warns(UserWarning):
        result = dmrinoise.lowrank(raw, *table, mask=mask, keep_b0=True)
        whole = dmrinoise.lowrank(raw, *table)
    assert np.array_equal(result[~mask], raw[~mask], equal_nan=True)
    assert np.array_equal(result[..., [0, 1, -1]], raw[..., [0, 1, -1]])
    assert np.array_equal(whole[..., -1], raw[..., -1]) and not whole[~head].any()
    assert np.isnan(whole).sum() == 1 and np.nanmin(whole[head]) > 0
    rim = head & ~ndimage.binary_erosion(head, np.ones((3, 3, 1)))
    for found, where in ((result, mask), (whole, rim)):
        errors = (np.std((each - truth)[where][:, 2:]) for each in (found[..., :-1], usual()))
        assert next(errors) < 1.1 * next(errors) < 0.8 * SIGMA
        assert found[where][:, 2:-1].mean() == pytest.approx(truth[where][:, 2:].mean(), rel=0.02)


def test_the_ringing_of_a_mask_that_was_filled_is_no_background():
    masked = np.pad(np.abs(filled(SHAPE[:2])[0]) * HEAD[..., None], [(10, 10)] * 2 + [(0, 0)] * 2)
    noise = dmrinoise.estimate_noise(np.abs(resized(masked, (106, 101))), *TABLE)
    assert noise.median_sigma == pytest.approx(SIGMA, rel=0.1) and not noise.volume_groups


def test_the_steps_compose_at_any_thread_count():
    noise = dmrinoise.estimate_noise(RAW, *TABLE, threads=2)
    assert noise.sigma.shape == RAW.shape[:3]
    assert np.array_equal(dmrinoise.lowrank(RAW, *TABLE, sigma=noise, threads=1), usual())


def test_a_noise_scan_gives_sigma_on_the_stored_grid():
    pure = np.abs(resized(hiss((*SHAPE, 6), 5), STORED))
    noise = dmrinoise.estimate_noise(RAW, *TABLE, noise_scan=pure)
    assert (noise.estimator, noise.sigma.shape) == ("noise scan", RAW.shape[:3])
    assert noise.median_sigma == pytest.approx(SIGMA, rel=0.03)


def test_a_phase_leaves_no_floor_and_is_given_back():
    turn = np.exp(1j * np.random.default_rng(0).uniform(-3, 3, RAW.shape[2:]))
    _, truth, head = filled()
    result = dmrinoise.lowrank(RAW, *TABLE, phase=np.angle(filled()[0] * turn), complex=True)
    real = (result / turn).real
    ideal = dmrinoise.lowrank(filled()[0].real, *TABLE)
    assert gain(real) > gain(ideal) - 0.25 and abs(bias(real)) < 0.025
    assert abs(real[ndimage.maximum_filter(truth.max(-1), 5) < 30].mean()) < 0.15 * SIGMA
    assert np.abs(np.angle(result / turn))[head][:, :2].mean() < 0.05


def test_tensors_gain_from_the_acquired_grid_and_stay_positive():
    signal = make_phantom("textured", TWO_SHELLS, SHAPE).signal
    signal = signal * 450 / np.median(signal[..., 0][signal[..., 0] > 0.1 * signal.max()])
    truth, raw = (np.abs(resized(each, STORED)) for each in (signal, signal + hiss(signal.shape)))
    head = truth[..., 0] > 300
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        off = {"acquired_matrix": STORED}
        true = dmrinoise.tensor_nlm(truth, *TABLE, h=1e-3, sigma=1, coils=0, **off)
        found, stored = (dmrinoise.tensor_nlm(raw, *TABLE, mask=head, **o) for o in ({}, off))
        unfiltered = dmrinoise.tensor_nlm(raw, *TABLE, h=1e-3, **off)
    ours, *others = (
        np.median(np.linalg.norm(each - true, axis=-1)[head])
        for each in (found, stored, unfiltered)
    )
    assert ours < min(others[0], 0.9 * others[1]) and is_positive_definite(found[head]).all()


@pytest.mark.parametrize("matrix", [(65, 30), (30,), "30,30", (30.5, 30), (2, 30), 30])
def test_an_impossible_matrix_is_refused(matrix):
    with pytest.raises(dmrinoise.InputError, match=r"acquired.matrix"):
        dmrinoise.estimate_noise(RAW, acquired_matrix=matrix)


def write(path, values, **fields):
    make_scan().but(data=values.astype("f4"), bvals=TABLE[0], bvecs=TABLE[1].T).write(path)
    path.with_suffix(".json").write_text(json.dumps(fields))
    return path


def last_step(path):
    return json.loads(path.with_suffix(".json").read_text())["DmrinoiseSteps"][-1]


def test_the_command_records_the_matrix_and_a_sigma_map_carries_it(cli, tmp_path):
    raw = write(tmp_path / "dwi.nii", RAW, AcquisitionMatrixPE=26, ReconMatrixPE=60)
    out, sigma, again = (tmp_path / f"{name}.nii" for name in ("out", "sigma", "again"))
    assert "Zero-filled from 28×26 to 64×60" in cli("lowrank", raw, out).stderr
    step = last_step(out)
    assert step["Noise"]["AcquiredMatrix"] == [28, 26] and not step["Warnings"]
    assert step["Noise"]["AcquiredMatrixSource"] == "sidecar"
    cli("estimate-noise", raw, sigma, "--acquired-matrix", "30,31")
    cli("lowrank", raw, again, "--sigma", sigma)
    assert last_step(again)["Noise"]["AcquiredMatrix"] == [30, 31]
    assert cli("lowrank", raw, out, "--acquired-matrix", "30").returncode == 2
    refusal = cli("lowrank", raw, out, "--force", "--acquired-matrix", "30,61")
    assert refusal.returncode == 1 and "dwi.nii" in refusal.stderr and "64,60" in refusal.stderr


def test_evaluate_judges_a_filled_scan_as_it_does_the_acquired_one(cli, tmp_path):
    def figures(matrix):
        raw, repeat = (
            write(tmp_path / f"{matrix[0]}-{seed}.nii", np.abs(filled(matrix, seed)[0]))
            for seed in (1, 2)
        )
        out = tmp_path / f"{matrix[0]}-out.nii"
        assert not cli("lowrank", raw, out, "--report", out.with_suffix(".html")).returncode
        done = cli("evaluate", out, "--original", raw, "--repeat", repeat, "--json")
        return json.loads(done.stdout)[0]

    acquired, stored = figures(SHAPE[:2]), figures(STORED)
    assert stored["Verdicts"].keys() and stored["NoiseFloor"] == "removed"
    assert all(
        each["Passed"] == acquired["Verdicts"][k]["Passed"]
        for k, each in stored["Verdicts"].items()
    )
    for name, slack in (("ResidualSpread", 0.04), ("RepeatGain", 0.6), ("AnatomyInResidual", 0.05)):
        assert stored[name] == pytest.approx(acquired[name], abs=slack)


def test_sensitivity_reads_a_filled_scan_as_it_does_the_acquired_one(cli, tmp_path):
    def snr_and_fa(matrix):
        raw = write(tmp_path / f"{matrix[0]}.nii", np.abs(filled(matrix)[0]))
        steps = json.loads(cli("sensitivity", raw, "--json").stdout)["Steps"]
        return steps[-1]["SNR"], next(iter(steps[-1]["Denoised"].values()))["MD"]

    assert snr_and_fa(STORED) == pytest.approx(snr_and_fa(SHAPE[:2]), rel=0.06)
