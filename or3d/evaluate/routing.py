"""OpenROAD's global router on one die, and its estimate of the wires' parasitics."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from or3d.errors import InputError, InternalError
from or3d.formats.platform import Platform
from or3d.handoff.connectivity import hbts
from or3d.model.netlist import TIER_NAMES
from or3d.opendb.files import open_database
from or3d.runtime import tcl
from or3d.runtime.child import Child

#: A row of the router's congestion report: layer, capacity, demand, usage, worst overflow in x and y, overflow.
_ROW = re.compile(r"^(\S+) +(\d+) +(\d+) +[\d.]+% +\d+ / +\d+ / +(\d+) *$", re.MULTILINE)
_LENGTH = re.compile(r"GRT-0018\] Total wirelength: (\d+) um")
_VIAS = re.compile(r"GRT-0111\] Final number of vias: (\d+)")
_NOTHING_TO_ROUTE = "GRT-0007]"


class LayerUsage(NamedTuple):
    """Track crossings of the edges of the routing grid."""

    capacity: int
    demand: int
    overflow: int


class GlobalRoute(NamedTuple):
    length: int  # µm, as the router reports it
    vias: int
    layers: dict[str, LayerUsage]
    warnings: list[str]


def route(dies: Sequence[Path], platform: Platform, spefs: Sequence[Path] | None, at_once: int) -> list[GlobalRoute]:
    """Route the block of each .odb, and write its parasitics if `spefs` are given."""
    jobs, routings = [(die, spefs[index] if spefs else None) for index, die in enumerate(dies)], []
    for start in range(0, len(jobs), at_once):
        with ExitStack() as stack:
            running = []
            for die, spef in jobs[start : start + at_once]:
                child = stack.enter_context(Child(f"routing {die.name}", InputError))
                running.append((die, child, child.submit(_route, die, platform, spef)))
            routings += [_read_report(die, handle.result(), child.log()) for die, child, handle in running]
    return routings


def _read_report(database: Path, warnings: list[str], log: str) -> GlobalRoute:
    if _NOTHING_TO_ROUTE in log:
        return GlobalRoute(0, 0, {}, warnings)
    layers = {name: LayerUsage(*map(int, numbers)) for name, *numbers in _ROW.findall(log)}
    length, vias = _LENGTH.search(log), _VIAS.search(log)
    if not layers.pop("Total", None) or not length:
        raise InternalError(f"OpenROAD routed {database.name}, but its report has a form that or3d does not know")
    used = {name: layer for name, layer in layers.items() if any(layer)}
    return GlobalRoute(int(length[1]), int(vias[1]) if vias else 0, used, warnings)


def _route(database: Path, platform: Platform, spef: Path | None) -> list[str]:
    design = _open(database, platform)
    tcl.run(design, "global_route", "-allow_congestion", "-verbose")
    if spef is None:
        return []
    spef.touch()
    if not design.getGlobalRouter().haveRoutes():
        return []
    if any(bump.getITerms()[0].getNet() for bump, _ in hbts(design.getBlock()).values()):
        # In a result of format 1, a bump is on its net beside its port, and each would get a wire.
        # So the routes go to a copy without the bumps.
        tcl.run(design, "write_global_route_segments", spef)
        design = _open(database, platform)
        for bump, _ in hbts(design.getBlock()).values():
            bump.getITerms()[0].getNet().setDoNotTouch(False)
            bump.destroy(bump)
        tcl.run(design, "read_global_route_segments", spef)
    warnings = _set_rc(design, platform)
    tcl.run(design, "estimate_parasitics", "-global_routing", "-spef_file", spef)
    return warnings


def _open(database: Path, platform: Platform) -> Any:
    design, rules = open_database(database), platform.routing
    for name in (rules.min_layer, rules.max_layer):
        if not design.getBlock().getTech().findLayer(name):
            raise InputError(f"platform {platform.name} routes on {name}, which {database.name} lacks: set --platform")
    block = design.getBlock()
    # A die knows how high its landings are. Above them are the pads, and then the other die.
    landings = block.getName().endswith(TIER_NAMES) and block.getMaxRoutingLayer() > 0
    highest = block.getTech().findRoutingLayer(block.getMaxRoutingLayer()).getName() if landings else rules.max_layer
    layers = f"{rules.min_layer}-{highest}"
    tcl.run(design, "set_routing_layers", "-signal", layers, "-clock", layers)
    tcl.run(design, "set_global_routing_layer_adjustment", layers, rules.adjustment)
    return design


def _set_rc(design: Any, platform: Platform) -> list[str]:
    """The platform's values override the LEF's. Returns a warning if a layer has neither."""
    tech, rules = design.getBlock().getTech(), platform.routing
    tcl.script(design, "set_cmd_units -resistance ohm -capacitance fF -distance um")
    low, high = design.getBlock().getMinRoutingLayer(), design.getBlock().getMaxRoutingLayer()
    ideal = []
    for layer in tech.getLayers():
        name = layer.getName()
        if name in rules.via_resistance:
            tcl.run(design, "set_layer_rc", "-via", name, "-resistance", rules.via_resistance[name])
        elif name in rules.layer_rc:
            resistance, capacitance = rules.layer_rc[name]
            tcl.run(design, "set_layer_rc", "-layer", name, "-resistance", resistance, "-capacitance", capacitance)
        elif low <= layer.getRoutingLevel() <= high and not (layer.getResistance() and layer.getCapacitance()):
            ideal.append(name)
    if not ideal:
        return []
    return [f"neither the platform nor the LEF gives R and C for {', '.join(ideal)}, so the timing is too good"]
