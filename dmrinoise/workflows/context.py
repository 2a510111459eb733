"""What every workflow needs while it runs: threads, input and output files, a sidecar entry."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dmrinoise import __version__, references, resources
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.io import gradients, mif, names, nifti
from dmrinoise.io.finder import Finder, TableFiles
from dmrinoise.io.gradients import GradientTable
from dmrinoise.io.header import Header
from dmrinoise.io.nifti import Image
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.reading import FileError, checksum, errors_about, has_stray_bytes
from dmrinoise.io.sidecar import SCHEMA_VERSION, Sidecar, plain, to_json
from dmrinoise.methods.base import Stages
from dmrinoise.noise.model import Noise
from dmrinoise.workflows import findings
from dmrinoise.workflows.cleanup import discarding_unfinished
from dmrinoise.workflows.compiling import compiling_ahead
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import RunOptions, TableOptions, UsageError
from dmrinoise.workflows.timeline import Timeline

_BESIDE_AN_IMAGE = (".bval", ".bvec", ".json")
_STEPS = 1000  # of a whole run's progress


class WorkflowContext:
    """One run of a workflow, as a context manager.

    Within the block: open the inputs, plan the outputs, compute, then write. What was written
    appears when the block ends without an error, and otherwise never.

    command: the name that the sidecar records.
    job: the threads, and the warnings so far.
    outputs: the files to be written, and those that must not be.
    finder: finds the gradient tables and sidecars of an image.
    """

    def __init__(self, command: str, options: RunOptions, reporter: Reporter) -> None:
        self.command, self.reporter = command, reporter
        self.job = Job(options.threads or resources.default_threads(), self._progress)
        self.outputs = Outputs(options.force)
        self.finder = Finder()
        self._nest_steps = options.nest_steps
        self._first_image: Image | None = None
        self._inputs: dict[Path, str] = {}
        self._checksums: dict[Path, Callable[[], str]] = {}
        self._started = time.monotonic()
        self._warnings_shown = 0
        self._timeline: Timeline | None = None
        self._bytes_needed = 0
        self._stack = ExitStack()

    def __enter__(self) -> WorkflowContext:
        self._stack.enter_context(discarding_unfinished(self.outputs, self.reporter))
        self._stack.enter_context(compiling_ahead(self.command, self._spare, self.reporter))
        self._stack.enter_context(self.job)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with self._stack:
            self.show_warnings()
            written = [path for path in self.outputs.staged if path.suffix not in _BESIDE_AN_IMAGE]
            if not failure and self.outputs.staged:
                written = written or self.outputs.staged
                self.outputs.commit()
                seconds = time.monotonic() - self._started
                self.reporter.say(f"Wrote {', '.join(map(str, written))} in {seconds:.1f} s.")

    def _progress(self, stage: str, done: int, total: int) -> None:
        self.show_warnings()
        if self._timeline:
            done, total = int(_STEPS * self._timeline.share_done(stage, done, total)), _STEPS
        self.reporter.progress(stage, done, total)

    def expect(self, stages: Stages) -> None:
        """From now on, report the progress of the whole run, which has these stages."""
        self._timeline = Timeline(stages)

    def show_warnings(self) -> None:
        """Pass on the job's warnings that have not been shown yet."""
        for warning in self.job.warnings[self._warnings_shown :]:
            self.reporter.warn(warning)
            self._warnings_shown += 1

    def fit_memory(self, image: Image, needed: Callable[[int], int]) -> None:
        """Use no more threads than there is memory for, and refuse the image if one is too many.

        ``needed`` gives the bytes for a number of threads.
        """
        with errors_about(image.path):
            threads = resources.threads_that_fit(needed, self.job.threads)
        if threads < self.job.threads:
            self.reporter.say(f"Using {threads} of {self.job.threads} threads, to fit the memory.")
            self.job.use_threads(threads)
        self._bytes_needed = needed(threads)

    def _spare(self, bytes_each: int) -> int:
        """How many more processes of this size the run has CPUs and memory for."""
        return resources.processes_that_fit(bytes_each, self.job.threads - 1, self._bytes_needed)

    def add_input(self, path: Path, role: str) -> None:
        """Enter a file among the sidecar's inputs, and never overwrite it."""
        self.reporter.detail(f"Reading {role}: {path}")
        self.outputs.protect(path)
        self._inputs.setdefault(path, role)

    def start_checksums(self) -> None:
        """Begin the checksums of the inputs so far, on threads that reading would leave idle."""
        for path in self._inputs.keys() - self._checksums.keys():
            self._checksums[path] = self.job.start(partial(checksum, path))

    def open_image(self, path: Path, role: str) -> Image:
        """Read an input's header. The image, its sidecar and its tables are safe from now on.

        Beside a .mif, every image is read along the axes of the first that was opened.
        """
        image = Image.open(path)
        first = self._first_image = self._first_image or image
        if image.mif_header or first.mif_header:
            image = image.along_axes_of(first)
        for file in image.files:
            self.add_input(file, role)
        for name in (path, path.resolve()):
            for ending in _BESIDE_AN_IMAGE:
                self.outputs.protect(names.beside(name, ending))
        for file in self.finder.neighbours(path):
            self.outputs.protect(file)
        return image

    def read_sidecar(self, image: Image) -> Sidecar:
        """The image's JSON fields, with those that it inherits in BIDS and those of a .mif."""
        paths = self.finder.sidecars(image.path)
        sidecar = Sidecar.read(paths)
        for path in paths:
            self.add_input(path, "sidecar")
            if has_stray_bytes(path):
                self.job.warn(
                    f"{path} is not UTF-8, so its accented letters may be copied wrongly."
                )
        sidecar, in_doubt = image.with_own_fields(sidecar)
        if in_doubt and image is self._first_image:  # only its fields are passed on
            self.job.warn(
                f"{paths[-1]}: left out {' and '.join(in_doubt)}, since the axes of {image.path} "
                "may not be those that it was written for. Put the NIfTI image beside it, or "
                "make the .mif from that with `mrconvert -json_import`."
            )
        return sidecar

    def read_table(
        self, image: Image, options: TableOptions, *, required: bool
    ) -> tuple[GradientTable, Scheme] | None:
        """The gradient table that was named or lies with the image, as stored and as a scheme.

        The scheme has a row for every volume of every echo. Returns None if there is no usable
        table and none is ``required``.
        """
        named = TableFiles(options.bval, options.bvec, options.grad)
        if named.grad and (named.bval or named.bvec):
            raise UsageError("Give either --grad, or --bval and --bvec.")
        files = gradients.find_table(image, named, self.finder)
        try:
            table = gradients.read_table(files, image)
        except FileError as error:
            # A table named for the whole folder may be another series'.
            own = [path.name.startswith(names.stem(image.path)) for path in files.paths.values()]
            if required or named.paths or (files.are_complete and any(own)):
                raise
            if files.paths:
                self.job.warn(f"Ran without a gradient table. {error}")
            return None
        for role, path in files.paths.items():
            self.add_input(path, role)
        with errors_about(files.grad or files.bvec or image.path):
            return table, table.scheme(options.b0_threshold, self.job.warn).repeated(image.echoes)

    def plan_image(self, path: Path, *, table: bool = False) -> None:
        """Check that an image, its sidecar and perhaps its tables can be written."""
        endings = () if names.is_mif(path) else _BESIDE_AN_IMAGE if table else (".json",)
        self.outputs.plan(path, *(names.beside(path, ending) for ending in endings))

    def sidecar_step(
        self,
        parameters: Mapping[str, Any],
        noise: Noise | Mapping[str, Any] | None = None,
        papers: Iterable[str] = (),
        snr: float | None = None,
        more: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """This run's entry in ``DmrinoiseSteps``. With any ``more`` fields; call it at the end."""
        if isinstance(noise, Noise):
            papers = [*papers, *references.OF_ESTIMATOR.get(noise.estimator, ())]
            noise = findings.of_noise(noise, snr)
        self.start_checksums()
        sums = [self._checksums[path]() for path in self._inputs]
        step = {
            "SchemaVersion": SCHEMA_VERSION,
            "Version": __version__,
            "Command": self.command,
            "Parameters": {**parameters, **self.job.resolved},
            "Inputs": [
                {"Role": role, "Path": path, "SHA256": digest}
                for (path, role), digest in zip(self._inputs.items(), sums, strict=True)
            ],
            "Noise": noise,
            **(more or {}),
            "Warnings": self.job.warnings,
            "Seconds": round(time.monotonic() - self._started, 2),
            "References": list(dict.fromkeys(papers)),
        }
        step = plain(step)
        self.reporter.detail(f"Parameters: {step['Parameters']}; {self.job.threads} threads")
        return step

    def write_image(
        self,
        path: Path,
        data: np.ndarray,
        like: Header,
        sidecar: Sidecar,
        *,
        table: GradientTable | None = None,
        intent: tuple | None = None,
    ) -> None:
        """Write an array of three or more axes, with its sidecar, on the grid of ``like``.

        A .mif holds its table and its sidecar's fields itself, and is the only file written.
        """
        compress = path.name.lower().endswith(".gz")
        if names.is_mif(path):
            rows = table.as_mrtrix(like.get_best_affine()) if table else None
            header = mif.output_header(like, data, sidecar.nested, rows)
            with self.outputs.open(path) as file:
                nifti.write_voxels(file, header, data, self.job, compress=compress)
            return
        with self.outputs.open(path) as file:
            nifti.write_image(file, data, like, self.job, compress=compress, intent=intent)
        if table:
            self.write_table(path, table)
        fields = sidecar.nested if self._nest_steps else sidecar.fields
        self.outputs.write_text(names.beside(path, ".json"), to_json(fields))

    def write_table(self, image: Path, table: GradientTable) -> None:
        """Write ``.bval`` and ``.bvec`` beside an image's name, or after a bare prefix."""
        for ending, text in zip((".bval", ".bvec"), table.as_fsl(), strict=True):
            self.outputs.write_text(names.beside(image, ending), text)
