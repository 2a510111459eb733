"""Small pictures for docs/measurements/papers.md."""

import io

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from ..pages import DOCS

_DOTS_PER_INCH = 90


def panels(rows, columns, size=(1.6, 1.7), **options):
    """A figure and its (rows, columns) axes, each of about ``size`` inches."""
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def save(figure, name, palette=Image.Quantize.MAXCOVERAGE):
    """As docs/images/papers-NAME.png, with a palette to keep it small."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
    picture = Image.open(buffer).convert("RGB").quantize(255, palette)
    picture.save(DOCS / f"images/papers-{name}.png", optimize=True)


def show(axis, plane, title=None, **style):
    """An (X, Y) or (X, Y, RGB) array, with x to the right and y upwards."""
    axis.set(xticks=[], yticks=[])
    axis.set_title(title or "", fontsize=9)
    return axis.imshow(np.swapaxes(plane, 0, 1), origin="lower", interpolation="nearest", **style)


def image_rows(name, rows, *, scales=True):
    """Each row is (label, planes by title, style), and has one scale. The first bears titles."""
    figure, axes = panels(len(rows), len(rows[0][1]))
    for number, (row, (label, planes, style)) in enumerate(zip(axes, rows, strict=True)):
        for axis, (title, plane) in zip(row, planes.items(), strict=True):
            image = show(axis, plane, None if number else title, **style)
        row[0].set_ylabel(label, fontsize=9)
        if scales:
            figure.colorbar(image, ax=row, shrink=0.8, pad=0.01).ax.tick_params(labelsize=8)
    save(figure, name, Image.Quantize.MEDIANCUT)  # it keeps greys grey


def _grey(image):
    return {"cmap": "gray", "vmin": 0, "vmax": np.percentile(image, 99.5)}


def images_and_errors(name, results, clean, volume):
    """One volume of each slice (X, Y, V), above its RMSE over all volumes."""
    results = {"Truth": clean} | results
    images = {title: series[..., volume] for title, series in results.items()}
    errors = {title: np.sqrt(((series - clean) ** 2).mean(-1)) for title, series in results.items()}
    hot = {"cmap": "inferno", "vmin": 0, "vmax": errors["Noisy"][clean.any(-1)].mean() * 1.3}
    image_rows(name, [("Image", images, _grey(images["Noisy"])), ("RMSE", errors, hot)])


def images_and_residuals(name, images, sigma):
    """Images (X, Y) of a real scan, above what each method took from the one called "Raw"."""
    residuals = {title: (images["Raw"] - image) / sigma for title, image in images.items()}
    signed = {"cmap": "gray", "vmin": -3, "vmax": 3}
    image_rows(name, [("Image", images, _grey(images["Raw"])), ("Removed / σ", residuals, signed)])


def curves(axis, x, lines, **labels):
    """``lines`` maps each label to its y values."""
    for label, y in lines.items():
        axis.plot(x, y, marker="o", markersize=3, label=label)
    axis.set(**labels)
    axis.title.set_fontsize(10)
    axis.grid(color="0.9")
