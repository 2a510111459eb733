"""JSON sidecars: what they say of an image's past, and the step that each command adds."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dmrinoise.io import names
from dmrinoise.io.reading import FileError, read_text

STEPS = "DmrinoiseSteps"
# The commands that changed the noise, as plain words. MRtrix3 drops the steps when it imports them
# from JSON, and blanks them when it joins images whose steps differ; this it keeps.
APPLIED = "DmrinoiseApplied"
_NESTED = "Steps"
_BLANKED = "variable"  # what MRtrix3 writes for a key in which joined images differ
SCHEMA_VERSION = 1
MOST_MEGABYTES = 16
_DEEPEST = 64
_KEEP_THE_NOISE = ("estimate-noise", "spiral", "evaluate")
_REMEDY = "Repair it, or move it away to run without it."
_FIRST = "Denoising belongs first in a pipeline, on the data as acquired."
_PHASE_UNITS = {
    "rad": ("rad", "radian", "radians"),
    "mrad": ("mrad", "milliradian", "milliradians"),
    "deg": ("deg", "degree", "degrees", "°"),
}
_PART_MARKS = {"mag": {"M", "MAGNITUDE"}, "real": {"R", "REAL"}, "imag": {"I", "IMAGINARY"}}
_FIRST_WORD = re.compile(r"""'[^']*'|"[^"]*"|\S+""")
# A name may go on with a version or a build, as eddy_cuda10.2 and dwidenoise2 do.
_CHANGES_THE_NOISE = re.compile(
    r"(dwidenoise|mrdegibbs|dwi(fsl)?preproc|mrtransform|mrgrid|eddy|(apply)?topup|qsiprep)"
    r"(?![a-z])",
    re.IGNORECASE,
)


def plain(value: Any, depth: int = 0) -> Any:
    """The value as strict JSON can hold it: NaN becomes null, paths and numpy's types go."""
    if depth > _DEEPEST:
        raise RecursionError
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def to_json(value: Any) -> str:
    """Indented JSON. Bytes of a file name that are not UTF-8 are written as escapes."""
    text = json.dumps(plain(value, -8), indent=2, ensure_ascii=False)
    return text.encode("utf-8", "backslashreplace").decode() + "\n"


def read_json(path: Path) -> dict[str, Any]:
    """A file that holds one JSON object."""
    text = read_text(path, MOST_MEGABYTES, "a sidecar")
    try:
        # Converters leave tabs and line ends inside strings.
        fields = plain(json.loads(text, strict=False))
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno}: {error.msg}" if text.strip() else "it is empty"
        raise FileError(path, f"the sidecar is not valid JSON ({problem}). {_REMEDY}") from None
    except (RecursionError, ValueError):
        raise FileError(
            path, f"the sidecar's JSON is nested too deeply or has an endless number. {_REMEDY}"
        ) from None
    if not isinstance(fields, dict):
        raise FileError(path, f"the sidecar is not a JSON object of named fields. {_REMEDY}")
    return fields


def _is_step(step: Any) -> bool:
    return isinstance(step, dict) and isinstance(step.get("Command"), str)


def _with_listed_steps(fields: dict[str, Any], path: Path) -> dict[str, Any]:
    """The fields with their steps as a list, in whichever form those were stored."""
    fields = dict(fields)
    applied, steps = fields.pop(APPLIED, None), fields.get(STEPS, _BLANKED)
    if steps == _BLANKED:
        fields.pop(STEPS, None)
        if isinstance(applied, str):
            commands = applied.replace(_BLANKED, "dmrinoise").split()
            fields[STEPS] = [{"Command": command} for command in commands]
        return fields
    if isinstance(steps, str):  # as MRtrix3 exports a .mif's line
        with suppress(ValueError, RecursionError):
            steps = plain(json.loads(steps))
    steps = steps.get(_NESTED) if isinstance(steps, dict) else steps
    if not (isinstance(steps, list) and all(map(_is_step, steps))):
        if names.is_image(path.name):
            remedy = f"Remove it with `mrconvert -clear_property {STEPS}`."
            raise FileError(path, f"its header's {STEPS} is not a list of steps. {remedy}")
        raise FileError(path, f"the sidecar's {STEPS} is not a list of steps. {_REMEDY}")
    return fields | {STEPS: steps}


def _texts(value: Any) -> list[str]:
    """The strings of a field that holds one, or a list of them."""
    return [item for item in (value if isinstance(value, list) else [value]) if type(item) is str]


def _left_floor_in(step: dict[str, Any]) -> bool:
    """Whether a step ran with no coils, though the data did not show that they have no floor."""
    noise = step["Noise"] if isinstance(step.get("Noise"), dict) else {}
    return noise.get("Coils") == 0 and noise.get("CoilsSource") in ("given", "guard", "filtered")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


@dataclass(frozen=True)
class Sidecar:
    """An image's metadata, empty if it has none."""

    fields: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, paths: Iterable[Path]) -> Sidecar:
        """The files merged; a later one overrides an earlier one."""
        merged: dict[str, Any] = {}
        for path in paths:
            merged |= _with_listed_steps(read_json(path), path)
        return cls(merged)

    def under_header(self, fields: dict[str, Any], image: Path) -> Sidecar:
        """These fields, overridden by those of a .mif's header."""
        return Sidecar(self.fields | _with_listed_steps(fields, image))

    @property
    def nested(self) -> dict[str, Any]:
        """The fields in the form that MRtrix3 can hold."""
        applied = {APPLIED: " ".join(self.filters)} if self.filters else {}
        return {**self.fields, STEPS: {_NESTED: self.steps}, **applied}

    @property
    def steps(self) -> list[dict[str, Any]]:
        """An entry for each command applied so far, oldest first."""
        return self.fields.get(STEPS, [])

    def after(self, step: dict[str, Any]) -> Sidecar:
        """The sidecar with one more step."""
        return Sidecar({**self.fields, STEPS: [*self.steps, step]})

    def amended(self, fields: dict[str, Any]) -> Sidecar:
        """The sidecar with more fields in its last step."""
        return Sidecar({**self.fields, STEPS: [*self.steps[:-1], self.steps[-1] | fields]})

    @property
    def _filtering_steps(self) -> list[dict[str, Any]]:
        steps: list[dict[str, Any]] = []
        for step in self.steps:
            is_idle = step["Command"] == "transform" and _left_floor_in(step)
            if step["Command"] == "simulate":
                steps = []
            elif step["Command"] not in _KEEP_THE_NOISE and not is_idle:
                steps.append(step)
        return steps

    @property
    def filters(self) -> list[str]:
        """The commands that have changed the image's noise."""
        return [step["Command"] for step in self._filtering_steps]

    @property
    def keeps_floor(self) -> bool:
        """Whether none of those took out the noise floor."""
        return all(map(_left_floor_in, self._filtering_steps))

    @property
    def noise(self) -> dict[str, Any]:
        """What the last step recorded of the noise."""
        noise = self.steps[-1].get("Noise") if self.steps else None
        return noise if isinstance(noise, dict) else {}

    def noise_figure(self, name: str) -> float | None:
        """A field of ``noise``, if it is a number."""
        return float(self.noise[name]) if _is_number(self.noise.get(name)) else None

    @property
    def _image_type(self) -> set[str]:
        listed = [self.fields.get(name) for name in ("ImageType", "ImageTypeText")]
        return set(re.findall(r"[A-Z0-9]+", str(listed).upper()))

    @property
    def is_phase(self) -> bool:
        """Whether the fields mark the image as a phase."""
        component = str(self.fields.get("ComplexImageComponent")).upper()
        marked = self._image_type & {"P", "PHASE"} and not self._image_type & {"M", "MAGNITUDE"}
        return bool(marked) or component == "PHASE" or self.phase_unit is not None

    @property
    def part(self) -> str | None:
        """BIDS's label for the part of a complex series that the fields mark, if just one."""
        if self.is_phase:
            return "phase"
        words = self._image_type | {str(self.fields.get("ComplexImageComponent")).upper()}
        marked = [part for part, marks in _PART_MARKS.items() if words & marks]
        return marked[0] if len(marked) == 1 else None

    @property
    def phase_unit(self) -> str | None:
        """What ``Units`` names: "rad", "mrad" or "deg". None for "arbitrary" and all else."""
        unit = str(self.fields.get("Units")).strip().lower()
        return next((name for name, forms in _PHASE_UNITS.items() if unit in forms), None)

    def echo_times(self, volumes: int) -> list[float] | None:
        """``EchoTime``, if it is a list with a number for each volume, as BIDS allows."""
        times = self.fields.get("EchoTime")
        fits = isinstance(times, list) and len(times) == volumes and all(map(_is_number, times))
        return [float(time) for time in self.fields["EchoTime"]] if fits else None

    @property
    def slice_axis(self) -> int | None:
        """The voxel axis that ``SliceEncodingDirection`` names, counting from 0."""
        direction = str(self.fields.get("SliceEncodingDirection")).strip(" +-").lower()
        return {"i": 0, "j": 1, "k": 2}.get(direction)

    @property
    def phase_encoding_lines(self) -> tuple[float, float] | None:
        """How many were acquired and how many stored, as dcm2niix reports them."""
        lines: list[Any] = [self.fields.get(f"{kind}MatrixPE") for kind in ("Acquisition", "Recon")]
        is_sound = all(_is_number(count) and 1 <= count < 1e6 for count in lines)
        return (lines[0], lines[1]) if is_sound else None

    @property
    def _programs(self) -> list[str]:
        """The programs that MRtrix3's history and BIDS's ``GeneratedBy`` name, without paths."""
        commands = "\n".join(_texts(self.fields.get("command_history"))).splitlines()
        paths = [found[0] for command in commands if (found := _FIRST_WORD.search(command))]
        programs = [re.split(r"[/\\]", path.strip("'\""))[-1] for path in paths]
        makers = self.fields.get("GeneratedBy")
        for maker in makers if isinstance(makers, list) else [makers]:
            name = maker.get("Name") if isinstance(maker, dict) else maker
            programs += re.findall(r"\w+", name) if isinstance(name, str) else []
        return programs

    def signs_of_processing(self) -> list[str]:
        """Warnings for what the metadata reveal of steps that change the noise."""
        signs = []
        if denoisers := [command for command in self.filters if command != "transform"]:
            signs.append(f"was already denoised with {denoisers[-1]}; again will mostly blur it")
        if marks := sorted(self._image_type & {"DERIVED", "DIS2D", "DIS3D", "MOCO", "DRB", "DRS"}):
            signs.append(f"was processed by the scanner (ImageType {', '.join(marks)})")
        if self.fields.get("DeepLearning") in (1, True):
            signs.append("was reconstructed on the scanner by deep learning, which denoises it")
        if found := next(filter(None, map(_CHANGES_THE_NOISE.match, self._programs)), None):
            signs.append(f"has been through {found[0]}")
        return [f"The sidecar says that this series {sign}. {_FIRST}" for sign in signs]
