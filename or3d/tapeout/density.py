"""Metal fill for the GDS, by OpenROAD's `density_fill`. These functions run in a child process."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

from or3d.errors import InputError
from or3d.formats.text import read_text
from or3d.model.arrays import Box
from or3d.opendb import files
from or3d.runtime import tcl

#: By GDS layer and datatype.
MetalFill = dict[tuple[int, int], list[Box]]


def read_rules(path: Path) -> dict[tuple[str, bool], list[tuple[int, int]]]:
    """For each routing layer, with and without optical correction: the GDS layer and datatype of each mask."""
    numbers = {}
    try:
        for rule in json.loads(read_text(path))["layers"].values():
            named = (
                zip(rule["names"], rule["layers"], strict=True) if "names" in rule else [(rule["name"], rule["layer"])]
            )
            for name, layer in named:
                for kind in {"non-opc", *rule.keys() & {"opc"}}:
                    types = rule[kind]["datatype"]
                    types = types if isinstance(types, list) else [types]
                    numbers[name, kind == "opc"] = [(int(layer), int(each)) for each in types]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{path} has no rules for density_fill: give the platform's fill.json with --fill-rules"
        ) from None
    return numbers


def metal_fill(design: Any, rules: Path, pad_layer: str | None) -> MetalFill:
    """The pads' layer gets none, since it touches the other die."""
    numbers, found = read_rules(rules), defaultdict[tuple[int, int], list[Box]](list)
    die, units = design.getBlock().getDieArea(), design.getBlock().getDbUnitsPerMicron()
    area = " ".join(str(edge / units) for edge in (die.xMin(), die.yMin(), die.xMax(), die.yMax()))
    with files.plain(rules, is_text=True) as (copy, _):
        tcl.run(design, "density_fill", "-rules", copy, "-area", area)
    for fill in design.getBlock().getFills():
        if (layer := fill.getTechLayer().getName()) != pad_layer:
            box, masks = fill.getRect(), numbers[layer, fill.needsOPC()]
            found[masks[max(fill.maskNumber() - 1, 0)]].append((box.xMin(), box.yMin(), box.xMax(), box.yMax()))
    return dict(found)
