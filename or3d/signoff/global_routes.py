"""OpenROAD's global router on one die, and its estimate of the wires' parasitics."""

import re
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.design.fold.technology import with_layers_of
from or3d.design.opendb import wire_rc
from or3d.design.opendb.connectivity import hbts
from or3d.design.opendb.extract import extract_routing
from or3d.design.opendb.files import open_database
from or3d.errors import InputError, InternalError
from or3d.formats.platform import Platform
from or3d.model.arrays import Floats
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.runtime import tcl
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW

#: A row of the router's congestion report: layer, capacity, demand, usage, worst overflow in x and y, overflow.
_ROW = re.compile(r"^(\S+) +(\d+) +(\d+) +[\d.]+% +\d+ / +\d+ / +(\d+) *$", re.MULTILINE)
_LENGTH = re.compile(r"GRT-0018\] Total wirelength: (\d+) um")
_VIAS = re.compile(r"GRT-0111\] Final number of vias: (\d+)")
_NOTHING_TO_ROUTE = "GRT-0007]"
_SEGMENT = re.compile(r"^(-?\d+) (-?\d+) \S+ (-?\d+) (-?\d+) \S+", re.MULTILINE)


class LayerUsage(NamedTuple):
    """Track crossings of the edges of the routing grid."""

    capacity: int
    demand: int
    overflow: int

    @property
    def percent(self) -> float:
        return round(100 * self.demand / max(self.capacity, 1), 1)


class RouterMap(NamedTuple):
    outline: tuple[float, float, float, float]  # µm
    shares: Floats  # (rows, columns) of each tile's tracks that wires take, in the fuller direction


class GlobalRoute(NamedTuple):
    length: int  # µm, as the router reports it
    vias: int
    layers: dict[str, LayerUsage]
    warnings: list[str]
    congestion: RouterMap

    @property
    def total(self) -> LayerUsage:
        return summed(self.layers.values())


def summed(usages: Iterable[LayerUsage]) -> LayerUsage:
    return LayerUsage(*map(sum, zip((0, 0, 0), *usages, strict=True)))


def figures(routings: Sequence[GlobalRoute]) -> dict[str, float]:
    """Of one die, or of several together, as a result records them."""
    layers = [layer for routing in routings for layer in routing.layers.values()]
    return {
        "routed_length_um": sum(routing.length for routing in routings),
        "vias": sum(routing.vias for routing in routings),
        "overflow": summed(layers).overflow,
        "usage_percent": summed(layers).percent,
        "busiest_layer_percent": max((layer.percent for layer in layers), default=0.0),
    }


def route(dies: Sequence[Path], platform: Platform, spefs: Sequence[Path] | None, at_once: int) -> list[GlobalRoute]:
    """Route the block of each .odb, and write its parasitics if `spefs` are given."""
    jobs, routings = [(die, spefs[index] if spefs else None) for index, die in enumerate(dies)], []
    for start in range(0, len(jobs), at_once):
        with ExitStack() as stack:
            running = []
            for die, spef in jobs[start : start + at_once]:
                child = stack.enter_context(Child(f"routing {die.name}", InputError, slowness=SLOW))
                own = platform.of_die(TOP if die.stem == TIER_NAMES[TOP] else BOTTOM)
                running.append((die, child, child.submit(_route, die, own, spef)))
            routings += [_read_report(die, *handle.result(), child.log()) for die, child, handle in running]
    return routings


def layer_usage(log: str) -> dict[str, LayerUsage]:
    """From the log of `global_route -verbose`. "Total" is their sum."""
    return {name: LayerUsage(*map(int, numbers)) for name, *numbers in _ROW.findall(log)}


def _read_report(database: Path, has_nets: bool, warnings: list[str], congestion: RouterMap, log: str) -> GlobalRoute:
    if not has_nets or _NOTHING_TO_ROUTE in log:
        return GlobalRoute(0, 0, {}, warnings, congestion)
    layers = layer_usage(log)
    length, vias = _LENGTH.search(log), _VIAS.search(log)
    if not layers.pop("Total", None) or not length:
        raise InternalError(f"OpenROAD routed {database.name}, but its report has a form that or3d does not know")
    used = {name: layer for name, layer in layers.items() if any(layer)}
    return GlobalRoute(int(length[1]), int(vias[1]) if vias else 0, used, warnings, congestion)


def _route(database: Path, platform: Platform, spef: Path | None) -> tuple[bool, list[str], RouterMap]:
    design = _open(database, platform)
    if has_nets := bool(design.getBlock().getNets()):  # the router refuses an empty die
        tcl.run(design, "global_route", "-allow_congestion", "-verbose")
    congestion = _congestion(design)
    return has_nets, _write_parasitics(design, database, platform, spef) if spef else [], congestion


def _has_routes(design: Any) -> bool:
    return bool(design.getBlock().getNets() and design.getGlobalRouter().haveRoutes())


def _congestion(design: Any) -> RouterMap:
    """From the routes, since the wheel cannot read the router's own grid. Obstacles are not counted."""
    block = design.getBlock()
    area, grid, units = block.getDieArea(), block.getGCellGrid(), block.getDbUnitsPerMicron()
    outline = area.xMin() / units, area.yMin() / units, area.xMax() / units, area.yMax() / units
    if not _has_routes(design):
        return RouterMap(outline, np.zeros((1, 1)))
    with tempfile.NamedTemporaryFile(prefix="or3d-") as file:
        tcl.run(design, "write_global_route_segments", file.name)
        ends = np.array(_SEGMENT.findall(Path(file.name).read_text(errors="replace")), np.int64).reshape(-1, 2, 2)
    lines = np.array(grid.getGridX()), np.array(grid.getGridY())
    tiles = np.sort(np.stack([np.searchsorted(lines[k], ends[..., k], "right") - 1 for k in range(2)], axis=2), axis=1)
    levels = range(block.getMinRoutingLayer(), block.getMaxRoutingLayer() + 1)
    layers, shares = [block.getTech().findRoutingLayer(level) for level in levels], []
    for axis, direction in enumerate(("HORIZONTAL", "VERTICAL")):
        steps, along = np.zeros((len(lines[0]), len(lines[1]))), tiles[:, 0, axis] < tiles[:, 1, axis]
        for end, sign in enumerate((1, -1)):
            np.add.at(steps, tuple(tiles[along, end].T), sign)
        own = [each for each in layers if each.getDirection() == direction]
        tracks = sum(block.getGCellTileSize() / each.getPitch() * (1 - each.getLayerAdjustment()) for each in own)
        shares.append(steps.cumsum(axis=axis) / max(tracks, 1))
    return RouterMap(outline, np.maximum(*shares).T)


def _write_parasitics(design: Any, database: Path, platform: Platform, spef: Path) -> list[str]:
    spef.touch()
    if not _has_routes(design):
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
    ideal = ", ".join(wire_rc.set_rc(design, platform.routing))
    tcl.run(design, "estimate_parasitics", "-global_routing", "-spef_file", spef)
    return [f"neither the platform nor the LEF gives R and C for {ideal}, so the timing is too good"] if ideal else []


def _open(database: Path, platform: Platform) -> Any:
    design, rules = open_database(database), platform.routing
    for name in (rules.min_layer, rules.max_layer):
        if not design.getBlock().getTech().findLayer(name):
            raise InputError(f"platform {platform.name} routes on {name}, which {database.name} lacks: set --platform")
    block = design.getBlock()
    if not platform.is_users and (own := extract_routing(block)):
        rules = with_layers_of(
            rules, own, [layer.getName() for layer in block.getTech().getLayers() if layer.getRoutingLevel()]
        )
    # A die knows how high its landings are. Above them are the pads, and then the other die.
    landings = block.getName().endswith(TIER_NAMES) and block.getMaxRoutingLayer() > 0
    highest = block.getTech().findRoutingLayer(block.getMaxRoutingLayer()).getName() if landings else rules.max_layer
    layers = f"{rules.min_layer}-{highest}"
    tcl.run(design, "set_routing_layers", "-signal", layers, "-clock", layers)
    for level in range(block.getMinRoutingLayer(), block.getMaxRoutingLayer() + 1):
        layer = block.getTech().findRoutingLayer(level)
        layer.setLayerAdjustment(rules.layer_adjustment.get(layer.getName(), rules.adjustment))
    return design
