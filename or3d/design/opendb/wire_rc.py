"""The resistance and capacitance of a database's layers, and the names under which its wires are exchanged."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from or3d.formats import spef
from or3d.formats.platform import RoutingRules
from or3d.runtime import tcl


@contextmanager
def aliased(block: Any) -> Iterator[None]:
    """Within this, nets, instances and ports have the names that `spef.alias` gives them."""
    items = (*block.getNets(), *block.getInsts(), *block.getBTerms())
    awkward = [(item, name) for item in items if spef.alias(name := item.getName()) != name]
    for item, name in awkward:
        item.rename(spef.alias(name))
    try:
        yield
    finally:
        for item, name in awkward:
            item.rename(name)


def set_rc(design: Any, rules: RoutingRules) -> list[str]:
    """The platform's R and C override the LEF's. Returns the signal layers that have neither."""
    block, ideal = design.getBlock(), []
    routed = range(block.getMinRoutingLayer(), block.getMaxRoutingLayer() + 1)
    tcl.script(design, "set_cmd_units -resistance ohm -capacitance fF -distance um")
    for layer in block.getTech().getLayers():
        name = layer.getName()
        if name in rules.via_resistance:
            tcl.run(design, "set_layer_rc", "-via", name, "-resistance", rules.via_resistance[name])
        elif name in rules.layer_rc:
            resistance, capacitance = rules.layer_rc[name]
            tcl.run(design, "set_layer_rc", "-layer", name, "-resistance", resistance, "-capacitance", capacitance)
        elif layer.getRoutingLevel() in routed and not (layer.getResistance() and layer.getCapacitance()):
            ideal.append(name)
    return ideal


def layer_rc(design: Any) -> dict[str, tuple[float, float]]:
    """By name: a routing layer's Ω/µm and fF/µm, or a cut layer's Ω and 0, as the LEF has them."""
    return {layer.getName(): _layer_rc(layer) for layer in design.getDb().getTech().getLayers()}


def _layer_rc(layer: Any) -> tuple[float, float]:
    if not layer.getRoutingLevel():
        return layer.getResistance(), 0.0
    width = layer.getWidth() / layer.getTech().getDbUnitsPerMicron()
    return layer.getResistance() / (width or math.inf), 1e3 * (
        layer.getCapacitance() * width + 2 * layer.getEdgeCapacitance()
    )
