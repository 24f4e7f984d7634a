"""The activities that an SDC sets or reads, as those of a design's pins.

OpenSTA's own readers take only cells' pins, and by names that flattening and repairs change. Here a simulated signal
may be named by any wire or pin on it. Its activity goes to the pin that drives it from before any buffers, which no
repair takes away, and OpenSTA passes it on from there.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES
from or3d.design.opendb.hierarchy import Terminal, hierarchy_of
from or3d.formats.activity.saif import read_saif
from or3d.formats.activity.signals import Activity, signal_name
from or3d.formats.activity.vcd import read_vcd
from or3d.model.arrays import Floats
from or3d.runtime import tcl
from or3d.timing.sdc.shell import StaShell

READERS = {"vcd": read_vcd, "saif": read_saif}
#: A simulated clock may be this share faster or slower than the SDC's without a warning.
CLOCK_TOLERANCE = 0.1
#: Another scope is suggested if it names this many times as many nets.
BETTER_SCOPE = 2
#: The design is looked for in this many scopes: those with most of its ports.
SCOPES_TRIED = 8


class GivenToggles(NamedTuple):
    """Switches in a cycle of the fastest clock, each with its duty. NaN where the constraints give none."""

    everywhere: Floats  # (2,)
    inputs: Floats  # (2,)
    pins: Floats  # (pins, 2)


@dataclass
class Activities:
    """They hold for the circuit in which they were found, and for any that repairs make of it."""

    everywhere: Activity | None = None  # over all others
    inputs: Activity | None = None  # of the input ports that have none of their own
    pins: dict[Terminal, Activity] = field(default_factory=dict)
    #: For those of `pins` that are on buffers: what drives the signal.
    sources: dict[Terminal, list[Terminal]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def take_activities(sta: StaShell, warnings: Sequence[str], found: Activities | None) -> tuple[Activities, list[str]]:
    """Once the SDC is read, with `warnings`. Activities that were `found` before repairs count in place of its own.

    Also returns all the warnings, with those about activities as they were when these were found.
    """
    places = tuple(sta.script("join [dict keys $or3d::activity::places] \\n").splitlines())
    signals = _Signals(sta)
    if found is None:
        found = _noted(sta, signals)
        found.warnings += [each for each in warnings if each.startswith(places)]
    pins = {
        source: found.pins[pin] for pin, own in found.sources.items() if not signals.has(pin, own) for source in own
    }
    pins |= {pin: each for pin, each in found.pins.items() if signals.has(pin, found.sources.get(pin))}
    rows = (word for (instance, name), each in pins.items() for word in (instance or "", name, *each))
    sta.run("or3d::activity::set_pins", " ".join(map(tcl.quote, rows)))
    if found.everywhere:
        sta.run("sta::set_power_global_activity", *found.everywhere)
    if found.inputs:
        sta.run("sta::set_power_input_activity", *found.inputs)
    in_force = Activities(found.everywhere, found.inputs, pins, found.sources, found.warnings)
    return in_force, [*(each for each in warnings if not each.startswith(places)), *found.warnings]


def given_toggles(sta: StaShell, given: Activities, pins: Sequence[tuple[str | None, str, str]]) -> GivenToggles:
    """For these pins, each as a `spef.Network` has it. With no clock a cycle is 1 ns."""
    period = float(sta.script("or3d::activity::shortest_period [all_clocks]"))
    scale, none = (period if np.isfinite(period) else 1e-9, 1.0), (np.nan, np.nan)
    by_pin = np.reshape([given.pins.get(pin[:2], none) for pin in pins], (-1, 2))
    return GivenToggles(
        *(np.multiply(each, scale) for each in (given.everywhere or none, given.inputs or none, by_pin))
    )


def _noted(sta: StaShell, signals: "_Signals") -> Activities:
    """Of two commands for one pin, the later counts."""
    found = Activities()
    for kind, *words in sta.rows("join", sta.run("set", "or3d::activity::notes"), "\n"):
        if kind in READERS:
            _add_file(found, sta, signals, Path(words[0]), READERS[kind](Path(words[0])), words[1])
            continue
        numbers = words[2:] if kind == "pin" else words
        activity = Activity(*map(float, numbers)) if numbers else None
        if kind == "-global":
            found.everywhere = activity
        elif kind == "-input":
            found.inputs = activity
        elif activity:
            found.pins[words[0] or None, words[1]] = activity
        else:
            found.pins.pop((words[0] or None, words[1]), None)
    if found.everywhere and (found.pins or found.inputs):
        found.warnings.append("set_power_activity -global counts over the other activities, so those are not used")
    found.sources = {pin: signals.sources(net) for pin in found.pins if (net := signals.net_at_buffer(pin))}
    return found


def _add_file(
    found: Activities, sta: StaShell, signals: "_Signals", path: Path, simulated: Mapping[str, Activity], scope: str
) -> None:
    """With no `scope`, the one that fits best."""
    best = signals.best_scope(simulated)
    prefix = f"{signal_name(scope).strip('/')}/" if scope else best
    by_net, at_best = signals.named(simulated, prefix), len(signals.named(simulated, best))
    if at_best > BETTER_SCOPE * len(by_net):
        found.warnings.append(
            f"{path} has {len(by_net):,} of the design's nets under {scope}, but {at_best:,} under {best[:-1]}: "
            "is that the -scope?"
        )
    elif not by_net:
        under = f" under {scope}" if scope else ""
        found.warnings.append(f"{path} has none of the design's nets{under}, so it gives no activity")
    behind_buffers = sorted(by_net, key=lambda net: signals.source_net(net) == net)  # the source's own comes last
    own = {pin: by_net[net] for net in behind_buffers for pin in signals.sources(net)}
    found.pins |= own
    clocks = defaultdict(list)
    for instance, pin, name, period in sta.rows("or3d::activity::clock_sources"):
        if (activity := own.get((instance or None, pin))) and activity.density:
            clocks[instance, pin].append((abs(activity.density * float(period) / 2 - 1), name, period, activity))
    for error, name, period, activity in map(min, clocks.values()):
        if error > CLOCK_TOLERANCE:
            found.warnings.append(
                f"clock {name} has a period of {2e12 / activity.density:,.0f} ps in {path} and of "
                f"{1e12 * float(period):,.0f} ps in the SDC, so the power is that of neither: simulate at the SDC's"
            )


class _Signals:
    """A block's nets: their names, and their way back through buffers."""

    def __init__(self, sta: StaShell) -> None:
        self._sta, self._block = sta, sta.block

    def has(self, pin: Terminal, sources: list[Terminal] | None) -> bool:
        """`sources` are its signal's, if it was on a buffer: a new buffer may have got the name of one that is gone."""
        if pin[0] is None:
            return True
        if not ((instance := self._block.findInst(pin[0])) and instance.findITerm(pin[1])):
            return False
        net = self.net_at_buffer(pin)
        return (self.sources(net) if net else None) == sources

    def net_at_buffer(self, pin: Terminal) -> str | None:
        instance = pin[0] and self._block.findInst(pin[0])
        net = instance and self._is_buffer(instance) and instance.findITerm(pin[1]).getNet()
        return str(net.getName()) if net else None

    def source_net(self, name: str) -> str:
        seen = set()
        while name not in seen:
            seen.add(name)
            name = self._before_buffer.get(name, name)
        return name

    def sources(self, name: str) -> list[Terminal]:
        net = self._block.findNet(self.source_net(name))
        ports = [(None, port.getName()) for port in net.getBTerms() if port.getIoType() != "OUTPUT"]
        pins = [(pin.getInst().getName(), pin.getMTerm().getName()) for pin in net.getITerms() if pin.isOutputSignal()]
        return [*ports, *sorted(pins)]

    def named(self, simulated: Mapping[str, Activity], prefix: str) -> dict[str, Activity]:
        """By net."""
        return {net: each for name, net in self._nets.items() if (each := simulated.get(prefix + name))}

    def best_scope(self, simulated: Collection[str]) -> str:
        """The one with the most nets. Ports alone do not tell, since a test bench has wires of their names too."""
        ports = {signal_name(port.getName()) for port in self._block.getBTerms()}
        counts = Counter(name[:at] for name in simulated for at in _starts(name) if name[at:] in ports)
        scopes = [scope for scope, _ in counts.most_common(SCOPES_TRIED)]
        return max(scopes, key=lambda scope: sum(scope + name in simulated for name in self._nets), default="")

    @cached_property
    def _nets(self) -> dict[str, str]:
        """By each name that a simulation may have for one. Of those of one net, the last is the most exact."""
        hierarchy, nets = hierarchy_of(self._block), self._sta.signal_nets(least_pins=1)
        names = [(name, net) for name, net in hierarchy.net_aliases.items() if net in nets]
        for name in nets:
            net = self._block.findNet(name)
            pins = sorted(net.getITerms(), key=lambda pin: pin.isOutputSignal())
            names += [(each, name) for each in (name, *(pin.getName() for pin in (*net.getBTerms(), *pins)))]
        return {signal_name(name): net for name, net in names}

    @cached_property
    def _buffers(self) -> set[str]:
        return {name for (name,) in self._sta.rows("or3d::buffer_cells")}

    def _is_buffer(self, instance: Any) -> bool:
        return instance.getMaster().getName() in self._buffers

    @cached_property
    def _before_buffer(self) -> dict[str, str]:
        """By the net that a buffer drives."""
        found = {}
        for instance in filter(self._is_buffer, self._block.getInsts()):
            nets = {
                pin.isOutputSignal(): net
                for pin in instance.getITerms()
                if (net := pin.getNet()) and net.getSigType() not in SUPPLY_USES
            }
            if len(nets) == 2:
                found[nets[True].getName()] = nets[False].getName()
        return found


def _starts(name: str) -> Iterator[int]:
    """Where each of its levels starts."""
    at = 0
    for level in name.split("/"):
        yield at
        at += len(level) + 1
