"""A BIDS dataset of whole visits: several runs, a reversed b0, anatomy and a field map."""

import json
import os
from pathlib import Path

import numpy as np

from dmrinoise.evaluation.acquisition import shelled_scheme
from tests.heads import clean, noisy
from tests.scans import make_scan, save, stem_of

SCHEME = shelled_scheme([1500], 20, 2)
RUNS = np.r_[0, 2:22:2], np.r_[1, 3:22:2]  # each has a b0 and half of the directions
SIGMA, COILS = 40, 4
FIELDS = {
    "Manufacturer": "Siemens",
    "EchoTime": 0.08,
    "RepetitionTime": 4,
    "PhaseEncodingDirection": "j-",
    "TotalReadoutTime": 0.05,
}


def truth_of(volumes, gain=1.0, shift=0):
    return gain * np.roll(clean(SCHEME)[..., volumes], shift, 0)


def write_run(image, volumes, seed, gain=1.0, shift=0, sigma=SIGMA, coils=COILS, **fields):
    data = noisy(truth_of(volumes, gain, shift), gain * sigma, coils, seed).astype(np.float32)
    scan = make_scan().but(
        data=data[..., 0] if len(volumes) == 1 else data,
        bvals=SCHEME.bvals[volumes],
        bvecs=SCHEME.bvecs[volumes].T,
    )
    return scan.write(image, **FIELDS | fields)


def run_of(subject, run):
    entities = "dir-PA" if run == "b0" else f"dir-AP_run-{run}"
    return Path(f"sub-{subject}/dwi/sub-{subject}_{entities}_dwi.nii.gz")


def _write_the_rest(study, subject):
    """``IntendedFor`` is in both of BIDS's forms."""
    folder, volume = study / f"sub-{subject}", truth_of([0])[..., 0].astype(np.int16)
    runs = sorted(folder.glob("dwi/*AP*.nii.gz"))
    targets = [f"bids::{run.relative_to(study)}" for run in runs]
    if subject % 2:
        targets = [str(run.relative_to(folder)) for run in runs]
    for name, fields in (
        (f"anat/sub-{subject}_T1w.nii.gz", {}),
        (f"fmap/sub-{subject}_dir-PA_epi.nii.gz", {"IntendedFor": targets}),
    ):
        (folder / name).parent.mkdir()
        fields = FIELDS | {"PhaseEncodingDirection": "j"} | fields
        Path(stem_of(save(folder / name, volume)) + ".json").write_text(json.dumps(fields))
    rows = [f"{image.relative_to(folder)}\tn/a\n" for image in sorted(folder.rglob("*.nii.gz"))]
    (folder / f"sub-{subject}_scans.tsv").write_text("filename\tacq_time\n" + "".join(rows))


def make_visits(study):
    """Subject 1 lay still, and its second run has 1.5 times the gain. Subject 2 moved."""
    write_run(study / run_of(1, 1), RUNS[0], 11)
    write_run(study / run_of(1, 2), RUNS[1], 12, gain=1.5)
    write_run(study / run_of(1, "b0"), [0], 13, shift=2, PhaseEncodingDirection="j")
    write_run(study / run_of(2, 1), RUNS[0], 21)
    write_run(study / run_of(2, 2), RUNS[1], 22, shift=4)
    for subject in (1, 2):
        _write_the_rest(study, subject)
    description = {"Name": "Visits", "BIDSVersion": "1.10.0", "DatasetDOI": "doi:10.0/raw"}
    (study / "dataset_description.json").write_text(json.dumps(description))
    (study / "README").write_text("Simulated heads.\n")
    (study / "participants.tsv").write_text("participant_id\nsub-1\nsub-2\n")
    return study


def add_visit_with_a_bad_run(study):
    """Subject 3's last run is cut short after its b0. Returns that run's whole content."""
    for run in (1, 2, 3):
        image = write_run(study / run_of(3, run), RUNS[run % 2], 30 + run)
    whole = image.read_bytes()
    os.truncate(image, len(whole) * 3 // 4)
    _write_the_rest(study, 3)
    with (study / "participants.tsv").open("a") as table:
        table.write("sub-3\n")
    return whole
