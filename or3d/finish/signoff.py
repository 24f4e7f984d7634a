"""Complete the routed dies and measure them: design rules, opens, timing, power and IR drop."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from shutil import copyfile
from typing import Any, NamedTuple

from or3d.errors import InputError, some
from or3d.finish.inputs.gather import FinishInputs
from or3d.finish.routing import routers
from or3d.finish.routing.die import DieFindings, complete
from or3d.finish.steps import Steps
from or3d.model.netlist import TIER_NAMES
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.signoff.global_routes import LayerUsage, summed
from or3d.signoff.heat.temperature import Temperatures, temperatures
from or3d.signoff.ir_drop.budget import IrDrop, ir_drop
from or3d.signoff.measure import CornerTimers, Measurement
from or3d.signoff.verdict import timing_faults
from or3d.timing.sta.stack import TimedDie

#: Its draft keeps each die's wires, as the timer reads them.
STEP = "sign-off"
#: Of each die, after its name.
SUFFIXES = ".odb", ".def", ".spef", "_drc.rpt", "_route.log"


class DieFigures(NamedTuple):
    violations: int
    antenna_violations: int
    open_nets: int
    power_faults: int
    overflow: int
    routed_length_um: int


class SignOff(NamedTuple):
    dies: dict[str, DieFigures]  # by side
    timing: Measurement
    drop: IrDrop  # like the heat, in the corner that draws most
    heat: Temperatures
    die_faults: list[str]  # what keeps the dies from being made
    empty_sites: int
    usage: dict[str, LayerUsage]  # by side

    @property
    def faults(self) -> list[str]:
        return [*self.die_faults, *timing_faults(self.timing)]

    @property
    def total(self) -> DieFigures:
        return DieFigures._make(map(sum, zip(*self.dies.values(), strict=True)))

    def record(self) -> dict[str, Any]:
        """The design's figures as `metrics.json` holds them."""
        own = {side: die._asdict() | {"usage_percent": self.usage[side].percent} for side, die in self.dies.items()}
        total = self.total._asdict() | {"usage_percent": summed(self.usage.values()).percent}
        return figures_of(total, own, self.timing, self.drop, self.heat)


def figures_of(
    routes: Mapping[str, Any], by_die: Mapping[str, Any], timing: Measurement, drop: IrDrop, heat: Temperatures
) -> dict[str, Any]:
    """With the figures of the whole design's routes, and of each die's."""
    return {**routes, **drop.figures, **timing.record(), **heat.figure()} | {
        side: own | {"ir_drop_mv": drop.millivolts[side]} | heat.figure(side)
        for side, own in by_die.items()
        if side in TIER_NAMES
    }


def sign_off(sides: Mapping[int, str], steps: Steps, folder: Path, inputs: FinishInputs) -> SignOff:
    """Write each die's files into `folder`. `sides` is by tier. The first die has the ports, and feeds a second."""
    scratch, folder, platform = steps.begin(STEP), folder.absolute(), inputs.platform
    found = _complete(sides, steps, folder, scratch, inputs)
    databases = {side: folder / f"{side}.odb" for side in found}
    with CornerTimers([TimedDie(path) for path in databases.values()], inputs.timing) as timers:
        timing = timers.measure([scratch / f"{side}.spef" for side in found], platform.bond, has_trees=True)
    dies = {
        side: DieFigures(
            violations=routers.violations(steps, side),
            antenna_violations=each.antenna_violations,
            open_nets=len(each.open_nets),
            power_faults=len(each.power_faults),
            overflow=routers.usage(steps, side).overflow,
            routed_length_um=round(each.routed_length_um),
        )
        for side, each in found.items()
    }
    hottest = timing.hottest
    drop = ir_drop(databases, hottest.watts, inputs.volts(hottest.voltage), platform)
    faults = [
        fault
        for tier, side in sides.items()
        for fault in _faults(side, found[side], dies[side].violations, inputs.dies[tier].diode)
    ]
    empty_sites = sum(each.empty_sites for each in found.values())
    usage = {side: routers.usage(steps, side) for side in dies}
    return SignOff(dies, timing, drop, temperatures(hottest.powers, platform), faults, empty_sites, usage)


def _complete(
    sides: Mapping[int, str], steps: Steps, folder: Path, scratch: Path, inputs: FinishInputs
) -> dict[str, DieFindings]:
    with ExitStack() as stack:
        handles = {}
        for tier, side in sides.items():
            routed, own = steps[routers.routed(side)], inputs.dies[tier]
            child = stack.enter_context(Child(f"extracting the {side} die", InputError, slowness=SLOW))
            paths = routed / routers.DATABASE, folder / side, scratch / f"{side}.spef"
            handles[side] = child.submit(complete, *paths, own.fillers, own.rcx_rules)
            copyfile(routed / routers.REPORT, folder / f"{side}_drc.rpt")
            copyfile(routed / routers.LOG, folder / f"{side}_route.log")
        return {side: handle.result() for side, handle in handles.items()}


def _faults(side: str, found: DieFindings, violations: int, diode: str | None) -> list[str]:
    no_diode = "" if diode else ", and the library has no diode to repair them (name one with --diode)"
    faults = {
        f"{violations:,} design rule violations, listed in {side}_drc.rpt": violations,
        f"{found.antenna_violations:,} antenna violations{no_diode}": found.antenna_violations,
        f"open nets: {some(found.open_nets)}": found.open_nets,
        f"cells that {some(found.power_faults)} does not reach": found.power_faults,
        f"{found.narrow_implants:,} runs of an implant layer narrower than the LEF allows": found.narrow_implants,
        "a placement that check_placement refuses": not found.is_legal,
    }
    return [f"the {side} die has {text}" for text, present in faults.items() if present]
