"""The shape of the package, as docs/architecture.md describes it."""

import ast
from collections import Counter
from pathlib import Path

import pytest

import or3d

PACKAGE = Path(or3d.__file__).parent
SOURCES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}
#: Each part may import only those before it.
ORDER = """errors runtime settings kernels model stage formats netlist ops place macros partition legalise detail
fold opendb sta timing flow results heat verify handoff tapeout report evaluate finish
run api cli __init__ __main__""".split()  # noqa: SIM905
#: These work on plain values, and so can be tested without OpenROAD.
WITHOUT_OPENROAD = {
    "kernels",
    "model",
    "stage",
    "formats",
    "netlist",
    "ops",
    "place",
    "macros",
    "legalise",
    "detail",
    "fold",
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("part", sorted({Path(path.parts[0]).stem for path in SOURCES}))
def test_imports_run_one_way(part):
    own = [tree for path, tree in SOURCES.items() if Path(path.parts[0]).stem == part]
    names = {name for tree in own for name in imports(tree) if name.startswith("or3d.")}
    assert {name.split(".")[1] for name in names} <= set(ORDER[: ORDER.index(part) + 1])
    if part in WITHOUT_OPENROAD:
        assert not [name for name in names if name.startswith(("or3d.runtime.engine", "or3d.runtime.child"))]


def test_no_folder_is_crowded():
    files = Counter(path.parent for path in SOURCES)
    assert files[Path()] <= 8 and max(files.values()) <= 15


def test_a_class_name_has_one_meaning():
    names = Counter(node.name for tree in SOURCES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []
