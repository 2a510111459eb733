"""``--as-raw``: giving the stand-in every file of the study that is no denoised series."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dmrinoise.errors import InputError
from dmrinoise.io import mirror, names, replicates, stand_in
from dmrinoise.io.finder import Finder
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.reading import FileError
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.io.study import NOT_RAW, Entry
from dmrinoise.workflows.batch.floor_warnings import some
from dmrinoise.workflows.batch.headers import Outlines
from dmrinoise.workflows.batch.selection import subject_folder
from dmrinoise.workflows.reporter import Reporter, count
from dmrinoise.workflows.requests import BatchRequest


def _files_of(image: Path | None) -> list[Path]:
    """An image with the files that are named after it."""
    endings = ".json", ".bval", ".bvec"
    return [image, *(names.beside(image, ending) for ending in endings)] if image else []


def _files_of_scan(entry: Entry) -> list[Path]:
    return _files_of(entry.image) + _files_of(entry.phase) + _files_of(entry.imaginary)


class _Copier:
    """This task's part of the stand-in.

    The files of a scan are seen to by the task that has the scan, so no other can pass one on raw.
    """

    def __init__(self, request: BatchRequest, outputs: Outputs, reporter: Reporter) -> None:
        self._request, self._outputs, self._reporter = request, outputs, reporter
        self._study, self._results = request.in_dir, request.out_dir
        self.wanted: dict[Path, dict[str, Any]] = {}  # each with the fields to add to it
        self.left_out: set[Path] = set()
        self.copied = self.failures = 0

    def _fail(self, error: Exception) -> None:
        self.failures += 1
        self._reporter.error(f"Not copied: {error}")

    def _ours(self, files: list[Path]) -> list[Path]:
        return self._request.shard.take(files) if self._request.shard else files

    def add_scan(self, entry: Entry, status: str, volumes: int) -> None:
        own = _files_of(entry.image)
        if status == "failed":
            self.left_out.update(_files_of_scan(entry))
            return
        # The result of a real part holds the whole signal, so its imaginary part no longer fits.
        kept = own[2:] + _files_of(entry.phase) if status == "done" else _files_of_scan(entry)
        self.left_out.update(_files_of(entry.imaginary) if status == "done" else ())
        self.wanted |= {file: {} for file in kept if os.path.lexists(self._study / file)}
        if status == "skipped" and volumes > 1:
            self.wanted[own[1]] = {stand_in.STATEMENT: stand_in.NOT_DENOISED}
        elif status == "skipped" and own[1] not in self.wanted:
            self.left_out.add(own[1])  # an earlier run may have denoised it

    def add_others(self, everyone: list[Entry], subjects: set[str | None]) -> None:
        """The files of these subjects' folders, and a share of those that hold no scan."""
        own_files = {*stand_in.OWN_FILES, stand_in.readme_of(self._study), *NOT_RAW}
        tops = sorted(path.name for path in self._study.iterdir() if path.name[0] != ".")
        folders = {top for top in tops if top.startswith("sub-") and (self._study / top).is_dir()}
        scanless = sorted(map(Path, folders - {entry.image.parts[0] for entry in everyone}))
        ours = [] if self._request.participant_labels else self._ours(scanless)
        shared = [Path(top) for top in tops if top not in folders and top not in own_files]
        files = [*self._walk([*map(Path, sorted(filter(None, subjects))), *ours])]
        files += self._ours([*self._walk(shared)])
        of_scans = {file for entry in everyone for file in _files_of_scan(entry)}
        self.wanted |= {file: {} for file in files if file not in of_scans}
        # An image that an earlier run took for a scan must not keep the sidecar of its result.
        for sidecar in {names.beside(f, ".json") for f in files if names.is_image(f.name)}:
            if sidecar not in of_scans and not os.path.lexists(self._study / sidecar):
                self.left_out.add(sidecar)

    def unshare_sidecars(self, statuses: dict[Entry, str]) -> None:
        """BIDS lets only one sidecar of a folder apply to an image, and a result has its own.

        So one that a scan shares, as with its phase, gives way to a copy for each other image.
        """
        study, finder = self._study, Finder()

        def in_its_folder(image: Path) -> list[Path]:
            found = finder.sidecars(study / image)
            return [image.with_name(p.name) for p in found if p.parent == (study / image).parent]

        scans = [e.image for e in statuses if statuses[e] != "skipped" and subject_folder(e.image)]
        images = [file for file in self.wanted if names.is_image(file.name)]
        shared = {file for scan in scans for file in in_its_folder(scan)}
        shared -= {names.beside(image, ".json") for image in scans + images}
        for image in images if shared else ():
            if shared.intersection(sidecars := in_its_folder(image)):
                with suppress(InputError):  # the scan has then failed for it, and said why
                    fields = Sidecar.read(study / file for file in sidecars).fields
                    own = names.beside(image, ".json")
                    self.wanted[own] = fields | self.wanted.get(own, {})
        self.wanted = {file: added for file, added in self.wanted.items() if file not in shared}
        self.left_out = (self.left_out | shared) - self.wanted.keys()

    def _walk(self, tops: list[Path]) -> Iterator[Path]:
        for top in tops:
            yield from mirror.files_under(self._study, top, self._results, self._fail)

    def remove_left_out(self) -> None:
        """An earlier run may have written them."""
        for file in self.left_out:
            if not stand_in.leads_elsewhere(self._results, file):
                with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
                    (self._results / file).unlink()

    def copy(self) -> None:
        by_folder = defaultdict(list)
        for file in self.wanted:
            by_folder[file.parent].append(file)
        for done, files in enumerate(by_folder.values()):
            self._reporter.bar("copying", done, len(by_folder))
            try:
                self._copy_into_folder(files)
            except InputError as error:
                self._fail(error)

    def _copy_into_folder(self, files: list[Path]) -> None:
        study, results, outputs = self._study, self._results, self._outputs
        if stand_in.leads_elsewhere(results, files[0]):
            raise FileError(results / files[0].parent, "is reached by a link. Remove the link.")
        contents = {f: mirror.edited(study, f, self.left_out, self.wanted[f]) for f in files}
        stale = [f for f in files if not mirror.is_up_to_date(study / f, results / f, contents[f])]
        outputs.make_folder(results / files[0].parent)
        outputs.commit()
        with suppress(InputError):  # the file's own copy then says what is wrong
            if stale:  # all at once, since each call lists the folder
                outputs.plan(*(results / file for file in stale))
        for file in stale:
            try:
                mirror.copy_file(study / file, results / file, contents[file], outputs)
                self.copied += 1
            except InputError as error:
                outputs.discard()
                self._fail(error)

    def strays(self, subjects: set[str | None]) -> list[Path]:
        """Files of the stand-in's subjects that the study lacks, less sidecars and reports."""
        results, is_share = self._results, self._request.shard or self._request.participant_labels
        tops = filter(None, subjects) if is_share else (path.name for path in results.glob("sub-*"))
        found: list[Path] = []
        for top in sorted(tops):
            found += mirror.files_under(results, Path(top), self._study, self._fail)
        return [
            file
            for file in found
            if (results / file).is_file()
            and not os.path.lexists(self._study / file)
            and file.suffix not in (".json", ".html")
            and not replicates.is_for_error_bars(file)
        ]


def copy_the_rest(
    request: BatchRequest,
    everyone: list[Entry],
    statuses: dict[Entry, str],
    outlines: Outlines,
    outputs: Outputs,
    reporter: Reporter,
) -> bool:
    """``statuses`` has this task's scans. Returns whether every file could be copied."""
    copier = _Copier(request, outputs, reporter)
    subjects = {subject_folder(entry.image) for entry in statuses}
    for entry, status in statuses.items():
        copier.add_scan(entry, status, (outlines[entry].shape or (1,))[-1])
    copier.add_others(everyone, subjects)
    copier.unshare_sidecars(statuses)
    copier.remove_left_out()
    copier.copy()
    reporter.say(f"Copied {count(copier.copied, 'other file')}.")
    if strays := copier.strays(subjects):
        reporter.warn(
            f"{request.out_dir} holds {count(len(strays), 'file')} that the study does not: "
            f"{some(list(map(str, strays)))}. Delete any that the next pipeline must not read."
        )
    if copier.failures:
        reporter.error(f"{request.out_dir} is not whole: see above for what was not copied.")
    return not copier.failures
