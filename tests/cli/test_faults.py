"""Signals, full disks and bare machines, on real processes and files."""

import os
import pty
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import dmrinoise
from tests.installs import AS_A_USER, NO_HOME
from tests.scans import contents, load, make_scan, make_study, needs

LINE = ["dmrinoise", "lowrank", "dwi.nii", "out.nii.gz", "--force", "--threads", "1"]


@pytest.fixture(scope="module")
def finished(cli, tmp_path_factory):
    """A folder with a scan that takes a moment, and an earlier result."""
    folder = tmp_path_factory.mktemp("finished")
    image = make_scan((56, 56, 30), directions=30).write(folder / "dwi.nii")
    assert cli("lowrank", image, folder / "out.nii.gz").returncode == 0
    return folder


@pytest.fixture
def folder(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "work"))
    return tmp_path / "work"


def hear_ctrl_c():
    """The tests may themselves run in the background, where SIGINT is ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def start(line=LINE, **options):
    options = {"preexec_fn": hear_ctrl_c} | options
    return subprocess.Popen(line, stderr=subprocess.PIPE, text=True, **options)


def until_it_says(process, text):
    assert any(text in line for line in process.stderr), f"it ended without saying {text}"


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
@pytest.mark.parametrize("moment", ["working", "compiling", "writing"])
def test_a_signal_leaves_the_earlier_result_and_nothing_else(folder, moment, number, status):
    before = contents(folder)
    cold = {"NUMBA_CACHE_DIR": str(folder.parent / "cache")} if moment == "compiling" else {}
    # The report is drawn after the image is written, and so holds that moment open.
    process = start([*LINE, "--report", "out.html"], env=os.environ | cold)
    if moment == "writing":
        until_it_says(process, "Drawing the report")
        assert list(folder.glob(".dmrinoise-*"))
    else:
        until_it_says(process, "Compiling" if cold else "...")
    process.send_signal(number)
    said = process.communicate()[1]
    assert process.returncode == status
    assert "Traceback" not in said
    assert contents(folder) == before


def test_a_background_job_outlives_the_ctrl_c_of_its_shell(folder):
    line = ["dmrinoise", "estimate-noise", "dwi.nii", "sigma.nii"]
    process = start(line, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN))
    until_it_says(process, "voxels")
    process.send_signal(signal.SIGINT)
    process.communicate()
    assert process.returncode == 0
    assert load("sigma.nii").shape == (56, 56, 30)


def test_after_sigkill_nothing_looks_finished_and_a_rerun_succeeds(folder):
    line = ["dmrinoise", "lowrank", "dwi.nii", "new.nii.gz"]
    process = start([*line, "--report", "new.html"])
    until_it_says(process, "Drawing the report")
    process.kill()
    process.communicate()
    assert list(folder.glob(".dmrinoise-*"))
    assert not list(folder.glob("new*"))

    subprocess.run([*line, "--quiet"], check=True)
    np.testing.assert_array_equal(load("new.nii.gz"), load("out.nii.gz"))
    assert not list(folder.glob(".*"))


def test_ctrl_c_on_a_terminal_ends_the_bar_and_the_shells_loop(folder):
    script = f"for n in 1 2; do {' '.join(LINE)}; touch went-on; done"
    attach = 'exec 3<>"$(tty)"; '  # opening it makes it this session's terminal
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        ["bash", "-c", attach + script],
        env=os.environ | {"TERM": "xterm"},
        start_new_session=True,
        preexec_fn=hear_ctrl_c,
        **dict.fromkeys(("stdin", "stdout", "stderr"), theirs),
    )
    os.close(theirs)
    shown = b""
    while b"%" not in shown:
        shown += os.read(ours, 4096)
    os.write(ours, b"\x03")
    while b"Interrupted" not in shown:
        shown += os.read(ours, 4096)
    assert process.wait() == -signal.SIGINT
    os.close(ours)
    assert shown.rfind(b"\x1b[?25h") > shown.rfind(b"\x1b[?25l") >= 0  # the cursor is back
    assert not (folder / "went-on").exists()


def test_a_write_that_fails_half_way_leaves_the_earlier_result(folder):
    before = contents(folder)
    process = start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20)))
    assert "Error: out.nii.gz: cannot be written" in process.communicate()[1].splitlines()[-1]
    assert process.returncode == 1
    assert contents(folder) == before


@pytest.mark.parametrize("megabytes", [400, 500])
def test_too_little_address_space_is_refused_rather_than_run_into(folder, megabytes):
    limit = (megabytes * 2**20,) * 2
    done = subprocess.run(
        LINE,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, limit),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert (done.returncode, "GB (ulimit -v). Ask for more" in done.stderr) == (1, True)


@needs("unshare")
def test_a_full_disk(folder):
    (folder / "disk").mkdir()
    mount = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    script = "mount -t tmpfs -o size=256k none disk"
    if subprocess.run([*mount, script], capture_output=True).returncode:
        pytest.skip("a small disk cannot be mounted here")
    script += " && dmrinoise lowrank dwi.nii disk/out.nii.gz; echo $?; ls -A disk"
    done = subprocess.run([*mount, script], capture_output=True, text=True)
    assert "No space left on device" in done.stderr.splitlines()[-1]
    assert done.stdout == "1\n"


@needs(*AS_A_USER[:1])
def test_an_unwritable_folder_is_refused_before_the_work(folder):
    before = contents(folder)
    folder.chmod(0o555)
    done = subprocess.run([*AS_A_USER, *LINE], capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("Error: out.nii.gz: cannot be written (Permission denied)")
    assert contents(folder) == before


def test_a_closed_log_does_not_cost_the_result(folder):
    process = start(["dmrinoise", "estimate-noise", "dwi.nii", "sigma.nii"])
    process.stderr.close()
    assert process.wait() == 0
    assert load("sigma.nii").shape == (56, 56, 30)


@needs(*AS_A_USER[:1])
def test_eight_jobs_at_once_from_a_read_only_install_with_no_home_and_a_cold_cache(cli, tmp_path):
    install = tmp_path / "install"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dmrinoise.__file__).parent, install / "dmrinoise", ignore=ignored)
    subprocess.run(["chmod", "-R", "a-w", install], check=True)
    (tmp_path / "scratch").mkdir()
    image = make_scan().write(tmp_path / "dwi.nii")
    bare = {"HOME": NO_HOME, "TMPDIR": str(tmp_path / "scratch")}
    line = [*AS_A_USER, sys.executable, "-m", "dmrinoise", "estimate-noise", image]
    line += ["--method", "median", "--coils", "1"]

    def job(name):
        return start([*line, tmp_path / name], env=bare, cwd=install, stdout=subprocess.DEVNULL)

    jobs = [job(f"{n}.nii") for n in range(8)]
    said = [process.communicate()[1] for process in jobs]
    assert [process.returncode for process in jobs] == [0] * 8, said
    assert any("Compiling" in text for text in said)
    assert "Compiling" not in job("8.nii").communicate()[1]

    assert cli(*line[line.index("estimate-noise") :], tmp_path / "ours.nii").returncode == 0
    for n in range(9):
        np.testing.assert_array_equal(load(tmp_path / f"{n}.nii"), load(tmp_path / "ours.nii"))
    assert not list(install.rglob("__pycache__"))


def scan_process(batch):
    """The process that ``batch`` has started for a scan."""
    children = Path(f"/proc/{batch.pid}/task/{batch.pid}/children")
    if not children.exists():
        batch.terminate()
        pytest.skip("this system does not list a process's children")
    while not (listed := children.read_text().split()):
        assert batch.poll() is None
        time.sleep(0.01)
    return int(listed[0])


def test_a_signal_to_batch_ends_its_scan_too(tmp_path):
    make_study(tmp_path / "study", 2)
    batch = start(["dmrinoise", "batch", tmp_path / "study", tmp_path / "out"])
    child = scan_process(batch)
    batch.terminate()
    assert batch.communicate()[1].endswith("Terminated.\n")
    assert batch.returncode == 143
    assert not Path(f"/proc/{child}").exists()
    assert {p.name for p in (tmp_path / "out").iterdir()} == {
        ".bidsignore",
        "dwi.json",
        "dataset_description.json",
    }


@pytest.mark.parametrize("to_all", [False, True])
def test_a_signal_ends_every_job_and_loses_nothing(cli, tmp_path, to_all):
    """Ctrl-C and Slurm signal the scans' processes too, and ``kill`` only the batch."""
    make_study(tmp_path / "study", 1)
    for n in (2, 3):
        make_scan((56, 56, 30)).write(tmp_path / f"study/sub-0{n}/dwi/sub-0{n}_dwi.nii")
    line = ["batch", tmp_path / "study", tmp_path / "out", "--jobs", "2"]
    batch = start(["dmrinoise", *line], start_new_session=True)
    scan_process(batch)
    assert any(said.startswith("[3/3]") for said in iter(batch.stderr.readline, ""))
    listing = Path(f"/proc/{batch.pid}/task/{batch.pid}/children")
    while len(children := listing.read_text().split()) < 2:
        assert batch.poll() is None
    (os.killpg if to_all else os.kill)(batch.pid, signal.SIGTERM)
    assert (batch.communicate()[1], batch.returncode) == ("Terminated.\n", 143)
    assert not any(Path(f"/proc/{child}").exists() for child in children)
    assert [path.name for path in (tmp_path / "out").glob("sub-*")] == ["sub-01"]
    assert len(list((tmp_path / "out").rglob("*.record"))) == 1
    planned = cli(*line, "--dry-run").stdout.splitlines()
    assert [row.split()[0] for row in planned] == ["skip", "run", "run"]


def test_a_scan_whose_process_is_killed_fails_alone(tmp_path):
    make_study(tmp_path / "study", 2)
    batch = start(["dmrinoise", "batch", tmp_path / "study", tmp_path / "out", "--method=lowrank"])
    os.kill(scan_process(batch), signal.SIGKILL)
    assert "sub-01_dwi.nii.gz: its process was ended by a signal" in batch.communicate()[1]
    assert batch.returncode == 1
    assert [p.name[:6] for p in (tmp_path / "out").rglob("*.nii.gz")] == ["sub-02"]
