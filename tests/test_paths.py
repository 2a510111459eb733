"""Each file, folder and module that a page, a comment or a docstring names is there."""

import ast
import fnmatch
import io
import re
import tokenize
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ".ci", "benchmarks", "completions", "dmrinoise", "docs", "examples", "man", "packaging"
SOURCE_ENDINGS = ".py", ".md", ".sh", ".jsonl", ".toml", ".yaml", ".def"
# Examples and patterns, which are rightly not in the project.
MADE_UP = {
    "dmrinoise/cli/commands/shrink.py",
    "dmrinoise/methods/shrink.py",
    "dmrinoise/__pycache__",
    "docs/images/papers-NAME.png",
    "commands/a_b.py",
}


def project_files():
    below = (path for name in (*FOLDERS, "tests") for path in (ROOT / name).rglob("*"))
    paths = (path.relative_to(ROOT) for path in (*ROOT.iterdir(), *below) if path.is_file())
    return sorted(path for path in paths if "__pycache__" not in path.parts)


FILES = project_files()
# A path may start at any folder: "noise/floor.py" is in the package.
KNOWN = {
    "/".join(each.parts[start:])
    for path in FILES
    for each in (path, *path.parents)
    for start in range(len(each.parts))
}
OUR_FOLDERS = {
    name for path in FILES if "released" not in path.parts[:-1] for name in path.parts[:-1]
}


def prose_in(source):
    """The comments and docstrings of a Python file."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    comments = [token.string for token in tokens if token.type == tokenize.COMMENT]
    documented = ast.Module, ast.ClassDef, ast.FunctionDef
    nodes = (node for node in ast.walk(ast.parse(source)) if isinstance(node, documented))
    return "\n".join([*comments, *filter(None, map(ast.get_docstring, nodes))])


def named_in(text):
    """What can only be a path of ours, by its ending or by its first folder."""
    for word in re.findall(r"(?<![\w./~$*{}<>:-])[\w.][\w./*-]*", text):
        word = re.sub(r"^(\.\.?/)+", "", word.rstrip("."))
        is_in_our_folder = "/" in word and word.partition("/")[0] in OUR_FOLDERS
        if is_in_our_folder or Path(word).suffix in SOURCE_ENDINGS:
            yield word.rstrip("/")
    for module in re.findall(r"-m ((?:benchmarks|tests|dmrinoise)(?:\.\w+)+)", text):
        folder = module.replace(".", "/")
        yield folder if folder in KNOWN else f"{folder}.py"


def stale_in(text):
    return [name for name in named_in(text) if not fnmatch.filter(KNOWN, name)]


def text_of(path):
    text = (ROOT / path).read_text(encoding="utf-8")
    return prose_in(text) if path.suffix == ".py" else text


def test_a_stale_path_is_found_in_any_form_and_a_users_file_is_left_alone():
    source = '''
"""See ``noise/gone.py``, ``noise/floor.py`` and tests/lost/. Run python -m benchmarks.absent."""
name = "not_prose.py"  # as in missing.md and docs/*.md, for sub-01/dwi/dwi.nii.gz and/or mm/s
'''
    found = stale_in(prose_in(source))
    assert found == ["missing.md", "noise/gone.py", "tests/lost", "benchmarks/absent.py"]


def test_each_path_that_is_named_exists():
    endings = "", ".in", ".cff", ".smk", ".sbatch", *SOURCE_ENDINGS
    # The changelog tells of what was, and released versions wrote what lies beside their tests.
    read = [
        path
        for path in FILES
        if path.suffix in endings
        and path.name not in ("CHANGELOG.md", ".git", ".gitignore")
        and "released" not in path.parts[:-2]
    ]
    stale = {(str(path), name) for path in read for name in stale_in(text_of(path))}
    assert sorted(entry for entry in stale if entry[1] not in MADE_UP) == []
