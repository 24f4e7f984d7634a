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
from or3d.formats.results.maps import DesignMaps
from or3d.model.netlist import TIER_NAMES
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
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

    @property
    def faults(self) -> list[str]:
        return [*self.die_faults, *timing_faults(self.timing)]

    @property
    def total(self) -> DieFigures:
        return DieFigures._make(map(sum, zip(*self.dies.values(), strict=True)))

    @property
    def maps(self) -> DesignMaps:
        return {side: self.heat.maps.get(side, {}) | self.drop.maps.get(side, {}) for side in self.dies}

    def record(self) -> dict[str, Any]:
        """The design's figures as `metrics.json` holds them."""
        figures = self.total._asdict() | self.drop.figures | self.timing.worst.record() | self.heat.figure()
        return figures | {
            side: own._asdict() | {"ir_drop_mv": self.drop.millivolts[side]} | self.heat.figure(side)
            for side, own in self.dies.items()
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
            overflow=routers.overflow(steps, side),
            routed_length_um=round(each.routed_length_um),
        )
        for side, each in found.items()
    }
    hottest = timing.hottest
    drop = ir_drop(databases, hottest.watts, hottest.voltage or inputs.common.voltage, platform)
    faults = [
        fault
        for tier, side in sides.items()
        for fault in _faults(side, found[side], dies[side].violations, inputs.dies[tier].diode)
    ]
    empty_sites = sum(each.empty_sites for each in found.values())
    return SignOff(dies, timing, drop, temperatures(hottest.powers, platform), faults, empty_sites)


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
