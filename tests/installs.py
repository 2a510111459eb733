"""Copies of the package, and a user who may not write to them and has no home folder."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import dmrinoise
from dmrinoise.compute.compiling import catalogue

PACKAGE = Path(dmrinoise.__file__).parent
CATALOGUE = catalogue.PATH.relative_to(PACKAGE)
# Root ignores permissions unless it gives up the right to.
AS_A_USER = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.getuid() == 0)
NO_HOME = f"{os.devnull}/home"  # not even root can make this folder


def copy_package(folder):
    """Python finds the copy when it is started in ``folder``."""
    unwanted = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(PACKAGE, folder / "dmrinoise", ignore=unwanted)


def install_with(folder, is_kept):
    """A copy of the package whose catalogue is cut short, so that it compiles in a moment."""
    path = copy_package(folder) / CATALOGUE
    rows = [row for row in path.read_text().splitlines() if is_kept(json.loads(row))]
    path.write_text("\n".join(rows))
    return folder


def make_read_only(folder):
    subprocess.run(["chmod", "-R", "a-w", folder], check=True)


def homeless(scratch, **more):
    """An environment in which only ``scratch`` can take a cache."""
    scratch.mkdir(exist_ok=True)
    return {"HOME": NO_HOME, "TMPDIR": str(scratch), "PATH": os.defpath, **more}


def kernels_in(folder):
    return sorted(folder.rglob("kernels-*/*/dmrinoise.*"))
