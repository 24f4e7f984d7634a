"""Spend spare slack on power: remove buffers and shrink gates that the shorter wires no longer need.

This runs in the timing session's process, and in SI units. Each change is judged alone. It slows the slew of one net,
and the paths through that net are taken to lose as much time. OpenSTA's slacks say whether they can afford that.
"""

import math
from collections.abc import Sequence
from typing import Any

from or3d.timing.sdc.shell import PICO
from or3d.timing.sta.opensta import OpenSta

#: OpenSTA starts anew after a removal, so changes are made in this many rounds.
ROUNDS = 3
#: A path may get about this many changes in one round.
CHANGES_ON_A_PATH = 3
#: A changed net may come to this share of its limits on slew and load.
MOST_OF_LIMIT = 0.6


def recover_power(sta: OpenSta, least_slack_ps: float) -> None:
    recovery = Recovery(sta, least_slack_ps * PICO)
    recovery.remove_buffers()
    recovery.shrink_gates()


class Recovery:
    """Cells at ports stay: they stand for drivers and loads outside, of which the constraints may say nothing."""

    def __init__(self, sta: OpenSta, least_slack: float) -> None:
        self.sta, self.design, self.block, self.timing = sta, sta.design, sta.block, sta.timing
        self.least_slack = least_slack
        self.corner = self.timing.cmdCorner()

    def remove_buffers(self) -> None:
        for _ in range(ROUNDS):
            chosen, touched = [], set[str]()
            for handle, name in self.sta.rows("or3d::buffers"):
                if self._may_change(buffer := self.block.findInst(name)):
                    nets = {pin.getNet().getName() for pin in _signal_pins(buffer)}
                    if not nets & touched and self._is_idle(buffer):
                        chosen.append(handle)
                        touched |= nets
            if not chosen:
                return
            self.sta.run("remove_buffers", *chosen)

    def shrink_gates(self) -> None:
        ohms = {name: float(value) for name, value in self.sta.rows("or3d::drive_resistances")}
        smaller = self._next_smaller(ohms)
        for _ in range(ROUNDS):
            chosen = []
            for gate in self.block.getInsts():
                old = gate.getMaster().getName()
                if (new := smaller.get(old)) and self._may_change(gate):
                    output = gate.getFirstOutput()
                    load = self._load(output)
                    slower = (ohms[new.getName()] - ohms[old]) * load
                    if self._allows([output], slower, new.findMTerm(output.getMTerm().getName()), output, load):
                        chosen.append((gate, new))
            for gate, new in chosen:
                gate.swapMaster(new)

    def _next_smaller(self, ohms: dict[str, float]) -> dict[str, Any]:
        """By master: the strongest of those that are weaker, narrower and allowed."""
        self.timing.makeEquivCells()
        banned = self.sta.banned()
        masters = {
            master.getName(): master for library in self.design.getDb().getLibs() for master in library.getMasters()
        }
        smaller = {}
        for name in masters.keys() & ohms.keys():
            own, others = (
                masters[name],
                {each.getName(): each for each in self.timing.equivCells(masters[name]) if each},
            )
            if fitting := [
                other
                for other in sorted(others.keys() & ohms.keys() - set(banned))
                if ohms[other] >= ohms[name]
                and others[other].getWidth() < own.getWidth()
                and others[other].getHeight() == own.getHeight()
            ]:
                smaller[name] = others[min(fitting, key=ohms.__getitem__)]
        return smaller

    def _may_change(self, cell: Any) -> bool:
        pins = _signal_pins(cell)
        if cell.isFixed() or self.design.isInClock(cell) or sum(pin.isOutputSignal() for pin in pins) != 1:
            return False
        nets = [pin.getNet() for pin in pins]
        return not cell.isDoNotTouch() and all(net and not (net.isDoNotTouch() or net.getBTerms()) for net in nets)

    def _is_idle(self, buffer: Any) -> bool:
        entry, output = next(pin for pin in buffer.getITerms() if pin.isInputSignal()), buffer.getFirstOutput()
        before, behind = entry.getNet().getITerms(), output.getNet().getITerms()
        drivers = [pin for pin in before if pin.isOutputSignal()]
        if (
            len(drivers) != 1
            or any(pin.getInst().isDoNotTouch() for pin in (*before, *behind))
            or not self._load(entry)
        ):
            return False
        load = self._load(entry) + self._load(output) - self.timing.getPortCap(entry, self.corner, self.timing.Max)
        slower = self.timing.getPinSlew(drivers[0]) * (load / self._load(entry) - 1)
        return self._allows([*before, *behind], slower, drivers[0].getMTerm(), drivers[0], load)

    def _allows(self, pins: Sequence[Any], slower: float, new_driver: Any, driver: Any, load: float) -> bool:
        """Whether the paths through `pins`, and the limits, allow `driver` a slew that is so much `slower`."""
        timing = self.timing
        slack = min(timing.getPinSlack(pin, edge, timing.Max) for pin in pins for edge in (timing.Rise, timing.Fall))
        if slack - CHANGES_ON_A_PATH * slower < self.least_slack:
            return False
        terms = new_driver, *(pin.getMTerm() for pin in (*pins, *driver.getNet().getITerms()))
        most_slew = min(filter(None, map(timing.getMaxSlewLimit, terms)), default=math.inf)
        most_load = timing.getMaxCapLimit(new_driver) or math.inf
        return bool(
            timing.getPinSlew(driver) + slower <= MOST_OF_LIMIT * most_slew and load <= MOST_OF_LIMIT * most_load
        )

    def _load(self, pin: Any) -> float:
        return float(self.timing.getNetCap(pin.getNet(), self.corner, self.timing.Max))


def _signal_pins(cell: Any) -> list[Any]:
    return [pin for pin in cell.getITerms() if pin.isInputSignal() or pin.isOutputSignal()]
