"""The shape of the package, as docs/architecture.md describes it."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import or3d

PACKAGE = Path(or3d.__file__).parent
SOURCES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}
#: By folder: its parts, each of which may import only those before it. A * stands for its other files.
ORDERS = {
    "": "errors runtime settings model formats design timing placer signoff report finish run api cli __main__",
    "runtime": "* install kernels",
    "model": "* stage",
    "formats": "text * liberty activity netlist results",
    "design": "implants fold opendb",
    "timing": "sdc sta fast overload weights assemble estimate placement session",
    "placer": "ops place macros partition legalise detail tracks flow",
    "signoff": "global_routes measure verdict heat ir_drop verify handoff tapeout",
    "finish": "steps inputs circuit timer optimiser repair synthesis power routing signoff pipeline closing "
    "estimate writing",
}
#: These work on plain values, and so can be tested without OpenROAD.
WITHOUT_OPENROAD = (
    *("runtime.kernels", "model", "formats.netlist", "formats.liberty", "formats.activity", "design.fold"),
    *("timing.fast", "placer.ops", "placer.place", "placer.macros", "placer.legalise", "placer.detail"),
    "placer.tracks",
)


def module_name(path):
    return ".".join(path.with_suffix("").parts).removesuffix("__init__").removesuffix(".")


MODULES = {module_name(path): tree for path, tree in SOURCES.items()}


def imported(tree):
    """The modules of or3d's that a file imports anywhere, be it in a function or only for the type checker."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "or3d":
            assert not node.level
            package = node.module.partition(".")[2]
            names = (f"{package}.{alias.name}".lstrip(".") for alias in node.names)
            yield from (name if name in MODULES else package for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name[5:] for alias in node.names if alias.name.startswith("or3d."))


IMPORTS = {name: set(imported(tree)) for name, tree in MODULES.items()}


@pytest.mark.parametrize("folder", ORDERS)
def test_imports_run_one_way(folder):
    order, start = ORDERS[folder].split(), f"{folder}.".lstrip(".")

    def rank(name):
        part = name.removeprefix(start).partition(".")[0]
        return order.index(part if part in order or (PACKAGE / folder / part).is_dir() else "*")

    own = [name for name in MODULES if name and name.startswith(start)]
    assert [(name, other) for name in own for other in IMPORTS[name] if other in own and rank(other) > rank(name)] == []


def test_no_files_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_the_two_optimisers_do_not_know_each_other():
    for one, other in (("finish.repair", "finish.synthesis"), ("finish.synthesis", "finish.repair")):
        assert not [each for name in MODULES if name.startswith(one) for each in IMPORTS[name] if other in each]


def test_the_parts_on_plain_values_start_no_openroad():
    plain = [name for name in MODULES if name.startswith(WITHOUT_OPENROAD)]
    assert [name for name in plain if IMPORTS[name] & {"runtime.engine", "runtime.child"}] == []


def test_the_page_has_the_groups_in_their_order():
    page = (PACKAGE.parent / "docs/architecture.md").read_text()
    groups = [name for name in ORDERS[""].split() if (PACKAGE / name).is_dir()]
    assert re.findall(r"(?m)^\| `(\w+)/` \|", page)[: len(groups)] == groups


def test_no_folder_is_crowded():
    files = Counter(path.parent for path in SOURCES)
    assert files[Path()] <= 8 and max(files.values()) <= 15


def test_a_class_name_has_one_meaning():
    names = Counter(node.name for tree in SOURCES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []
