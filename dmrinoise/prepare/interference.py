"""Slices of single volumes that are far noisier than the rest, as after a burst of interference.

A filter would take their noise for signal, and so keep all the noise of their volumes.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.samples import robust_spread, sample_voxels
from dmrinoise.dmri.scan import Scan

_PAIRS, _FEWEST_PAIRS = 400, 300  # of neighbours in a slice; they give its noise to about 6%
_FEWEST = 3  # slices, and volumes in a band, for the median one to be a sound one
# Times the usual steps, of which anatomy has its part. The real test scans have up to 1.3.
_DOUBTED, _CERTAIN = 1.4, 1.6
_MOST_SOURCES, _FITTED_VOXELS = 32, 4000  # more predict a volume no better


def _against_the_usual(values: np.ndarray) -> np.ndarray:
    """Logarithms (slices, volumes), less those of the median volume and the median slice."""
    logs = np.log(values.clip(1e-30))
    logs -= np.median(logs, 1, keepdims=True)
    return logs - np.median(logs, 0)


def find_bursts(scan: Scan, axis: int) -> np.ndarray:
    """(slices, V) how surely each is noisier than the others, from 0 to 1.

    Noise adds to the steps between neighbours. Motion does not, and a gain adds as much to the
    anatomy's contrast.
    """
    data, usable = np.moveaxis(scan.data, axis, 0), np.moveaxis(scan.usable, axis, 0)
    brightness, found = np.moveaxis(scan.brightness, axis, 0), np.zeros(data.shape[::3])
    has_next = usable[:, :-1, :-1] & usable[:, 1:, 1:]
    slices = np.flatnonzero(has_next.sum((1, 2)) >= _FEWEST_PAIRS)
    if len(slices) < _FEWEST:
        return found
    steps, contrasts = np.empty((2, len(slices), data.shape[3]))
    for row, z in enumerate(slices):
        i, j = np.unravel_index(sample_voxels(has_next[z], 1, _PAIRS), has_next[z].shape)
        here = data[z, i, j]
        steps[row] = np.sqrt(np.abs(here - data[z, i + 1, j + 1])).mean(0) ** 2
        anatomy = brightness[z, i, j].astype(float)
        contrasts[row] = np.abs((anatomy - anatomy.mean()) @ here)
    for volumes in (band.volumes for band in scan.bands if len(band.volumes) >= _FEWEST):
        louder, brighter = (_against_the_usual(each[:, volumes]) for each in (steps, contrasts))
        excess = np.exp(louder - brighter.clip(0))
        found[np.ix_(slices, volumes)] = np.interp(excess, (_DOUBTED, _CERTAIN), (0, 1))
    return found


class Bursts:
    """Scales the noise of such slices down to their volume's, about what the others predict."""

    def __init__(self, scan: Scan, axis: int) -> None:
        self._data, self._valid = np.moveaxis(scan.data, axis, 0), np.moveaxis(scan.valid, axis, 0)
        self._found = find_bursts(scan, axis)
        self._as_they_were: dict[tuple[int, int], np.ndarray] = {}
        for z, volume in np.argwhere(self._found).tolist():
            self._as_they_were[z, volume] = self._data[z, ..., volume].copy()
        for volume in np.flatnonzero(self._found.any(0)).tolist():
            self._even_out(volume)
        if self._as_they_were:
            volumes = ", ".join(map(str, scan.numbers[self._found.any(0)]))
            scan.job.warn(
                f"{len(self._as_they_were)} slices are far noisier than the others, as from "
                f"interference: in volume {volumes} (counting from 0). They were mostly estimated "
                "from the other volumes."
            )

    def _even_out(self, volume: int) -> None:
        data, hit = self._data, self._found[:, volume]
        others = np.delete(np.arange(data.shape[3]), volume)
        sources = others[~self._found[:, others].any(0)]
        sources = sources if len(sources) else others
        sources = sources[:: -(-len(sources) // _MOST_SOURCES)]
        sound = self._valid & (hit == 0)[:, None, None]
        rows = data[np.unravel_index(sample_voxels(sound, 1, _FITTED_VOXELS), sound.shape)]

        constant = float(np.abs(rows).mean())

        def design(rows: np.ndarray) -> np.ndarray:
            return np.c_[rows[:, sources], np.full(len(rows), constant)]

        weights = np.linalg.lstsq(design(rows), rows[:, volume], rcond=None)[0]
        usual = robust_spread(rows[:, volume] - design(rows) @ weights)
        for z in np.flatnonzero(hit):
            own = data[z][self._valid[z]]
            misfit = own[:, volume] - design(own) @ weights
            kept = min(usual / (robust_spread(misfit) + 1e-300), 1)
            data[z, ..., volume][self._valid[z]] -= hit[z] * (1 - kept) * misfit

    def undo(self) -> None:
        """Give the slices their own values again."""
        for (z, volume), values in self._as_they_were.items():
            self._data[z, ..., volume] = values
