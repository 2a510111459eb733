"""Models that outside programs fit: two of DIPY's, and MRtrix3's multi-tissue CSD."""

import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dki_micro import KurtosisMicrostructureModel
from dipy.reconst.fwdti import FreeWaterTensorModel

_PURE = 0.9  # the share of a voxel that one tissue must fill to give its response


def free_water_fraction(rows, scheme):
    """Of each row (N, V), by the free-water tensor model (Hoy et al. 2014)."""
    return FreeWaterTensorModel(gradient_table(scheme.bvals, bvecs=scheme.bvecs)).fit(rows).f


def axonal_fraction(rows, scheme):
    """Of each row (N, V), by the white matter tract integrity model (Fieremans et al. 2011)."""
    model = KurtosisMicrostructureModel(gradient_table(scheme.bvals, bvecs=scheme.bvecs))
    return model.fit(rows, gtol=None, awf_only=True).awf


def multi_tissue_csd(series, scheme, phantom, where):
    """The harmonics (N, 45) of white matter's FOD, and its largest peak (N, 3), in some voxels.

    The responses come from the series itself, as a user's would, in the phantom's purest voxels.
    """
    images = {
        "dwi": series,
        "where": where,
        "fibre": phantom.peaks[..., 0, :],
        "white": np.linalg.norm(phantom.peaks[..., 0, :], axis=-1) > _PURE,
        "grey": phantom.grey > 0.8 * _PURE,  # the textured phantom's grey matter has stray fibres
        "water": phantom.water > _PURE,
    }
    tissues = " ".join(f"{name}.txt {name}-fod.nii" for name in ("white", "grey", "water"))
    lines = [
        "mrconvert dwi.nii dwi.mif -grad grad.txt",
        "amp2response dwi.mif white.nii fibre.nii white.txt -lmax 0,8,8",
        "amp2response dwi.mif grey.nii fibre.nii grey.txt -isotropic",
        "amp2response dwi.mif water.nii fibre.nii water.txt -isotropic",
        f"dwi2fod msmt_csd dwi.mif {tissues} -mask where.nii",
        "sh2peaks white-fod.nii peak.nii -num 1 -mask where.nii",
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, image in images.items():
            nib.save(nib.Nifti1Image(image.astype(np.float32), np.eye(4)), folder / f"{stem}.nii")
        np.savetxt(folder / "grad.txt", np.c_[scheme.bvecs, scheme.bvals])
        for line in lines:
            subprocess.run([*line.split(), "-quiet"], cwd=folder, check=True)
        return [nib.load(folder / f"{n}.nii").get_fdata()[where] for n in ("white-fod", "peak")]
