"""Reordering and reversing the three voxel axes, which leaves every voxel at its place in space."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.orientations import io_orientation

_LETTERS = "ijk"
_DIRECTIONS = ("PhaseEncodingDirection", "SliceEncodingDirection")


@dataclass(frozen=True)
class Reorientation:
    """New axis n is the old axis ``order[n]``, run backwards if ``signs[n]`` is −1."""

    order: tuple[int, ...] = (0, 1, 2)
    signs: tuple[int, ...] = (1, 1, 1)

    @classmethod
    def between(cls, source: np.ndarray, target: np.ndarray) -> Reorientation:
        """The one that brings the axes of the affine ``source`` closest to those of ``target``."""
        nearest = io_orientation(np.linalg.pinv(target) @ source)
        if np.isnan(nearest).any():
            return cls()
        new_axes, signs = nearest.astype(int).T.tolist()
        return cls(tuple(new_axes), tuple(signs)).inverse

    @property
    def inverse(self) -> Reorientation:
        """The one that undoes this."""
        order = tuple(map(self.order.index, range(3)))
        return Reorientation(order, tuple(self.signs[axis] for axis in order))

    def of_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The new shape of an image of three or more axes."""
        return (*(shape[axis] for axis in self.order), *shape[3:])

    def of_array(self, array: np.ndarray) -> np.ndarray:
        """A view of the array along the new axes."""
        moved = array.transpose(*self.order, *range(3, array.ndim))
        return moved[tuple(slice(None, None, sign) for sign in self.signs)]

    def of_affine(self, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The new affine of an image that had this affine and shape."""
        to_old = np.diag([0.0, 0, 0, 1])
        for new, (old, sign) in enumerate(zip(self.order, self.signs, strict=True)):
            to_old[old, new], to_old[old, 3] = sign, (shape[old] - 1) * (sign < 0)
        return affine @ to_old

    def of_fields(
        self, fields: dict[str, Any], grid: tuple[int, ...] | None = None
    ) -> dict[str, Any]:
        """A sidecar's fields, with those that name a voxel axis naming the new one.

        Given the old ``grid``, no direction is made up for a ``SliceTiming`` that does not fit it.
        """
        fields, timing = dict(fields), fields.get("SliceTiming")
        fits = isinstance(timing, list) and (grid is None or len(timing) == grid[2])
        if fits and self._of_direction("k") != "k":
            fields.setdefault("SliceEncodingDirection", "k")  # which it stands for when absent
        for name in fields.keys() & _DIRECTIONS:
            fields[name] = self._of_direction(fields[name])
        if isinstance(rows := fields.get("pe_scheme"), list):
            has_one_row = not any(isinstance(row, list) for row in rows)
            fields["pe_scheme"] = self._of_row(rows) if has_one_row else [*map(self._of_row, rows)]
        return fields

    def _of_direction(self, direction: Any) -> Any:
        if direction not in [letter + sign for letter in _LETTERS for sign in ("", "-")]:
            return direction
        new = self.order.index(_LETTERS.index(direction[0]))
        return _LETTERS[new] + "-" * ((self.signs[new] < 0) != direction.endswith("-"))

    def _of_row(self, row: Any) -> Any:
        if not (isinstance(row, list) and len(row) >= 3):
            return row
        if not all(isinstance(value, int | float) for value in row):
            return row
        pairs = zip(self.order, self.signs, strict=True)
        return [*(row[old] * sign + 0 for old, sign in pairs), *row[3:]]
