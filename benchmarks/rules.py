"""Switch off each rule of the noise model in turn, and print what gets worse.

python -m benchmarks.rules [--write]

It exits with 1 if a rule makes nothing better; such a rule is to be deleted.
"""

import sys
import warnings
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from benchmarks.pages import DOCS, replace_block, table
from benchmarks.situations import SITUATIONS
from dmrinoise.noise import estimate, factors, floor, local, sigma

NOTICEABLE = 0.5  # points of per cent


def gives(module, name, value):
    return patch.object(module, name, lambda *_, **__: value)


def without_bound(*arguments, read=floor.read_tissue):
    return replace(read(*arguments), most=np.inf)


RULES = {
    "The tissue's reading of N": gives(floor, "read_tissue", floor.Reading(1, 1e3)),
    "The tissue's bound on N": patch.object(floor, "read_tissue", without_bound),
    "The doubt that σ feeds back": patch.object(floor, "_MOST_FEEDBACK", 0),
    "The background's reading of N": gives(floor, "read_background", None),
    "… borne out by its skew": gives(floor, "lopsidedness", (9, 0)),
    "… in its darker part": patch.object(floor, "_PURE_NOISE", 1),
    "No floor above the largest array's": patch.object(floor, "_LARGEST_ARRAY", 1e6),
    "Averages": patch.object(floor, "averages_from_levels", lambda levels, _: levels**0),
    "Volume factors from the background": patch.object(
        factors, "factors_in_background", lambda rows: np.ones(rows.shape[1])
    ),
    "… from tissue, within a shell": gives(factors, "_steps_within", 0),
    "… from tissue, between shells": gives(factors, "_steps_between_bands", 0),
    "… from tissue, for quieter b0s": gives(factors, "quieter_b0s", 0),
    "Slice factors": gives(estimate, "_slice_steps", ()),
    "A second pass near the floor": patch.object(
        local.LocalNoise, "refine", lambda self, spreads, first, *_: first
    ),
    "Patches of background are at the floor": patch.object(local, "_EMPTY", 0),
    "σ's bound from the finest detail": gives(sigma, "detail_bound", np.inf),
    "… from the scatter of a shell": gives(sigma, "scatter_bound", np.inf),
    "… from the correlation across slices": gives(sigma, "correlation_bound", np.inf),
    "… from the background": gives(sigma, "background_bound", np.inf),
    "… from a spectrum that keeps falling": gives(sigma, "spilled_anatomy", 0),
}


def errors(measures):
    return {name: 100 * abs(float(measure())) for name, measure in measures.items()}


def main():
    warnings.simplefilter("ignore", UserWarning)  # the methods' advice to users
    measures = {name: situation() for name, situation in SITUATIONS.items()}
    usual, rows = errors(measures), []
    print(first := table(["Situation", "Error, %"], usual.items()), end="\n\n", flush=True)
    for rule, switch in RULES.items():
        with switch:
            found = errors(measures)
        worse = sorted(found, key=lambda name: usual[name] - found[name])[:3]
        worse = [name for name in worse if found[name] > usual[name] + NOTICEABLE]
        changes = (f"{name}: {usual[name]:.1f} → {found[name]:.1f}" for name in worse)
        rows.append([rule, "; ".join(changes) or "Nothing"])
        print(*rows[-1], sep=": ", file=sys.stderr, flush=True)
    print(second := table(["Without", "The error rises, in %"], rows))
    if "--write" in sys.argv:
        replace_block(DOCS / "measurements/noise.md", "situations", first)
        replace_block(DOCS / "measurements/noise.md", "rules", second)
    return int(any(worse == "Nothing" for _, worse in rows))


if __name__ == "__main__":
    sys.exit(main())
