"""A Nipype interface for dmrinoise, and a workflow in which it stands where DWIDenoise did.

    python nipype_node.py dwi.nii.gz dwi.bval dwi.bvec FOLDER

This writes FOLDER/fa.nii.gz. It needs dmrinoise and MRtrix3 on the PATH. To use the node in a
workflow of your own, copy the first three classes.
"""

import sys
from pathlib import Path

from nipype import Node, Workflow
from nipype.interfaces import mrtrix3
from nipype.interfaces.base import CommandLine, CommandLineInputSpec, File, TraitedSpec, traits
from nipype.interfaces.io import ExportFile


class DenoiseInputs(CommandLineInputSpec):
    in_file = File(exists=True, mandatory=True, argstr="%s", position=0, desc="the raw series")
    out_file = File("denoised.mif", usedefault=True, argstr="%s", position=1, desc="the result")
    noise = File("sigma.mif", usedefault=True, argstr="--sigma-out %s", desc="the noise map")
    in_bval = File(exists=True, argstr="--bval %s", desc="not needed for a .mif")
    in_bvec = File(exists=True, argstr="--bvec %s", desc="not needed for a .mif")
    mask = File(exists=True, argstr="--mask %s", desc="denoise only these voxels")
    # Nipype's scheduler reads and sets an input of this name. The result does not depend on it.
    num_threads = traits.Int(1, usedefault=True, argstr="--threads %d", nohash=True)


class DenoiseOutputs(TraitedSpec):
    out_file = File(exists=True, desc="the denoised series")
    noise = File(exists=True, desc="the noise map")


class Denoise(CommandLine):
    """``dmrinoise xqnlm``. Its further options go in ``args``, such as "--detail 0"."""

    _cmd = "dmrinoise xqnlm"
    input_spec = DenoiseInputs
    output_spec = DenoiseOutputs

    def _list_outputs(self):
        return {name: Path(getattr(self.inputs, name)).absolute() for name in ("out_file", "noise")}


def to_fa(dwi: Path, bval: Path, bvec: Path, folder: Path) -> Workflow:
    """Denoise, remove Gibbs ringing, fit tensors, and write their FA. Paths are absolute."""
    denoise = Node(Denoise(in_file=dwi, in_bval=bval, in_bvec=bvec), "denoise")
    unring = Node(mrtrix3.MRDeGibbs(), "unring")
    fit = Node(mrtrix3.FitTensor(), "fit")
    metrics = Node(mrtrix3.TensorMetrics(out_fa="fa.nii.gz"), "metrics")
    export = Node(ExportFile(out_file=folder / "fa.nii.gz", clobber=True), "export")
    workflow = Workflow("to_fa", base_dir=folder)
    workflow.connect(denoise, "out_file", unring, "in_file")
    workflow.connect(unring, "out_file", fit, "in_file")
    workflow.connect(fit, "out_file", metrics, "in_file")
    workflow.connect(metrics, "out_fa", export, "in_file")
    return workflow


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    to_fa(*(Path(argument).absolute() for argument in sys.argv[1:])).run()
