"""Complete the routed dies and measure them: design rules, opens, timing, power and IR drop."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from shutil import copyfile
from typing import Any, NamedTuple

from or3d.errors import InputError, some
from or3d.evaluate.joined import StackTimer, TimedDie
from or3d.finish import routed_die, routers
from or3d.finish.inputs import FinishInputs
from or3d.finish.power.budget import ir_drop
from or3d.finish.routed_die import DieFindings
from or3d.finish.steps import Steps
from or3d.formats.liberty import Liberty
from or3d.formats.platform import BondRules
from or3d.heat.temperature import temperatures
from or3d.model.netlist import TIER_NAMES
from or3d.results.maps import DesignMaps
from or3d.results.record import hold_faults
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.runtime.remote import Remote
from or3d.sta.clocks import ClockTrees, clock_trees
from or3d.sta.figures import Timed
from or3d.sta.opensta import TimingInputs
from or3d.sta.power import DiePower

Figures = dict[str, Any]
#: Its draft keeps each die's wires, as the timer reads them.
STEP = "sign-off"
#: Of each die, after its name.
SUFFIXES = ".odb", ".def", ".spef", "_drc.rpt", "_route.log"


class SignOff(NamedTuple):
    figures: Figures  # of several corners, the worst of each
    faults: list[str]  # what keeps the dies from being made
    timed: Timed  # in the corner with the least setup slack, but for its hold paths
    clocks: dict[str, tuple[float, float]]  # in the corner with the least setup slack
    corners: dict[str, Figures]
    empty_sites: int
    maps: DesignMaps  # in the corner with the most power
    over_budget: list[str]  # warnings about the supplies


class _Corner(NamedTuple):
    timed: Timed
    trees: ClockTrees
    watts: dict[str, float]
    powers: dict[str, DiePower]
    voltage: float | None

    @property
    def figures(self) -> Figures:
        return self.timed.figures | {"clock_latency_ps": self.trees.latency, "clock_skew_ps": self.trees.skew}


def sign_off(sides: Sequence[str], steps: Steps, folder: Path, inputs: FinishInputs) -> SignOff:
    """Write each die's files into `folder`. The first die has the ports, and feeds a second."""
    scratch, folder = steps.begin(STEP), folder.absolute()
    found = _complete(sides, steps, folder, scratch, inputs)
    measure = partial(
        _measure,
        [folder / f"{side}.odb" for side in sides],
        [scratch / f"{side}.spef" for side in sides],
        inputs.platform.bond,
    )
    corners = {name: measure(inputs.timing.in_corner(name)) for name in inputs.timing.corners}
    every = list(corners.values()) or [measure(inputs.timing)]
    slowest = min(every, key=lambda corner: corner.figures["worst_slack_ps"] or 0)
    fastest = min(every, key=lambda corner: corner.figures["hold_slack_ps"] or 0)
    timed = slowest.timed._replace(hold_paths=fastest.timed.hold_paths)
    hottest = max(every, key=lambda corner: corner.figures["power_mw"])
    dies: dict[str, Figures] = {
        side: {
            "violations": routers.violations(steps, side),
            "antenna_violations": each.antenna_violations,
            "open_nets": len(each.open_nets),
            "power_faults": len(each.power_faults),
            "overflow": routers.overflow(steps, side),
            "routed_length_um": round(each.routed_length_um),
        }
        for side, each in zip(sides, found, strict=True)
    }
    figures: Figures = {name: sum(each[name] for each in dies.values()) for name in dies[sides[0]]}
    databases = {side: folder / f"{side}.odb" for side in sides}
    drop = ir_drop(databases, hottest.watts, hottest.voltage or inputs.voltage, inputs.platform)
    figures |= drop.figures | _worst(every, hottest)
    heat = temperatures(hottest.powers, inputs.platform)
    figures |= heat.figure()
    for side in sides:
        dies[side] |= {"ir_drop_mv": drop.millivolts[side]} | heat.figure(side)
    maps = {side: heat.maps.get(side, {}) | drop.maps.get(side, {}) for side in sides}
    faults = [
        fault
        for side, each in zip(sides, found, strict=True)
        for fault in _faults(side, each, dies[side]["violations"], inputs.diode)
    ]
    by_corner = {name: corner.figures for name, corner in corners.items()}
    faults += hold_faults(by_corner or {"": figures})
    empty_sites = sum(each.empty_sites for each in found)
    figures |= {side: own for side, own in dies.items() if side in TIER_NAMES}
    return SignOff(figures, faults, timed, slowest.trees.latencies, by_corner, empty_sites, maps, drop.warnings)


def _measure(dies: Sequence[Path], spefs: Sequence[Path], bond: BondRules, timing: TimingInputs) -> _Corner:
    with Child("timing the design", InputError, slowness=SLOW) as child:
        timer = Remote(child, StackTimer, [TimedDie(path) for path in dies], timing)
        timer.call(StackTimer.propagate_clocks)
        timed = timer.call(StackTimer.measure, spefs, bond)
        voltage = next((Liberty(own).voltage() for own in timing.corners.values()), None)
        return _Corner(timed, timer.call(clock_trees), *timer.call(StackTimer.powers), voltage)


def _worst(corners: Sequence[_Corner], hottest: _Corner) -> Figures:
    """The parts of the power are all one corner's, so that they add up."""
    worst = hottest.figures
    for name in [name for name in worst if not name.endswith("_mw")]:
        pick = min if name.endswith(("slack_ps", "ns_ps")) else max
        worst[name] = pick((each.figures[name] for each in corners if each.figures[name] is not None), default=None)
    return worst


def _complete(
    sides: Sequence[str], steps: Steps, folder: Path, scratch: Path, inputs: FinishInputs
) -> list[DieFindings]:
    with ExitStack() as stack:
        handles = []
        for side in sides:
            routed, child = (
                steps[routers.routed(side)],
                stack.enter_context(Child(f"extracting the {side} die", InputError, slowness=SLOW)),
            )
            paths = routed / routers.DATABASE, folder / side, scratch / f"{side}.spef"
            handles.append(child.submit(routed_die.complete, *paths, inputs.fillers, inputs.rcx_rules))
            copyfile(routed / routers.REPORT, folder / f"{side}_drc.rpt")
            copyfile(routed / routers.LOG, folder / f"{side}_route.log")
        return [handle.result() for handle in handles]


def _faults(side: str, found: DieFindings, violations: int, diode: str | None) -> list[str]:
    no_diode = "" if diode else ", and the library has no diode to repair them (name one with --diode)"
    faults = {
        f"{violations:,} design rule violations, listed in {side}_drc.rpt": violations,
        f"{found.antenna_violations:,} antenna violations{no_diode}": found.antenna_violations,
        f"open nets: {some(found.open_nets)}": found.open_nets,
        f"cells that {some(found.power_faults)} does not reach": found.power_faults,
        "a placement that check_placement refuses": not found.is_legal,
    }
    return [f"the {side} die has {text}" for text, present in faults.items() if present]
