"""From a repaired chip to each die's block, with its power grid and the supply HBTs between the two."""

from collections.abc import Mapping
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from or3d.errors import InputError
from or3d.finish.chip import Chip
from or3d.finish.inputs import Facts
from or3d.finish.power.grid import PoweredDie
from or3d.finish.power.sites import supply_hbts
from or3d.fold.assemble import unused_prefix
from or3d.fold.metal.power import pdn_script, power_grid
from or3d.model.netlist import BOTTOM, TOP
from or3d.runtime.child import Child
from or3d.runtime.remote import Remote
from or3d.stage.journal import Journal


def write_powered(chip: Chip, paths: Mapping[int, Path], milliwatts: float, facts: Facts, journal: Journal) -> int:
    """The .odb `paths` are by tier. Returns the number of supply HBTs."""
    dies, sites = chip.dies(), []
    core, library = chip.substrate.core, facts.library
    grids = {tier: power_grid(facts.platform, tier, library, journal).within(core, library.grid) for tier in dies}
    scripts = {tier: pdn_script(grids[tier], die, library, core, [], pins=True) for tier, die in dies.items()}
    with ExitStack() as stack:
        children = {
            tier: Remote(
                stack.enter_context(Child(f"building the power grid of {die.name}", InputError)), PoweredDie, facts.die
            )
            for tier, die in dies.items()
        }
        building = {tier: child.submit(PoweredDie.build, dies[tier], scripts[tier]) for tier, child in children.items()}
        stripes = {tier: handle.result() for tier, handle in building.items()}
        if TOP in dies:
            children[TOP].call(PoweredDie.remove_supply_pins)
            area = chip.placement.used_area(chip.folded.problem.netlist)
            amperes = milliwatts / 1e3 * area[TOP] / area.sum() / facts.voltage
            sites = supply_hbts(
                chip, [stripes[TOP], stripes[BOTTOM]], amperes, facts.platform.bond.resistance, facts.voltage
            )
            names = chain(*(die.instances.names for die in dies.values()), (port.name for port in dies[BOTTOM].ports))
            prefix = unused_prefix("hbt_supply_", "\n".join(["", *names]))
            for tier, child in children.items():
                child.call(PoweredDie.add_hbts, sites, prefix, chip.folded.bonding.landings[tier], facts.library)
        for tier, handle in {
            tier: child.submit(PoweredDie.write, paths[tier]) for tier, child in children.items()
        }.items():
            for net in handle.result():
                journal.warn(f"the power grid of {dies[tier].name} does not bring {net} to every cell")
    return len(sites)
