"""The manual names the default's steps as the code does."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def steps_in(name, pattern):
    return re.findall(pattern, (ROOT / name).read_text(encoding="utf-8"), re.MULTILINE)


@pytest.mark.parametrize(
    ("page", "pattern"),
    [("docs/methods.md", r"^### (\d\. .*)"), ("CONTRIBUTING.md", r"^\| (\d\. .*?) \|")],
)
def test_a_page_lists_the_steps_in_the_order_and_words_of_the_code(page, pattern):
    steps = steps_in("dmrinoise/methods/default/__init__.py", r"# (\d\. .*)\.$")
    assert steps
    assert steps_in(page, pattern) == steps
