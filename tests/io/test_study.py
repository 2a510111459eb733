import os
from pathlib import Path

from dmrinoise.io.finder import Finder
from dmrinoise.io.study import find_scans


def tree(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def found(root, pattern=None):
    return [str(entry.image) for entry in find_scans(root, root / "out", pattern)]


def test_only_the_raw_diffusion_series_of_a_dataset_are_found(tmp_path):
    scans = [
        "sub-1/dwi/sub-1_acq-x_run-1_dwi.nii",
        "sub-1/dwi/sub-1_acq-x_run-2_dwi.nii.gz",
        "sub-2/ses-a/dwi/sub-2_ses-a_dwi.nii.gz",
    ]
    others = [f"{top}/sub-1/dwi/sub-1_dwi.nii" for top in ("derivatives/x", "sourcedata", "code")]
    others += ["sub-1/dwi/sub-1_sbref.nii", "sub-1/dwi/._sub-1_dwi.nii", "sub-1/dwi/sub-1_dwi.json"]
    others += ["sub-1/fmap/sub-1_dwi.nii", "sub-1.html", "sub-2/ses-a/ses-b/dwi/sub-2_dwi.nii"]
    tree(tmp_path, *scans, *others)
    (tmp_path / "sub-2/ses-a/dwi/sub-2_ses-a_run-9_dwi.nii").symlink_to("not-fetched")
    assert found(tmp_path) == [*scans, "sub-2/ses-a/dwi/sub-2_ses-a_run-9_dwi.nii"]


def test_phase_goes_with_its_own_magnitude(tmp_path):
    parts = ["run-1_part-mag", "run-1_part-phase", "run-1_part-real", "run-2_part-mag"]
    tree(tmp_path, *(f"sub-1/dwi/sub-1_{p}_dwi.nii" for p in [*parts, "run-3_part-phase"]))
    paired, single, orphan = find_scans(tmp_path, tmp_path / "out")
    assert paired.phase.name == "sub-1_run-1_part-phase_dwi.nii"
    assert (single.phase, single.problem) == (None, None)
    assert "no magnitude" in orphan.problem


def test_real_and_imaginary_parts_are_one_scan(tmp_path):
    parts = ["run-1_part-real", "run-1_part-imag", "run-2_part-real", "run-3_part-imag"]
    tree(tmp_path, *(f"sub-1/dwi/sub-1_{part}_dwi.nii" for part in parts))
    paired, real, orphan = find_scans(tmp_path, tmp_path / "out")
    assert (paired.entities["part"], paired.imaginary.name) == ("real", f"sub-1_{parts[1]}_dwi.nii")
    assert (real.imaginary, real.problem) == (None, None)
    assert "no real part" in orphan.problem


def test_scans_that_would_share_a_result_both_fail(tmp_path):
    tree(tmp_path, "sub-1/dwi/sub-1_dwi.nii", "sub-1/dwi/sub-1_dwi.nii.gz")
    assert ["same result" in e.problem for e in find_scans(tmp_path, tmp_path / "out")] == [
        True
    ] * 2


def test_a_pattern_finds_images_but_not_earlier_results(tmp_path):
    tree(tmp_path, "a/dwi.nii", "a/dwi.bval", "b/c/dwi.hdr", "b/c/dwi.img", ".old/dwi.nii")
    tree(tmp_path, "out/a/dwi_desc-gtv_dwi.nii.gz", "derivatives/dwi.nii")
    assert found(tmp_path, "dwi*") == found(tmp_path, "**/dwi*") == ["a/dwi.nii", "b/c/dwi.hdr"]
    assert found(tmp_path, "*/dwi.nii") == ["a/dwi.nii"]
    assert found(tmp_path, "derivatives/*") == ["derivatives/dwi.nii"]
    first = find_scans(tmp_path, tmp_path / "out", "dwi*")[0]
    assert (first.subject, first.result("gtv")) == ("a", Path("a/dwi_desc-gtv_dwi.nii.gz"))


def test_no_folder_is_listed_once_for_each_scan(tmp_path, monkeypatch):
    tree(tmp_path, "dwi.bval", *(f"sub-{n}/dwi/sub-{n}_dwi.nii" for n in range(50)))
    listed, listdir, finder = [], os.listdir, Finder()
    monkeypatch.setattr(os, "listdir", lambda folder: listed.append(folder) or listdir(folder))
    images = [entry.image for entry in find_scans(tmp_path, tmp_path / "out", None, finder)]
    tables = {finder.tables(tmp_path / image).bval for image in images}
    assert tables == {tmp_path / "dwi.bval"}
    assert listed.count(tmp_path) == 2
