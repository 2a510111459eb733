"""What a workflow can be asked to do: one frozen request each, and the options that they share.

A field is named as its flag, so ``--help`` explains it. None stands for a flag that was left out,
or for "auto". This module imports no numerical package, so that wrong usage is refused at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dmrinoise.methods.base import Method
    from dmrinoise.methods.tensor_nlm import TensorNlm
    from dmrinoise.workflows.batch.shards import Shard


class UsageError(Exception):
    """The request itself is wrong, as when two options contradict each other.

    The command line exits with 2. Bad data raise ``InputError`` instead, and exit with 1.
    """


@dataclass(frozen=True)
class RunOptions:
    """How to run. None changes a voxel, and ``batch`` redoes a scan only for ``nest_steps``."""

    threads: int | None = None
    force: bool = False
    nest_steps: bool = False


@dataclass(frozen=True)
class TableOptions:
    """Where the gradient table is, if not beside the image, and which volumes are b0s."""

    bval: Path | None
    bvec: Path | None
    grad: Path | None
    b0_threshold: float


@dataclass(frozen=True)
class SeriesOptions:
    """What the user says about a diffusion series and its noise."""

    tables: TableOptions
    mask: Path | None
    sigma: float | Path | None
    estimator: str  # --noise-method
    coils: float | None
    phase: Path | None
    imaginary: Path | None
    noise_scan: Path | None
    acquired_matrix: tuple[int, ...] | None = None


@dataclass(frozen=True)
class DenoisingOptions:
    """The options that every denoising command has, and the last two, which only some have."""

    series: SeriesOptions
    keep_b0: bool
    complex: bool
    sigma_out: Path | None
    report: Path | None
    run: RunOptions
    replicates: int = 0
    noise_left: Path | None = None

    @property
    def has_error_bars(self) -> bool:
        """Whether the scan is to be filtered again."""
        return bool(self.replicates or self.noise_left)


@dataclass(frozen=True)
class DenoiseRequest:
    """Filter a series with a method. ``command`` is the name that the sidecar records."""

    command: str
    method: Method
    input: Path
    output: Path
    options: DenoisingOptions


@dataclass(frozen=True)
class TensorOptions:
    """How tensors are stored, and what else is made from them."""

    tensor_format: str | None
    maps: bool
    dwi_out: Path | None


@dataclass(frozen=True)
class TensorRequest:
    """Filter a tensor image, or the tensors that are fitted to a series."""

    method: TensorNlm
    input: Path
    output: Path
    options: DenoisingOptions
    tensors: TensorOptions


@dataclass(frozen=True)
class EstimateNoiseRequest:
    """Write the σ map of a series."""

    input: Path
    output: Path
    series: SeriesOptions
    run: RunOptions


@dataclass(frozen=True)
class EvaluateRequest:
    """Judge results against the series before denoising, a clean truth, or both."""

    results: tuple[Path, ...]
    original: Path | None
    repeat: Path | None
    truth: Path | None
    series: SeriesOptions
    true_peaks: Path | None
    tensor_format: str | None
    rmse_out: Path | None
    peaks_out: Path | None
    peaks_model: str
    peak_threshold: float
    report: Path | None
    as_json: bool  # --json
    run: RunOptions


@dataclass(frozen=True)
class SensitivityRequest:
    """Find how a scan's maps move as its SNR falls."""

    input: Path
    series: SeriesOptions
    report: Path | None
    as_json: bool  # --json
    run: RunOptions


@dataclass(frozen=True)
class SimulateRequest:
    """Add noise to a phantom, or to a clean series."""

    outdir: Path
    clean_series: Path | None  # --from
    phantom: str
    shape: tuple[int, int, int] | None
    shells: tuple[float, ...]
    directions: int
    b0s: int
    tables: TableOptions
    noise_percent: float  # --noise
    sigma: float | None
    coils: float
    varying: bool
    seed: int
    run: RunOptions


@dataclass(frozen=True)
class SpiralRequest:
    """Write a gradient table whose directions follow a spiral."""

    directions: int
    prefix: Path
    even: bool
    bvalue: float
    b0s: int
    run: RunOptions


@dataclass(frozen=True)
class CompileRequest:
    """Fill the cache of kernels. With no ``levels``, for this processor's."""

    levels: tuple[str, ...]
    threads: int | None


@dataclass(frozen=True)
class BatchMethod:
    """The command that ``batch`` runs on each scan.

    program: the words that start dmrinoise in a new process.
    name, arguments: the command and its options, as typed.
    request: what those ask for, with stand-ins for the input and the output.
    named_files: the files that those name, such as a mask, in the order typed.
    """

    program: tuple[str, ...]
    name: str
    arguments: tuple[str, ...]
    request: DenoiseRequest | TensorRequest
    named_files: tuple[Path, ...]


@dataclass(frozen=True)
class BatchRequest:
    """Run a method on every scan of a study."""

    in_dir: Path
    out_dir: Path
    method: BatchMethod
    participant_labels: tuple[str, ...]
    glob: str | None
    shard: Shard | None
    dry_run: bool
    report: bool
    run: RunOptions
    level: str = "participant"  # or "group", as for a BIDS App
    pool_noise: bool = False
    jobs: int | None = None
    join_runs: bool = False
    as_raw: bool = False
