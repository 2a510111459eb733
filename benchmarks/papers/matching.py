"""XQ-NLM's matching weights: Figs. 6 and 7 of Chen et al. 2019, and Fig. 2 of Chen et al. 2016."""

import numpy as np
from matplotlib.colors import LogNorm

import dmrinoise
from dmrinoise.compute.job import Job
from dmrinoise.compute.simd import LANES
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.models import TensorMaps
from dmrinoise.evaluation.peaks import angle_between
from dmrinoise.methods.xqnlm import XqNlm

from . import figures
from .claims import Finding
from .scans import read_image, read_scheme

TURNS = (0, 30, 60, 90)  # of the fibre, in degrees
B_VALUES = (1000, 2000, 3000, 4000)
_SNR = 20  # the journal's lowest noise level, 5%; it only sets h
_AXIAL, _RADIAL = 1.7e-3, 0.2e-3  # mm²/s, as in the ISBI phantom
_CORPUS_CALLOSUM = np.s_[48:80, 36:96, 24:40]  # a box round it in philips-32dir
_SPACING = 15  # degrees between the papers' directions: no match can be expected to lie closer
_USEFUL_WEIGHT = 0.1  # of the reference's own; our rule, set after seeing the maps
_REAL_TURNS, _TURN_TOLERANCE = (0, 20, 40, 60), 8  # degrees; the four groups do not overlap
_FAILED_FA, _FAILED_MD = 0.9, 0.5e-3  # a higher FA or a lower MD (mm²/s) is taken for a failed fit
# The direction that is drawn as the reference lies near this angle to the fibre, in degrees, and
# near the rim of the disc. No verdict depends on it.
_DRAWN_ANGLE, _DEGREES_PER_HEIGHT = 60, 20


def _weights(signals, scheme, variant):
    """Eq. 7 as (reference direction, voxel, direction), from the first of the voxels (N, V)."""
    settings = XqNlm(variant, patch_angle=30).resolve(scheme)
    block = np.zeros((len(scheme), LANES), np.float32)
    block[:, : len(signals)] = signals.T
    features = settings.moments(scheme, centred=variant == "chen2016").features(block)
    features = features[..., : len(signals)].transpose(2, 0, 1).astype(float)
    distances = ((features[0][:, None, None] - features) ** 2).sum(-1)
    return np.exp(-distances / settings.h**2)


def _in_plane(turn):
    return np.array([np.cos(np.radians(turn)), np.sin(np.radians(turn)), 0])


def _fibres(scheme, turns, b_values):
    axes = np.array([_in_plane(turn) for turn in turns])
    diffusivity = _RADIAL + (_AXIAL - _RADIAL) * (axes @ scheme.bvecs.T) ** 2
    return _SNR * np.exp(-np.array(b_values)[:, None] * diffusivity), axes


def _real_fibres():
    """The most anisotropic voxel at each turn of the corpus callosum, in units of σ."""
    series, scheme = read_image("real/philips-32dir"), read_scheme("real/philips-32dir")
    series = np.ascontiguousarray(series[_CORPUS_CALLOSUM])
    sigma = dmrinoise.estimate_noise(series, method="mppca", coils=1, threads=1).sigma
    maps = TensorMaps.fitted(series, scheme, Job())
    sound = maps.fa * (maps.fa < _FAILED_FA) * (maps.md > _FAILED_MD)
    near = [angle_between(maps.axis, _in_plane(turn)) < _TURN_TOLERANCE for turn in _REAL_TURNS]
    voxels = tuple(np.transpose([np.unravel_index((sound * n).argmax(), n.shape) for n in near]))
    weighted = np.flatnonzero(scheme.is_weighted)
    signals = series[voxels][:, weighted] / sigma[voxels][:, None]
    return signals, maps.axis[voxels], scheme.subset(weighted)


def _row(panels, signals, axes, scheme, variant, titles):
    """Draws one reference's weights, and judges those of all references.

    A match is right if it makes the same angle with its fibre as the reference does with its own.
    """
    weights = _weights(signals, scheme, variant)
    to_fibre = angle_between(axes[:, None], scheme.bvecs)
    misses = np.abs(to_fibre[0][:, None, None] - to_fibre)[:, 1:]
    miss = np.take_along_axis(misses, weights[:, 1:].argmax(-1)[..., None], -1).mean()
    upper = scheme.bvecs * np.where(scheme.bvecs[:, 2:] < 0, -1, 1)
    x, y = (upper[:, :2] / np.sqrt(1 + upper[:, 2:])).T  # an equal-area view of the hemisphere
    reference = np.argmin(np.abs(to_fibre[0] - _DRAWN_ANGLE) + _DEGREES_PER_HEIGHT * upper[:, 2])
    scale = LogNorm(np.percentile(weights[reference], 20), 1, clip=True)
    for panel, weight, axis, title in zip(panels, weights[reference], axes, titles, strict=True):
        dots = panel.scatter(x, y, 3600 / len(x), weight, cmap="turbo", norm=scale)
        panel.plot(*np.outer(axis[:2], [-1.1, 1.1]), color="black", linewidth=1)
        panel.set(aspect=1, xlim=(-1.15, 1.15), ylim=(-1.15, 1.15))
        panel.set_title(title, fontsize=9)
        panel.set_axis_off()
    panels[0].scatter(x[reference], y[reference], 200, "none", edgecolors="magenta", linewidths=2)
    marks = {"ticks": np.geomspace(scale.vmin, 1, 3), "format": "%.1g", "label": "Weight"}
    panels[0].figure.colorbar(dots, ax=panels, shrink=0.8, **marks).minorticks_off()
    weight = np.median(weights[:, 1:].max(-1))
    figure = (
        f"The best match is off by {miss:.1f}° (a random one by {misses.mean():.1f}°), "
        f"and has a weight of {weight:.2g}"
    )
    return Finding(figure, miss < _SPACING and weight >= _USEFUL_WEIGHT)


def _turned_row(panels, scheme, variant):
    titles = [f"Fibre at {turn}°" for turn in TURNS]
    return _row(panels, *_fibres(scheme, TURNS, [1000] * len(TURNS)), scheme, variant, titles)


def journal_findings():
    """For a turned fibre, and for the corpus callosum."""
    figure, (top, bottom) = figures.panels(2, len(TURNS), (1.9, 1.8))
    turned = _turned_row(top, shelled_scheme([1000], 90, b0s=0), "chen2019")
    real = _row(bottom, *_real_fibres(), "chen2019", ["Real voxel"] * len(TURNS))
    figures.save(figure, "chen2019-weights")
    return turned, real


def conference_findings():
    """For a turned fibre, and for one fibre at four b-values."""
    figure, (top, bottom) = figures.panels(2, len(TURNS), (1.9, 1.8))
    scheme = shelled_scheme([1000], 81, b0s=0)
    turned = _turned_row(top, scheme, "chen2016")
    fibres = _fibres(scheme, [0] * len(B_VALUES), B_VALUES)
    across = _row(bottom, *fibres, scheme, "chen2016", [f"b = {b}" for b in B_VALUES])
    figures.save(figure, "chen2016-weights")
    return turned, across
