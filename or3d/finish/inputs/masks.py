"""Find and check, before any work, what a run needs to write GDS."""

import re
from dataclasses import replace
from pathlib import Path

from or3d.design.fold.layout import Library
from or3d.errors import InputError, some
from or3d.formats.platform import DieLibrary, Platform
from or3d.formats.text import open_bytes
from or3d.model.stage.journal import Journal
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.signoff.tapeout.density import check_fill_layers, moved_fill, read_rules
from or3d.signoff.tapeout.drawing import Conductor
from or3d.signoff.tapeout.masks import GdsRequest, Masks

#: Among the files, this word stands for those that the platform names.
PLATFORM = "platform"


def gds_of_die(request: GdsRequest, platform: Platform, die: DieLibrary, side: str, journal: Journal) -> GdsRequest:
    """The options name the files of the input's technology. A die's own come from its table, or from its `platform`."""
    if not request.files:
        return request
    files, layer_map, fill_rules = request.files, request.layer_map, request.fill_rules
    if die.platform:
        files, layer_map, fill_rules = platform.gds() or files, None, None
        if request.fill_rules:
            journal.warn(f"--fill-rules are for the input's technology, so the {side} die gets no metal fill")
    # A die that has only cells of its own still has the input's macros.
    files = [*die.gds, *([] if die.gds and die.tech_lef else files)]
    if not (layer_map := die.layer_map or layer_map or platform.layer_map()) and die.platform:
        raise InputError(f"the layer map of platform {platform.name} is not found: name it in {side}.layer_map")
    return replace(request, files=files, layer_map=layer_map, fill_rules=fill_rules)


def find_masks(request: GdsRequest, platform: Platform, library: Library) -> Masks | None:
    if not request.files:
        if request.layer_map or request.allow_empty or request.fill_rules:
            raise InputError("--layer-map, --fill-rules and --gds-allow-empty are for GDS: give the cells' with --gds")
        return None
    for pattern in (each for each in request.allow_empty if each[:1] == "^"):
        try:
            re.compile(pattern)
        except re.error as error:
            raise InputError(f"--gds-allow-empty {pattern} is no regular expression: {error}") from None
    files = [path.absolute() for given in request.files for path in _expanded(given, platform)]
    if not (layer_map := request.layer_map or platform.layer_map()):
        raise InputError(
            f"the layer map of platform {platform.name} is not found: give KLayout's .lyt, or a .map, with "
            "--layer-map, or set FLOW_HOME to an ORFS checkout that has it"
        )
    for path in (*files, layer_map):
        with open_bytes(path):
            pass
    fill_rules = request.fill_rules
    fills = read_rules(fill_rules) if fill_rules else {}
    if unknown := {name for name, _ in fills} - library.layers.keys():
        raise InputError(f"{fill_rules} fills {some(sorted(unknown))}, which the technology lacks: give its own rules")
    from or3d.signoff.tapeout.artwork import find_artwork  # KLayout, which a run without GDS needs only at its end
    from or3d.signoff.tapeout.layer_map import drawn_layers, fill_datatype

    with Child("reading the cells' GDS", InputError, with_openroad=False, slowness=SLOW) as child:
        metal = child.call(drawn_layers, layer_map.absolute(), _layers_in_use(platform, library))
        if fill_rules:
            check_fill_layers(fill_rules, metal)
        parts, lacks, misplaced = child.call(find_artwork, files, library, metal)
    moved = moved_fill(fill_rules, metal, fill_datatype(layer_map)) if fill_rules else {}
    empty = {cell for cell, missing in lacks.items() if request.allows(cell) or all(map(request.allows, missing))}
    lacking = frozenset(lacks.keys() - empty).union(misplaced)
    return Masks(
        files, layer_map.absolute(), lacking, fill_rules and fill_rules.absolute(), parts, frozenset(misplaced), moved
    )


def _expanded(given: Path, platform: Platform) -> list[Path]:
    if str(given) != PLATFORM:
        return [given]
    if not (files := platform.gds()):
        raise InputError(
            f"the GDS files of platform {platform.name} are not found: give them with --gds, "
            "or set FLOW_HOME to an ORFS checkout that has them"
        )
    return files


def _layers_in_use(platform: Platform, library: Library) -> list[Conductor]:
    """Up to the pads, or to the power grid if that is higher."""
    stripes = {stripe[0] for die in platform.dies for stripe in (die.power or platform.power).stripes}
    highest = max([library.pad_level, *(each.level for each in library.layers.values() if each.name in stripes)])
    layers = [layer for layer in library.layers.values() if layer.level <= highest]
    cuts = {shape.layer for layer in layers[:-1] for shape in layer.via_up} - library.layers.keys()
    return [*(Conductor(layer.name, False) for layer in layers), *(Conductor(name, True) for name in sorted(cuts))]
