"""Metal fill for the GDS, by OpenROAD's `density_fill`. These functions run in a child process."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.design.opendb import files
from or3d.design.opendb.extract import box_of
from or3d.errors import InputError
from or3d.formats.text import read_text
from or3d.model.arrays import Box
from or3d.model.rows import table
from or3d.runtime import tcl
from or3d.signoff.ir_drop.overlaps import nearer_than
from or3d.signoff.tapeout.masks import LARGEST_NUMBER, GdsLayer

MetalFill = dict[GdsLayer, list[Box]]


class Rule(NamedTuple):
    #: The GDS layer and datatype of each mask.
    masks: list[GdsLayer]
    #: From fill to other metal.
    space_um: float


def read_rules(path: Path) -> dict[tuple[str, bool], Rule]:
    """For each routing layer, with and without optical correction."""
    rules = {}
    try:
        for rule in json.loads(read_text(path))["layers"].values():
            named = (
                zip(rule["names"], rule["layers"], strict=True) if "names" in rule else [(rule["name"], rule["layer"])]
            )
            for name, layer in named:
                for kind in {"non-opc", *rule.keys() & {"opc"}}:
                    types = rule[kind]["datatype"]
                    masks = [(int(layer), int(each)) for each in (types if isinstance(types, list) else [types])]
                    rules[name, kind == "opc"] = Rule(masks, float(rule[kind]["space_to_non_fill"]))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError):
        raise InputError(
            f"{path} has no rules for density_fill: give the platform's fill.json with --fill-rules"
        ) from None
    return rules


def check_fill_layers(path: Path, metal: Mapping[str, Sequence[GdsLayer]]) -> None:
    """Refuse rules with a number that GDS cannot hold, or that draw one layer's fill among another's `metal`."""
    for (name, _), rule in read_rules(path).items():
        for mask in rule.masks:
            where = f"{path} puts the fill of {name} on GDS layer {mask[0]}/{mask[1]}"
            if not all(0 <= number <= LARGEST_NUMBER for number in mask):
                raise InputError(f"{where}, but both numbers must be from 0 to {LARGEST_NUMBER}")
            if name in metal and (others := [other for other in metal if other != name and mask in metal[other]]):
                raise InputError(f"{where}, where the layer map draws {others[0]}: it would short that layer's wires")


def moved_fill(path: Path, metal: Mapping[str, Sequence[GdsLayer]], datatype: int | None) -> dict[str, GdsLayer]:
    """By layer, where its fill goes if the rules give a number that is not its metal's.

    Rules can name the masks that a factory derives, as sky130's do. Fill is drawn beside its metal, with the layer
    map's `datatype` for fill.
    """
    return {
        name: (metal[name][0][0], datatype)
        for (name, _), rule in read_rules(path).items()
        if datatype is not None and name in metal and rule.masks[0][0] not in dict(metal[name])
    }


def metal_fill(
    design: Any, rules: Path, moved: Mapping[str, GdsLayer], pad_layer: str | None, bonded: Box | None = None
) -> MetalFill:
    """The pads' layer and those above it get none in the `bonded` area, which is by default the whole die."""
    block, known, found = design.getBlock(), read_rules(rules), defaultdict[GdsLayer, list[Box]](list)
    die, units = block.getDieArea(), block.getDbUnitsPerMicron()
    with files.plain(rules, is_text=True) as (copy, _):
        tcl.run(design, "density_fill", "-rules", copy, "-area", " ".join(str(edge / units) for edge in box_of(die)))
    ceiling = block.getTech().findLayer(pad_layer).getNumber() if pad_layer else math.inf
    boxes, masks, by_rule = list[Box](), list[GdsLayer](), defaultdict[tuple[str, int], list[int]](list)
    for fill in block.getFills():
        layer, box = fill.getTechLayer().getName(), box_of(fill.getRect())
        rule = known[layer, fill.needsOPC()]
        space = round(rule.space_um * units)
        is_beside = bonded and max(max(box[k] - bonded[k + 2], bonded[k] - box[k + 2]) for k in range(2)) >= space
        if is_beside or fill.getTechLayer().getNumber() < ceiling:
            by_rule[layer, space].append(len(boxes))
            boxes.append(box)
            masks.append(moved.get(layer) or rule.masks[max(fill.maskNumber() - 1, 0)])
    kept_clear, is_kept = _kept_clear(block), np.ones(len(boxes), bool)
    for (layer, space), own in by_rule.items():
        if layer in kept_clear:
            near = nearer_than(table([boxes[k] for k in own]), kept_clear[layer], space)[:, 0]
            is_kept[np.array(own)[near]] = False
    for k in np.flatnonzero(is_kept).tolist():
        found[masks[k]].append(boxes[k])
    return dict(found)


def _kept_clear(block: Any) -> dict[str, np.ndarray]:
    """Ports and obstructions, by layer. `density_fill` sees only wires and cells, and would run over these."""
    ports = [shape for port in block.getBTerms() for pin in port.getBPins() for shape in pin.getBoxes()]
    boxes = defaultdict(list)
    for shape in (*ports, *(obstruction.getBBox() for obstruction in block.getObstructions())):
        boxes[shape.getTechLayer().getName()].append(box_of(shape))
    return {layer: np.array(each) for layer, each in boxes.items()}
