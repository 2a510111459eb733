"""``-`` between MRtrix3's commands: the same image as through files, and nothing left behind."""

import os
import pty
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

from dmrinoise.io import pipes
from tests.dicom import write_dicom
from tests.scans import last_step, load, make_scan, needs

pytestmark = needs("mrconvert")
SCAN = make_scan()
FIRST = "mrconvert dwi.nii -fslgrad dwi.bvec dwi.bval -"


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    """The folder of the piped images."""
    monkeypatch.chdir(tmp_path)
    SCAN.write(Path("dwi.nii"))
    (folder := tmp_path / "pi ped").mkdir()
    for name in ("MRTRIX_TMPFILE_DIR", "MRTRIX_TMPFILE_PREFIX", "MRTRIX_PRESERVE_TMPFILE"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {"TMPDIR": folder, "HOME": tmp_path, "MRTRIX_QUIET": 1}.items():
        monkeypatch.setenv(name, str(value))
    return folder


def shell(line):
    return subprocess.run(["bash", "-o", "pipefail", "-c", line], capture_output=True, text=True)


@pytest.fixture
def piped(cli):
    """Runs a command within this process, on what a shell's command prints."""
    return lambda before, line: cli(*line.split(), stdin=shell(before).stdout)


def test_from_dicom_through_a_pipe_is_as_through_files(cli, temporary):
    write_dicom(Path("DICOM"), SCAN)
    done = shell("mrconvert DICOM/ - | dmrinoise xqnlm - - | mrdegibbs - piped.mif")
    assert done.returncode == 0, done.stderr
    assert list(temporary.iterdir()) == []
    shell("mrconvert DICOM/ a.mif")
    cli("xqnlm", "a.mif", "b.mif")
    shell("mrdegibbs b.mif files.nii; mrconvert piped.mif piped.nii -json_export piped.json")
    np.testing.assert_array_equal(load("piped.nii"), load("files.nii"))
    assert "xqnlm" in Path("piped.json").read_text()


def test_the_pipe_holds_the_name_alone_and_a_result_goes_to_stderr(cli, temporary):
    done = cli("estimate-noise", "dwi.nii", "-", "--quiet", "--coils", 1)
    (image,) = temporary.iterdir()
    assert (done.stdout, float(done.stderr)) == (f"{image}\n", pytest.approx(20, rel=0.1))
    assert cli("lowrank", "dwi.nii", "a.nii", "--sigma", "-", stdin=done.stdout).returncode == 0
    assert last_step("a.nii")["Noise"]["CoilsSource"] == "map"
    assert not image.exists()


@pytest.mark.parametrize(
    ("before", "line", "status", "message"),
    [
        (FIRST, "evaluate - --truth dwi.nii", 0, ""),
        (FIRST, "lowrank - dwi.nii", 1, "already exists"),
        (FIRST, "lowrank - - --mask absent.nii", 1, "no such file"),
        (FIRST, "lowrank - - --no-such-option", 2, "No such option"),
        (FIRST, "lowrank - out.txt", 2, "must end in"),
        (FIRST, "lowrank - - --mask -", 2, "Only one input"),
        (FIRST, "lowrank - - --sigma-out -", 2, "Only one output"),
        (FIRST, "tensor-nlm - - --maps", 2, "--maps"),
        ("mrconvert absent.nii -", "lowrank - -", 1, "no image came"),
        ("head -c 4 dwi.nii", "lowrank - -", 1, "a file's content"),
        ("true", "batch . out --glob *.nii -- --mask -", 2, "every scan"),
    ],
)
def test_however_a_run_ends_nothing_is_left(piped, temporary, before, line, status, message):
    done = piped(before, line)
    assert (done.returncode, message in done.stderr) == (status, True), done.stderr
    assert list(temporary.iterdir()) == []


def test_a_table_in_the_temporary_folder_is_not_the_piped_images(piped, temporary):
    for kind in ("bval", "bvec"):
        Path(f"dwi.{kind}").rename(temporary / f"{kind}s")
    assert "before the pipe" in piped("mrconvert dwi.nii -", "xqnlm - out.nii").stderr


def test_only_a_temporary_image_from_the_pipe_is_deleted(cli, piped, monkeypatch):
    shell("mrconvert dwi.nii mine.mif; cp mine.mif mrtrix-tmp-abc123.mif")
    assert piped("echo mine.mif", "estimate-noise - a.nii").returncode == 0
    assert cli("estimate-noise", "mrtrix-tmp-abc123.mif", "b.nii").returncode == 0
    monkeypatch.setenv("MRTRIX_PRESERVE_TMPFILE", "1")
    assert piped("echo mrtrix-tmp-abc123.mif", "estimate-noise - c.nii").returncode == 0
    assert len(list(Path().glob("*.mif"))) == 2


@pytest.mark.parametrize(
    "variables", [{}, {"MRTRIX_TMPFILE_DIR": "third", "MRTRIX_TMPFILE_PREFIX": "env-"}]
)
def test_the_folder_and_the_prefix_are_those_that_mrtrix_takes(monkeypatch, variables):
    Path("system.conf").write_text("TmpFileDir: first\nTmpFilePrefix: site- # ours\n")
    Path(".mrtrix.conf").write_text("# mine\nTmpFileDir:  second\n")
    shell("mkdir first second third")
    for name, value in {"MRTRIX_CONFIGFILE": "system.conf", **variables}.items():
        monkeypatch.setenv(name, value)
    theirs, ours = Path(shell(FIRST).stdout.strip()), pipes.new_name()
    assert pipes.is_temporary(theirs) and ours.parent == theirs.parent.absolute()
    theirs.rename(ours)
    assert shell(f"mrinfo '{ours}'").returncode == 0
    assert not ours.exists()


def start(line, **streams):
    return subprocess.Popen(["dmrinoise", *line.split()], stderr=subprocess.PIPE, **streams)


def test_a_result_that_nobody_takes_is_deleted(temporary):
    with start("estimate-noise dwi.nii -", stdout=subprocess.PIPE) as process:
        process.stdout.close()
        message = process.stderr.read().decode()
    assert (process.returncode, list(temporary.iterdir())) == (1, [])
    assert message.endswith("without taking the result. See its error.\n")


def test_a_terminated_run_deletes_its_input(temporary):
    name = shell(FIRST).stdout
    with start("xqnlm - -", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(name.encode())
        process.stdin.close()
        process.stderr.readline()
        process.send_signal(signal.SIGTERM)
        process.wait()
    assert (process.returncode, list(temporary.iterdir())) == (143, [])


@pytest.mark.parametrize(("line", "stream"), [("- a.nii", "stdin"), ("dwi.nii -", "stdout")])
def test_a_terminal_is_no_pipe(line, stream):
    ends = pty.openpty()
    with start(f"xqnlm {line}", **{stream: ends[1]}) as process:
        assert b"there is none" in process.stderr.read()
    list(map(os.close, ends))
    assert process.returncode == 2
