"""From a repaired chip to each die's block, with its power grid and the supply HBTs between the two."""

from collections.abc import Mapping
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from or3d.errors import InputError
from or3d.finish.chip import Chip
from or3d.finish.inputs import FinishInputs
from or3d.finish.power.grid import PoweredDie
from or3d.finish.power.sites import SupplyHbt, supply_hbts
from or3d.fold.assemble import unused_prefix
from or3d.fold.layout import SUPPLY_USES
from or3d.fold.metal.landing import pad_masters
from or3d.fold.metal.power import power_grid, supply_net
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.runtime.child import Child
from or3d.runtime.remote import Remote
from or3d.stage.journal import Journal


def check_grids(chip: Chip, inputs: FinishInputs, journal: Journal) -> None:
    """Build the grids and drop them. A repair moves no macro and no row, so what this refuses it would refuse later."""
    with ExitStack() as stack:
        _powered(chip, 0.0, inputs, journal, stack)


def write_powered(
    chip: Chip, paths: Mapping[int, Path], milliwatts: float, inputs: FinishInputs, journal: Journal
) -> int:
    """The .odb `paths` are by tier. Returns the number of supply HBTs."""
    with ExitStack() as stack:
        children, sites = _powered(chip, milliwatts, inputs, journal, stack)
        writing = {tier: child.submit(PoweredDie.write, paths[tier]) for tier, child in children.items()}
        for tier, handle in writing.items():
            for net in handle.result():
                journal.warn(f"the power grid of the {TIER_NAMES[tier]} die does not bring {net} to every cell")
    return len(sites)


def _powered(
    chip: Chip, milliwatts: float, inputs: FinishInputs, journal: Journal, stack: ExitStack
) -> tuple[dict[int, Remote[PoweredDie]], list[SupplyHbt]]:
    """By tier, a child that holds the die with its grid and its supply HBTs. They end with the `stack`."""
    dies, core, library, landings = chip.dies(), chip.empty_dies.core, inputs.library, chip.folded.bonding.landings
    children, building = {}, {}
    for tier, die in dies.items():
        grid = power_grid(inputs.platform, tier, library, journal).within(core, library.grid)
        if not grid.stripes:
            raise InputError(f"platform {inputs.platform.name} has no stripes for {die.name}: give its [power] table")
        host = stack.enter_context(Child(f"building the power grid of {die.name}", InputError))
        children[tier] = Remote(host, PoweredDie, inputs.die, library)
        building[tier] = children[tier].submit(PoweredDie.build, die, grid, core, landings[tier])
    grids = {tier: handle.result() for tier, handle in building.items()}
    if TOP not in dies:
        return children, []
    area = chip.placement.used_area(chip.folded.problem.netlist)
    amperes = milliwatts / 1e3 * area[TOP] / area.sum() / inputs.voltage
    sites = supply_hbts(chip, [grids[TOP], grids[BOTTOM]], amperes, inputs.platform.bond.resistance, inputs.voltage)
    if missing := [use for use in SUPPLY_USES if all(site.use != use for site in sites)]:
        raise InputError(
            f"no supply HBT can bring {supply_net(dies[TOP], missing[0])} to the top die, since the dies have no free "
            "site over their highest stripes: place the design again with more area (--die-area, or a lower "
            "--utilization), or with a finer bond"
        )
    names = chain(*(die.instances.names for die in dies.values()), (port.name for port in dies[BOTTOM].ports))
    prefix = unused_prefix("hbt_supply_", "\n".join(["", *names]))
    children[TOP].call(PoweredDie.remove_supply_pins)
    for tier, child in children.items():
        child.call(PoweredDie.add_hbts, sites, prefix, landings[tier], pad_masters(landings)[tier])
    return children, sites
