"""The scans' processes end with their batch."""

import os
import subprocess
import time
from pathlib import Path

import pytest

from tests.scans import make_scan


def children_of(process):
    listed = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    return [
        int(pid) for pid in listed if b"cli.worker" in Path(f"/proc/{pid}/cmdline").read_bytes()
    ]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def wait_for(condition):
    for _ in range(6000):
        if found := condition():
            return found
        time.sleep(0.01)
    pytest.fail("it did not happen within a minute")


@pytest.mark.skipif(
    not Path(f"/proc/self/task/{os.getpid()}/children").exists(), reason="needs Linux's /proc"
)
def test_after_a_sigkill_no_worker_goes_on_to_write(tmp_path):
    for subject in range(4):
        make_scan().write(tmp_path / f"study/sub-{subject}/dwi/sub-{subject}_dwi.nii")
    line = "dmrinoise batch study out --method lowrank --jobs 8 --threads 2"
    with subprocess.Popen(line.split(), cwd=tmp_path, stderr=subprocess.PIPE, text=True) as batch:
        assert batch.stderr.readline() == "Running 2 scans at a time, on 1 thread each.\n"
        wait_for(lambda: len(children_of(batch)) == 2)
        workers = children_of(batch)
        batch.kill()
    wait_for(lambda: not any(map(is_running, workers)))
    assert not list(tmp_path.glob("out/sub-*/dwi/*"))
