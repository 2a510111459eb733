"""Tensor images as FSL, MRtrix3, ANTs and DIPY store them.

In memory a tensor is xx xy xz yy yz zz, whatever the order in the file.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.tensor import is_positive_definite, rotate
from dmrinoise.io.axes import Reorientation
from dmrinoise.io.gradients import from_stored_axes, fsl_to_scanner
from dmrinoise.io.header import describe_shape
from dmrinoise.io.nifti import Image
from dmrinoise.io.reading import FileError
from dmrinoise.io.sidecar import Sidecar

# Which component, of xx xy xz yy yz zz, each volume holds.
_ORDERS = {
    "fsl": (0, 1, 2, 3, 4, 5),
    "mrtrix": (0, 3, 5, 1, 2, 4),
    "dipy": (0, 1, 3, 2, 4, 5),
    "ants": (0, 1, 3, 2, 4, 5),
}
_SYMMETRIC_MATRIX = 1005  # the NIfTI intent code
_ASK = "If it holds tensors, name their convention with --tensor-format fsl, mrtrix, ants or dipy."


@dataclass(frozen=True, eq=False)
class Convention:
    """One package's order, frame and shape, for an image with this affine."""

    name: str
    affine: np.ndarray

    @property
    def frame(self) -> np.ndarray:
        """The orthogonal matrix that takes a direction from FSL's frame to this one."""
        if self.name == "mrtrix":
            return fsl_to_scanner(self.affine)
        mirrored = self.name == "ants" and np.linalg.det(self.affine[:3, :3]) > 0
        return np.diag([-1.0 if mirrored else 1.0, 1, 1])

    @property
    def intent(self) -> tuple | None:
        """The arguments of nibabel's ``set_intent``, if the package wants one."""
        return ("symmetric matrix", (3,)) if self.name == "ants" else None

    def encode(self, tensors: np.ndarray, source: Convention | None = None) -> np.ndarray:
        """The array to store for tensors (X, Y, Z, 6) in the frame of ``source``, or FSL's."""
        source = source or Convention("fsl", self.affine)
        if not np.array_equal(self.frame, source.frame):
            tensors = rotate(tensors, self.frame @ source.frame.T)
        stored = tensors.take(_ORDERS[self.name], axis=-1)
        return stored[..., None, :] if self.name == "ants" else stored


@dataclass(frozen=True, eq=False)
class TensorImage:
    """components: (X, Y, Z, 6), still in the frame of the convention.
    evidence: what told the convention: the "sidecar", the "header", the "values", or "given".
    """

    components: np.ndarray
    convention: Convention
    evidence: str

    @property
    def tensors(self) -> np.ndarray:
        """(X, Y, Z, 6) in the frame of FSL's bvecs."""
        return Convention("fsl", self.convention.affine).encode(self.components, self.convention)


def could_hold_tensors(image: Image) -> bool:
    """Six volumes are too few for a series that a tensor could be fitted to."""
    return image.shape[3:] in ((6,), (1, 6))


def read_tensors(
    image: Image, sidecar: Sidecar, named: str | None = None, job: Job | None = None
) -> TensorImage:
    """Read a tensor image. ``named`` is its convention unless the image shows that it is not."""
    if not could_hold_tensors(image):
        raise FileError(
            image.path,
            f"has {describe_shape(image.shape)} values. Give a tensor image, of six volumes.",
        )
    stored = image.read(job)
    shares = _positive_shares(stored)
    if not shares:
        raise FileError(image.path, "is all zero or NaN. Give an image that holds tensors.")
    # In a wrong order, an off-diagonal component lands on the diagonal, and few tensors survive.
    possible = [name for name, share in shares.items() if share >= max(shares.values()) / 2]
    if max(shares.values()) < 0.02:
        raise FileError(
            image.path,
            "has six volumes that are not tensors in any order that --tensor-format knows. "
            "Give a tensor image, or a series of at least seven volumes.",
        )
    for name, evidence in _clues(image, sidecar, named, possible):
        if name in possible:
            components = stored.take(np.argsort(_ORDERS[name]), axis=-1)
            return TensorImage(
                _along_read_axes(components, name, image), Convention(name, image.affine), evidence
            )
    raise FileError(
        image.path,
        f"has six volumes, too few for a series, and their order cannot be told. {_ASK}",
    )


def _along_read_axes(components: np.ndarray, name: str, image: Image) -> np.ndarray:
    """Most conventions follow the voxel axes, so the tensors turn if the image was turned."""
    if image.turn == Reorientation():
        return components
    stored = Convention(name, image.turn.inverse.of_affine(image.affine, image.grid))
    frame = Convention(name, image.affine).frame
    return rotate(components, frame @ from_stored_axes(image) @ stored.frame.T)


def _clues(
    image: Image, sidecar: Sidecar, named: str | None, possible: list[str]
) -> list[tuple[object, str]]:
    """Conventions that the image may have, with the evidence for each, the best first."""
    step = sidecar.steps[-1] if sidecar.steps else {}
    parameters = step.get("Parameters")
    recorded = parameters.get("tensor_format") if isinstance(parameters, dict) else None
    clues: list[tuple[object, str]] = [(recorded, "sidecar")]
    if len(image.shape) == 5 and image.header["intent_code"] == _SYMMETRIC_MATRIX:
        # DIPY's command line writes this layout too, in its own frame, and states the matrix size.
        if named == "dipy" and image.header["intent_p1"] == 3:
            clues.append(("dipy", "given"))
        clues.append(("ants", "header"))
    told = possible[0] if len({_ORDERS[name] for name in possible}) == 1 else None
    return [*clues, (named, "given"), (told, "values")]


def _positive_shares(stored: np.ndarray) -> dict[str, float]:
    """The share of positive definite tensors under each convention; empty if there are none."""
    filled = np.flatnonzero(np.isfinite(stored).all(-1) & stored.any(-1))
    rows = stored.reshape(-1, 6)[filled[:: len(filled) // 100_000 + 1]]
    return {
        name: float(is_positive_definite(rows[:, np.argsort(order)]).mean())
        for name, order in _ORDERS.items()
        if len(rows)
    }
