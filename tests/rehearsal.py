"""Small runs of every command, which find the kernels that it calls and their types.

``python -m tests.rehearsal`` writes what they find into the catalogue.
"""

import importlib
import io
import pkgutil
import tempfile
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import numba
import numpy as np

import dmrinoise
from dmrinoise.cli.group import program
from dmrinoise.compute.compiling.catalogue import write_catalogue
from dmrinoise.compute.compiling.variants import Variant
from dmrinoise.compute.jit import Kernel
from tests.scans import SIGMA, make_scan, save

# What these call is compiled ahead in a command's first run. The default method comes first, since
# it sets the catalogue's order.
USUAL = [
    "xqnlm head.nii denoised.nii",
    "lowrank head.nii out.nii",
    "gtv head.nii out.nii",
    "lopdwi head.nii out.nii",
    "tensor-nlm head.nii tensor.nii",
    "estimate-noise head.nii out.nii",
    "transform head.nii out.nii",
    "evaluate denoised.nii --original head.nii",
    "sensitivity head.nii",
]
# Whatever else reaches other kernels, or calls one with other types.
OTHERS = [
    "xqnlm short.nii out.nii",
    "xqnlm slice.nii out.nii",
    "xqnlm head.nii out.nii --acquired-matrix 18,18",
    "xqnlm small.nii out.nii --variant chen2019",
    "xqnlm small.nii out.nii --variant chen2016",
    "xqnlm small.nii out.nii --phase phase.nii",
    "xqnlm small.nii out.nii --sigma 20 --coils 0 --mask mask.nii",
    "xqnlm head.nii out.nii --replicates 2 --noise-left left.nii",
    "gtv small.nii out.nii --variant wu2021",
    "estimate-noise head.nii out.nii --method piesno",
    "estimate-noise small.nii out.nii --method mppca",
    "estimate-noise small.nii out.nii --method median",
    "tensor-nlm small.nii out.nii --metric riemannian --maps --dwi-out fitted.nii",
    "tensor-nlm small.nii out.nii --metric euclidean --fit ordinary",
    "tensor-nlm tensor.nii out.nii --tensor-format fsl",
    "evaluate small.nii --truth truth.nii --peaks-out peaks.nii",
    "simulate simulated --shape 16 16 8 --directions 12",
]


def all_kernels():
    """Every kernel of the package, wherever it is declared."""
    names = [module.name for module in pkgutil.walk_packages(dmrinoise.__path__, "dmrinoise.")]
    members = [vars(importlib.import_module(name)).values() for name in names]
    return list(dict.fromkeys(m for values in members for m in values if isinstance(m, Kernel)))


def write_scans(folder):
    """A head in air, with a missing sample; and small, short and flat scans without air."""
    head = make_scan((16, 16, 10), directions=20)
    random, around = np.random.default_rng(0), [(8, 8), (8, 8), (0, 0), (0, 0)]
    signal = np.pad(head.truth, around)
    data = np.abs(signal + random.normal(0, SIGMA, (*signal.shape, 2)) @ [1, 1j])
    data[16, 16, 5, 3] = np.nan
    head.but(data=data.astype(np.float32)).write(folder / "head.nii")

    small = make_scan()
    small.write(folder / "small.nii")
    small.but(data=small.truth.astype(np.float32)).write(folder / "truth.nii")
    save(folder / "phase.nii", np.angle(small.complex_data))
    save(folder / "mask.nii", np.pad(np.ones((12, 10, 6), np.uint8), [(2, 2), (2, 2), (0, 0)]))
    make_scan(directions=6).volumes(slice(1, None)).write(folder / "short.nii")
    make_scan((24, 24, 1)).write(folder / "slice.nii")


@contextmanager
def watching_kernels():
    """Gives a dictionary whose keys are the variants that have been called, in order."""
    called, kernels = {}, all_kernels()

    class Watched(Kernel):
        def __call__(self, *arguments):
            called[Variant.of(self.py_func, tuple(map(numba.typeof, arguments)))] = None
            return super().__call__(*arguments)

    for kernel in kernels:
        kernel.__class__ = Watched
    try:
        yield called
    finally:
        for kernel in kernels:
            kernel.__class__ = Kernel


def rehearse(folder):
    """The catalogue, as the runs find it."""
    write_scans(folder)
    catalogue = {}
    for line in USUAL + OTHERS:
        command, *words = line.split()
        words = [str(folder / w) if w.endswith((".nii", "simulated")) else w for w in words]
        words += ["--force", "--quiet", "--threads", "1"]
        said = io.StringIO()
        with watching_kernels() as called, redirect_stdout(said), redirect_stderr(said):
            status = program.main([command, *words], standalone_mode=False)
        assert not status, f"{line}: {said.getvalue()}"
        for variant in called:
            catalogue.setdefault(variant, []).extend([command] * (line in USUAL))
    return catalogue


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_catalogue(rehearse(Path(scratch)))
