"""A masked-out background whose value differs from slice to slice.

It comes about when each slice is stored with its own offset. Within a slice it has no noise.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.job import Job


class SliceFills:
    """Sets the fills of a series (X, Y, Z, V) to zero, which counts as no data, until ``restore``.

    ``fills`` (slices, V) holds the fill of each slice along ``axis``, or zeros.
    """

    def __init__(self, series: np.ndarray, axis: int, fills: np.ndarray, job: Job) -> None:
        others = tuple({0, 1, 2} - {axis})
        self._series = series
        self._fills = np.broadcast_to(np.expand_dims(fills, others), series.shape)

        def clear(x: int) -> np.ndarray:
            is_fill = (series[x] == self._fills[x]).all(-1)
            series[x][is_fill] = 0
            return is_fill

        self._is_fill = np.stack(job.map(clear, range(len(series))))

    def restore(self) -> None:
        """Give those voxels their values again."""
        np.copyto(self._series, self._fills, where=self._is_fill[..., None])
