"""The resistance and capacitance of a design's wires, vias and HBTs, from its platform and its LEF."""

from collections.abc import Mapping

import numpy as np

from or3d.design.fold.layout import Layer, Library
from or3d.formats.platform import BondRules, RoutingRules
from or3d.model.stage.journal import Journal
from or3d.timing.fast.wires import WireRules

#: A global route reaches a pin from the middle of a tile, which is some 15 tracks wide.
STUB_TRACKS = 8
#: A detailed route reaches it with less.
DETAILED_STUB_TRACKS = 2
LONG_WIRE_LAYERS = 4
#: For a technology that gives none, in fF/µm. Wires of every process are near this, whatever their size.
USUAL_CAPACITANCE = 0.17


def wire_rules(
    library: Library,
    routing: RoutingRules,
    from_lef: Mapping[str, tuple[float, float]],
    landing: Layer,
    bond: BondRules,
    journal: Journal,
    in_detail: bool = False,
) -> WireRules:
    """For one die. `from_lef` has each layer's R and C as the LEF gives them, and `landing` is the layer of its HBTs.

    Most wires of a global route are on the two lowest signal layers, so the rules have the mean of those. With
    `in_detail` they are for extracted wires: a long one of those runs between neighbours, and has about the capacitance
    of the worst of the lower layers.
    """
    layers = list(library.layers.values())
    lowest = layers[list(library.layers).index(routing.min_layer) :][:2]
    own = [routing.layer_rc.get(layer.name) or from_lef[layer.name] for layer in lowest]
    resistance, capacitance = np.mean(own, axis=0).tolist()
    if in_detail:
        lower = layers[list(library.layers).index(routing.min_layer) :][:LONG_WIRE_LAYERS]
        capacitance = max((routing.layer_rc.get(layer.name) or from_lef[layer.name])[1] for layer in lower)
    if not (resistance and capacitance):
        journal.warn(
            f"neither the platform nor the LEF gives R and C for {lowest[0].name}, so timing-driven placement "
            f"takes {resistance:g} Ω and {capacitance or USUAL_CAPACITANCE:g} fF for each µm: give routing.layer_rc"
        )
    resistance = resistance / 1e3 / library.units(1)
    capacitance = (capacitance or USUAL_CAPACITANCE) / library.units(1)

    def vias_up_to(level: int) -> float:
        cuts = {each.layer for layer in layers if layer.level < level for each in layer.via_up} - library.layers.keys()
        return sum(routing.via_resistance.get(cut, from_lef[cut][0]) for cut in sorted(cuts)) / 1e3

    stub = (DETAILED_STUB_TRACKS if in_detail else STUB_TRACKS) * min(lowest[0].pitch)
    return WireRules(
        resistance=resistance,
        capacitance=capacitance,
        pin_resistance=vias_up_to(lowest[-1].level) + resistance * stub,
        pin_capacitance=capacitance * stub,
        hbt_resistance=bond.resistance / 1e3
        + 2 * (vias_up_to(landing.level) - vias_up_to(lowest[0].level) + resistance * stub),
        hbt_capacitance=bond.capacitance + 2 * capacitance * stub,
    )


def of_stack(top: WireRules, bottom: WireRules, bond: BondRules) -> WireRules:
    """From each die's own."""
    return bottom._replace(
        hbt_resistance=(top.hbt_resistance + bottom.hbt_resistance) / 2,
        hbt_capacitance=(top.hbt_capacitance + bottom.hbt_capacitance) / 2,
        top_resistance=top.resistance / bottom.resistance if bottom.resistance else 1.0,
        top_capacitance=top.capacitance / bottom.capacitance,
        hbt_delay=bond.level_shift or 0.0,
    )
