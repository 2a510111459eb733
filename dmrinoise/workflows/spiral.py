"""Writing a spiral gradient table."""

from __future__ import annotations

from dmrinoise.io import names
from dmrinoise.io.gradients import GradientTable
from dmrinoise.methods.lopdwi.spirals import spiral_scheme
from dmrinoise.workflows.context import WorkflowContext
from dmrinoise.workflows.reporter import Reporter
from dmrinoise.workflows.requests import SpiralRequest


def write_spiral(request: SpiralRequest, reporter: Reporter) -> None:
    """Write ``PREFIX.bval`` and ``PREFIX.bvec``."""
    prefix = request.prefix
    with WorkflowContext("spiral", request.run, reporter) as context:
        context.outputs.plan(names.beside(prefix, ".bval"), names.beside(prefix, ".bvec"))
        scheme = spiral_scheme(request.directions, request.bvalue, request.b0s, even=request.even)
        context.write_table(prefix, GradientTable(scheme.bvals, scheme.bvecs.round(8)))
