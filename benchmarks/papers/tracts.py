"""Fibre peaks and tractography on a phantom whose connections are known."""

import nibabel as nib
import numpy as np
from matplotlib.collections import LineCollection
from scipy.spatial import KDTree

from dmrinoise.compute.job import Job
from dmrinoise.evaluation.models import FibreShell, TensorMaps
from dmrinoise.evaluation.peaks import peak_errors

from . import figures
from .baselines import VOXEL_SIZE, folder_with, run

SHAPE = (36, 36, 5)
BRIGHTEST = 10_000  # free water, to which noise levels refer
_RADIUS = 2.0  # of a bundle, in voxels
_END_REACH = 2 * _RADIUS  # a streamline that stops within a bundle's width of an end has reached it
# A bundle is a quadratic Bézier curve, in voxels, and is the same in every slice.
_CONTROL_POINTS = np.array(
    [
        [(0, 17), (17, 17), (35, 17)],  # straight; crosses the next two
        [(9, 0), (9, 17), (9, 35)],  # at 90°
        [(17, 0), (24, 17), (35, 28)],  # at about 55°
        [(17, 35), (22, 14), (28, 35)],  # a U-fibre
    ],
    float,
)
ENDS = _CONTROL_POINTS[:, ::2].reshape(-1, 2)  # bundle n joins ends 2n and 2n + 1
# The tissues are like the ISBI phantom's: b0 signals, and diffusivities in mm²/s.
_WHITE_B0, _AXIAL, _RADIAL = 3500, 1.7e-3, 0.2e-3
_GREY_B0, _GREY_DIFFUSIVITY = 5300, 0.2e-3
_SEED_FA, _STOP_FA, _MOST_TURN = 0.4, 0.2, 60  # section 3.2.3 of Chen et al. 2019


def render(scheme):
    """The clean series, and the true fibres (X, Y, Z, bundles, 3)."""
    t = np.linspace(0, 1, 400)[:, None]
    voxels = np.moveaxis(np.indices(SHAPE[:2]), 0, -1)
    fibres = np.zeros((*SHAPE, len(_CONTROL_POINTS), 3))
    for number, (start, middle, end) in enumerate(_CONTROL_POINTS):
        line = (1 - t) ** 2 * start + 2 * t * (1 - t) * middle + t**2 * end
        tangents = np.gradient(line, axis=0)
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        distance, nearest = KDTree(line).query(voxels)
        fibres[..., number, :2] = (tangents[nearest] * (distance <= _RADIUS)[..., None])[:, :, None]
    present = fibres.any(-1)[..., None]
    along = (fibres @ scheme.bvecs.T) ** 2
    each = _WHITE_B0 * np.exp(-scheme.bvals * (_RADIAL + (_AXIAL - _RADIAL) * along))
    white = (each * present).sum(-2) / np.maximum(present.sum(-2), 1)
    grey = _GREY_B0 * np.exp(-scheme.bvals * _GREY_DIFFUSIVITY)
    return np.where(present.any(-2), white, grey).astype(np.float32), fibres


def _track(peaks, fa):
    """Streamlines in voxel coordinates, by FACT, with eight seeds in each voxel of one slice."""
    # The bundles have no top or bottom. The slab is stacked, so that no streamline leaves it.
    peaks, fa = np.tile(peaks.reshape(*fa.shape, -1), (1, 1, 3, 1)), np.tile(fa, (1, 1, 3))
    seeds = (fa > _SEED_FA) & (np.arange(fa.shape[2]) == fa.shape[2] // 2)
    with folder_with(peaks=peaks, seeds=seeds, mask=fa > _STOP_FA) as folder:
        arguments = (
            f"peaks.nii out.tck -algorithm FACT -angle {_MOST_TURN} -mask mask.nii "
            "-seed_grid_per_voxel seeds.nii 2 -select 0 -minlength 0 -nthreads 0"
        )
        run(folder, "tckgen", arguments)
        return [line / VOXEL_SIZE for line in nib.streamlines.load(folder / "out.tck").streamlines]


def connection(streamline):
    """Valid if it joins one bundle's two ends, and invalid if it joins ends of two bundles."""
    distance, (first, last) = KDTree(ENDS).query(streamline[[0, -1], :2])
    if distance.max() > _END_REACH or first == last:
        return "none"
    return "valid" if first // 2 == last // 2 else "invalid"


def score(results, scheme, fibres):
    """For each series: its peaks' errors, and its streamlines' connections. Draws those too."""
    shell, everywhere, white = FibreShell.choose(scheme), np.ones(SHAPE, bool), fibres.any((-2, -1))
    figure, (axes,) = figures.panels(1, len(results), (1.6, 1.8))
    colours, scores = {"valid": "tab:blue", "invalid": "tab:red", "none": "0.65"}, {}
    for axis, (name, series) in zip(axes, results.items(), strict=True):
        maps = TensorMaps.fitted(series, scheme, Job())
        response = shell.response(series, maps, everywhere)
        peaks = shell.peaks(series, everywhere, response, Job()).reshape(*SHAPE, -1, 3)
        lines = _track(peaks, maps.fa)
        kinds = [connection(line) for line in lines]
        scores[name] = peak_errors(peaks[white], fibres[white]) | {"streamlines": len(lines)}
        for kind, colour in reversed(colours.items()):
            scores[name][kind] = 100 * kinds.count(kind) / max(len(kinds), 1)
            drawn = [line[:, :2] for line, own in zip(lines, kinds, strict=True) if own == kind]
            axis.add_collection(LineCollection(drawn, colors=colour, linewidths=0.3))
        axis.set(xlim=(-1, SHAPE[0]), ylim=(-1, SHAPE[1]), aspect=1, xticks=[], yticks=[])
        axis.set_title(name, fontsize=9)
    figures.save(figure, "chen2019-tracts")
    return scores
