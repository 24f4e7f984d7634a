"""What the constraints and the wires leave untimed. A slack says nothing of these."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from or3d.design.fold.layout import SUPPLY_USES
from or3d.errors import some
from or3d.model.stage.journal import Journal
from or3d.timing.sdc.shell import UNCONSTRAINED
from or3d.timing.sta.opensta import OpenSta

#: The names of each kind.
Untimed = dict[str, list[str]]
#: What is said of each kind, after its count and before its names.
KINDS = {
    "unclocked_registers": "no clock reaches {} of the registers' clock pins",
    "unconstrained_endpoints": "no constraint times {} of the paths' ends",
    "unconstrained_inputs": "no constraint starts a path at {} of the input ports",
    "undriven_inputs": "nothing drives {} of the cells' inputs and the output ports",
    "nets_without_parasitics": "the timer has no wires for {} of the nets",
}
#: A record keeps this many names of each kind.
NAMES_KEPT = 100
#: What is passed on of OpenSTA's warnings about the constraints.
WARNINGS_SHOWN = 5
#: As sdc.tcl words them.
_ALWAYS_SHOWN = "is not obeyed", "the sign-off does not check"


def find_untimed(sta: OpenSta) -> Untimed:
    """All but the nets without parasitics."""
    ends, inputs = _reported(sta, "-unconstrained_endpoints"), _reported(sta, "-no_input_delay")
    if ends and sta.run("set", "::or3d::sdc::has_max_delay") == "1":  # OpenSTA lists those that only this times, too
        timed = {name for (name,) in sta.rows("or3d::timed_endpoints")}
        ends = [name for name in ends if name not in timed]
    supplies = {name.replace("\\", "") for name in _supply_ports(sta)}
    ends = [name for name in ends if name.replace("\\", "") not in supplies]
    idle = supplies | {name.replace("\\", "") for name in _inputs_that_need_no_delay(sta)}
    return {
        "unclocked_registers": _reported(sta, "-no_clock"),
        "unconstrained_endpoints": ends,
        "unconstrained_inputs": [name for name in inputs if name.replace("\\", "") not in idle],
        "undriven_inputs": sorted(name.replace("\\", "") for name in _undriven(sta)),
    }


def tell(untimed: Mapping[str, list[str]], journal: Journal) -> None:
    """In the log, and in the journal's record for the result's files."""
    journal.untimed = {kind: {"count": len(names), "names": names[:NAMES_KEPT]} for kind, names in untimed.items()}
    for kind, names in untimed.items():
        if names:
            journal.warn(f"{KINDS[kind].format(f'{len(names):,}')}: {some(names)}")


def _reported(sta: OpenSta, check: str) -> list[str]:
    return [line[2:] for line in sta.report("check_setup", "-verbose", check).split("\n") if line.startswith("  ")]


def _supply_ports(sta: OpenSta) -> Iterator[str]:
    """A netlist does not mark them, so they are known by the supply pins that they feed."""
    for port in sta.block.getBTerms():
        pins = net.getITerms() if port.getIoType() != "OUTPUT" and (net := port.getNet()) else ()
        if any(pin.getSigType() in SUPPLY_USES for pin in pins):
            yield port.getName()


def _inputs_that_need_no_delay(sta: OpenSta) -> Iterator[str]:
    """They drive nothing, or another constraint gives them a slack."""
    timing = sta.timing
    for port in sta.block.getBTerms():
        if port.getIoType() != "OUTPUT" and port.getSigType() not in SUPPLY_USES:
            net = port.getNet()
            is_alone = not net or (len(net.getBTerms()) == 1 and not net.getITermCount())
            if is_alone or min(timing.getPinSlack(port, edge) for edge in (timing.Rise, timing.Fall)) < UNCONSTRAINED:
                yield port.getName()


def _undriven(sta: OpenSta) -> Iterator[str]:
    for net in sta.block.getNets():
        if net.getFirstOutput() or net.getSigType() in SUPPLY_USES:
            continue
        pins, ports = net.getITerms(), net.getBTerms()
        if all(pin.getIoType() == "INPUT" for pin in pins) and all(port.getIoType() == "OUTPUT" for port in ports):
            yield from (each.getName() for each in (*pins, *ports))
    for pin in sta.block.getITerms():
        is_open = not pin.getNet() and pin.getIoType() == "INPUT" and pin.getSigType() not in SUPPLY_USES
        if is_open and not pin.getInst().getMaster().isCover():  # a bond pad is on no net: its port stands for it
            yield pin.getName()


def warn_of_constraints(warnings: list[str], sdc: Path | None, journal: Journal) -> None:
    """All that say what is not obeyed or not checked are shown, and the first few of the others."""
    others = [each for each in warnings if not any(words in each for words in _ALWAYS_SHOWN)]
    hidden = set(others[WARNINGS_SHOWN:]) - set(others[:WARNINGS_SHOWN])
    for warning in (each for each in warnings if each not in hidden):
        journal.warn(warning)
    if more := len(others[WARNINGS_SHOWN:]):
        journal.warn(f"OpenSTA has {more:,} more warnings about {sdc}")
