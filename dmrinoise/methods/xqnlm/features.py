"""What the default matches patches on: XQ-NLM's q-space moments, condensed to a few numbers."""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.compute.samples import sample_voxels
from dmrinoise.compute.simd import LANES
from dmrinoise.dmri.scan import Scan
from dmrinoise.methods.default.components import Estimate
from dmrinoise.methods.default.groups import Matching
from dmrinoise.methods.xqnlm.filters import Settings

_MOMENTS = 8  # those that vary most; a patch has about as many samples
# Principal components that are kept: of one q-space patch's moments, and then of all of a voxel's
# patches. More gain under 0.02 dB (benchmarks/accuracy.py). With the b0 there are five features,
# so that three voxels' worth fit one SIMD vector.
_PER_PATCH = 2
_PER_VOXEL = 4
# The components are learnt from a sample of the subject. A larger one only costs time.
_VOXELS_SAMPLED = 2048
_PATCHES_PER_VOXEL = 16  # the most, on average, that go into the components of one patch
_VOXELS_AT_ONCE = 1008  # not a power of two, or the volumes would fight for one cache set


def _as_block(rows: np.ndarray) -> np.ndarray:
    """Rows (voxels, V) as (V, voxels), in whole SIMD vectors."""
    block = np.zeros((rows.shape[1], len(rows) + -len(rows) % LANES), np.float32)
    block[:, : len(rows)] = rows.T
    return block


def _leading_axes(columns: np.ndarray, count: int) -> np.ndarray:
    """(count, variables): the mixtures of the variables (rows) that vary most over the columns."""
    centred = columns.astype(np.float64) - columns.mean(1, keepdims=True)
    return np.linalg.eigh(centred @ centred.T)[1][:, ::-1][:, :count].T


def match_in_q_space(scan: Scan, estimate: Estimate, settings: Settings, job: Job) -> Matching:
    """Describe each voxel of ``estimate`` by its b0 and by the moments of its q-space patches.

    The moments' magnitudes ignore how a patch is turned about its centre. They are then averaged
    over the patches within the search angle and σ_b, so a tract matches itself where it bends.
    """
    weighted, table = np.flatnonzero(scan.table.is_weighted), scan.table
    scheme = table.subset(weighted)
    moments, prior = settings.moments(scheme, centred=False), settings.prior(scheme)
    floats_per_voxel = len(table) * moments.count // _PATCHES_PER_VOXEL
    voxels = sample_voxels(scan.subject, floats_per_voxel, _VOXELS_SAMPLED)
    sample = _as_block(estimate.rows(voxels)[:, weighted])
    magnitudes = moments.features(sample)[..., : len(voxels)]
    telling = np.argsort(-magnitudes.var(2).mean(0), kind="stable")[:_MOMENTS]
    moments, magnitudes = moments.only(telling), magnitudes[:, telling]
    voxel_step = -(-len(weighted) // _PATCHES_PER_VOXEL)
    per_patch = _leading_axes(np.hstack(list(magnitudes[..., ::voxel_step])), _PER_PATCH)
    pooling = np.kron(prior / prior.sum(1, keepdims=True), np.eye(len(per_patch)))
    pooled = pooling @ (per_patch @ magnitudes).reshape(len(pooling), -1)
    # Features are scaled so that their squared distance is a mean over the volumes.
    per_voxel = (_leading_axes(pooled, _PER_VOXEL) @ pooling / len(weighted) ** 0.5).astype("f4")
    b0_share = (table.is_b0 / max(table.is_b0.sum(), 1) / len(weighted) ** 0.5).astype("f4")

    features = np.zeros((*scan.valid.shape, _PER_VOXEL + 1), np.float32)
    flat = features.reshape(-1, _PER_VOXEL + 1)

    def describe(chunk: np.ndarray) -> None:
        values = estimate.rows(chunk)
        patches = moments.features(_as_block(values[:, weighted]), per_patch)
        condensed = per_voxel @ patches.reshape(len(pooling), -1)
        flat[chunk, : len(per_voxel)] = condensed.T[: len(chunk)]
        flat[chunk, -1] = values @ b0_share

    valid = np.flatnonzero(estimate.has_signal)
    chunks = np.split(valid, range(_VOXELS_AT_ONCE, len(valid), _VOXELS_AT_ONCE))
    job.map(describe, chunks, "Describing the patches in q-space")
    return Matching(features, settings.search_radius, settings.h**2)
