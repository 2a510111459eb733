"""From findings to verdicts, and from the page's verdicts to its summary."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..pages import table

# Both are our own rules, which docs/measurements/papers.md states.
# Looser ones would pass claims by chance.
ENOUGH = 0.8  # a margin counts as reproduced if it reaches this share of the paper's
TIE = 0.02  # of a score: one draw of noise cannot order two methods that lie closer
REPRODUCED, OTHER_READING = "reproduced", "reproduced†"
NOT_REPRODUCED, NOT_TESTED = "not reproduced", "not tested"


class Finding(NamedTuple):
    figure: str
    holds: bool


def always(wins):
    """The finding for a claim that is made of every case."""
    return Finding(f"in {np.sum(wins)} of {np.size(wins)} cases", bool(np.all(wins)))


def reaches(margin, published, unit):
    """The finding for a claim that a margin has a certain size."""
    return Finding(f"{margin:+.2f}{unit}", margin >= ENOUGH * published)


def best_is(name, scores, pick, style):
    """The finding for a claim that one method has the best score; ``pick`` is min or max."""
    rival = pick((other for other in scores if other != name), key=scores.get)
    figure = f"{scores[name]:{style}}, against {scores[rival]:{style}} for {rival}"
    lead = (scores[name] - scores[rival]) * (1 if pick is max else -1)
    return Finding(figure, lead > TIE * abs(scores[rival]))


def judged(claim, findings):
    """A row of the claims' table, from one finding or from a dict of them by reading."""
    if isinstance(findings, Finding):
        return [claim, findings.figure, REPRODUCED if findings.holds else NOT_REPRODUCED]
    holds = [finding.holds for finding in findings.values()]
    verdict = REPRODUCED if holds[0] else OTHER_READING if any(holds) else NOT_REPRODUCED
    lines = [f"{name}: {f.figure} {'✓' if f.holds else '✗'}" for name, f in findings.items()]
    return [claim, "<br>".join(lines), verdict]


def under_each(claim, readings, find):
    """The row for a claim that ``find`` judges from each reading's results."""
    return judged(claim, {name: find(results) for name, results in readings.items()})


def untested(claim, reason):
    return [claim, reason, NOT_TESTED]


def claims_table(*rows):
    """The first row is the paper's main claim, which the summary repeats."""
    return table(["The paper says", "We find", "Verdict"], rows)


def summary(page, titles):
    """One row for each paper. It is read off the page, so that one paper can be rerun alone."""
    verdicts, rows = (REPRODUCED, OTHER_READING, NOT_REPRODUCED, NOT_TESTED), []
    for name, title in titles.items():
        block = re.search(rf"<!-- {name} -->(.*?)<!-- end -->", page, re.DOTALL)[1]
        found = re.findall(rf"^\| (.*?) \|.*\| ({'|'.join(verdicts)}) \|$", block, re.MULTILINE)
        counts = Counter(verdict for _, verdict in found)
        main = "{}: **{}**".format(*found[0]) if found else ""
        anchor = re.sub(r"[^\w-]", "", title.lower().replace(" ", "-"))
        rows.append([f"[{title}](#{anchor})", main, *(counts[verdict] for verdict in verdicts)])
    return table(["Paper", "Its main claim", *map(str.capitalize, verdicts)], rows)
