"""Gradient tables in FSL's and MRtrix's conventions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dmrinoise.dmri.scheme import FEWEST_ON_A_SHELL, Scheme
from dmrinoise.errors import InputError
from dmrinoise.io import names, pipes
from dmrinoise.io.axes import Reorientation
from dmrinoise.io.finder import Finder, TableFiles
from dmrinoise.io.nifti import Image
from dmrinoise.io.reading import FileError, errors_about, read_text
from dmrinoise.io.tables import Rows, read_rows, to_large_numbers, to_number

MOST_MEGABYTES = 4
_LONGEST_COMPONENT = 2  # admits directions such as (1, 1, 0), but no b-matrix or column of labels


@dataclass(frozen=True, eq=False)
class GradientTable:
    """b-values (V,) as the file gives them and directions (V, 3) in FSL's frame.

    further: (V, n) the columns that follow x, y, z and b in an MRtrix table.
    """

    bvals: np.ndarray
    bvecs: np.ndarray
    further: np.ndarray | None = None

    def scheme(self, b0_threshold: float, warn: Callable[[str], None]) -> Scheme:
        """The table in s/mm², with directions of unit length."""
        scale, unit = self._unit()
        if unit:
            warn(f"The b-values reach {self.bvals.max():g}, so they were taken to be in {unit}.")
        scheme = Scheme.from_table(self.bvals * scale, self.bvecs, b0_threshold)
        lengths = np.linalg.norm(self.bvecs[scheme.is_weighted], axis=1)
        if len(lengths) and lengths.max() > 1.05 * lengths.min():
            warn(
                f"The directions have lengths from {lengths.min():.2g} to {lengths.max():.2g}; "
                "they were normalised and the b-values kept. If length stands for a weaker "
                "gradient, multiply each b-value by its square."
            )
        for column in [] if self.further is None else self.further.T:
            values, labels = np.unique(column, return_inverse=True)
            # Few values name settings, as of echo time or b-tensor shape. A b-matrix has many.
            if len(values) * FEWEST_ON_A_SHELL <= len(column):
                scheme = scheme.with_contrasts(labels)
        return scheme

    def _unit(self) -> tuple[float, str | None]:
        if self.bvals.max() >= 1e6:
            return 1e-6, "s/m²"
        # Scanners also label b0s with 5 or 10 s/mm², but give them few directions.
        pointing = self.bvecs[(self.bvals > 0.05) & np.isfinite(self.bvecs).all(1)]
        directions = len(np.unique(pointing.round(1), axis=0))
        if self.bvals.max() < 50 and self.bvals.min() < 5 and directions >= 6:
            return 1e3, "ms/µm²"
        return 1, None

    def as_fsl(self) -> tuple[str, str]:
        """The text of the bval and the bvec file. A b0's NaN direction becomes zero."""
        return _format([self.bvals]), _format(list(self._finite_bvecs.T))

    def as_mrtrix(self, affine: np.ndarray) -> np.ndarray:
        """Rows of x, y, z and b in scanner coordinates, for an image with this affine."""
        vectors = (self._finite_bvecs @ fsl_to_scanner(affine).T).round(11)
        further = [] if self.further is None else [self.further]
        return np.column_stack([vectors, self.bvals, *further])

    @property
    def _finite_bvecs(self) -> np.ndarray:
        return np.where(np.isfinite(self.bvecs).all(1, keepdims=True), self.bvecs, 0)


def _format(rows: list[np.ndarray]) -> str:
    return "".join(
        " ".join(np.format_float_positional(value + 0.0, trim="-") for value in row) + "\n"
        for row in rows
    )


def _is_numbered(rows: Rows) -> bool:
    """Whether the first column counts the rows, as in a data frame's export."""
    first = [row[0] for row in rows]
    counts = [str(number) for number in range(len(rows) + 1)]
    return len(rows) > 4 and first in (counts[:-1], counts[1:])


def _arrange(rows: Rows, volumes: int | None, width: int) -> np.ndarray | None:
    """(V, width) cells, if the rows can be that. A square table is read by its convention."""
    if width > 1 and rows[0] == [str(len(rows) - 1)]:  # some tables start with their length
        rows = rows[1:] or rows
    if {len(row) for row in rows} == {width + 1} and _is_numbered(rows):
        rows = [row[1:] for row in rows]
    if width == 1:  # b-values may be wrapped over lines of any length
        rows = [[value for row in rows for value in row]]
    if len({len(row) for row in rows}) > 1:
        return None
    table = np.array(rows, dtype=object)
    for choice in (table, table.T) if width == 4 else (table.T, table):
        if choice.shape == (volumes or len(choice), width):
            return choice
    return _with_further_columns(rows, volumes) if width == 4 else None


def _with_further_columns(rows: Rows, volumes: int | None) -> np.ndarray | None:
    """MRtrix3 lets further columns follow x, y, z and b. They count only after a direction."""
    if len(rows) != volumes or len(rows[0]) <= 4:
        return None
    table = np.array(rows, dtype=object)[:, _is_numbered(rows) :]
    if any(abs(to_number(cell)) > _LONGEST_COMPONENT for cell in table[:, :3].flat):
        return None
    return table


def _misfit(rows: Rows, volumes: int | None, width: int) -> str:
    kind, entries = {1: ("bval", "b-values"), 3: ("bvec", "directions"), 4: ("grad", "rows")}[width]
    for other, description in ((1, "b-values"), (3, "directions"), (4, "an MRtrix table")):
        if other != width and volumes and _arrange(rows, volumes, other) is not None:
            remedy = "Give it with --grad." if other == 4 else "Are --bval and --bvec swapped?"
            remedy = "Give it with --bval or --bvec." if width == 4 else remedy
            return f"holds {description}, so it is not a {kind} table. {remedy}"
    if (table := _arrange(rows, None, width)) is not None:
        return (
            f"has {len(table)} {entries} but the series has {volumes} volumes. "
            f"Give the {kind} table that belongs to this series."
        )
    lengths = " or ".join(map(str, sorted({len(row) for row in rows})[:4]))
    return (
        f"has {len(rows)} rows of {lengths} numbers, but a {kind} table has {width} numbers for "
        f"each of the {volumes or 'series'} volumes. Give a whole {kind} table."
    )


def _read_columns(path: Path, volumes: int | None, width: int) -> np.ndarray:
    text = read_text(path, MOST_MEGABYTES, "a gradient table")
    with errors_about(path):
        rows = read_rows(text, lambda rows: _arrange(rows, volumes, width) is not None)
        if (table := _arrange(rows, volumes, width)) is None:
            raise InputError(_misfit(rows, volumes, width))
        columns = [list(map(to_number, column)) for column in table.T[: 3 * (width > 1)]]
        columns += [to_large_numbers(table[:, width - 1])] if width != 3 else []
        columns += [list(map(to_number, column)) for column in table.T[width:]]
    return np.array(columns).T


def _check_bvals(bvals: np.ndarray, path: Path) -> None:
    if wrong := np.flatnonzero(~((bvals >= 0) & (bvals < 1e13))).tolist():
        raise FileError(
            path,
            f"{bvals[wrong[0]]:g}, for volume {wrong[0]} (counting from 0), is not a b-value. "
            "Correct the bval table.",
        )


def _bounded(vectors: np.ndarray) -> np.ndarray:
    """Lengths that cannot be squared count as not a number."""
    return np.where(np.abs(vectors) < 1e100, vectors, np.nan)


def read_fsl(bval: Path, bvec: Path, volumes: int | None = None) -> GradientTable:
    """An FSL table for a series of so many volumes; of any length if ``volumes`` is None."""
    bvals = _read_columns(bval, volumes, 1)[:, 0]
    _check_bvals(bvals, bval)
    return GradientTable(bvals, _bounded(_read_columns(bvec, len(bvals), 3)))


def fsl_to_scanner(affine: np.ndarray) -> np.ndarray:
    """The orthogonal (3, 3) matrix that takes a direction from FSL's frame to the scanner's.

    FSL's frame is that of the voxel axes, with x reversed if the determinant is positive.
    """
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0).clip(1e-30)
    left, _, right = np.linalg.svd(axes)
    return left @ right * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1]


def read_mrtrix(grad: Path, affine: np.ndarray, volumes: int | None = None) -> GradientTable:
    """A table of x, y, z and b, whose directions are in scanner coordinates."""
    return _from_scanner(_read_columns(grad, volumes, 4), affine, grad)


def _from_scanner(rows: np.ndarray, affine: np.ndarray, path: Path) -> GradientTable:
    _check_bvals(rows[:, 3], path)
    vectors = (_bounded(rows[:, :3]) @ fsl_to_scanner(affine)).round(12)
    return GradientTable(rows[:, 3], vectors, rows[:, 4:])


def _read_embedded(image: Image, lines: list[str]) -> GradientTable:
    remedy = "Correct it with `mrconvert -grad`, or give --grad."
    try:
        rows = np.array([[float(cell) for cell in line.split(",")] for line in lines], ndmin=2)
    except ValueError:
        rows = np.empty((0, 0))
    if rows.shape[1] < 4:
        raise FileError(image.path, f"its dw_scheme is not rows of x, y, z and b. {remedy}")
    if len(rows) != (volumes := image.volumes // image.echoes):
        raise FileError(
            image.path, f"its dw_scheme has {len(rows)} rows for {volumes} volumes. {remedy}"
        )
    return _from_scanner(rows, image.affine, image.path)


def from_stored_axes(image: Image) -> np.ndarray:
    """The (3, 3) matrix from FSL's frame for the stored axes to that for the axes as read."""
    stored = image.turn.inverse.of_affine(image.affine, image.grid)
    return (fsl_to_scanner(image.affine).T @ fsl_to_scanner(stored)).round()


def find_table(image: Image, named: TableFiles, finder: Finder) -> TableFiles:
    """Where the image's table is: in the files named, else in its header, else in files nearby."""
    if image.mif_header and image.mif_header.dw_scheme and not named.paths:
        return TableFiles(header=image.path)
    # The folder of a piped image is everyone's, and so are the tables in it.
    return named if pipes.is_temporary(image.path) else finder.tables(image.path, named)


def read_table(files: TableFiles, image: Image) -> GradientTable:
    """The table, with one row for each entry of the image's fourth axis."""
    volumes = image.volumes // image.echoes
    if files.header and image.mif_header:
        return _read_embedded(image, image.mif_header.dw_scheme)
    if files.grad:
        return read_mrtrix(files.grad, image.affine, volumes)
    if files.bval and files.bvec:
        table = read_fsl(files.bval, files.bvec, volumes)
        if image.turn == Reorientation():
            return table
        return GradientTable(table.bvals, table.bvecs @ from_stored_axes(image).T)
    kinds = [kind for kind in ("bval", "bvec") if kind not in files.paths]
    expected = " and ".join(names.beside(image.path, f".{kind}").name for kind in kinds)
    flags = " and ".join(f"--{kind}" for kind in kinds)
    is_piped = pipes.is_temporary(image.path)
    remedy = "Add it before the pipe with -fslgrad" if is_piped else f"Put {expected} beside it"
    raise FileError(image.path, f"found no {' or '.join(kinds)} table. {remedy}, or give {flags}.")
