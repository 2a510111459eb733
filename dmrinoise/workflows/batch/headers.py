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
from dmrinoise.workflows.batch.skipping import reason_to_skip
from dmrinoise.workflows.requests import BatchRequest

_COPIES_IF_COMPLEX = 4  # both parts, the phase that was removed, and a result of two parts


@dataclass(frozen=True)
class Outline:
    """One scan. One that is broken has none of these, and its run will say what is wrong.

    unsuited: why the method has nothing to do with it.
    shape: (X, Y, Z, V), if it is to be run.
    """

    unsuited: str | None = None
    protocol: Protocol | None = None
    shape: tuple[int, ...] | None = None
    is_complex: bool = False

    def memory(self, threads: int) -> int:
        """An upper estimate of its process, in bytes."""
        if self.shape is None:
            return 0
        return resources.memory_needed(
            self.shape, threads, 1 + _COPIES_IF_COMPLEX * self.is_complex
        )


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
        if unsuited := reason_to_skip(self._batch, image, self._finder):
            return Outline(unsuited)
        sidecar = Sidecar.read(self._finder.sidecars(image.path))
        if image.mif_header:
            sidecar = sidecar.under_header(image.mif_header.fields, image.path)
        is_complex = bool(entry.phase or entry.imaginary or image.is_complex)
        protocol = Protocol.of(image, self._scheme(image), sidecar, is_complex=is_complex)
        return Outline(None, protocol, (*image.grid, image.volumes), is_complex)

    def _scheme(self, image: Image) -> Scheme | None:
        named = self._batch.method.request.options.series.tables
        given = TableFiles(named.bval, named.bvec, named.grad)
        try:
            table = gradients.read_table(gradients.find_table(image, given, self._finder), image)
            return table.scheme(named.b0_threshold, lambda _: None)
        except InputError:  # some methods do without
            return None
