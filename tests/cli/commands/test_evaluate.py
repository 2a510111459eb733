import json
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, special

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.acquisition import add_noise
from dmrinoise.evaluation.models import TensorMaps
from dmrinoise.evaluation.peaks import angle_between

REAL_SCANS = ["siemens-b2000", "uih-16dir", "canon-12dir", "cord-6dir", "dsi-101"]
needs_mrtrix = pytest.mark.skipif(not shutil.which("dwi2tensor"), reason="MRtrix3 is not installed")


def voxels(path):
    return nib.load(path).get_fdata(dtype=np.float32)


def save_like(path, data, model):
    nib.save(nib.Nifti1Image(data, nib.load(model).affine), path)
    return path


def save_blurred(path, source, width):
    return save_like(path, ndimage.gaussian_filter(voxels(source), (width,) * 3 + (0,)), source)


@pytest.fixture(scope="module")
def sim(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sim")
    assert cli("simulate", folder, "--shape", 32, 32, 8, "--shells", 2000).returncode == 0
    return folder


@pytest.fixture(scope="module")
def figures(cli):
    def evaluate(*arguments):
        done = cli("evaluate", "--json", *arguments)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return evaluate


def test_simulate_denoise_and_evaluate_in_a_row(cli, figures, sim, tmp_path):
    pytest.importorskip("matplotlib")
    noisy, truth, result = sim / "dwi.nii.gz", sim / "truth.nii.gz", tmp_path / "out.nii.gz"
    assert cli("xqnlm", noisy, result, "--report", tmp_path / "own.html").returncode == 0
    ours, raw = figures(
        result, noisy, "--truth", truth, "--original", noisy, "--report", tmp_path / "r.html"
    )
    error = (voxels(result) - voxels(truth))[voxels(sim / "mask.nii.gz") > 0][:, 3:]
    outside = 20 * np.log10(voxels(truth).max() / np.sqrt(np.mean(error**2)))
    assert (ours["Path"], ours["PSNR"]) == (str(result), pytest.approx(outside, abs=1e-3))
    assert ours["SSIM"] > raw["SSIM"]
    assert ours["CSD"]["AngularError"] < raw["CSD"]["AngularError"]
    assert (ours["Passed"], raw["Passed"]) == (True, False)
    assert set(ours["Shells"][1]) >= {"BValue", "Bias", "SNRBefore", "SNRAfter"}
    for name, shown in [("r.html", f"{ours['PSNR']:.2f}"), ("own.html", "Fine detail was kept")]:
        page = (tmp_path / name).read_text(encoding="utf-8")
        assert shown in page
        assert "joint x-q space" in page


@needs_mrtrix
def test_each_denoiser_fails_the_verdict_for_what_it_harms(cli, figures, tmp_path):
    """MP-PCA fills in a drop-out, and a Wiener filter smooths. lowrank does neither."""
    shape = ("--shape", 40, 40, 10, "--shells", 1000, "--noise", 5)
    assert cli("simulate", tmp_path, "--phantom", "textured", *shape).returncode == 0
    scan, damaged = tmp_path / "dwi.nii.gz", voxels(tmp_path / "truth.nii.gz")
    damaged[:, :, 5, 12] *= 0.6
    save_like(scan, add_noise(damaged, voxels(tmp_path / "sigma.nii.gz")), scan)
    results = [tmp_path / f"{name}.nii" for name in ("lowrank", "smooth", "mppca")]
    assert cli("lowrank", scan, results[0]).returncode == 0
    assert cli("lowrank", scan, results[1], "--detail", 0).returncode == 0
    subprocess.run(["dwidenoise", "-quiet", scan, results[2]], check=True)
    passed = [
        [each["Verdicts"][name]["Passed"] for name in ("Resolution", "Dropouts")]
        for each in figures(*results, "--original", scan)
    ]
    assert passed[:2] == [[True, True], [False, True]]
    assert passed[2][1] is False


def test_the_table_shows_verdicts_and_names_as_they_are(cli, sim, tmp_path):
    blur = save_blurred(tmp_path / "[bold]a\x1b[2J:smile:.nii", sim / "dwi.nii.gz", 1)
    done = cli("evaluate", blur, "--original", sim / "dwi.nii.gz", "--sigma", sim / "sigma.nii.gz")
    assert done.returncode == 0
    assert done.stdout.count("[bold]a\\x1b[2J:smile:.nii") == 2
    assert "\x1b" not in done.stdout
    assert "FAIL     The image was blurred." in done.stdout


@pytest.mark.parametrize("name", REAL_SCANS)
def test_verdicts_on_real_scans(cli, figures, test_data, tmp_path, name):
    scan, good = test_data / "real" / name / "dwi.nii.gz", tmp_path / "good.nii"
    assert cli("lowrank", scan, good).returncode == 0
    blur = save_blurred(tmp_path / "blur.nii", scan, 0.7)
    results = figures(good, blur, scan, "--original", scan)
    assert [result["Passed"] for result in results] == [True, False, False]
    assert results[0]["NoiseFloor"] == "removed"


@pytest.fixture(scope="module")
def repeat(sim):
    again = add_noise(voxels(sim / "truth.nii.gz"), voxels(sim / "sigma.nii.gz"), seed=1)
    return save_like(sim / "repeat.nii", again, sim / "dwi.nii.gz")


def test_the_gain_against_a_repeat_is_the_gain_against_the_truth(figures, sim, repeat, tmp_path):
    """A third of the noise is left, with the noise floor or without. The truth is not given."""
    noisy, truth, sigma = (sim / f"{name}.nii.gz" for name in ("dwi", "truth", "sigma"))
    snr, level = np.linspace(0, 35, 351), voxels(sigma).max()
    means = level * np.sqrt(np.pi / 2) * special.hyp1f1(-0.5, 1, -(snr**2) / 2)
    expected = np.interp(voxels(truth), level * snr, means)
    kept = expected + (voxels(noisy) - expected) / 3
    results = [
        save_like(tmp_path / name, values.astype(np.float32), noisy)
        for name, values in [("kept.nii", kept), ("gone.nii", np.interp(kept, means, level * snr))]
    ]
    found = figures(*results, noisy, repeat, "--original", noisy, "--repeat", repeat)
    third = pytest.approx(20 * np.log10(3), abs=0.3)
    assert [each["RepeatGain"] for each in found] == [
        third,
        third,
        pytest.approx(0, abs=1e-3),
        None,
    ]


def test_a_repeat_gives_the_errors_of_fa_and_md_that_the_truth_would(figures, sim, tmp_path):
    """Without a noise floor, which a repeat shares and so cannot show."""
    model, truth = sim / "dwi.nii.gz", np.tile(voxels(sim / "truth.nii.gz"), (2, 2, 2, 1))
    scheme = Scheme.from_table(np.loadtxt(sim / "dwi.bval"), np.loadtxt(sim / "dwi.bvec"))
    true = TensorMaps.fitted(truth, scheme, Job())
    tissue = true.fa > 0.3
    first, second = (add_noise(truth, 20.0, coils=0, seed=seed) for seed in (0, 1))
    half, noisy, repeat, mask = (
        save_like(tmp_path / f"{n}.nii", values.astype(np.float32), model)
        for n, values in enumerate([(first + truth) / 2, first, second, tissue])
    )
    results, given = [half, noisy], ["--bval", sim / "dwi.bval", "--bvec", sim / "dwi.bvec"]
    given += ["--mask", mask, "--sigma", 20, "--coils", 0]
    found = figures(*results, "--original", noisy, "--repeat", repeat, *given)
    for path, each in zip(results, found, strict=True):
        maps = TensorMaps.fitted(voxels(path), scheme, Job())
        for name, error in [("FA", maps.fa - true.fa), ("MD", maps.md - true.md)]:
            expected = np.sqrt(np.mean(error[tissue] ** 2))
            assert each[f"Repeat{name}Error"] == pytest.approx(expected, rel=0.15), name
    assert found[0]["RepeatFAError"] < 0.7 * found[1]["RepeatFAError"]


def test_several_shells_give_the_kurtosis_figures_and_its_map(cli, figures, tmp_path):
    pytest.importorskip("matplotlib")
    shape = ("--shape", 20, 20, 6, "--shells", "1000,2000", "--directions", 20, "--noise", 6)
    assert cli("simulate", tmp_path, *shape).returncode == 0
    noisy, truth, page = tmp_path / "dwi.nii.gz", tmp_path / "truth.nii.gz", tmp_path / "r.html"
    raw, clean = figures(noisy, truth, "--truth", truth, "--report", page)
    assert (clean["MKError"], clean["BlackVoxels"]) == (0, 0)
    assert (raw["MKError"] > 0.1, raw["BlackVoxels"] > 1) == (True, True)
    assert ">MK <" in page.read_text(encoding="utf-8")
    raw, clean = figures(noisy, truth, "--original", noisy)
    assert ("MKError" in raw, raw["BlackVoxels"] > 1 + clean["BlackVoxels"]) == (False, True)


def test_a_repeat_that_is_none_is_refused_or_called_out(cli, sim, repeat, tmp_path):
    noisy, values = sim / "dwi.nii.gz", voxels(repeat)
    turned = save_like(tmp_path / "turned.nii", values, noisy)
    shutil.copy(sim / "dwi.bval", tmp_path / "turned.bval")
    np.savetxt(tmp_path / "turned.bvec", np.loadtxt(sim / "dwi.bvec")[[1, 0, 2]])
    for other, status, words in [
        (noisy, 1, "a copy of the original"),
        (turned, 1, "table differs from the original's, first at volume 3"),
        (save_like(tmp_path / "short.nii", values[..., 1:], noisy), 1, "32 volumes"),
        (save_like(tmp_path / "moved.nii", np.roll(values, 2, 0), noisy), 0, "Did the head move"),
    ]:
        done = cli("evaluate", noisy, "--original", noisy, "--repeat", other, "--sigma", 30)
        assert (done.returncode, words in done.stderr) == (status, True)
        assert f"{other}: " in done.stderr


def test_a_lower_peak_threshold_finds_more_fibres(figures, sim, tmp_path):
    noisy, truth, counts = sim / "dwi.nii.gz", sim / "truth.nii.gz", []
    for threshold in (0.5, 0.1):
        path = tmp_path / f"{threshold}.nii"
        known = ("--true-peaks", sim / "peaks.nii.gz", "--peak-threshold", threshold)
        (scores,) = figures(noisy, "--truth", truth, *known, "--peaks-out", path)
        counts.append((scores["CSD"]["OverCountRate"], np.isfinite(voxels(path)).sum()))
    assert np.greater(counts[1], counts[0]).all()


def test_the_rmse_map(figures, sim, tmp_path):
    noisy, truth = sim / "dwi.nii.gz", sim / "truth.nii.gz"
    figures(noisy, "--truth", truth, "--rmse-out", tmp_path / "rmse.nii")
    expected = np.sqrt(((voxels(noisy) - voxels(truth))[..., 3:] ** 2).mean(-1))
    np.testing.assert_allclose(voxels(tmp_path / "rmse.nii"), expected, rtol=1e-5)


def mrtrix_tensors(series, tables, path):
    grad = ["-fslgrad", tables / "dwi.bvec", tables / "dwi.bval"]
    subprocess.run(["dwi2tensor", "-quiet", *grad, series, path], check=True)
    return path


@needs_mrtrix
@pytest.mark.parametrize("model", ["csd", "qball"])
def test_peaks_lie_along_mrtrixs_own_directions_on_an_oblique_grid(figures, sim, tmp_path, model):
    affine = np.eye(4)
    affine[:3, :3] = 2 * nib.eulerangles.euler2mat(0.5, 0.3, -0.2)
    series, tables = (
        tmp_path / "oblique.nii",
        ("--bval", sim / "dwi.bval", "--bvec", sim / "dwi.bvec"),
    )
    nib.save(nib.Nifti1Image(voxels(sim / "truth.nii.gz"), affine), series)
    peaks = tmp_path / "peaks.nii"
    figures(series, "--truth", series, *tables, "--peaks-out", peaks, "--peaks-model", model)
    tensors = mrtrix_tensors(series, sim, tmp_path / "dt.nii")
    subprocess.run(["tensor2metric", "-quiet", tensors, "-vector", tmp_path / "v.nii"], check=True)
    lone = np.linalg.norm(voxels(sim / "peaks.nii.gz")[..., :3], axis=-1) > 0.99
    assert angle_between(voxels(peaks)[lone, :3], voxels(tmp_path / "v.nii")[lone]).mean() < 2
    assert np.isnan(voxels(peaks)[lone, 6:]).all()


def test_the_true_peaks_are_those_of_the_clean_series(figures, sim, tmp_path):
    truth, true_peaks = sim / "truth.nii.gz", sim / "peaks.nii.gz"
    (clean,) = figures(
        truth, "--truth", truth, "--true-peaks", true_peaks, "--peaks-out", tmp_path / "p.nii"
    )
    assert 0 < clean["CSD"]["AngularError"] < 3
    assert clean["PSNR"] is None
    lone = np.linalg.norm(voxels(true_peaks)[..., :3], axis=-1) > 0.99
    assert (
        angle_between(voxels(tmp_path / "p.nii")[lone, :3], voxels(true_peaks)[lone, :3]).mean() < 2
    )


@needs_mrtrix
def test_tensor_images_are_scored_against_a_series_or_each_other(figures, sim, tmp_path):
    pytest.importorskip("matplotlib")
    truth = sim / "truth.nii.gz"
    clean = mrtrix_tensors(truth, sim, tmp_path / "clean.nii")
    noisy = mrtrix_tensors(sim / "dwi.nii.gz", sim, tmp_path / "noisy.nii")
    inside = ("-m", sim / "mask.nii.gz")
    same, worse, series = figures(clean, noisy, sim / "dwi.nii.gz", "--truth", truth, *inside)
    assert same["FAError"] < 0.002
    assert same["DirectionError"] < 1
    assert worse["DirectionError"] == pytest.approx(series["DirectionError"], rel=0.2)
    (direct,) = figures(noisy, "--truth", clean, *inside, "--report", tmp_path / "r.html")
    assert direct["FAError"] == pytest.approx(worse["FAError"], rel=0.02)
    assert "Colour FA" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_one_fit_in_two_conventions_has_no_error(figures, test_data):
    folder = test_data / "real/tensor-fsl-ants"
    (errors,) = figures(folder / "ortho_DT.nii.gz", "--truth", folder / "ortho_tensor.nii.gz")
    assert errors["FAError"] < 1e-3
    assert errors["DirectionError"] < 0.1


@pytest.mark.parametrize(
    ("part", "words"),
    [(np.s_[1:], "own grid"), (np.s_[..., 1:], "32 volumes"), (np.s_[..., :6], "--dwi-out")],
)
def test_a_result_of_another_series_is_refused(cli, sim, tmp_path, part, words):
    noisy = sim / "dwi.nii.gz"
    done = cli(
        "evaluate", save_like(tmp_path / "odd.nii", voxels(noisy)[part], noisy), "--original", noisy
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert "odd.nii" in done.stderr
    assert words in done.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((), "--original"),
        (("--truth", "t.nii", "--repeat", "r.nii"), "--repeat needs --original"),
        (("--truth", "t.nii", "--sigma", 3), "--sigma needs --original"),
        (("b.nii", "--truth", "t.nii", "--rmse-out", "e.nii"), "one result"),
    ],
)
def test_wrong_usage(cli, arguments, words):
    done = cli("evaluate", "a.nii", *arguments)
    assert (done.returncode, words in done.stderr) == (2, True)


@pytest.mark.parametrize("command", [("evaluate", "--truth"), ("lowrank",)])
def test_without_the_extra_nothing_starts(cli, sim, tmp_path, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "jinja2", None)
    other = sim / "truth.nii.gz" if "--truth" in command else tmp_path / "out.nii"
    done = cli(command[0], sim / "dwi.nii.gz", *command[1:], other, "--report", tmp_path / "r.html")
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1
    assert "pip install '.[report]'" in done.stderr
    assert not list(tmp_path.iterdir())
