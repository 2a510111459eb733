"""Pictures and plots as data URIs, so that the page needs no other file."""

from __future__ import annotations

import base64
import io
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import MaxNLocator

from dmrinoise.evaluation.residual import HISTOGRAM_EDGES
from dmrinoise.evaluation.slices import SliceSums

# Of the mean and of the spread, in σ: a title, a window centred on pure noise, and colours.
_SLICE_CHARTS = [("Mean (σ)", (-1, 1), "RdBu_r"), ("Spread (σ)", (0, 2), "PuOr_r")]
_GRADIENT_STOPS = 9  # enough for a colour bar to look like its colour map
_SMALLEST_BUDGET = 1000  # one pixel always fits
# Each is worth trying only if the budget allows so many characters per pixel.
_ENCODINGS: list[tuple[float, dict[str, Any]]] = [
    (1.0, {"format": "png", "metadata": {"Software": None}}),
    (0.4, {"format": "jpeg", "pil_kwargs": {"quality": 88}}),
]


def _uri(kind: str, content: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"


def picture_uri(pixels: np.ndarray, window: tuple[float, float], colours: str, budget: int) -> str:
    """Lossless if that fits in ``budget`` characters; else lossy, and at last with fewer pixels."""
    shades = np.nan_to_num((pixels - window[0]) / (window[1] - window[0])).clip(0, 1)
    budget = max(budget, _SMALLEST_BUDGET)
    while True:
        count = shades.shape[0] * shades.shape[1]
        for least, encoding in _ENCODINGS:
            if least * count <= budget:
                content = io.BytesIO()
                imsave(content, shades, vmin=0, vmax=1, cmap=colours, origin="upper", **encoding)
                if len(uri := _uri(encoding["format"], content)) <= budget:
                    return uri
        shades = shades[::2, ::2]


def gradient(colours: str) -> str:
    """A colour map as the stops of a CSS gradient."""
    stops = matplotlib.colormaps[colours](np.linspace(0, 1, _GRADIENT_STOPS), bytes=True)
    return ",".join(f"#{red:02x}{green:02x}{blue:02x}" for red, green, blue, _ in stops)


def slices_uri(sums: SliceSums) -> str:
    """The residual's mean and spread in each slice of each volume. Grey slices were not judged."""
    figure = Figure(figsize=(5, 5), dpi=120, layout="constrained")
    charts = zip(
        figure.subplots(2, sharex=True), sums.mean_and_spread(), _SLICE_CHARTS, strict=True
    )
    for axes, values, (title, (low, high), colours) in charts:
        style: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
        figure.colorbar(axes.imshow(values, colours, vmin=low, vmax=high, **style), label=title)
        axes.set(ylabel=f"slice along voxel axis {'ijk'[sums.axis]}", facecolor="0.75")
        for ticks in (axes.xaxis, axes.yaxis):
            ticks.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.set(xlabel="volume, counting from 0")
    content = io.BytesIO()
    figure.savefig(content, format="png", metadata={"Software": None})
    return _uri("png", content)


def histogram_uri(counts: np.ndarray) -> str:
    """The residual's density, beside the standard normal curve of noise alone."""
    figure = Figure(figsize=(5, 3))
    axes = figure.add_axes((0.12, 0.17, 0.86, 0.8))
    density = counts / max(counts.sum(), 1) / np.diff(HISTOGRAM_EDGES)
    expected = np.exp(-(HISTOGRAM_EDGES**2) / 2) / np.sqrt(2 * np.pi)
    axes.stairs(density, HISTOGRAM_EDGES, fill=True, color="#7fa8d4", label="residual")
    axes.plot(HISTOGRAM_EDGES, expected, color="black", label="all the noise,\nand nothing else")
    axes.set(xlabel="residual (σ)", ylabel="density", xlim=HISTOGRAM_EDGES[[0, -1]])
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right", fontsize="small")
    return svg_uri(figure)


def svg_uri(figure: Figure) -> str:
    """A chart, with the same bytes on every run."""
    content = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dmrinoise"}):
        figure.savefig(content, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Type"]))
    return _uri("svg+xml", content)
