"""Hold the Layouts of two dies against the circuit and the rules that they were made for."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from or3d.design.fold import rows as row_tools
from or3d.design.fold.layout import FIXED, SUPPLY_USES, UNPLACED, Layout, Port, Shape, renumbered, term_starts
from or3d.model import check, lengths
from or3d.model.arrays import Ints
from or3d.model.check import Verdict
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.model.placement import Placement
from or3d.model.rows import table
from or3d.signoff.verify.reference import Reference

#: In place of an index: there is nothing there; there is something that the input does not have.
_NONE, _FOREIGN = -1, -2


class Comparison:
    def __init__(self, reference: Reference, dies: list[Layout]) -> None:
        self.reference, self.layout, self.dies = reference, reference.circuit.layout, dies
        #: By tier, the input's index of each of the die's instances and nets.
        self.cell = _indices(self.layout.instances.names, [die.instances.names for die in dies])
        self.net = _indices(self.layout.nets.names, [die.nets.names for die in dies])
        self.is_hbt = [die.is_bump() for die in dies]
        self.tier = np.full(reference.problem.netlist.cells, BOTTOM, np.int8)
        self.tier[self.cell[TOP][self.cell[TOP] >= 0]] = TOP

    def verdict(self) -> Verdict:
        if found := _some(self._instances()):
            return Verdict(found)
        found = _some(self._connections()) + _some(self._ports()) + _some(self._floorplans())
        bonds = [self._bonds(tier) for tier in (TOP, BOTTOM)]
        found += _some(self._hbts(bonds))
        problem, signal = self.reference.problem, ~self.layout.nets.is_supply
        netlist = problem.netlist
        xy, orient = netlist.fixed_xy.copy(), np.zeros(netlist.cells, np.int8)
        dies = []
        for tier, (die, cell) in enumerate(zip(self.dies, self.cell, strict=True)):
            xy[cell[cell >= 0]], orient[cell[cell >= 0]] = die.instances.xy[cell >= 0], die.instances.orient[cell >= 0]
            rows = table([row[1:] for row in die.floorplan.rows if row.site == self.reference.sites[tier]])
            taps = die.boxes()[(cell < 0) & ~self.is_hbt[tier]]
            dies.append(replace(problem.dies[tier], rows=row_tools.joined(rows), taps=taps))
        hbt_xy, has_hbt, number = np.zeros((netlist.nets, 2)), np.zeros(netlist.nets, bool), renumbered(signal)
        for net, centres in bonds[BOTTOM].items():
            if net >= 0 and signal[net]:
                hbt_xy[number[net]], has_hbt[number[net]] = centres[0], True
        placement = Placement(self.tier, xy, orient, hbt_xy)
        padded = replace(problem, dies=(dies[TOP], dies[BOTTOM]))
        faults = check.violations(replace(padded, netlist=netlist.bare), placement, has_hbt)
        if netlist.padding is not None and not faults:
            outer = replace(placement, xy=xy - placement.inset(netlist))
            faults = [f"with its padding, {fault}" for fault in check.violations(padded, outer, has_hbt)]
        found += faults
        idle = np.flatnonzero(has_hbt & ~placement.cut(netlist)).tolist()
        found += _some(f"net {netlist.net_names[net]} has an HBT but is not cut" for net in idle)
        return Verdict(
            found, lengths.d2d_hpwl(netlist.bare, placement) / (problem.units_per_micron or 1), int(has_hbt.sum())
        )

    def _instances(self) -> Iterator[str]:
        names, circuit = self.layout.instances.names, self.reference.circuit
        count = np.bincount(np.concatenate([cell[cell >= 0] for cell in self.cell]), minlength=len(names))
        yield from (
            f"{names[k]} is on {'both dies' if count[k] else 'neither die'}" for k in np.flatnonzero(count != 1)
        )
        for tier, (die, cell, side) in enumerate(zip(self.dies, self.cell, TIER_NAMES, strict=True)):
            own = die.instances.names
            yield from (f"{own[k]} is not placed" for k in np.flatnonzero(die.instances.status == UNPLACED))
            taps = self.reference.taps[tier]
            is_tap = die.having([master.is_physical or master.name in taps for master in die.masters]) & ~die.wired()
            for k in np.flatnonzero((cell < 0) & ~is_tap & ~self.is_hbt[tier]):
                yield f"{own[k]} is on the {side} die, but not in the input"
            known, size = np.flatnonzero(cell >= 0), len(die.masters)
            pairs = self.layout.instances.master[cell[known]].astype(np.int64) * size + die.instances.master[known]
            for pair, first in zip(*np.unique(pairs, return_index=True), strict=True):
                due, master = circuit.masters[tier][pair // size], die.masters[pair % size]
                if master.name != due.name:
                    yield f"{own[known[first]]} on the {side} die is a {master.name}, not a {due.name}"
                elif master[:4] != due[:4] or not {term for term in due.terms if term.name} <= set(master.terms):
                    yield f"master {master.name} on the {side} die differs from the library's"

    def _connections(self) -> Iterator[str]:
        """Every pin of every instance of the input must be on the net that it was on, or on none as before."""
        layout, masters = self.layout, self.reference.circuit.masters
        terms = np.diff(term_starts(layout.masters))[layout.instances.master]
        start = np.concatenate([[0], np.cumsum(terms)])
        due, found = np.full((2, start[-1]), _NONE, np.int32)
        due[start[layout.pins.instance] + layout.pins.term] = layout.pins.net
        for tier, die in enumerate(self.dies):
            net, instance, term = (column[self.cell[tier][die.pins.instance] >= 0] for column in die.pins)
            cell, own = self.cell[tier][instance], {master.name: master for master in die.masters}
            # For each master of the input: where each pin of its counterpart on this die is among its own.
            places = [{each.name: k for k, each in enumerate(master.terms)} for master in masters[tier]]
            counterparts = [own.get(master.name, master) for master in masters[tier]]
            place = [
                p.get(each.name, _NONE) for p, master in zip(places, counterparts, strict=True) for each in master.terms
            ]
            slot = np.array(place, np.int64)[term_starts(counterparts)[layout.instances.master[cell]] + term]
            found[(start[cell] + slot)[slot >= 0]] = self.net[tier][net[slot >= 0]]
            for pin in np.flatnonzero((slot < 0) & ~die.nets.is_supply[net]):
                yield f"{die.instances.names[instance[pin]]} has an extra pin on net {die.nets.names[net[pin]]}"
        for wrong in np.flatnonzero(due != found):
            owner = int(np.searchsorted(start, wrong, "right")) - 1
            term = masters[self.tier[owner]][layout.instances.master[owner]].terms[wrong - start[owner]]
            if term.name or term.is_signal:  # another technology's cell may have fewer supply pins
                where = f"{layout.instances.names[owner]}/{term.name}"
                yield f"{where} is on {self._name(found[wrong])}, not {self._name(due[wrong])}"

    def _name(self, net: int) -> str:
        return {_NONE: "no net", _FOREIGN: "a net that the input lacks"}.get(
            net
        ) or f"net {self.layout.nets.names[net]}"

    def _ports(self) -> Iterator[str]:
        for tier, (die, side) in enumerate(zip(self.dies, TIER_NAMES, strict=True)):
            due = {port.name: port for port in self.layout.ports} if tier == BOTTOM else {}
            hbts = {die.instances.names[k] for k in np.flatnonzero(self.is_hbt[tier])}
            for port in die.ports:
                if (before := due.pop(port.name, None)) is None:
                    if port.name not in hbts:
                        yield f"port {port.name} is on the {side} die, but not in the input"
                elif (net := self.net[tier][port.net]) != before.net:
                    yield f"port {port.name} is on {self._name(net)}, not {self._name(before.net)}"
                elif (port.shapes, port.direction) != (before.shapes, before.direction):
                    yield f"port {port.name} was moved, or its direction changed"
            yield from (f"port {name} is not on the bottom die" for name in due)

    def _floorplans(self) -> Iterator[str]:
        for die, side, outline in zip(self.dies, TIER_NAMES, self.reference.problem.outlines, strict=True):
            if die.floorplan.outline != outline:
                yield f"the {side} die's outline is {die.floorplan.outline}, not {outline}"
        for die, side, tracks in zip(self.dies, TIER_NAMES, self.reference.tracks, strict=False):
            if lost := set(tracks) - set(die.floorplan.tracks):
                yield f"the {side} die's tracks on {min(lost).layer} have changed, so HBTs or macro pins may miss them"

    def _bonds(self, tier: int) -> dict[int, list[tuple[float, float]]]:
        """The centres of a die's HBTs, by the input's net."""
        die, bonds = self.dies[tier], dict[int, list[tuple[float, float]]]()
        boxes = die.boxes()[self.is_hbt[tier]]
        nets = self._hbt_nets(tier)[self.is_hbt[tier]]
        for net, centre in zip(nets.tolist(), ((boxes[:, :2] + boxes[:, 2:]) / 2).tolist(), strict=True):
            bonds.setdefault(int(self.net[tier][net]) if net >= 0 else _NONE, []).append(tuple(centre))
        return bonds

    def _hbt_nets(self, tier: int) -> Ints:
        """(the die's instances,) the die's net of each bump: that of the port of its name."""
        die = self.dies[tier]
        nets, ports = np.full(len(die.instances.names), _NONE), {port.name: port.net for port in die.ports}
        bumps = np.flatnonzero(self.is_hbt[tier])
        nets[bumps] = [ports.get(die.instances.names[k], _NONE) for k in bumps.tolist()]
        return nets

    def _hbts(self, bonds: list[dict[int, list[tuple[float, float]]]]) -> Iterator[str]:
        for net in sorted(bonds[TOP].keys() | bonds[BOTTOM].keys()):
            top, bottom = (each.get(net, []) for each in bonds)
            if net < 0 or self.layout.nets.uses[net] in SUPPLY_USES:
                yield f"an HBT is on {self._name(net)}"
            elif len(top) != 1 or len(bottom) != 1:
                yield f"{self._name(net)} has {len(top)} HBTs on the top die and {len(bottom)} on the bottom die"
            elif top != bottom:
                yield f"the HBTs of {self._name(net)} are not aligned: at {top[0]} on top and {bottom[0]} below"
        for tier, (die, side) in enumerate(zip(self.dies, TIER_NAMES, strict=True)):
            ports, hbts = {port.name: port for port in die.ports}, np.flatnonzero(self.is_hbt[tier])
            pad_nets = np.full(len(die.instances.names), _NONE)
            pad_nets[die.pins.instance] = die.pins.net
            for k, box in zip(hbts.tolist(), die.boxes()[hbts].tolist(), strict=True):
                name = die.instances.names[k]
                if fault := self._hbt_fault(tier, ports.get(name), box, pad_nets[k]):
                    yield f"HBT {name} on the {side} die {fault}"
                if die.instances.status[k] != FIXED:
                    yield f"HBT {name} on the {side} die is not fixed"

    def _hbt_fault(self, tier: int, port: Port | None, pad: list[int], pad_net: int) -> str | None:
        x0, y0, x1, y1 = pad
        if (x1 - x0, y1 - y0) != self.reference.problem.bond.size:
            return "has the wrong size"
        if port is None or not port.shapes:
            return "has no port"
        if not self.reference.landings:
            return None if (port.net, port.box) == (pad_net, tuple(pad)) else "has no port on its net and in its place"
        if pad_net != _NONE:
            return "has its pad on a net, which no router can reach"
        layer, (left, lower, right, upper) = self.reference.landings[tier]
        x, y = (x0 + x1) // 2, (y0 + y1) // 2
        landing = Shape(layer, (x + left, y + lower, x + right, y + upper))
        return None if port.shapes == (landing,) else f"has no landing of the right shape on {layer} under its pad"


def _indices(names: list[str], lists: list[list[str]]) -> list[Ints]:
    number = {name: index for index, name in enumerate(names)}
    return [np.array([number.get(name, _FOREIGN) for name in each], np.int32) for each in lists]


def _some(found: Iterable[str]) -> list[str]:
    return list(islice(found, check.SHOWN))
