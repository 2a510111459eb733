"""The scripts in ``examples/``, with the real GNU parallel and a real Slurm."""

import os
import re
import socket
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.scans import contents, last_step, make_scan, make_study, needs
from tests.visits import RUNS, make_visits, run_of, write_run

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize(
    "script", ["loop.sh", pytest.param("parallel.sh", marks=needs("parallel"))]
)
def test_a_script_goes_past_a_broken_subject_and_says_so(tmp_path, script):
    study = tmp_path / "my study"
    os.truncate(make_scan().write(study / "a/dwi.nii.gz"), 500)
    make_scan().write(study / "b's scan/dwi.nii.gz")
    done = subprocess.run([EXAMPLES / script, study], capture_output=True, text=True)
    assert (done.returncode, "a/dwi.nii.gz: is truncated" in done.stderr) == (1, True)
    assert last_step(study / "b's scan/denoised.nii.gz")["Command"] == "xqnlm"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def cluster_settings(folder):
    host = socket.gethostname().split(".")[0]
    return {
        "ClusterName": "tests",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",  # listen on loopback alone
        "AuthInfo": f"socket={folder}/socket",
        **dict.fromkeys(("StateSaveLocation", "SlurmdSpoolDir"), folder),
        **{f"{name}PidFile": folder / f"{name}.pid" for name in ("Slurmctld", "Slurmd")},
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "SchedulerParameters": "batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",  # room for three tasks at once, on any machine
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=12 RealMemory=32000",
        "PartitionName": "all Nodes=ALL Default=YES",
    }


def wait_for(condition):
    for _ in range(600):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("Slurm did not start")


@pytest.fixture
def _slurm(tmp_path_factory, monkeypatch):
    """A cluster of one node, for the length of one test."""
    if os.getuid():
        pytest.skip("starting Slurm takes root")
    folder = tmp_path_factory.mktemp("slurm")
    settings = "".join(f"{key}={value}\n" for key, value in cluster_settings(folder).items())
    (folder / "slurm.conf").write_text(settings)
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    (folder / "key-file").touch(0o600)
    (folder / "key-file").write_bytes(os.urandom(128))
    files = [
        f"--{name}={folder / name}" for name in ("key-file", "socket", "pid-file", "seed-file")
    ]
    with ExitStack() as stack:
        for line in (
            ["munged", "--foreground", "--force", *files],
            ["slurmctld", "-D"],
            ["slurmd", "-D"],
        ):
            daemon = stack.enter_context(subprocess.Popen(line))
            stack.callback(daemon.terminate)
            wait_for((folder / "socket").exists)
        wait_for(lambda: subprocess.getoutput("sinfo --noheader --format=%t") == "idle")
        yield


def run_array(folder, *arguments):
    """The worst exit status of three tasks. ``sbatch --wait`` looks only every half minute."""
    line = ["sbatch", "--parsable", "--array=0-2", EXAMPLES / "array.sbatch", *arguments]
    job = subprocess.check_output(line, cwd=folder, text=True).strip()
    while subprocess.check_output(["squeue", "--noheader"]):
        time.sleep(0.2)
    shown = subprocess.check_output(["scontrol", "show", "job", job], text=True)
    statuses = re.findall(r" ExitCode=([0-9]+):0", shown)
    assert len(statuses) == 3, shown
    return max(map(int, statuses))


@needs("munged", "slurmctld", "slurmd", "sbatch")
@pytest.mark.usefixtures("_slurm")
def test_a_slurm_array_writes_each_scan_once_and_a_rerun_only_the_repaired(tmp_path):
    broken = make_study(tmp_path / "study", 5)[2]
    whole = broken.read_bytes()
    broken.write_bytes(whole[:900])

    def submit():
        status = run_array(tmp_path, "study", "out")
        logs = list(tmp_path.glob("*.log"))
        said = [row for log in logs for row in log.read_text().splitlines()]
        for log in logs:
            log.unlink()
        started = sorted(row.split()[1][:6] for row in said if row.startswith("["))
        table = (tmp_path / "out/study.tsv").read_text().splitlines()[1:]
        return status, started, [row.split("\t")[2] for row in table]

    everyone = [f"sub-0{n}" for n in range(1, 6)]
    assert submit() == (1, everyone, ["done", "done", "failed", "done", "done"])
    assert len(list(tmp_path.glob("out/*/dwi/*_desc-xqnlm_dwi.nii.gz"))) == 4
    broken.write_bytes(whole)
    assert submit() == (0, ["sub-03"], ["done"] * 5)


@needs("munged", "slurmctld", "slurmd", "sbatch")
@pytest.mark.usefixtures("_slurm")
def test_a_slurm_array_that_joins_and_pools_writes_the_bytes_of_one_run_alone(tmp_path):
    study = make_visits(tmp_path / "study")
    write_run(study / run_of(3, 1), RUNS[0], 31, coils=1)  # the last task has only the odd one
    options = ["--join-runs", "--as-raw", "--pool-noise", "--method=transform"]
    assert run_array(tmp_path, "study", "array", *options) == 0
    subprocess.run(["dmrinoise", "batch", "study", "alone", *options], cwd=tmp_path, check=True)

    def lasting(folder):
        """Without the times of the files and of the runs."""
        return {
            path: re.sub(rb'"Seconds": [0-9.]+', b"", content)
            for path, content in contents(tmp_path / folder).items()
            if path.suffix != ".record"
        }

    assert lasting("array") == lasting("alone")
    steps = [last_step(tmp_path / "array" / run_of(*run)) for run in ((1, "b0"), (2, 1), (3, 1))]
    assert [step["Noise"]["Coils"] > 2 for step in steps] == [True, True, False]
    assert len(steps[0]["JoinedRuns"]) == 3
