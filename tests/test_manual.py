"""The manual is short, its links hold, and it names the default's steps as the code does."""

import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = sorted([*ROOT.glob("*.md"), *DOCS.rglob("*.md")])
MOST_BYTES = 70_000  # of the pages directly under docs/


def found_in(name, pattern):
    return re.findall(pattern, (ROOT / name).read_text(encoding="utf-8"), re.MULTILINE)


@pytest.mark.parametrize(
    ("page", "pattern"),
    [("docs/methods.md", r"^### (\d\. .*)"), ("CONTRIBUTING.md", r"^\| (\d\. .*?) \|")],
)
def test_a_page_lists_the_steps_in_the_order_and_words_of_the_code(page, pattern):
    steps = found_in("dmrinoise/methods/default/__init__.py", r"# (\d\. .*)\.$")
    assert steps
    assert found_in(page, pattern) == steps


def test_the_pages_that_a_user_reads_stay_short():
    sizes = {page.name: page.stat().st_size for page in DOCS.glob("*.md")}
    assert sum(sizes.values()) <= MOST_BYTES, sizes


def prose_of(page):
    """Its text without fenced code, in which a comment looks like a heading."""
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors_of(page):
    """As GitHub makes them of the headings. A heading that recurs gets a number."""
    anchors, seen = set(), Counter()
    for heading in re.findall(r"(?m)^#+ (.*)", prose_of(page)):
        name = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        anchors.add(f"{name}-{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return anchors


def links_of(page):
    """The file and the anchor of each link or image that stays within the project."""
    prose = re.sub(r"`[^`\n]*`", "", prose_of(page))
    for link in re.findall(r'(?:\]\(|src="|href=")([^)"\s]+)', prose):
        if not re.match(r"\w+:", link):
            name, _, anchor = link.partition("#")
            yield (page.parent / name).resolve() if name else page, anchor


def broken_links(page):
    return [
        f"{path.name}#{anchor}".rstrip("#")
        for path, anchor in links_of(page)
        if not path.exists() or (anchor and anchor not in anchors_of(path))
    ]


def test_a_missing_page_heading_or_image_is_a_broken_link(tmp_path):
    page = tmp_path / "a.md"
    page.write_text(
        "# What `--x` does\n```sh\n# code\n```\n[`x`](#what---x-does) [y](a.md#code) [z](b.md)\n"
        '[w](https://example.org/#top) <img src="c.png">\n'
    )
    assert broken_links(page) == ["a.md#code", "b.md", "c.png"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_each_link_leads_to_a_file_and_its_heading(page):
    assert broken_links(page) == []


def test_each_page_can_be_reached_from_the_readme():
    reached, waiting = set(), [ROOT / "README.md"]
    while waiting:
        reached.add(page := waiting.pop())
        waiting += {path for path, _ in links_of(page) if path in PAGES} - reached
    assert set(DOCS.rglob("*.md")) - reached == set()


def test_each_page_that_the_code_names_exists():
    folders = (ROOT / name for name in ("dmrinoise", "benchmarks"))
    sources = [ROOT / "Makefile", *(path for folder in folders for path in folder.rglob("*.py"))]
    named = {name for path in sources for name in found_in(path, r"docs/[\w/-]+\.md")}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []
