"""Draw a real scan raw, after dwidenoise and after dmrinoise, with the residuals and FA.

python -m benchmarks.picture DWI.nii.gz OUT.png [--slice N] [--volume N] [--credit TEXT]

The bval and bvec files must lie beside the scan. docs/measurements/accuracy.md has the README's
command.
"""

import argparse
import io
import textwrap
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

import dmrinoise
from dmrinoise.io.gradients import read_fsl

from .scans import anisotropy, brain_mask, dwidenoise, tensor_eigenvalues

_SLAB = 8  # slices on either side that are denoised with the one that is shown
_PANEL_INCHES = 2.6
_GREYS = 64  # enough for the eye, and a smaller file
_MOST_FA = 0.9
_LEGEND = (
    "Mid-grey is zero. Where dmrinoise took out the noise floor, as in the air, it is brighter."
)


def panels(series, bvals, bvecs, z, volume, detail):
    """{a column's title: [(image, darkest, brightest) or None, for each row]}."""
    first = max(z - _SLAB, 0)
    slab = series[:, :, first : z + _SLAB + 1]
    results = {
        "Raw": slab,
        "dwidenoise": dwidenoise(slab)[0],
        "dmrinoise": dmrinoise.xqnlm(slab, bvals, bvecs, detail=detail),
    }
    brain = brain_mask(slab, bvals, margin=0)[:, :, z - first]
    (box,) = ndimage.find_objects(ndimage.binary_dilation(brain, iterations=3).astype(int))
    planes = {name: result[:, :, z - first][box] for name, result in results.items()}
    brain, raw = brain[box], planes["Raw"][..., volume]
    white = np.quantile(raw[brain], 0.995)
    reach = 3 * (raw - planes["dmrinoise"][..., volume])[brain].std()
    return {
        name: [
            (plane[..., volume], 0, white),
            None if name == "Raw" else (raw - plane[..., volume], -reach, reach),
            (brain * anisotropy(tensor_eigenvalues(plane, bvals, bvecs)), 0, _MOST_FA),
        ]
        for name, plane in planes.items()
    }


def draw(columns, row_titles, aspect, credit):
    width, height = columns["Raw"][0][0].shape
    size = 3 * _PANEL_INCHES + 0.4, 3 * _PANEL_INCHES * aspect * height / width + 0.4
    figure = Figure(size, facecolor="black", layout="constrained")
    figure.get_layout_engine().set(rect=(0.005, 0.005, 0.99, 0.985))  # a margin
    grid = figure.subplots(3, 3, subplot_kw={"xticks": [], "yticks": [], "frame_on": False})
    for column, (name, images) in zip(grid.T, columns.items(), strict=True):
        column[0].set_title(name, color="white", fontsize=14)
        for axes, panel in zip(column, images, strict=True):
            if panel:
                style = {"cmap": "gray", "origin": "lower", "interpolation": "nearest"}
                axes.imshow(panel[0].T, vmin=panel[1], vmax=panel[2], aspect=aspect, **style)
    for axes, title in zip(grid[:, 0], row_titles, strict=True):
        axes.set_ylabel(title, color="white", fontsize=12)
    note = "\n\n".join(textwrap.fill(text, 32) for text in (_LEGEND, credit) if text)
    grid[1, 0].text(0.5, 0.5, note, color="0.8", ha="center", va="center", parse_math=False)
    return figure


def save_small(figure, path):
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=100)
    Image.open(drawn).convert("L").quantize(_GREYS).save(path, optimize=True)


def read_scan(path):
    image, stem = nib.load(path), str(path).removesuffix(".gz").removesuffix(".nii")
    table = read_fsl(Path(f"{stem}.bval"), Path(f"{stem}.bvec"), image.shape[-1])
    return image, table.bvals, np.nan_to_num(table.bvecs).T


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path, help="a raw NIfTI series with its .bval and .bvec")
    parser.add_argument("output", type=Path, help="the PNG to write")
    parser.add_argument("--slice", type=int, help="along the third axis; default: the middle")
    parser.add_argument("--volume", type=int, help="default: the first of the highest b-value")
    parser.add_argument("--detail", type=float, help="as in dmrinoise xqnlm")
    parser.add_argument("--credit", default="", help="text for the empty panel")
    arguments = parser.parse_args()
    try:
        image, bvals, bvecs = read_scan(arguments.scan)
    except (OSError, nib.filebasedimages.ImageFileError, dmrinoise.InputError) as error:
        parser.error(str(error))
    z = image.shape[2] // 2 if arguments.slice is None else arguments.slice
    volume = int(bvals.argmax()) if arguments.volume is None else arguments.volume
    if not (0 <= z < image.shape[2] and 0 <= volume < len(bvals)):
        parser.error(f"--slice and --volume count from 0, and {arguments.scan} is {image.shape}")
    columns = panels(image.get_fdata(dtype=np.float32), bvals, bvecs, z, volume, arguments.detail)
    zooms = image.header.get_zooms()
    titles = f"One volume, b = {bvals[volume]:.0f}", "What was removed", "FA"
    save_small(draw(columns, titles, zooms[1] / zooms[0], arguments.credit), arguments.output)


if __name__ == "__main__":
    main()
