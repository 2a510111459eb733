"""What a run found in a scan, as fields of its sidecar and as lines for the terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dmrinoise.dmri.grid import AcquiredGrid
from dmrinoise.dmri.scan import Dropout
from dmrinoise.io.header import describe_shape
from dmrinoise.io.sidecar import Sidecar
from dmrinoise.methods.base import Description, changed_options
from dmrinoise.noise.model import Noise, VolumeGroup
from dmrinoise.workflows.reporter import count

if TYPE_CHECKING:
    from dmrinoise.pipeline import Findings


def of_noise(noise: Noise, snr: float | None) -> dict[str, Any]:
    """The field ``Noise``."""
    return {
        "Estimator": noise.estimator,
        "MedianSigma": noise.median_sigma,
        "Coils": noise.coils,
        "CoilsRange": list(noise.coils_range or (noise.coils, noise.coils)),
        "Averages": next((g.averages for g in noise.volume_groups if g.sigma_scale == 1), 1.0),
        "CoilsSource": noise.coils_source,
        "Correlation": [round(float(value), 3) for value in noise.correlation[:, 1]],
        "SNR": snr,
        **_of_grid(noise.acquired_grid or AcquiredGrid.as_stored(noise.sigma.shape)),
        "VolumeGroups": [
            {
                "Volumes": group.volumes,
                "SigmaScale": group.sigma_scale,
                "Gain": group.gain,
                "Coils": noise.coils,
                "Averages": group.averages,
            }
            for group in noise.volume_groups
        ],
        "SliceSteps": [
            {"Axis": step.axis, "FirstSlice": step.first_slice, "SigmaRatio": step.ratio}
            for step in noise.slice_steps
        ],
    }


def _of_grid(grid: AcquiredGrid) -> dict[str, Any]:
    return {
        "AcquiredMatrix": grid.matrix,
        "AcquiredMatrixSource": grid.source,
        "AcquiredMatrixAxes": grid.axes,
        "WorkingShape": grid.working,
    }


def read_grid(sidecar: Sidecar, stored: tuple[int, ...]) -> AcquiredGrid | None:
    """The grid on which a σ map was read; None unless its sidecar has one that fits this shape."""
    noise = sidecar.noise
    try:
        axes, matrix = (tuple(map(int, noise[f"AcquiredMatrix{key}"])) for key in ("Axes", ""))
        grid = AcquiredGrid(stored, axes, matrix, noise["AcquiredMatrixSource"])
        fits = grid.is_sound and list(grid.working) == noise["WorkingShape"]
    except (KeyError, TypeError, ValueError, OverflowError):
        return None  # it is then sought in the series itself
    return grid if fits else None


def describe_grid(grid: AcquiredGrid) -> str:
    """A line on a zero-filled scan."""
    stored = AcquiredGrid.as_stored(grid.stored, grid.axes).matrix
    origin = {"given": "as given", "sidecar": "by the sidecar and the noise's spectrum"}
    return (
        f"Zero-filled from {describe_shape(grid.matrix)} to {describe_shape(stored)}, "
        f"{origin.get(grid.source, 'by the spectrum of the noise')}. Working on the acquired grid."
    )


def read_volume_groups(sidecar: Sidecar, volumes: int) -> tuple[VolumeGroup, ...]:
    """The groups that a σ map's sidecar lists; none unless they fit a series of this length."""
    try:
        groups = tuple(
            VolumeGroup(
                tuple(map(int, group["Volumes"])),
                float(group["SigmaScale"]),
                averages=float(group.get("Averages", 1)),
            )
            for group in sidecar.noise.get("VolumeGroups", ())
        )
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        return ()  # they are then sought in the series itself
    return groups if VolumeGroup.fit(groups, volumes) else ()


def of_method(description: Description, method: Any) -> dict[str, Any]:
    """The field ``Method``."""
    words = {"Summary": description.summary, "Steps": description.steps or None}
    return {"Method": words | {"Options": changed_options(method)}}


def of_outcome(outcome: Findings) -> dict[str, Any]:
    """The fields ``Dropouts`` and ``Guard``."""
    return {
        "Dropouts": [
            {"Volume": d.volume, "Axis": d.axis, "Slice": d.slice, "SignalLeft": d.signal_left}
            for d in outcome.dropouts
        ],
        "Guard": {
            "Outcome": outcome.verdict,
            "Shells": [
                {
                    "FirstVolume": each.volumes[0],
                    "VolumeCount": len(each.volumes),
                    "Level": round(each.level, 3),
                    "ResidualMean": round(each.residual_mean, 3),
                    "ResidualSize": round(each.residual_size, 3),
                    "FloorOverFaintest": each.floor_over_faintest,
                    "Fault": each.fault,
                }
                for each in outcome.comparisons
            ],
        },
    }


def describe_unevenness(noise: Noise) -> list[str]:
    """A line for each way in which σ is not one smooth map."""
    lines = []
    if others := [group for group in noise.volume_groups if group.sigma_scale != 1]:
        parts = [
            f"{g.sigma_scale:.2f} times that in {count(len(g.volumes), 'volume')}" for g in others
        ]
        lines.append(f"σ is {', and '.join(parts)}.")
    for group in noise.volume_groups:
        if group.averages >= 1.5:
            volumes = count(len(group.volumes), "volume")
            lines.append(f"The floor of {volumes} is that of {group.averages:.2g} averages.")
    if noise.slice_steps:
        lines.append(f"σ has {count(len(noise.slice_steps), 'step')} between slices.")
    return lines


def describe_dropouts(dropouts: tuple[Dropout, ...]) -> str:
    """A line that counts the drop-outs."""
    volumes = count(len({dropout.volume for dropout in dropouts}), "volume")
    return f"Signal drop-outs: {count(len(dropouts), 'slice')} in {volumes}; see the sidecar."
