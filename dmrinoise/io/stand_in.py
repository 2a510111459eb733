"""``--as-raw``: the words by which a dataset that stands in for a raw one says what it is."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from dmrinoise import __version__
from dmrinoise.io import names, replicates
from dmrinoise.io.derivative import IGNORED, INDEX, TABLE
from dmrinoise.io.links import DESCRIPTION, StudyLinks
from dmrinoise.io.noise_table import NOISE_TABLE
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.reading import FileError, read_text
from dmrinoise.io.sidecar import MOST_MEGABYTES, Sidecar, read_json, to_json

STATEMENT = "Denoising"  # the sidecar's field
NOT_DENOISED = "NOT denoised: dmrinoise skipped this series, and copied it as it was."
_READMES = ("README", "README.md", "README.rst", "README.txt")
OWN_FILES = (DESCRIPTION, IGNORED, TABLE, NOISE_TABLE, INDEX)
_NOT_IN_BIDS = (TABLE, NOISE_TABLE, "*.html", *replicates.NOT_IN_BIDS)
_SUMMARY = (
    "This is not raw data. It stands in for a raw dataset, whose diffusion series were denoised "
    f"with dmrinoise. Each of those says so in its sidecar, under {STATEMENT}: do not denoise it "
    f"again. All other images are unchanged copies. A series that failed is left out. {TABLE} "
    "lists what was done to each."
)


def check_folder(study: Path, results: Path, *, as_raw: bool) -> None:
    """A folder holds a derivative or a stand-in, and a stand-in replaces no file of another's."""
    if as_raw and study.resolve().is_relative_to(results.resolve()):
        raise FileError(results, "holds the input folder. Give --as-raw a folder of its own.")
    # Listed first: another task of an array writes the description before any other file.
    present = {path.name for path in results.iterdir()} if as_raw and results.is_dir() else set()
    if os.path.lexists(results / DESCRIPTION):
        if (read_json(results / DESCRIPTION).get("DatasetType") == "raw") != as_raw:
            how, remedy = ("without", "leave out") if as_raw else ("with", "add")
            raise FileError(
                results, f"was written {how} --as-raw. Give another folder, or {remedy} --as-raw."
            )
    elif shared := sorted(name for name in present if os.path.lexists(study / name)):
        raise FileError(
            results, f"already holds {shared[0]}, which --as-raw would replace. Give a new folder."
        )


def leads_elsewhere(results: Path, file: Path) -> bool:
    """Whether a link would take a file out of the results' folder, and perhaps into the input."""
    return (results / file.parent).resolve() != results.resolve() / file.parent


def obstacle(results: Path, image: Path) -> str | None:
    """Why a scan's result cannot be written under the scan's own name."""
    if names.suffix(image) not in (".nii", ".nii.gz"):
        return "is not .nii or .nii.gz, as --as-raw needs. Convert it."
    if leads_elsewhere(results, image):
        return f"would be written through a link in {results}. Remove that link."
    return None


def readme_of(study: Path) -> str:
    """The name of the dataset's README, whether or not it has one."""
    return next((name for name in _READMES if (study / name).exists()), _READMES[0])


def _text_of(path: Path) -> str:
    return read_text(path, MOST_MEGABYTES, "a text") if os.path.lexists(path) else ""


def _description(study: Path, links: StudyLinks) -> dict[str, Any]:
    fields = read_json(study / DESCRIPTION) if os.path.lexists(study / DESCRIPTION) else {}
    makers, source = fields.get("GeneratedBy"), {"URL": links.places[links.name]}
    if "DatasetDOI" in fields:  # it names the input, not this
        source["DOI"] = fields.pop("DatasetDOI")
    maker = {"Name": "dmrinoise", "Version": __version__, "Description": _SUMMARY}
    return (
        {"Name": "", "BIDSVersion": "1.10.0"}
        | fields
        | {
            "Name": f"{fields.get('Name') or 'Diffusion MRI'} (denoised with dmrinoise)",
            "DatasetType": "raw",  # without it, GeneratedBy would make it a derivative
            "GeneratedBy": [maker, *(makers if isinstance(makers, list) else [])],
            "SourceDatasets": [source],
            "DatasetLinks": links.places,
        }
    )


def describe(study: Path, results: Path, links: StudyLinks, outputs: Outputs) -> None:
    """Write the input's description, README and ``.bidsignore``, each with our part added."""
    readme = readme_of(study)
    ignored = dict.fromkeys([*_text_of(study / IGNORED).splitlines(), *_NOT_IN_BIDS])
    texts = {
        DESCRIPTION: to_json(_description(study, links)),
        readme: f"{_SUMMARY}\n\n{_text_of(study / readme)}",
        IGNORED: "\n".join(ignored) + "\n",
    }
    outputs.make_folder(results)
    for name, text in texts.items():
        if not (results / name).is_file() or _text_of(results / name) != text:
            outputs.write_text(results / name, text)
            outputs.commit()


def declare(sidecar: Path, sources: list[Path], links: StudyLinks, outputs: Outputs) -> None:
    """Have a result's sidecar say what was done. Its links stay, and lead to the copies."""
    fields, read = read_json(sidecar), Sidecar.read([sidecar])
    step = read.steps[-1]
    done = step["Method"]["Summary"].rstrip(",")
    words = [f"Not raw: these data were {done}, by dmrinoise {step['Command']}."]
    if runs := step.get("JoinedRuns"):
        words.append(f"{len(runs)} runs were taken as one series.")
    if read.noise["Coils"]:
        words.append("The noise floor was removed.")
    if step["Command"] != "transform":
        words.append("Do not denoise them again.")
    added = {STATEMENT: " ".join(words), "Sources": [links.uri(file) for file in sources]}
    outputs.write_text(sidecar, to_json(added | fields | added))
    outputs.commit()


def drop_new_tables(study: Path, results: Path, image: Path) -> None:
    """A scan that inherits its gradient table goes on doing so."""
    for table in (names.beside(image, ending) for ending in (".bval", ".bvec")):
        if not os.path.lexists(study / table):
            (results / table).unlink(missing_ok=True)
