"""How much of a run can use only one core, and what more threads gain.

python -m benchmarks.cores SCAN [--command lowrank] [--where]

It needs py-spy, from the extra `bench`.
Every run is made in this process, after a first one that loads the libraries and the kernels, so
start-up is left out. In a run on one thread, two things could not be shared out: what the main
thread does between tasks, and the time for which a task holds Python's global lock (the GIL).
"""

import argparse
import collections
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from dmrinoise.cli import spare_the_garbage_collector
from dmrinoise.cli.group import program

from .pages import table

RATE = 500  # samples a second
REPEATS = 5


def run(command, threads):
    """Wall seconds, and the CPU seconds of the main thread."""
    Path(command[-1]).unlink(missing_ok=True)  # freeing an old result is no part of the work
    wall, main = time.perf_counter(), time.thread_time()
    if program([*command, "--force", "--quiet", "--threads", str(threads)], standalone_mode=False):
        raise SystemExit(f"{command[0]} failed.")
    return time.perf_counter() - wall, time.thread_time() - main


def holding_the_lock(command, folder):
    """The share of a run for which tasks hold the GIL, by the project's innermost function."""
    log, py_spy = Path(folder, "samples"), Path(sys.executable).with_name("py-spy")
    options = f"--gil --threads --nonblocking --nolineno --full-filenames -f raw -r {RATE}".split()
    call = [py_spy, "record", *options, "--output", log, "--pid", str(os.getpid())]
    with subprocess.Popen(call, stdout=subprocess.PIPE) as sampler:
        sampler.stdout.readline()  # it says that it has begun
        wall, _ = run(command, 1)
        sampler.send_signal(signal.SIGINT)
        sampler.communicate()
    shares = collections.Counter()
    for line in log.read_text().splitlines():
        stack, count = line.rsplit(" ", 1)
        if "cores.py" not in stack:  # not the main thread
            ours = [frame for frame in stack.split(";") if "/dmrinoise/" in frame]
            shares[ours[-1].split(" ")[0] if ours else "the pool"] += int(count) / RATE / wall
    return shares


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", help="a series with its .bval and .bvec")
    parser.add_argument("--command", default="xqnlm")
    parser.add_argument("--where", action="store_true", help="list the functions that hold the GIL")
    arguments = parser.parse_args()
    spare_the_garbage_collector()  # as the command does
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.nii.gz")
        command = [*arguments.command.split(), arguments.scan, str(output)]
        run(command, 2)
        times, results = collections.defaultdict(list), set()
        for threads in (1, 2, 32) * REPEATS:  # in turn, in case the machine's speed drifts
            times[threads].append(run(command, threads))
            results.add(output.read_bytes())
        locked = holding_the_lock(command, folder)
    whole, main_thread = min(times[1])
    serial = main_thread / whole + locked.total()
    rows = [
        ["Seconds on one thread", f"{whole:.2f}"],
        ["Main thread", f"{main_thread / whole:.1%}"],
        ["Tasks that hold the GIL", f"{locked.total():.1%}"],
        *([f"Speed-up on {n} threads", f"{whole / min(times[n])[0]:.2f}"] for n in (2, 32)),
        ["The same bytes on each", "yes" if len(results) == 1 else "NO"],
    ]
    rows += [
        [f"Amdahl's law for {n} cores", f"{1 / (serial + (1 - serial) / n):.1f}"]
        for n in (8, 16, 32)
    ]
    if arguments.where:
        rows += [[name, f"{share:.2%}"] for name, share in locked.most_common(30)]
    print(table(["Figure", "Value"], rows))


if __name__ == "__main__":
    main()
