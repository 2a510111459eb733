"""The gradient scheme: which volumes are b0s, which form shells, and how far apart they lie."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dmrinoise.errors import InputError

B0_THRESHOLD = 50.0
SAME_DIRECTION = np.radians(1.0)
_SHELL_GAP = 1.5  # in √b: 95 s/mm² at b = 1000, 21 at b = 50
_SHELL_WIDTH = 4.0  # in √b; a wider run of b-values is a ramp, and is cut into pieces
FEWEST_ON_A_SHELL = 6  # a tensor needs six directions
_ON_DENSE_SHELLS = 0.8  # the share of the volumes that must lie on such shells, if it is no grid
_NO_DIRECTION = 1e-3  # a shorter vector is a zero, printed with rounding
# A scanner that counts its imaging gradients labels b0s 5, 10 and 15, or 40 to 70. Low b-values
# that lie further apart, in both s/mm² and ratio, were chosen so, as for IVIM.
_B0_SPREAD, _B0_RATIO = 15.0, 2.5
_LOW_B_GAP = 2.5  # s/mm²; half the step in which such b-values are usually set


def _combined(labels: np.ndarray | None, more: np.ndarray) -> np.ndarray:
    pairs = more[:, None] if labels is None else np.c_[labels, more]
    return np.unique(pairs, axis=0, return_inverse=True)[1].ravel()


@dataclass(frozen=True, eq=False)
class Scheme:
    """b-values (V,) in s/mm² and directions (V, 3), of unit length or zero.

    runs: (V,) labels of groups of volumes that differ in σ or gain. Their values cannot be
        averaged with each other's, so no two of different groups are neighbours in q-space.
    contrasts: (V,) labels of volumes that differ otherwise than in b and direction, as echoes do.
        Each lies within its own runs.
    """

    bvals: np.ndarray
    bvecs: np.ndarray
    b0_threshold: float = B0_THRESHOLD
    runs: np.ndarray | None = None
    contrasts: np.ndarray | None = None

    @classmethod
    def from_table(
        cls, bvals: ArrayLike, bvecs: ArrayLike, b0_threshold: float = B0_THRESHOLD
    ) -> Scheme:
        """Check and normalise a table. ``bvecs`` is (V, 3) or, when V is not 3, (3, V)."""
        values = np.array(bvals, dtype=np.float64).ravel()
        vectors = np.array(bvecs, dtype=np.float64)
        if vectors.shape != (len(values), 3):
            vectors = vectors.T
        if vectors.shape != (len(values), 3):
            raise InputError(
                f"there are {len(values)} b-values but the bvecs have shape {vectors.T.shape}. "
                "Give one direction of three numbers for each b-value."
            )
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError("a b-value is negative or not a number. Correct the bval table.")
        vectors[values <= b0_threshold] = 0
        if broken := np.flatnonzero(~np.isfinite(vectors).all(1)).tolist():
            raise InputError(
                f"the direction of weighted volume {broken[0]} (counting from 0) is not a number. "
                "Correct the bvec table."
            )
        length = np.linalg.norm(vectors, axis=1, keepdims=True)
        unit = np.divide(vectors, length, out=np.zeros(vectors.shape), where=length > _NO_DIRECTION)
        return cls(values, unit, b0_threshold)

    def __len__(self) -> int:
        return len(self.bvals)

    def subset(self, volumes: np.ndarray) -> Scheme:
        """The scheme of the chosen volumes."""
        labels = (None if each is None else each[volumes] for each in (self.runs, self.contrasts))
        return Scheme(self.bvals[volumes], self.bvecs[volumes], self.b0_threshold, *labels)

    def repeated(self, echoes: int) -> Scheme:
        """The scheme once for each echo, one echo after the other."""
        echo, volumes = np.divmod(np.arange(echoes * len(self)), len(self))
        return self.subset(volumes).with_contrasts(echo)

    def with_runs(self, labels: np.ndarray) -> Scheme:
        """The scheme with its runs split further, wherever these (V,) labels differ."""
        return replace(self, runs=_combined(self.runs, labels))

    def with_contrasts(self, labels: np.ndarray) -> Scheme:
        """The scheme with its contrasts split further, wherever these (V,) labels differ."""
        if (labels == labels[0]).all():
            return self
        return replace(self.with_runs(labels), contrasts=_combined(self.contrasts, labels))

    @property
    def by_contrast(self) -> list[np.ndarray]:
        """Indices of the volumes of each contrast."""
        labels = np.zeros(len(self)) if self.contrasts is None else self.contrasts
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def by_run(self, groups: list[np.ndarray]) -> list[np.ndarray]:
        """Groups of volumes, each split into its runs."""
        if (runs := self.runs) is None:
            return groups
        return [group[runs[group] == run] for group in groups for run in np.unique(runs[group])]

    @property
    def is_b0(self) -> np.ndarray:
        return self.bvals <= self.b0_threshold

    @property
    def low_b_groups(self) -> list[np.ndarray]:
        """Indices of the volumes up to the b0 threshold, as groups of repeats, lowest b first.

        As a rule there is one group. In IVIM the first holds the true b0s, and perfusion makes
        each later one darker.
        """
        volumes = np.flatnonzero(self.is_b0)
        if not len(volumes):
            return []
        order = volumes[np.argsort(self.bvals[volumes], kind="stable")]
        bvals = self.bvals[order]
        if bvals[-1] <= max(bvals[0] + _B0_SPREAD, bvals[0] * _B0_RATIO):
            return [volumes]
        cuts = np.flatnonzero(np.diff(bvals) > _LOW_B_GAP) + 1
        return [np.sort(group) for group in np.split(order, cuts)]

    @property
    def is_weighted(self) -> np.ndarray:
        return ~self.is_b0 & self.bvecs.any(1)

    @property
    def is_directionless(self) -> np.ndarray:
        """b > 0 without a direction: trace-weighted, spherically encoded, or derived."""
        return ~self.is_b0 & ~self.is_weighted

    @cached_property
    def shells(self) -> list[np.ndarray]:
        """Indices of the volumes that have a direction, by b-value, lowest b first."""
        return self.group_by_b(self.is_weighted)

    def group_by_b(self, chosen: np.ndarray) -> list[np.ndarray]:
        """Indices of the chosen volumes, grouped by b-value despite jitter, lowest b first."""
        volumes = np.flatnonzero(chosen)
        pending = [volumes[np.argsort(self.bvals[volumes], kind="stable")]]
        groups = []
        while pending and len(volumes):
            group = pending.pop()
            gaps = np.diff(np.sqrt(self.bvals[group]))
            if gaps.max(initial=0) > _SHELL_GAP or gaps.sum() > _SHELL_WIDTH:
                pending += np.split(group, [gaps.argmax() + 1])[::-1]
            else:
                groups.append(np.sort(group))
        return groups

    @property
    def shell_bvals(self) -> np.ndarray:
        """Each volume's b-value with the jitter taken out: the mean of its shell."""
        bvals = self.bvals.copy()
        for shell in self.shells:
            bvals[shell] = bvals[shell].mean()
        return bvals

    @property
    def is_shelled(self) -> bool:
        """Whether the samples lie on a few dense shells, as opposed to a grid or a ramp."""
        sizes = np.array([len(shell) for shell in self.shells])
        dense = sizes[sizes >= FEWEST_ON_A_SHELL].sum() >= _ON_DENSE_SHELLS * sizes.sum()
        return bool(len(sizes) == 1 or (dense and len(sizes) ** 2 <= sizes.sum()))

    @cached_property
    def angles(self) -> np.ndarray:
        """(V, V) angles in radians between directions; opposite directions are the same.

        Volumes of different runs are π apart, which is beyond the reach of every method.
        """
        angles = np.arccos(np.abs(self.bvecs @ self.bvecs.T).clip(0, 1))
        np.fill_diagonal(angles, 0)
        if self.runs is not None:
            angles[self.runs[:, None] != self.runs] = np.pi
        return angles

    @property
    def spacing(self) -> float:
        """The typical angle, in radians, from a direction to the nearest other on its shell."""
        groups = self.shells if self.is_shelled else [np.flatnonzero(self.is_weighted)]
        nearest = []
        for group in groups:
            angles = self.angles[np.ix_(group, group)]
            nearest += list(
                np.where(angles > SAME_DIRECTION, angles, np.pi).min(1).clip(max=np.pi / 2)
            )
        return float(np.median(nearest)) if nearest else np.pi / 2

    def nearest(self, allowed: np.ndarray, count: int) -> np.ndarray:
        """The allowed pairs (V, V) in which either volume is among the other's ``count`` nearest.

        Each volume is paired with itself. Ties are all kept, so the table's order has no say.
        """
        angles = np.where(allowed, self.angles, np.inf)
        near = allowed & (angles <= np.sort(angles, axis=1)[:, : count + 1][:, -1:] + 1e-6)
        return near | near.T | np.eye(len(self), dtype=bool)
