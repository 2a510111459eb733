"""What the shared options and the outputs promise, through whole commands."""

import hashlib
import subprocess

import nibabel as nib
import numpy as np
import pytest
from dipy.io import read_bvals_bvecs
from dipy.io.image import load_nifti

from tests.scans import AFFINE, SIGMA, last_step, load, make_scan, needs, save, sidecar

SCAN = make_scan()
MASK = SCAN.truth[..., 0] > 500


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SCAN.write(tmp_path / "dwi.nii.gz", PhaseEncodingDirection="j-")
    save("mask.nii", MASK.astype(np.uint8))
    save("phase.nii", np.angle(SCAN.complex_data))


@pytest.fixture
def run(cli):
    def run(line):
        done = cli(*line.split())
        assert done.returncode == 0, done.stderr
        return load(line.split()[2])

    return run


def error(result):
    return np.sqrt(np.mean((result - SCAN.truth) ** 2))


@pytest.mark.parametrize("command", ["xqnlm", "gtv", "lowrank"])
def test_a_command_denoises_and_writes_all_its_files(run, tmp_path, command):
    assert error(run(f"{command} dwi.nii.gz out.nii.gz")) < 0.6 * error(SCAN.data)
    np.testing.assert_array_equal(nib.load("out.nii.gz").affine, AFFINE)
    np.testing.assert_array_equal(np.loadtxt("out.bval"), SCAN.bvals)
    np.testing.assert_array_equal(np.loadtxt("out.bvec"), SCAN.bvecs)
    assert sidecar("out.nii.gz")["PhaseEncodingDirection"] == "j-"

    step = last_step("out.nii.gz")
    assert (step["SchemaVersion"], step["Command"], step["Warnings"][1:]) == (1, command, [])
    assert {(i["Path"], i["SHA256"]) for i in step["Inputs"]} == {
        (path.name, hashlib.sha256(path.read_bytes()).hexdigest()) for path in tmp_path.glob("dwi*")
    }
    assert step["Noise"]["MedianSigma"] == pytest.approx(SIGMA, rel=0.1)
    assert step["Noise"]["SNR"] == pytest.approx(550 / SIGMA, rel=0.12)
    assert step["Noise"]["Correlation"] == pytest.approx([0, 0, 0], abs=0.08)
    assert step["References"]


@pytest.mark.parametrize("options", ["", "--coils 2.5", "--phase phase.nii"])
def test_estimating_first_changes_nothing(run, options):
    sigma = run(f"estimate-noise dwi.nii.gz sigma.nii.gz {options}")
    alone = run(f"xqnlm dwi.nii.gz a.nii --sigma-out used.nii {options}")
    later = options if "phase" in options else ""  # the map's sidecar supplies the coil count
    np.testing.assert_array_equal(
        run(f"xqnlm dwi.nii.gz b.nii --sigma sigma.nii.gz {later}"), alone
    )
    np.testing.assert_array_equal(load("used.nii"), sigma)


def test_a_map_made_with_phase_does_not_leave_the_floor_in_a_magnitude(run):
    run("estimate-noise dwi.nii.gz sigma.nii --phase phase.nii")
    run("transform dwi.nii.gz out.nii --sigma sigma.nii")
    assert last_step("out.nii")["Noise"]["Coils"] >= 1


def test_only_the_median_sigma_goes_to_stdout(cli):
    done = cli("estimate-noise", "dwi.nii.gz", "sigma.nii", "--method", "median")
    assert float(done.stdout) == pytest.approx(SIGMA, rel=0.1)
    assert last_step("sigma.nii")["Noise"]["Estimator"] == "median"
    assert cli("lowrank", "dwi.nii.gz", "out.nii", "-q").stderr.count("Wrote") == 0


def test_a_mask_chooses_where_the_median_is_taken(cli):
    save("corner.nii", (np.indices(load("dwi.nii.gz").shape[:3]).sum(0) < 6).astype("u1"))
    done = cli("estimate-noise", "dwi.nii.gz", "m.nii", "-m", "corner.nii", "--method", "mppca")
    whole = load("m.nii")
    assert float(done.stdout) == pytest.approx(np.median(whole[load("corner.nii") > 0]), rel=1e-5)
    assert whole.min() > 0


def test_the_files_do_not_depend_on_the_thread_count(run, tmp_path):
    run("xqnlm dwi.nii.gz a.nii.gz --threads 1")
    run("xqnlm dwi.nii.gz b.nii.gz --threads 3")
    assert (tmp_path / "a.nii.gz").read_bytes() == (tmp_path / "b.nii.gz").read_bytes()


@pytest.mark.parametrize("options", ["", "--phase phase.nii"])
def test_masked_voxels_and_kept_b0s_have_their_input_values(run, options):
    whole = run(f"lowrank dwi.nii.gz a.nii {options}")
    masked = run(f"lowrank dwi.nii.gz b.nii -m mask.nii {options}")
    np.testing.assert_array_equal(masked, np.where(MASK[..., None], whole, SCAN.data))
    kept = run(f"lowrank dwi.nii.gz c.nii --keep-b0 {options}")
    np.testing.assert_array_equal(kept, np.where(SCAN.bvals == 0, SCAN.data, whole))


def test_a_complex_image_equals_its_magnitude_and_phase(run, tmp_path):
    SCAN.but(data=SCAN.complex_data).write(tmp_path / "complex.nii")
    SCAN.but(data=np.abs(SCAN.complex_data)).write(tmp_path / "mag.nii")
    result = run("lowrank complex.nii a.nii")
    np.testing.assert_array_equal(result, run("lowrank mag.nii b.nii --phase phase.nii"))
    assert error(result) < 0.6 * error(SCAN.data)
    assert last_step("a.nii")["Noise"]["Coils"] == 0


def test_the_floor_is_never_removed_twice(run):
    once = run("transform dwi.nii.gz once.nii --sigma 60 --coils 4")
    assert once.mean() < SCAN.data.mean() - 20
    np.testing.assert_allclose(run("transform once.nii twice.nii --coils 4"), once, rtol=1e-6)
    steps = sidecar("twice.nii")["DmrinoiseSteps"]
    assert [step["Noise"]["Coils"] for step in steps] == [4, 0]
    assert "--coils was set to 0" in steps[1]["Warnings"][0]


def test_denoising_twice_gets_a_warning(run, cli):
    run("lowrank dwi.nii.gz once.nii")
    assert "already denoised with lowrank" in cli("lowrank", "once.nii", "b.nii", "-q").stderr


def test_a_sidecar_in_a_code_page_is_carried_over_with_a_warning(run, tmp_path):
    (tmp_path / "dwi.json").write_bytes('{"Site": "Zürich"}'.encode("cp1252"))
    run("estimate-noise dwi.nii.gz sigma.nii")
    assert sidecar("sigma.nii")["Site"] == "Zürich"
    assert "not UTF-8" in last_step("sigma.nii")["Warnings"][0]


def test_lowrank_needs_no_table_and_is_not_stopped_by_another_series(run, tmp_path):
    (tmp_path / "dwi.bval").rename("bvals")
    (tmp_path / "dwi.bvec").rename("bvecs")
    save("short.nii", SCAN.data[..., :12])
    assert run("lowrank short.nii out.nii").shape[3] == 12
    assert not (tmp_path / "out.bval").exists()
    assert "without a gradient table" in last_step("out.nii")["Warnings"][0]


def test_the_report_is_written_and_leaves_the_result_alone(run, tmp_path):
    plain = run("lowrank dwi.nii.gz a.nii")
    np.testing.assert_array_equal(run("lowrank dwi.nii.gz b.nii --report b.html"), plain)
    assert "dwi.nii.gz" in (tmp_path / "b.html").read_text()


@needs("mrinfo")
def test_mrtrix_and_dipy_read_the_outputs_as_they_are(run):
    result = run("xqnlm dwi.nii.gz out.nii.gz")
    tables = "-fslgrad out.bvec out.bval -quiet"
    shells = subprocess.check_output(f"mrinfo out.nii.gz {tables} -shell_sizes".split())
    assert shells.split() == [b"2", b"18"]
    subprocess.run(f"dwi2tensor out.nii.gz tensor.nii {tables}".split(), check=True)
    assert load("tensor.nii")[..., :3].sum(-1).mean() == pytest.approx(25e-4, rel=0.02)

    np.testing.assert_array_equal(load_nifti("out.nii.gz")[0], result)
    np.testing.assert_array_equal(read_bvals_bvecs("out.bval", "out.bvec")[1], SCAN.bvecs.T)


def test_threads_give_way_to_a_small_memory(run, cli, monkeypatch):
    expected = run("lowrank dwi.nii.gz a.nii")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "500")
    done = cli("lowrank", "dwi.nii.gz", "b.nii", "--threads", "64")
    assert "Using 2 of 64 threads" in done.stderr
    np.testing.assert_array_equal(load("b.nii"), expected)


def test_a_floor_that_was_left_in_is_not_said_to_be_gone(run):
    run("lowrank dwi.nii.gz left.nii --coils 0")
    run("transform left.nii later.nii")
    step = last_step("later.nii")
    assert step["Noise"]["CoilsSource"] == "filtered" and "floor stays" in str(step["Warnings"])
    run("transform dwi.nii.gz idle.nii --coils 0")
    np.testing.assert_allclose(
        run("transform idle.nii gone.nii"), run("transform dwi.nii.gz alone.nii"), atol=0.1
    )


def test_the_map_of_a_run_that_fell_back_says_that_the_floor_stays(run, tmp_path):
    run("estimate-noise dwi.nii.gz sigma.nii --coils 0")
    record = tmp_path / "sigma.json"
    record.write_text(
        record.read_text().replace('"CoilsSource": "given"', '"CoilsSource": "guard"')
    )
    run("lowrank dwi.nii.gz out.nii --sigma sigma.nii")
    assert "floor stays: sigma.nii" in str(last_step("out.nii")["Warnings"])


def test_a_reconstruction_by_deep_learning_is_warned_of(run, tmp_path):
    SCAN.write(tmp_path / "learnt.nii", DeepLearning=True)
    run("transform learnt.nii out.nii")
    assert "deep learning" in str(last_step("out.nii")["Warnings"])
