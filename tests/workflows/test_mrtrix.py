"""The commands among MRtrix3's own: .mif in and out, and sidecars that it imports."""

import json
import shlex
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from tests.scans import last_step, load, make_scan, needs, save, sidecar

pytestmark = needs("mrconvert")
SCAN = make_scan()
OBLIQUE = nib.affines.from_matvec(
    nib.eulerangles.euler2mat(0.2, 0.1, -0.3) * [-2, 2, 2.5], [9, -7, 3]
)


def mrtrix(line):
    done = subprocess.run([*shlex.split(line), "-quiet"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers(line):
    return np.array(mrtrix(line).split(), float)


def as_nifti(image):
    """The values along the axes of dwi.nii."""
    mrtrix(f"mrconvert {image} converted.nii -strides -1,2,3,4 -force")
    return load("converted.nii")


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """Runs a command in a folder with dwi.nii, and that scan as raw.mif with other strides."""
    monkeypatch.chdir(tmp_path)
    SCAN.write(Path("dwi.nii"), PhaseEncodingDirection="i", TotalReadoutTime=0.05, Site="a b")
    save("dwi.nii", SCAN.data, OBLIQUE)
    imports = "-fslgrad dwi.bvec dwi.bval -json_import dwi.json"
    mrtrix(f"mrconvert dwi.nii raw.mif {imports} -strides 3,-2,4,1 -datatype int16be")

    def run_(line):
        done = cli(*line.split())
        assert done.returncode == 0, done.stderr
        return done

    return run_


def test_a_mif_gives_the_values_of_its_nifti_and_keeps_its_header(run):
    mrtrix("mrconvert raw.mif same.nii -export_grad_fsl same.bvec same.bval -json_export same.json")
    for line in ("raw.mif a.mif.gz", "raw.mif b.nii", "same.nii c.nii", "dwi.nii d.mif"):
        run(f"xqnlm {line}")
    np.testing.assert_allclose(load("b.nii"), load("c.nii"), atol=0.01)
    np.testing.assert_array_equal(as_nifti("a.mif.gz"), as_nifti("b.nii"))
    # Along other axes the patches lie elsewhere, which changes far less than the noise of 20.
    assert np.std(as_nifti("a.mif.gz") - as_nifti("d.mif")) < 3
    np.testing.assert_allclose(np.loadtxt("b.bvec"), np.loadtxt("same.bvec"), atol=1e-5)
    assert (
        sidecar("b.nii")["PhaseEncodingDirection"] == sidecar("same.nii")["PhaseEncodingDirection"]
    )
    for image in ("a.mif.gz", "d.mif"):
        asked = "-transform -size -spacing -dwgrad"
        np.testing.assert_allclose(
            numbers(f"mrinfo {image} {asked}"),
            numbers(f"mrinfo raw.mif {asked}"),
            atol=2e-3,
            rtol=0,
        )
        asked = "-property PhaseEncodingDirection -property Site -property TotalReadoutTime"
        assert mrtrix(f"mrinfo {image} {asked}") == mrtrix(f"mrinfo raw.mif {asked}")
    assert [path.name for path in Path().glob("[ad].*")] in (
        ["a.mif.gz", "d.mif"],
        ["d.mif", "a.mif.gz"],
    )


@pytest.mark.parametrize(
    ("between", "whole"),
    [
        ("mrconvert a.mif b.mif -strides 2,3,4,1", True),
        ("mrconvert a.mif b.nii -json_export b.json", True),
        ("mrconvert n.nii b.mif -json_import n.json", False),
        ("mrcat a.mif again#2.mif b.mif -axis 3", False),
    ],
)
def test_the_floor_is_not_removed_again_after_mrtrix(run, between, whole):
    Path("raw.mif").rename("raw#1.mif")
    run("lowrank raw#1.mif a.mif")
    if "mrcat" in between:
        run("lowrank raw#1.mif again#2.mif --detail 0")
    if "n.nii" in between:
        run("lowrank dwi.nii n.nii --nest-steps")
        assert sidecar("n.nii")["DmrinoiseSteps"]["Steps"][0]["Command"] == "lowrank"
    mrtrix(between)
    run(f"estimate-noise {'b.mif' if Path('b.mif').exists() else 'b.nii'} sigma.nii")
    first, second = sidecar("sigma.nii")["DmrinoiseSteps"]
    assert (first["Command"], second["Noise"]["CoilsSource"]) == ("lowrank", "sidecar")
    assert not whole or first["Inputs"][0]["Path"] == "raw#1.mif"


def test_nested_steps_are_read_and_become_a_list_again(run):
    run("transform dwi.nii a.nii --nest-steps")
    run("lowrank a.nii b.nii")
    assert [step["Command"] for step in sidecar("b.nii")["DmrinoiseSteps"]] == [
        "transform",
        "lowrank",
    ]
    assert "DmrinoiseApplied" not in sidecar("b.nii")


def test_masks_maps_and_truths_of_either_format_fit_any_strides(run):
    inside = np.zeros(SCAN.data.shape[:3], np.uint8)
    inside[1:9, 2:7, :4] = 1
    save("mask.nii", inside, OBLIQUE)
    save("truth.nii", SCAN.truth, OBLIQUE)
    mrtrix("mrconvert mask.nii mask.mif -datatype bit -strides -3,1,2")
    run("estimate-noise raw.mif sigma.mif")
    run("lowrank raw.mif a.mif --mask mask.nii")
    run("lowrank dwi.nii b.nii --mask mask.mif --sigma sigma.mif")
    for result in (as_nifti("a.mif"), load("b.nii")):
        np.testing.assert_array_equal((result != SCAN.data).any(-1), inside)
    assert last_step("b.nii")["Noise"]["CoilsSource"] == "map"
    mrtrix("mrconvert b.nii b2.mif -strides 3,2,1,4 -fslgrad b.bvec b.bval")
    plain, mixed = (
        json.loads(run(f"evaluate {result} --truth truth.nii --json").stdout)
        for result in ("b.nii", "b2.mif")
    )
    plain, mixed = ({k: v for k, v in leaves(f) if isinstance(v, float)} for f in (plain, mixed))
    assert plain and mixed == pytest.approx(plain, rel=1e-3, abs=1e-3)


def leaves(tree, path=()):
    if not isinstance(tree, dict | list):
        return [(path, tree)]
    items = tree.values() if isinstance(tree, dict) else tree
    return [leaf for n, item in enumerate(items) for leaf in leaves(item, (*path, n))]


def test_tensors_in_a_mif_point_where_mrtrixs_own_do(run):
    run("tensor-nlm raw.mif ours.mif --maps")
    mrtrix("dwi2tensor raw.mif theirs.mif")
    directions = []
    for name in ("ours", "theirs"):
        mrtrix(f"tensor2metric {name}.mif -vector {name}-v.mif -modulate none")
        directions.append(as_nifti(f"{name}-v.mif"))
    assert np.median(np.abs((directions[0] * directions[1]).sum(-1))) > 0.99
    assert mrtrix("mrinfo ours_FA.mif -ndim").strip() == "3"


def test_batch_takes_mif_with_a_pattern(run):
    Path("study/a").mkdir(parents=True)
    Path("raw.mif").rename("study/a/dwi.mif")
    run("batch study out --glob *.mif --method lopdwi --nest-steps")
    assert sidecar("out/a/dwi_desc-lopdwi_dwi.nii.gz")["DmrinoiseSteps"]["Steps"]
    assert np.loadtxt("out/a/dwi_desc-lopdwi_dwi.bval") == pytest.approx(SCAN.bvals, abs=0.01)
    assert run("batch study out --glob *.mif --method lopdwi --dry-run").stdout.startswith("run")


def test_a_complex_mif_is_denoised_as_a_complex_nifti_is(run):
    save("dwi.nii", SCAN.complex_data, OBLIQUE)
    mrtrix("mrconvert dwi.nii complex.mif -fslgrad dwi.bvec dwi.bval -strides -2,3,4,1")
    run("lowrank complex.mif a.mif --complex")
    run("lowrank dwi.nii b.nii --complex")
    assert mrtrix("mrinfo a.mif -datatype").strip() == "CFloat32LE"
    mrtrix("mrconvert a.mif a.nii -strides -1,2,3,4")
    np.testing.assert_allclose(nib.load("a.nii").dataobj, nib.load("b.nii").dataobj, atol=0.05)


TIMING = [0, 0.3, 0.1, 0.4, 0.2, 0.5]
ENCODING = {"PhaseEncodingDirection": "j-", "SliceTiming": TIMING}
SAGITTAL = np.array([[0, 0, 2.5, -8], [-2, 0, 0, 20], [0, 2, 0, -16], [0, 0, 0, 1]])


def encoding(image):
    names = (*ENCODING, "SliceEncodingDirection")
    return {name: value for name, value in sidecar(image).items() if name in names}


@pytest.mark.parametrize(
    ("affine", "strides", "direction"),
    [
        (SAGITTAL, "", "k"),
        (SAGITTAL * [1, 1, -1, 1], "", "k"),
        (OBLIQUE * [1, 1, -1, 1], "", "k"),
        (OBLIQUE, "-strides 2,3,1,4", "i"),
    ],
)
def test_slice_timing_without_a_direction_stays_with_the_slices(run, affine, strides, direction):
    SCAN.write(Path("a.nii"), SliceTiming=TIMING)
    save("a.nii", SCAN.data, affine)
    mrtrix(f"mrconvert a.nii in.mif -json_import a.json {strides}")
    for line in ("in.mif direct.nii", "in.mif between.mif", "between.mif later.nii"):
        run(f"transform {line}")
    for image in ("direct.nii", "later.nii"):
        assert sidecar(image)["SliceTiming"] == TIMING
        assert sidecar(image).get("SliceEncodingDirection", "k") == direction
        assert load(image).shape["ijk".index(direction)] == len(TIMING)


@pytest.mark.parametrize(
    ("affine", "options", "keeps_nifti", "expected"),
    [
        (OBLIQUE, "", False, ENCODING),
        (OBLIQUE * [1, -1, 1, 1], "", False, {"SliceTiming": TIMING}),
        (SAGITTAL, "", False, {}),
        (SAGITTAL, "-strides 1,2,3,4", False, {}),
        (OBLIQUE, "-coord 2 0:4", True, {"PhaseEncodingDirection": "j-"}),
        (OBLIQUE, "-set_property PhaseEncodingDirection j", True,
         ENCODING | {"PhaseEncodingDirection": "j"}),
        (SAGITTAL, "", True, ENCODING),
        (SAGITTAL, "-strides -1,2,3,4", True,
         {"PhaseEncodingDirection": "k-", "SliceTiming": TIMING, "SliceEncodingDirection": "i-"}),
    ],
)  # fmt: skip
def test_a_json_beside_a_mif_gives_its_axes_or_a_warning(
    run, affine, options, keeps_nifti, expected
):
    SCAN.write(Path("a.nii"), **ENCODING)
    mrtrix(f"mrconvert {save('a.nii', SCAN.data, affine)} a.mif {options}")
    if not keeps_nifti:
        Path("a.nii").unlink()
    warnings = run("estimate-noise a.mif out.nii --quiet").stderr
    assert encoding("out.nii") == expected
    assert {name for name in ENCODING if name in warnings} == ENCODING.keys() - expected.keys()


def test_a_mih_gives_what_its_mif_does_and_both_its_files_are_recorded(run):
    mrtrix("mrconvert raw.mif apart.mih")
    run("lowrank raw.mif a.nii")
    run("lowrank apart.mih b.nii")
    np.testing.assert_array_equal(load("a.nii"), load("b.nii"))
    assert [each["Path"] for each in last_step("b.nii")["Inputs"]] == ["apart.mih", "apart.dat"]
