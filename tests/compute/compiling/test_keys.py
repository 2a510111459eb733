"""A kernel's key follows all that numba builds into it, and nothing else."""

import os
import subprocess
import sys
from collections import namedtuple
from types import ModuleType

import numba
import pytest

from dmrinoise.compute.compiling.catalogue import read_catalogue
from dmrinoise.compute.compiling.keys import Entry

SOURCE = """
from collections import namedtuple
import numpy as np
from dmrinoise.compute.jit import helper
LIMIT, TABLE, PAIR, UNUSED = 1.5, np.zeros(2000), (1, np.float32(2)), "unused"
Point = namedtuple("Point", "x y")
other.DEPTH, other.WIDTH = 3, 4

@helper
def inner(x, scale=7):
    return min(x, LIMIT) * scale

def outer(x):
    return inner(x) + sum([TABLE[i] for i in range(9)]) + PAIR[1] + other.DEPTH + Point(0, x).x
"""


def key_of(source, signature=()):
    members = {"__name__": "dmrinoise.tiny", "other": ModuleType("dmrinoise.other")}
    exec(source, members)
    return Entry.of(members["outer"], signature).key


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("1.5", "1.6", True),
        ("np.zeros(2000)", "np.eye(1, 2000, 1000)[0]", True),
        ("np.float32(2)", "np.float64(2)", True),
        ('"x y"', '"y x"', True),
        ("= 3, 4", "= 5, 4", True),
        ("scale=7", "scale=8", True),
        ("min(x", "max(x", True),
        (") * scale", ") + scale", True),
        ("range(9)", "range(8)", True),
        ("= 3, 4", "= 3, 5", False),
        ('"unused"', "0", False),
        ("@helper", "# A comment moves the lines.\n@helper", False),
    ],
)
def test_an_edit_changes_the_key_if_it_changes_the_code(old, new, matters):
    assert SOURCE.count(old) == 1
    assert (key_of(SOURCE.replace(old, new)) != key_of(SOURCE)) == matters


def test_the_order_of_an_arguments_fields_matters():
    points = (namedtuple("Point", fields)(1, 2) for fields in ("x y", "y x"))
    assert len({key_of(SOURCE, (numba.typeof(point),)) for point in points}) == 2


def test_another_process_finds_the_same_keys():
    code = f"""
from {Entry.__module__} import Entry
from {read_catalogue.__module__} import read_catalogue
print(*(Entry.of_variant(variant).key.hex() for variant in read_catalogue()))
"""
    variables = os.environ | {"PYTHONHASHSEED": "1"}
    theirs = subprocess.check_output([sys.executable, "-c", code], text=True, env=variables)
    assert theirs.split() == [Entry.of_variant(variant).key.hex() for variant in read_catalogue()]
