"""The IR drop of finished dies, held against the platform's limits: figures, maps and warnings."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES
from or3d.formats.platform import Platform
from or3d.formats.results.maps import DesignMaps, DieMap
from or3d.model.netlist import BOTTOM, TOP
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.signoff.ir_drop.conductors import DieSupplies, read_supplies
from or3d.signoff.ir_drop.delivery import Bonds, Delivery, DieDrop, deliver

MILLI = 1e-3


class IrDrop(NamedTuple):
    """The results for one design. Its drops are None if a layer has no resistance, or if a cell is not fed."""

    figures: dict[str, float | None]
    millivolts: dict[str, float | None]  # by die
    maps: DesignMaps
    warnings: list[str]


def ir_drop(
    databases: Mapping[str, Path], watts: Mapping[str, float], volts: Sequence[float], platform: Platform
) -> IrDrop:
    """`databases` is by the die's name, and `volts` by tier.

    The package feeds the first die. A second is fed through the supply HBTs. With two voltages, the design's drop and
    budget are those of the die that has least of its budget left.
    """
    tiers = dict(zip(databases, (BOTTOM, TOP), strict=False))
    budgets = {side: platform.supply.max_drop * volts[tier] for side, tier in tiers.items()}
    with Child("finding the IR drop", slowness=SLOW) as child:
        dies = [
            child.call(read_supplies, databases[side], watts, platform.of_die(k).routing) for side, k in tiers.items()
        ]
    bonds, figures = {}, dict[str, float | None](ir_drop_mv=None)
    figures["ir_budget_mv"] = round(min(budgets.values()) / MILLI, 2)
    if len(dies) > 1:
        for use in SUPPLY_USES:
            below, above = (die.hbts[use] for die in dies)
            bonds[use] = Bonds(below, above, np.full(len(below), platform.bond.resistance))
        figures |= {"bond_current_ma": None, "bond_limit_ma": platform.bond.max_current}
    if not (found := deliver(dies, bonds, [volts[tier] for tier in tiers.values()], platform.supply.feeds)):
        return IrDrop(figures, dict.fromkeys(databases), {}, [])
    drops = dict(zip(databases, found.dies, strict=True))
    worst = max(drops, key=lambda side: drops[side].worst / budgets[side])
    figures |= {"ir_drop_mv": round(drops[worst].worst / MILLI, 2), "ir_budget_mv": round(budgets[worst] / MILLI, 2)}
    if bonds:
        figures["bond_current_ma"] = round(found.bond_amperes / MILLI, 4)
    return IrDrop(
        figures,
        {side: round(drop.worst / MILLI, 2) for side, drop in drops.items()},
        {side: {"ir_drop_mv": _map(die, drops[side])} for side, die in zip(databases, dies, strict=True)},
        [*_warnings(drops, found, budgets, platform), *_left_out(dict(zip(databases, dies, strict=True)))],
    )


def feed_assumptions(platform: Platform) -> dict[str, Any]:
    """What is assumed of the package, as a result records it under `supply`."""
    if feeds := platform.supply.feeds:
        text = (
            f"The package feeds the bottom die's highest stripes every {feeds.pitch:g} µm, through "
            f"{feeds.resistance:g} Ω for each supply."
        )
        return {"feeds": {"pitch_um": feeds.pitch, "resistance_ohm": feeds.resistance}, "assumed": text}
    text = (
        "The feed is ideal: the package holds the bottom die's highest stripes at their voltage. Beside a smaller top "
        "die it holds only their uncovered parts, or else the pad ring's rails. "
        "The platform's [supply.feeds] table can describe a real one."
    )
    return {"feeds": None, "assumed": text}


def _map(die: DieSupplies, drop: DieDrop) -> DieMap:
    x0, y0, x1, y1 = (edge / die.units_per_micron for edge in die.outline)
    return DieMap.of_points((x0, y0, x1, y1), die.cell_xy / die.units_per_micron, drop.cells / MILLI)


def _left_out(dies: Mapping[str, DieSupplies]) -> Iterator[str]:
    for side, die in dies.items():
        power, ground = (die.metal[use].pin_cell for use in SUPPLY_USES)
        if len(watts := np.delete(die.watts, np.intersect1d(power, ground))):
            yield (
                f"the {side} die's IR drop leaves out {watts.sum() / MILLI:.3g} mW, of {len(watts):,} cells or macros "
                "that have no power or no ground pin in the LEF"
            )


def _warnings(
    drops: Mapping[str, DieDrop], found: Delivery, budgets: Mapping[str, float], platform: Platform
) -> Iterator[str]:
    more_hbts = "place the design again with more area or a finer bond, so that more supply HBTs fit"
    for side, drop in drops.items():
        causes = [
            (drop.in_feeds, "the package's feeds", "give the platform closer or better ones in [supply.feeds]"),
            (drop.in_bonds, "the supply HBTs", more_hbts),
            (
                drop.worst - drop.in_feeds - drop.in_bonds,
                "the rails, stripes and vias",
                "place the design again with wider or closer stripes in the platform's [power] table",
            ),
        ]
        if drop.worst > (budget := budgets[side]):
            part, cause, remedy = max(causes)
            yield (
                f"the {side} die has an IR drop of {drop.worst / MILLI:.3g} mV, over the budget of "
                f"{budget / MILLI:.3g} mV. {part / drop.worst:.0%} of it is lost in {cause}: {remedy}"
            )
    if (milliamperes := found.bond_amperes / MILLI) > platform.bond.max_current:
        yield (
            f"a supply HBT carries {milliamperes:.3g} mA, over the platform's bond.max_current of "
            f"{platform.bond.max_current:g} mA: {more_hbts}"
        )
