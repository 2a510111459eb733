"""Rerun the papers' experiments, and rewrite the tables and figures of docs/measurements/papers.md.

make papers [PAPERS="su2014 wu2021"]
"""

import argparse

from threadpoolctl import threadpool_limits

from ..pages import DOCS, replace_block
from . import chen2016, chen2019, claims, sepehrband, su, wu
from .baselines import missing_programs
from .scans import data_folder

PAGE = DOCS / "measurements/papers.md"
# Each function yields the name and the text of its blocks in the page.
PAPERS = {
    "chen2019": ("XQ-NLM, Chen et al. 2019", chen2019.blocks),
    "chen2016": ("XQ-NLM, Chen et al. 2016", chen2016.blocks),
    "su2014": ("Tensor NLM, Su et al. 2014", su.blocks),
    "sepehrband2015": ("lop-DWI, Sepehrband et al. 2015", sepehrband.blocks),
    "wu2021": ("GTV, Wu and Yan 2021", wu.blocks),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(PAPERS)}; default: all")
    parser.add_argument("--write", action="store_true", help=argparse.SUPPRESS)  # always done
    names = parser.parse_args().names or list(PAPERS)
    if unknown := set(names) - set(PAPERS):
        parser.error(f"no such paper: {', '.join(sorted(unknown))}")
    data_folder()
    if "chen2019" in names and (missing := missing_programs()):
        raise SystemExit(f"chen2019 needs {', '.join(missing)}. Install MRtrix3; run make papers.")
    titles = {name: title for name, (title, _) in PAPERS.items()}
    for name in names:
        with threadpool_limits(1):
            blocks = dict(PAPERS[name][1]())
        for block, text in blocks.items():
            replace_block(PAGE, block, text)
        replace_block(PAGE, "summary", claims.summary(PAGE.read_text("utf-8"), titles))
        print(f"## {titles[name]}\n\n{blocks[name]}\n", flush=True)


if __name__ == "__main__":
    main()
