"""The files that describe a whole study's results: BIDS metadata, the table and the index."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from dmrinoise import __version__
from dmrinoise.io.ledger import Ledger
from dmrinoise.io.links import DESCRIPTION, StudyLinks
from dmrinoise.io.noise_table import NOISE_TABLE
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.reading import FileError, read_text
from dmrinoise.io.sidecar import read_json, to_json
from dmrinoise.io.study_page import study_page
from dmrinoise.io.summary import COLUMNS, ScanSummary, summarise_records
from dmrinoise.io.thumbnails import thumbnail_of
from dmrinoise.io.tsv import to_tsv

TABLE, INDEX = "study.tsv", "index.html"
IGNORED = ".bidsignore"
# BIDS has no rule yet for a derived series' gradient tables, nor for tensors.
_NOT_IN_BIDS = (TABLE, NOISE_TABLE, "*.html", "*.bval", "*.bvec", "*_tensor.*", "*_tensor_*")


def check_folder(study: Path, results: Path) -> None:
    """Results go into a new folder or an earlier run's, never into another dataset."""
    remedy = f"Give a folder of its own, such as {study / 'derivatives' / 'dmrinoise'}."
    if results.resolve() == study.resolve():
        raise FileError(results, f"is the input folder. {remedy}")
    if os.path.lexists(results / DESCRIPTION):
        makers = read_json(results / DESCRIPTION).get("GeneratedBy")
        first = makers[0] if isinstance(makers, list) and makers else None
        if not isinstance(first, dict) or first.get("Name") != "dmrinoise":
            raise FileError(results, f"holds another dataset. {remedy}")


def describe(results: Path, outputs: Outputs) -> None:
    """Make the folder a BIDS derivative. What a user has added to these files stays."""
    description = {
        "Name": "Diffusion MRI denoised with dmrinoise",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "dmrinoise", "Version": __version__}],
    }
    outputs.make_folder(results)
    for name, text in (
        (DESCRIPTION, to_json(description)),
        ("dwi.json", to_json({"SkullStripped": False})),  # required; a scan's own value overrides
        (IGNORED, "\n".join(_NOT_IN_BIDS) + "\n"),
    ):
        if not (results / name).exists():
            outputs.write_text(results / name, text)
            outputs.commit()


def link_to_study(results: Path, links: StudyLinks, outputs: Outputs) -> None:
    """Add to the folder's description the links that it lacks. One that is there stays."""
    description = read_json(results / DESCRIPTION)
    present = description.get("DatasetLinks", {})
    if isinstance(present, dict) and links.places.keys() - present.keys():
        description["DatasetLinks"] = links.places | present
        outputs.write_text(results / DESCRIPTION, to_json(description))
        outputs.commit()


def name_sources(sidecar: Path, sources: list[Path], links: StudyLinks, outputs: Outputs) -> None:
    """Make a result's sidecar point at the study's files, its own scan among them."""
    outputs.write_text(sidecar, to_json(links.relink(read_json(sidecar), sources)))
    outputs.commit()


def hide(results: Path, patterns: Sequence[str], outputs: Outputs) -> None:
    """Keep some files from BIDS's validator, unless the ``.bidsignore`` does so already."""
    lines = read_text(results / IGNORED, 1, "a list of patterns").splitlines()
    if missing := [pattern for pattern in patterns if pattern not in lines]:
        outputs.write_text(results / IGNORED, "\n".join([*lines, *missing]) + "\n")
        outputs.commit()


def hide_noise_table(results: Path, outputs: Outputs) -> None:
    """Folders of earlier versions lack the line for ``noise.tsv``."""
    hide(results, [NOISE_TABLE], outputs)


def summarise(study: Path, results: Path, outputs: Outputs, *, index: bool) -> list[ScanSummary]:
    """Write the table of every scan that any task has finished, and perhaps the index page.

    Another task may write at the same moment, from older records. So each task reads the records
    again after writing and repeats until they stand still: the last to write has seen them all.
    """
    written, scans = None, []
    picture_of = partial(thumbnail_of, study, results, outputs=outputs)
    while (records := Ledger(results).records()) != written:
        written = records
        present = [
            record
            for record in records
            if os.path.lexists(
                results / record.result if record.status == "done" else study / record.scan
            )
        ]
        scans = summarise_records(present)
        outputs.write_text(results / TABLE, to_tsv(COLUMNS, (s.cells.values() for s in scans)))
        outputs.commit()
        if index or any(record.report for record in present):
            outputs.write_text(results / INDEX, study_page(study, scans, picture_of))
            outputs.commit()
    return scans
