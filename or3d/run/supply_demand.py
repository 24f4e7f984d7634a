"""How many supply HBTs the top die will need, from the power of the design before it is placed."""

import math
from pathlib import Path

import numpy as np

from or3d.design.fold.folded import FoldedDesign
from or3d.design.fold.metal.bonding import SCARCE_SITES
from or3d.design.opendb import read
from or3d.errors import InputError
from or3d.formats.platform import Platform, RoutingRules
from or3d.model.netlist import BOTTOM, FREE, TOP
from or3d.runtime.child import Child
from or3d.settings import Settings
from or3d.signoff.ir_drop.conductors import resistances
from or3d.timing.sta.opensta import OpenSta, TimingInputs
from or3d.timing.sta.power import instance_watts

#: Wires and a clock tree are still to come, and raise the cells' power by about this factor.
WIRES_AND_CLOCK = 1.5
#: The HBTs may lose this share of the budget for IR drop. The grids need the rest.
BOND_SHARE = 0.5
#: The HBT that carries most has about so many times the mean current.
CROWDING = 1.5


def sites_are_scarce(stack: FoldedDesign) -> bool:
    """If they are not, finishing finds free ones for the supplies, and none need be kept from the signals."""
    problem = stack.problem
    return bool(stack.bonding.supply_sites) and problem.hbt_sites.free.sum() < SCARCE_SITES * problem.netlist.nets


def supply_pairs(design: Path, settings: Settings, platform: Platform, stack: FoldedDesign) -> int:
    """0 if the power cannot be known. Timing and finishing say what is wrong with the files, so this does not."""
    if not (settings.sdc and (liberty := platform.libs(settings.lib))):
        return 0
    try:
        with Child("finding the design's power", InputError) as child:
            inputs = TimingInputs(liberty, settings.sdc)
            watts, volts, via_ohms = child.call(_power, design, settings, inputs, platform.routing)
    except InputError:
        return 0
    if not volts:
        return 0
    names, pinned = stack.circuit.layout.instances.names, stack.circuit.pinned_tier
    on_top = np.select([pinned == TOP, pinned == FREE], [1.0, 0.5])[: len(names)]
    amperes = WIRES_AND_CLOCK * float(on_top @ [watts.get(name, 0.0) for name in names]) / volts
    ohms = platform.bond.resistance
    for tier in (TOP, BOTTOM):
        landing = stack.bonding.landings[tier].layers.landing
        for stripes in stack.plans[tier].power.stripes[-1:]:
            ohms += sum(via_ohms.get(level, 0) for level in range(*sorted((stripes.layer.level, landing.level))))
    for_drop = 2 * ohms * amperes / (BOND_SHARE * platform.supply.max_drop * volts)
    return math.ceil(max(for_drop, CROWDING * amperes * 1e3 / platform.bond.max_current))


def _power(
    design: Path, settings: Settings, inputs: TimingInputs, rules: RoutingRules
) -> tuple[dict[str, float], float | None, dict[int, float]]:
    """In a child: watts by instance, the voltage, and the resistance of a cut by the level below it."""
    sta = OpenSta(read.open_design(design, settings), inputs)
    return instance_watts(sta), sta.liberty.voltage(), resistances(sta.block.getTech(), rules)[1]
