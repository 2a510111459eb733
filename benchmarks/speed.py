"""Time whole commands beside MRtrix3's dwidenoise and DIPY's MP-PCA, on an idle machine.

python -m benchmarks.speed SCAN [--only xqnlm,lowrank] [--peers dwidenoise,dipy]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .pages import table

COMMANDS = "xqnlm,xqnlm --variant chen2019,lowrank,gtv,lopdwi,tensor-nlm,transform,estimate-noise"
DIPY = """
import sys, nibabel
from dipy.denoise.localpca import mppca
image = nibabel.load(sys.argv[1])
result = mppca(image.get_fdata(dtype="f4"), suppress_warning=True)
nibabel.save(nibabel.Nifti1Image(result, image.affine), sys.argv[2])
"""
PEERS = {"dwidenoise": ["dwidenoise", "-quiet", "-force"], "dipy": [sys.executable, "-c", DIPY]}


def measure(*call):
    """Wall seconds and peak resident megabytes (on Linux) of one process."""
    start = time.perf_counter()
    process = subprocess.Popen(call, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{call[0]} failed.")
    return time.perf_counter() - start, usage.ru_maxrss // 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path, help="a series with its .bval and .bvec")
    parser.add_argument("--only", default=COMMANDS, help="commands, separated by commas")
    parser.add_argument("--peers", default=",".join(PEERS), help="ratios are to the first")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        files = arguments.scan, Path(folder, "out.nii.gz")
        results = {name: measure(*PEERS[name], *files) for name in arguments.peers.split(",")}
        for command in arguments.only.split(","):
            call = "dmrinoise", *command.split(), *files, "--force", "--quiet"
            results[command] = min(measure(*call) for _ in range(2))  # the first may compile
    reference = next(iter(results.values()))[0]
    rows = [[name, s, f"{s / reference:.3f}", mb] for name, (s, mb) in results.items()]
    print(table(["Command", "Seconds", "Ratio", "Peak MB"], rows))


if __name__ == "__main__":
    main()
