"""3Dblox: a stack as OpenROAD's `read_3dbx` takes it. The .3dbv and .3dbx are YAML, and lengths are in µm."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from or3d.formats.verilog import Module, stub, write_verilog

DEFINITIONS, ASSEMBLY, VERILOG = "stack.3dbv", "stack.3dbx", "stack_blox.v"
#: The names of each die's regions and of the stack's connections, here and in stack.odb.
FRONT, BACK, BOND, PACKAGE = "front", "back", "bond", "package"


class Bump(NamedTuple):
    """One die's half of an HBT."""

    name: str  # of the instance and of the port
    master: str
    centre: tuple[int, int]
    net: str


class Sources(NamedTuple):
    """The names of a die's LEFs and of its DEF."""

    technology: str
    cells: Sequence[str]
    layout: str


class Chiplet(NamedTuple):
    stem: str  # of its files
    ports: Module  # with no instances
    outline: tuple[int, int, int, int]
    bumps: Sequence[Bump]
    units_per_micron: int
    sources: Sources
    layer: str  # of the pads


def write_blox(folder: Path, stack: Module, bottom: Chiplet, top: Chiplet, thickness: float) -> None:
    """`stack` holds the bottom die and then the top die. The DEFs and LEFs that the files name are not written."""
    header = {"version": "2.5", "unit": "micron", "precision": bottom.units_per_micron}
    definitions = {die.ports.interface.name: _definition(die, thickness) for die in (bottom, top)}
    _write_yaml({"Header": header, "ChipletDef": definitions}, folder / DEFINITIONS)
    below, above = (instance.name for instance in stack.instances)
    assembly = {
        "Header": header | {"include": [DEFINITIONS]},
        "Design": {"name": stack.interface.name, "external": {"verilog_file": VERILOG}},
        "ChipletInst": {instance.name: {"reference": instance.cell.name} for instance in stack.instances},
        "Stack": {
            below: {"loc": [0, 0], "z": 0, "orient": "R0"},
            above: {"loc": [0, 0], "z": thickness, "orient": "MZ"},  # face down, with x and y as they are
        },
        "Connection": {
            BOND: {"top": f"{above}.regions.{FRONT}", "bot": f"{below}.regions.{FRONT}", "thickness": 0},
            PACKAGE: {"top": f"{below}.regions.{BACK}", "bot": None},  # or the checker finds the stack floating
        },
    }
    _write_yaml(assembly, folder / ASSEMBLY)
    # The reader links this one file alone, and takes the dies' contents from their DEFs.
    write_verilog(
        [stub(bottom.ports.interface), stub(top.ports.interface), stack._replace(feedthroughs=())], folder / VERILOG
    )
    for die in (bottom, top):
        scale = die.units_per_micron
        lines = (f"{name} {master} {x / scale} {y / scale} {name} {net}\n" for name, master, (x, y), net in die.bumps)
        (folder / f"{die.stem}.bmap").write_text("".join(lines), encoding="utf-8", errors="surrogateescape")


def _definition(die: Chiplet, thickness: float) -> dict[str, Any]:
    x0, y0, x1, y1 = die.outline
    scale = die.units_per_micron
    technology, cells, layout = die.sources
    corners = [[x / scale, y / scale] for x, y in ((x0, y0), (x1, y0), (x1, y1), (x0, y1))]
    return {
        "type": "die",
        "design_area": [(x1 - x0) / scale, (y1 - y0) / scale],
        "thickness": thickness,
        "shrink": 1,
        "tsv": False,
        "regions": {
            FRONT: {"side": "front", "layer": die.layer, "bmap": f"{die.stem}.bmap", "coords": corners},
            BACK: {"side": "back", "coords": corners},
        },
        "external": {"APR_tech_file": [technology], "LEF_file": cells, "DEF_file": layout},
    }


def _write_yaml(content: Mapping[str, Any], path: Path) -> None:
    path.write_text("\n".join(_yaml(content, "")) + "\n", encoding="utf-8", errors="surrogateescape")


def _yaml(mapping: Mapping[str, Any], indent: str) -> Iterator[str]:
    """Mappings as blocks; the rest as JSON, which is YAML too, and keeps any name a string."""
    for name, value in mapping.items():
        key = name if name.isidentifier() else json.dumps(name, ensure_ascii=False)
        if isinstance(value, Mapping):
            yield f"{indent}{key}:"
            yield from _yaml(value, indent + "  ")
        else:
            yield f"{indent}{key}: {'~' if value is None else json.dumps(value, ensure_ascii=False)}"
