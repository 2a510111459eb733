"""The maps that users fit: their errors, FA's drift with the SNR, and the lesions that are kept.

DMRINOISE_TEST_DATA=... python -m benchmarks.models [--write] [NAME ...]

The errors reward smoothing and the lesions punish it, so judge a constant of step 6 by both.
"""

from functools import cache, partial

import numpy as np

import dmrinoise

from . import features, outside, scenes
from .pages import run_experiments, table
from .scans import DENOISERS, dwidenoise, read
from .scenes import LESIONS, SCHEME, TABLES
from .sensitivity import REPEATED, plain_drifts

COLUMNS = "Raw", "`dwidenoise`", "`dwidenoise`, corrected", "`xqnlm`", "`xqnlm --detail 0`"
SCENES = {
    "Brain, SNR 15": (scenes.brain_scene, 15),
    "Brain, SNR 30": (scenes.brain_scene, 30),
    "Phantom, SNR 15": (scenes.phantom_scene, 15),
}
BRAIN, QUIET_BRAIN, PHANTOM = SCENES
_OTHER_BRAIN = partial(scenes.brain_scene, name="brain-siemens")
OTHER_SCENES = {  # no constant was tuned on these
    "Another brain, SNR 10": (_OTHER_BRAIN, 10),
    "Another brain, SNR 20": (_OTHER_BRAIN, 20),
    "Another brain, SNR 40": (_OTHER_BRAIN, 40),
    "Phantom, SNR 25": (scenes.phantom_scene, 25),
}
_SAMPLE = 500  # voxels for the outside programs, which are slow
_FAINTEST = 0.1  # in σ; a corrected signal of zero would have no logarithm


def processed(series, tables):
    """The series as each column leaves it. The Rician correction is the usual √(M² − σ²)."""
    theirs, sigma = dwidenoise(series)
    variance = np.nan_to_num(sigma[..., None]) ** 2
    corrected = np.sqrt(np.maximum(theirs**2 - variance, _FAINTEST**2 * variance))
    ours = [dmrinoise.xqnlm(series, *tables, detail=detail) for detail in (1, 0)]
    return dict(zip(COLUMNS, [series, theirs, corrected, *ours], strict=True))


@cache
def scene_and_results(name):
    make, snr = SCENES[name]
    scene = make(snr)
    return scene, processed(scene.scan(), TABLES)


def sample_of(region):
    chosen = np.zeros(region.shape, bool)
    chosen.flat[np.random.default_rng(0).permutation(np.flatnonzero(region))[:_SAMPLE]] = True
    return chosen


def row(title, values, style):
    return [title, *(format(value, style) for value in values)]


@cache
def map_rows(name):
    scene, results = scene_and_results(name)
    true, fits = scene.maps, [scene.fitted(result) for result in results.values()]
    errors, biases = [], []
    for title, key, unit in (("FA", "fa", 1), ("MD in µm²/ms", "md", 1000), ("MK", "mk", 1)):
        right, found = getattr(true, key), np.array([getattr(fit, key) for fit in fits])
        error = unit * np.abs(found - right)[:, true.tissue].mean(1)
        bias = np.median(found[:, scene.white], axis=1) / np.median(right[scene.white]) - 1
        errors.append(row(f"Error of {title}", error, ".3f"))
        biases.append(row(f"Bias of {key.upper()}", bias, "+.1%"))
    black = [np.mean(fit.mk[true.tissue] < 0) for fit in fits]
    controls = [scene.fitted(scene.with_white_noise(result)).mk for result in results.values()]
    bias = np.median(np.array(controls)[:, scene.white], axis=1) / np.median(true.mk[scene.white])
    biases.append(row("… from white noise of the same error", bias - 1, "+.1%"))
    return [*errors, *biases, row("Voxels with a negative MK", black, ".1%")]


@cache
def drift_rows():
    (scan, *tables), repeat = read(REPEATED), read(REPEATED, "repeat")[0]
    drifts = plain_drifts(scan, repeat, tables, processed).values()
    return [
        row(f"Drift of {name} at half the SNR", [each[name] / 100 for each in drifts], "+.1%")
        for name in ("FA", "MD")
    ]


@cache
def lesion_rows():
    scene, without = scene_and_results(BRAIN)
    changes = {
        f"Lesion kept: {name[0].lower()}{name[1:]}": scene.planted(lesion)
        for name, lesion in LESIONS.items()
    }
    tissue = scene.maps.tissue
    snr = scene.truth[tissue][:, SCHEME.is_weighted].mean() / scene.sigma
    specimen = features.Specimen(scene.truth, *TABLES, tissue, snr)
    changes["Thin tracts kept, at random angles"] = features.random_tracts(specimen)
    rows = []
    for title, change in changes.items():
        results = processed(scene.scan(change), TABLES)
        through = np.array([np.vdot(results[key] - without[key], change) for key in COLUMNS])
        rows.append(row(title, through / np.vdot(change, change), ".0%"))
    return rows


def rows_at_both_snrs():
    pairs = zip(map_rows(BRAIN), map_rows(QUIET_BRAIN), strict=True)
    return [[a[0], *map(" / ".join, zip(a[1:], b[1:], strict=True))] for a, b in pairs]


def leading_rows():
    return [*rows_at_both_snrs()[:3], drift_rows()[0]]


def errors():
    for name in SCENES:
        yield table([name, *COLUMNS], map_rows(name))


def other_scenes():
    rows = []
    for name, (make, snr) in OTHER_SCENES.items():
        scene = make(snr, seed=7)
        ours, *peers = (
            scene.errors(DENOISERS[key](scene.scan(), *TABLES))
            for key in ("`xqnlm`", "`dwidenoise`", "`lowrank`")
        )
        rows.append([name, *(" / ".join(f"{r:.2f}" for r in ours / peer) for peer in peers)])
    yield table(["Error of FA / MD / MK", "Over `dwidenoise`'s", "Over `lowrank`'s"], rows)


def drift():
    yield table(["", *COLUMNS], drift_rows())


def lesions():
    yield table(["", *COLUMNS], lesion_rows())


def compartments():
    rows = []
    for name in (BRAIN, PHANTOM):
        scene, results = scene_and_results(name)
        for title, fit, region in (
            ("free water", outside.free_water_fraction, scene.maps.tissue),
            ("axonal water", outside.axonal_fraction, scene.white),
        ):
            where = sample_of(region)
            true, *found = (fit(each[where], SCHEME) for each in (scene.truth, *results.values()))
            rows.append(row(f"{name}: {title}", np.abs(found - true).mean(1), ".3f"))
    yield table(["Error of the fraction", *COLUMNS], rows)


def csd():
    (scene, results), phantom = scene_and_results(PHANTOM), scenes.phantom()
    fibres = np.linalg.norm(phantom.peaks, axis=-1)
    where = sample_of(phantom.white > 0.5)
    single = fibres[where][:, 1] == 0
    fits = [
        outside.multi_tissue_csd(series, SCHEME, phantom, where)
        for series in (scene.truth, *results.values())
    ]
    fods, peaks = (np.array(part) for part in zip(*fits, strict=True))
    shape = np.linalg.norm(fods[1:] - fods[0], axis=-1) / np.linalg.norm(fods[0], axis=-1)
    density = np.abs(fods[1:, :, 0] / fods[0, :, 0] - 1)
    peaks /= np.linalg.norm(peaks, axis=-1, keepdims=True)
    cosines = np.nan_to_num(np.abs((peaks[1:] * peaks[0]).sum(-1))).clip(0, 1)  # no peak: 90°
    rows = [
        row("The FOD", shape.mean(1), ".1%"),
        row("Fibre density", density.mean(1), ".1%"),
        row(
            "A single fibre's angle, in °", np.degrees(np.arccos(cosines[:, single])).mean(1), ".1f"
        ),
    ]
    yield table(["Error of", *COLUMNS], rows)


def summary():
    """The errors in the brain at both its SNRs, and FA's drift."""
    yield table(["", *COLUMNS], leading_rows())


def headline():
    yield table(["", *COLUMNS], [*leading_rows(), *rows_at_both_snrs()[5:7], *lesion_rows()])


EXPERIMENTS = errors, other_scenes, drift, lesions, compartments, csd, summary, headline

if __name__ == "__main__":
    run_experiments(EXPERIMENTS, __doc__)
