"""The order of the package's layers, read from its import statements."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "dmrinoise"
# From the top down. A part may import from itself and from the rows below its own.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"workflows"},
    {"io"},
    {"evaluation"},
    {"api"},
    {"source", "tensor_fit"},
    {"replicates"},
    {"pipeline"},
    {"guard", "noise_grids"},
    {"methods"},
    {"noise"},
    {"prepare"},
    {"dmri"},
    {"compute"},
    {"references", "resources"},
    {"errors", "__version__"},
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
# The package's own ``__init__`` is the door to the Python API, and no layer.
MODULES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})


def part_of(module):
    return module.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports_of(module):
    """Each imported name as a list of its dotted parts, wherever in the module it is imported."""
    for node in ast.walk(ast.parse(module.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_part_has_a_layer():
    assert set(map(part_of, MODULES)) == DEPTH.keys() - {"__version__"}


def test_no_import_points_upwards_or_sideways():
    wrong = [
        f"{module.relative_to(PACKAGE)} imports {'.'.join(name)}"
        for module in MODULES
        for name in imports_of(module)
        if name[0] == "dmrinoise"
        and name[1] != part_of(module)
        and DEPTH[name[1]] <= DEPTH[part_of(module)]
    ]
    assert wrong == []


@pytest.mark.parametrize("library", ["click", "rich"])
def test_only_the_command_line_knows_its_libraries(library):
    users = {part_of(m) for m in MODULES if any(name[0] == library for name in imports_of(m))}
    assert users == {"cli"}
