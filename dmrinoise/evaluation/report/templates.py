"""Filling in the pages' templates, which lie beside this file."""

from __future__ import annotations

from importlib import resources
from typing import Any

import jinja2

from dmrinoise import __version__


def fill_template(name: str, **values: Any) -> str:
    """The page as text that can be written, with every value escaped."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
    page = environment.from_string(source).render(version=__version__, **values)
    return page.encode("utf-8", "replace").decode()  # a file's name need not be valid UTF-8
