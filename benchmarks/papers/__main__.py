"""Rerun the papers' experiments and print the tables of docs/papers.md.

python -m benchmarks.papers [--write] [PAPER ...]
"""

from ..pages import run_experiments
from . import chen, sepehrband, su, wu

EXPERIMENTS = {
    "chen2019": chen.noise_grid,
    "chen2016": chen.spiral,
    "su2014": su.sinusoid,
    "sepehrband2015": sepehrband.over_snr,
    "wu2021": wu.three_levels,
}

if __name__ == "__main__":
    run_experiments(EXPERIMENTS, "papers.md", __doc__)
