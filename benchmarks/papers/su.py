"""Non-local means of tensors: Table I and the uncertainty test of Su et al. 2014."""

import numpy as np
from scipy import ndimage

from dmrinoise.core.job import Job
from dmrinoise.core.tensor import fit_tensors, predict_signal
from dmrinoise.evaluation.acquisition import shelled_scheme
from dmrinoise.evaluation.models import TensorMaps, tensor_errors
from dmrinoise.evaluation.phantoms import make_phantom

from ..pages import table
from .common import Case, claims

METRICS = {"Log-Euclidean": "log-euclidean", "Riemannian": "riemannian", "Euclidean": "euclidean"}
# Direction and FA errors of Table I. It prints 0.489 for NLM's FA, a slip for 0.0489.
PUBLISHED = {
    "Noisy": (5.23, 0.0573),
    "Log-Euclidean": (3.98, 0.0487),
    "Riemannian": (4.11, 0.0496),
    "Euclidean": (4.44, 0.0512),
    "NLM of the series": (4.13, 0.0489),
    "Gaussian filter": (4.49, 0.0459),
}
PERMUTATIONS = 1000


def fit(series, scheme):
    return fit_tensors(series, scheme, Job(), weighted=False)[0]


def uncertainty(found, true, scheme):
    """The mean width of the components' 95% intervals, in µm²/ms, when each voxel's errors in
    the signal are shuffled among the directions, added to the clean signal and fitted again."""
    clean = predict_signal(true, np.ones(len(true)), scheme)
    errors = (predict_signal(found, np.ones(len(true)), scheme) - clean)[:, scheme.is_weighted]
    samples = np.tile(clean, (PERMUTATIONS, 1, 1))
    shuffled = np.random.default_rng(0).permuted(np.tile(errors, (PERMUTATIONS, 1, 1)), axis=-1)
    samples[..., scheme.is_weighted] += shuffled
    return float(2 * 1.96 * 1e3 * fit(samples, scheme).std(0).mean())


def sinusoid():
    scheme = shelled_scheme([1000], 32)
    phantom = make_phantom("sinusoid", scheme)
    case, fibres = Case(phantom, scheme, 0.05 * phantom.signal.max()), phantom.white > 0
    true, noisy = fit(phantom.signal, scheme), fit(case.noisy, scheme)
    results = {"Noisy": noisy}
    for name, metric in METRICS.items():
        results[name] = case.ours("tensor-nlm", "--metric", metric, "--tensor-format", "fsl")
    results["NLM of the series"] = fit(case.nlm(), scheme)
    results["Gaussian filter"] = ndimage.gaussian_filter(noisy, (1, 1, 0, 0), radius=2)
    results["`xqnlm`, then a fit"] = fit(case.ours("xqnlm"), scheme)
    angle, fa, width = {}, {}, {}
    for name, tensors in results.items():
        errors = tensor_errors(TensorMaps.of(tensors), TensorMaps.of(true), fibres)
        angle[name], fa[name] = errors["DirectionError"], errors["FAError"]
        width[name] = uncertainty(tensors[fibres], true[fibres], scheme)
    yield _claims(angle, fa, width)
    published = {name: (f"{a:.2f}", f"{f:.4f}") for name, (a, f) in PUBLISHED.items()}
    yield table(
        [
            "",
            "Direction error (°)",
            "FA error",
            "95% interval (µm²/ms)",
            "Paper: direction",
            "Paper: FA",
        ],
        [[n, f"{angle[n]:.2f}", fa[n], width[n], *published.get(n, ("", ""))] for n in results],
        ".4f",
    )


def _claims(angle, fa, width):
    curved = ("Log-Euclidean", "Riemannian")
    worst = max(angle[name] for name in curved)
    best_fa, narrowest = (min(PUBLISHED, key=measure.get) for measure in (fa, width))
    return claims(
        (
            "Log-Euclidean and Riemannian weights cut the direction error by over 1°, or a fifth",
            f"by {angle['Noisy'] - worst:.2f}°, or {1 - worst / angle['Noisy']:.0%}",
            worst < 0.8 * angle["Noisy"],
        ),
        (
            "Both do better than Euclidean weights",
            f"{worst:.2f}° at worst, against {angle['Euclidean']:.2f}°",
            worst < angle["Euclidean"],
        ),
        (
            "They match or beat NLM of the series",
            f"{worst:.2f}° at worst, against {angle['NLM of the series']:.2f}°",
            worst < 1.05 * angle["NLM of the series"],
        ),
        (
            "The Gaussian filter has the least FA error",
            f"least: {best_fa}",
            best_fa == "Gaussian filter",
        ),
        (
            "Those two weights leave the least uncertainty",
            f"least: {narrowest}",
            narrowest in curved,
        ),
    )
