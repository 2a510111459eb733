"""How the time and memory of ``batch``'s own work grow with a study of whole visits.

python -m benchmarks.visits [--most 2000]

One visit of two runs is denoised with --join-runs --as-raw --pool-noise. Its files and records are
then multiplied, so that no more processes start. The times are CPU time.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import nibabel as nib
import numpy as np

from dmrinoise.evaluation.acquisition import add_noise, shelled_scheme
from dmrinoise.evaluation.phantoms import make_phantom
from dmrinoise.io.ledger import Ledger, Record
from dmrinoise.io.outputs import Outputs

from .pages import table

OPTIONS = ["--join-runs", "--as-raw", "--pool-noise", "--method=transform", "--quiet"]
MOST_GROWTH = 11  # for ten times the scans
# In a small process of its own, since a child's peak memory starts at its parent's size.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""


def write_visit(study):
    scheme = shelled_scheme([1000], 10, 1)
    clean = make_phantom("textured", scheme, (24, 24, 6)).signal
    for name in ("dwi/sub-0_run-1_dwi", "dwi/sub-0_run-2_dwi", "anat/sub-0_T1w"):
        (stem := study / "sub-0" / name).parent.mkdir(parents=True, exist_ok=True)
        values = add_noise(clean, clean.max() / 30, seed=sum(name.encode()))
        nib.save(nib.Nifti1Image(values, np.eye(4)), f"{stem}.nii.gz")
    np.savetxt(study / "dwi.bval", scheme.bvals[None])
    np.savetxt(study / "dwi.bvec", scheme.bvecs.T)


def multiply(folder, visits):
    """Copies of the visit, each with its results and their records, but without its anatomy's."""
    ledger, outputs = Ledger(folder / "out", one_per_scan=True), Outputs(force=True)
    records = [json.dumps(asdict(record)) for record in ledger.records()]
    files = [*folder.glob("study/sub-0/*/*"), *folder.glob("out/sub-0/dwi/*")]
    for name in (f"sub-{number}" for number in range(1, visits)):
        for file in files:
            copy = folder / str(file.relative_to(folder)).replace("sub-0", name)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, copy)
        for record in records:
            ledger.write(Record(**json.loads(record.replace("sub-0", name))), outputs)


def cost(folder, *options):
    """CPU seconds, and megabytes at the peak."""
    line = [sys.executable, "-c", MEASURE, "dmrinoise", "batch", "study", "out", *options]
    return [float(figure) for figure in subprocess.check_output(line, cwd=folder).split()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--most", type=int, default=2000, help="scans; 20 or more")
    counts = (most := parser.parse_args().most) // 10, most
    steps = {
        "`--dry-run`, which looks at every b0": [*OPTIONS, "--dry-run"],
        "A rerun, which checks every scan and copies the anatomy": OPTIONS,
        "`group`, which draws every thumbnail": ["group", "--quiet"],
    }
    costs = []
    with tempfile.TemporaryDirectory() as name:
        write_visit((one := Path(name, "one")) / "study")
        cost(one, *OPTIONS)
        for count in counts:
            multiply(folder := shutil.copytree(one, Path(name, str(count))), count // 2)
            costs.append([cost(folder, *options) for options in steps.values()])
    small, large = np.array(costs)
    rows = [[step, *small[n], *large[n]] for n, step in enumerate(steps)]
    print(table(["", *(f"{n:,} scans, {unit}" for n in counts for unit in ("s", "MB"))], rows))
    return (large <= MOST_GROWTH * small).all()


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
