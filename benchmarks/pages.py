"""Markdown tables, and the marked blocks of the docs that hold them."""

import argparse
import re
import shutil
import warnings
from pathlib import Path

import numpy as np

DOCS = Path(__file__).parents[1] / "docs"
MEASUREMENTS = DOCS / "measurements" / "accuracy.md"
EXTRACTS = {"headline": DOCS.parent / "README.md", "summary": DOCS / "accuracy.md"}


def table(header, rows, style=".1f"):
    def cell(value):
        return format(value, style) if isinstance(value, float | np.floating) else str(value)

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


def replace_block(page, name, text):
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    content, found = block.subn(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", page.read_text("utf-8"))
    if found != 1:
        raise SystemExit(f"{page} has no block for {name}.")
    page.write_text(content, "utf-8")


def run_experiments(functions, description, page=MEASUREMENTS, needs_dwidenoise=True):
    """A command line over functions, each of which gives the tables of the block of its name.

    The blocks are in ``page``, but for those in ``EXTRACTS``.
    """
    experiments = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(experiments)}; default: all")
    parser.add_argument("--write", action="store_true", help="also put the tables into their pages")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(experiments):
        parser.error(f"no such experiment: {', '.join(sorted(unknown))}")
    if needs_dwidenoise and not shutil.which("dwidenoise"):
        parser.error("the MP-PCA baseline is MRtrix3's dwidenoise, which is not on the PATH")
    warnings.simplefilter("ignore", UserWarning)  # the methods' advice to users
    for name in arguments.names or experiments:
        text = "\n\n".join(experiments[name]())
        print(f"## {name}\n\n{text}\n", flush=True)
        if arguments.write:
            replace_block(EXTRACTS.get(name, page), name, text)
