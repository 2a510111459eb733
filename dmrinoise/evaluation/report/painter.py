"""The report's panels, drawn from series, tensors and residuals."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.evaluation.comparison import Comparison
from dmrinoise.evaluation.fidelity import rmse_map
from dmrinoise.evaluation.kurtosis import KurtosisMaps, fits_kurtosis
from dmrinoise.evaluation.models import TensorMaps, fits_tensors
from dmrinoise.evaluation.regions import Shell, shells_of
from dmrinoise.evaluation.report.images import slices_uri
from dmrinoise.evaluation.report.planes import Picture, Planes, bright_end
from dmrinoise.evaluation.report.sections import Panel, Strip
from dmrinoise.evaluation.residual import Residual

_RESIDUAL_WINDOW = (-3.0, 3.0)  # in σ; holds all but 0.3% of pure noise
_FULL_COLOUR_FA = 0.8  # about that of the corpus callosum; at 1 most tracts would be dim
_FULL_MD = 3.0  # µm²/ms: free water at body temperature
_FULL_MK = 1.6  # a little above that of white matter
_MD_UNIT = 1e-3  # 1 µm²/ms, in mm²/s
_ERRORS_IN_WINDOW = 2.5  # times the raw scan's median. Those of fluid would darken all tissue
_FA, _MD, _COLOUR = 0, 1, slice(2, 5)  # the channels in which one fit of a plane is kept


class Painter:
    """Draws panels for images on one grid. One painter gives every result the same planes.

    ``to_scanner`` (3, 3) turns the directions of the scheme and of tensors into scanner axes.
    ``reference`` is what the results are shown beside: "Before" or "Truth".
    """

    def __init__(
        self,
        affine: np.ndarray,
        region: np.ndarray,
        scheme: Scheme | None,
        to_scanner: np.ndarray,
        reference: str = "Before",
    ) -> None:
        self._planes, self._region = Planes(affine, region), region
        self._scheme, self._to_scanner, self._reference = scheme, to_scanner, reference

    def residual(self, residual: Residual) -> list[Panel]:
        """Every panel of a result that was held against its original."""
        comparison = residual.comparison
        note = (
            "Each cell is one slice of one volume. Stripes or spots mean that a whole volume or "
            "slice was changed, or that its noise level differs."
        )
        return [
            *self.series(comparison.original, comparison.result, comparison),
            Panel("Residual by slice and volume", note, plot=slices_uri(residual.slices)),
            self.sigma(comparison.noise.sigma),
        ]

    def series(
        self, before: np.ndarray, after: np.ndarray, comparison: Comparison | None
    ) -> list[Panel]:
        """One volume of each shell, and the maps of the models that the scheme allows."""
        shells = shells_of(self._scheme, before.shape[-1])
        panels = [self._shell(shell, before, after, comparison) for shell in shells]
        if fits_tensors(self._scheme):
            panels += self._tensor_panels(before, after, self._scheme)
        if fits_kurtosis(self._scheme):
            panels.append(self._kurtosis_panel(before, after, self._scheme))
        return panels

    def tensors(self, before: np.ndarray, after: np.ndarray) -> list[Panel]:
        """FA, MD and colour FA of two tensor images (X, Y, Z, 6)."""
        return self._tensor_panels(before, after, None)

    def sigma(self, sigma: np.ndarray) -> Panel:
        """The map of the noise level."""
        note = "The standard deviation of one Gaussian channel, in the image's units."
        return Panel("Noise level", note, shared=_map("σ", self._planes.draw(sigma.__getitem__)))

    def error(self, result: np.ndarray, truth: np.ndarray) -> Panel:
        """The map of a result's root mean square error."""
        pictures = self._planes.draw(
            lambda plane: rmse_map(result[plane], truth[plane], self._scheme)
        )
        note = "Against the truth, over the weighted volumes."
        return Panel("Error", note, other=_map("RMSE", pictures))

    def fitted_voxels(self, before: np.ndarray) -> np.ndarray:
        """(X, Y, Z) the voxels in which the maps of models are shown."""
        region = self._with_fluid(before, self._scheme)
        shown = np.zeros(region.shape, bool)
        for plane in self._planes.indices:
            shown[plane] |= ndimage.binary_fill_holes(region[plane])
        return shown

    def standard_errors(self, maps: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> list[Panel]:
        """From the raw scan's map (X, Y, Z) and the result's, by the name of what scatters."""
        panels = []
        for name, pair in maps.items():
            unit, in_units = (_MD_UNIT, " In µm²/ms.") if name == "MD" else (1, "")
            raw, denoised = (self._planes.draw((each / unit).__getitem__) for each in pair)
            window = 0.0, _errors_end(raw)
            note = (
                f"How far noise would move {name} from one scan to the next: in the raw scan by "
                f"simulation, and in the result by its replicates.{in_units} Bias is left out."
            )
            before = Strip(self._reference, raw, window, "magma")
            after = Strip("After", denoised, window, "magma")
            panels.append(Panel(f"Standard error of {name}", note, before, after))
        return panels

    def _pair(
        self, title: str, note: str, before: list[Picture], after: list[Picture], top: float
    ) -> Panel:
        window = (0.0, top)
        return Panel(
            title, note, Strip(self._reference, before, window), Strip("After", after, window)
        )

    def _shell(
        self, shell: Shell, before: np.ndarray, after: np.ndarray, comparison: Comparison | None
    ) -> Panel:
        draw = self._planes.draw
        shown = (v for v in shell.volumes if before[..., v].any())
        volume = next(shown, shell.volumes[0])
        first, second = (draw(series[..., volume].__getitem__) for series in (before, after))
        if comparison is None:
            difference = draw(lambda plane: before[plane][..., volume] - after[plane][..., volume])
            reach = bright_end(difference)
            residual = Strip(f"{self._reference} − after", difference, (-reach, reach))
        else:
            removed = draw(lambda plane: comparison.residual(plane)[..., volume])
            residual = Strip("Residual (σ)", removed, _RESIDUAL_WINDOW)
        note = f"Volume {volume}, counting from 0; one of {len(shell.volumes)}."
        panel = self._pair(shell.name, note, first, second, bright_end(first))
        return dataclasses.replace(panel, other=residual)

    def _with_fluid(self, series: np.ndarray, scheme: Scheme | None) -> np.ndarray:
        """The region, and the fluid that it lacks for being dark in the weighted volumes."""
        if scheme is None or not self._region.any():
            return self._region
        least_weighted = series[..., scheme.bvals.argmin()]
        return self._region | (least_weighted > np.median(least_weighted[self._region]))

    def _tensor_planes(
        self, image: np.ndarray, scheme: Scheme | None, region: np.ndarray
    ) -> list[Picture]:
        def paint(plane: Any) -> np.ndarray:
            values = image[plane]
            maps = TensorMaps.fitted(values, scheme, Job()) if scheme else TensorMaps.of(values)
            colour = np.abs(maps.axis @ self._to_scanner.T) * maps.fa[..., None]
            shown = ndimage.binary_fill_holes(region[plane])
            return np.dstack([maps.fa, maps.md / _MD_UNIT, colour]) * shown[..., None]

        return self._planes.draw(paint)

    def _tensor_panels(
        self, before: np.ndarray, after: np.ndarray, scheme: Scheme | None
    ) -> list[Panel]:
        region = self._with_fluid(before, scheme)
        fits = [self._tensor_planes(image, scheme, region) for image in (before, after)]

        def panel(title: str, note: str, channel: int | slice, top: float) -> Panel:
            first, second = (
                [dataclasses.replace(one, pixels=one.pixels[..., channel]) for one in fit]
                for fit in fits
            )
            return self._pair(title, note, first, second, top)

        colours = "Red is left-right, green anterior-posterior, blue inferior-superior."
        return [
            panel("FA", "Fractional anisotropy. Noise raises it in fluid and grey matter.", _FA, 1),
            panel("MD", "Mean diffusivity, in µm²/ms.", _MD, _FULL_MD),
            panel("Colour FA", colours, _COLOUR, _FULL_COLOUR_FA),
        ]

    def _kurtosis_panel(self, before: np.ndarray, after: np.ndarray, scheme: Scheme) -> Panel:
        region = self._with_fluid(before, scheme)

        def planes(series: np.ndarray) -> list[Picture]:
            def paint(plane: Any) -> np.ndarray:
                shown = ndimage.binary_fill_holes(region[plane])
                return KurtosisMaps.fitted(series[plane], scheme, shown, Job()).mk

            return self._planes.draw(paint)

        note = "Mean kurtosis. Black voxels in tissue are fits that noise or ringing has spoilt."
        return self._pair("MK", note, planes(before), planes(after), _FULL_MK)


def _map(label: str, pictures: list[Picture]) -> Strip:
    return Strip(label, pictures, (0.0, bright_end(pictures)), "viridis")


def _errors_end(pictures: list[Picture]) -> float:
    values = np.concatenate([picture.pixels[picture.pixels > 0] for picture in pictures])
    return float(f"{_ERRORS_IN_WINDOW * np.median(values):.2g}") if values.size else 1.0
