"""The unit of a phase image, told from its values, and the voxels that hold no phase."""

from __future__ import annotations

import numpy as np

from dmrinoise.errors import InputError

_RADIANS = 2 * np.pi
_TURN_OF_UNIT = {"rad": _RADIANS, "mrad": 1000 * _RADIANS, "deg": 360.0}
# Each usual way of storing phase: the lowest value and the length of a full turn.
_USUAL_SCALES = {
    "radians": (-np.pi, _RADIANS),
    "radians from 0": (0, _RADIANS),
    "degrees": (-180, 360),
    "degrees from 0": (0, 360),
    "-2048..2047": (-2048, 4096),
    "0..4095": (0, 4096),
    "milliradians": (-1000 * np.pi, 1000 * _RADIANS),
    "milliradians from 0": (0, 1000 * _RADIANS),
    "-4096..4094": (-4096, 8192),
}
_SIEMENS_TURN = 8192
_END = 0.02  # of a turn: how near to a scale's end a value counts as being at it
WRAP = 0.75  # of the range: a step between neighbours that goes round the circle
# Share of the steps from the range's ends that wrap. Noise gives a quarter, and a smooth phase
# less; an image that is no phase has none but by chance.
_LEAST_WRAPS, _WRAPS_BY_CHANCE = 0.02, 3
_BEYOND_CHANCE = 5  # standard errors
_MASK_SHARE = 0.05  # more exact zeros than this are a mask's; a turn in 256 steps has 0.4%
_SAMPLED_VOLUMES, _SAMPLED_SIDE = 8, 96  # more is surer, and takes more memory


def filled_scale(low: float, high: float) -> tuple[float, float] | None:
    """The start and the turn of the usual scale whose whole range these values span."""
    for start, turn in _USUAL_SCALES.values():
        if max(abs(low - start), abs(high - start - turn)) < _END * turn:
            return start, turn
    return None


def _mark_unknown(phase: np.ndarray) -> None:
    """Put NaN for what a mask left: zeros, or any value that is the same in every volume."""
    is_masked = sum(int((plane == 0).sum()) for plane in phase) > _MASK_SHARE * phase.size
    for plane in phase:
        constant = (plane == plane[..., :1]).all(-1, keepdims=True) & (plane.shape[-1] > 1)
        plane[constant | ~np.isfinite(plane) | (is_masked & (plane == 0))] = np.nan


def _steps(phase: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Along each axis, the calmest first: a sample of values, and the steps to their neighbours."""
    volumes = slice(None, None, -(-phase.shape[3] // _SAMPLED_VOLUMES))
    candidates = []
    for axis in range(3):
        lines = np.moveaxis(phase[..., volumes], axis, 0)
        rows, columns = (-(-length // _SAMPLED_SIDE) for length in lines.shape[1:3])
        lines = lines[:, ::rows, ::columns]
        steps = np.diff(lines, axis=0)
        if (known := np.isfinite(steps)).any():
            candidates.append((lines[:-1][known], steps[known]))
    return sorted(candidates, key=lambda found: np.abs(found[1]).mean())


def _agreement(steps: np.ndarray, turn: float) -> float:
    """1 if every step is a whole number of such turns, and 0 if they fall anywhere."""
    return float(np.cos(steps * (_RADIANS / turn)).mean())


def _wraps_at_its_range(
    values: np.ndarray, steps: np.ndarray, low: float, high: float, unit_turn: float
) -> bool:
    """Whether the values leave by one end of their range and come back by the other."""
    span = high - low
    wraps = np.abs(steps) > WRAP * span
    at_ends = np.minimum(values - low, high - values) < _END * span
    if (wraps & at_ends).sum() <= max(_LEAST_WRAPS * at_ends.sum(), _WRAPS_BY_CHANCE):
        return False
    # Unwrapping leaves some jumps too, but those are turns of the phase's own unit.
    return span <= unit_turn or all(
        _agreement(some, span) > _agreement(some, unit_turn) for some in (steps, steps[wraps])
    )


def _full_turn(phase: np.ndarray, low: float, high: float, unit: str | None) -> float | None:
    """The values come before the unit's name, which is often "rad" over a scanner's integers."""
    if scale := filled_scale(low, high):
        return scale[1]
    unit_turn, along_axes = _TURN_OF_UNIT.get(unit or "", _RADIANS), _steps(phase)
    if along_axes and _wraps_at_its_range(*along_axes[0], low, high, unit_turn):
        return high - low
    is_smooth_in_unit = any(
        _agreement(steps, unit_turn) * np.sqrt(2 * len(steps)) > _BEYOND_CHANCE
        for _, steps in along_axes
    )
    if high - low <= unit_turn or is_smooth_in_unit:
        return unit_turn
    # Past ±3142 it cannot be milliradians.
    is_siemens = low < 0 and 1001 * np.pi < max(-low, high) <= _SIEMENS_TURN / 2
    return _SIEMENS_TURN if is_siemens else None


def to_radians(phase: np.ndarray, unit: str | None = None) -> None:
    """Scale a float32 phase (X, Y, Z, V) to radians in place, with NaN where it is unknown.

    ``unit`` is "rad", "mrad" or "deg" if the metadata say so. An offset stays, since it is part of
    the background phase.
    """
    _mark_unknown(phase)
    low, high = float(np.fmin.reduce(phase, None)), float(np.fmax.reduce(phase, None))
    if not low < high:
        raise InputError(
            "the phase is blank, or the same in every volume. Give the phase of each volume."
        )
    if not (turn := _full_turn(phase, low, high, unit)):
        raise InputError(
            f"its values, {low:g} to {high:g}, do not span one turn of phase, nor are they "
            "unwrapped radians. Give the phase image, in radians."
        )
    phase *= np.float32(_RADIANS / turn)
