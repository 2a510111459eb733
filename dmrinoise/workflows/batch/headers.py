"""What the headers, tables and sidecars say of a study's scans before any is run."""

from __future__ import annotations

from dataclasses import dataclass

from dmrinoise import resources
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.io import gradients
from dmrinoise.io.finder import Finder, TableFiles
from dmrinoise.io.nifti import Image
from dmrinoise.io.protocol import Protocol
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.study import Entry
from dmrinoise.workflows.batch.run_settings import RunSettings
from dmrinoise.workflows.batch.skipping import reason_to_skip
from dmrinoise.workflows.requests import BatchRequest

_COPIES_IF_COMPLEX = 4  # both parts, the phase that was removed, and a result of two parts


@dataclass(frozen=True)
class Outline:
    """One scan. One that is broken has none of these, and its run will say what is wrong.

    unsuited: why the method has nothing to do with it.
    shape: (X, Y, Z, V).
    first_weighted: the first volume that is no b0, if the gradient table tells.
    run: what it must share with others, under ``--join-runs``.
    """

    unsuited: str | None = None
    protocol: Protocol | None = None
    shape: tuple[int, ...] | None = None
    is_complex: bool = False
    first_weighted: int | None = None
    run: RunSettings | None = None


def memory_for(outlines: list[Outline], threads: int, *, error_bars: bool = False) -> int:
    """An upper estimate, in bytes, of the process that denoises these as one series."""
    shapes = [outline.shape for outline in outlines if outline.shape]
    shape = (*shapes[0][:3], sum(each[3] for each in shapes))
    copies = 1 + _COPIES_IF_COMPLEX * outlines[0].is_complex + (len(shapes) > 1) / 2
    copies += error_bars * (resources.COPIES_FOR_REPLICATES + (len(shapes) > 1))
    return resources.memory_needed(shape, threads, copies)


class Outlines:
    """Reads each scan's outline once, when it is first asked for."""

    def __init__(self, batch: BatchRequest, finder: Finder) -> None:
        self._batch, self._finder = batch, finder
        self._known: dict[Entry, Outline] = {}

    def __getitem__(self, entry: Entry) -> Outline:
        if entry not in self._known:
            try:
                self._known[entry] = Outline() if entry.problem else self._read(entry)
            except InputError:
                self._known[entry] = Outline()
        return self._known[entry]

    def _read(self, entry: Entry) -> Outline:
        image = Image.open(self._batch.in_dir / entry.image)
        unsuited = reason_to_skip(self._batch, image, self._finder)
        try:
            return self._describe(entry, image, unsuited)
        except InputError:
            return Outline(unsuited)

    def _describe(self, entry: Entry, image: Image, unsuited: str | None) -> Outline:
        sidecar, scheme = Sidecar.read(self._finder.sidecars(image.path)), self._scheme(image)
        if image.mif_header:
            sidecar = sidecar.under_header(image.mif_header.fields, image.path)
        is_complex = bool(entry.phase or entry.imaginary or image.is_complex)
        protocol = Protocol.of(image, scheme, sidecar, is_complex=is_complex)
        shape, run = (*image.grid, image.volumes), None
        if self._batch.join_runs:
            other = Image.open(self._batch.in_dir / entry.imaginary) if entry.imaginary else None
            run = RunSettings.of(entry, image, other, scheme, sidecar)
        first_weighted = int(scheme.is_b0.argmin()) if scheme else None
        return Outline(unsuited, protocol, shape, is_complex, first_weighted, run)

    def _scheme(self, image: Image) -> Scheme | None:
        named = self._batch.method.request.options.series.tables
        given = TableFiles(named.bval, named.bvec, named.grad)
        files = gradients.find_table(image, given, self._finder)
        try:
            return gradients.read_table(files, image).scheme(named.b0_threshold, lambda _: None)
        except InputError:  # some methods do without
            return None
