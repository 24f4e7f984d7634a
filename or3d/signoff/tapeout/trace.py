"""Trace the metal of both dies as one stack, and hold it against the circuit. This runs in a child process.

A *terminal* is a cell's pin, a port or a pad. Terminals are joined by the metal of their die, by all metal that meets
across the bond on the pads' layer, and by the package, which joins the bottom die's ports of one supply. Each net's
terminals must then be one group, and each group one net's.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from or3d.design.fold.layout import DUMMY_MASTERS, SUPPLY_USES, Layout, term_starts
from or3d.errors import some
from or3d.model.arrays import Ints
from or3d.model.check import SHOWN
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.signoff.tapeout.drawing import Drawing
from or3d.signoff.tapeout.metal import Metal, Pieces, Spot

#: In place of a terminal's net.
_NO_NET = -1


def faults(dies: Sequence[Layout], drawings: Sequence[Drawing], others: Sequence[Drawing | None]) -> list[str]:
    """All are by tier. The `others` are second forms of the dies, which must have the same metal."""
    metals = [Metal(drawing) for drawing in drawings]
    found, seconds = _Stack(dies, metals).faults(), list(metals)
    for tier, side in enumerate(TIER_NAMES):
        if (other := others[tier]) and (spot := metals[tier].difference(second := Metal(other))):
            found.append(f"{side}.def and its LEFs differ from {side}.odb {_where(tier, other, spot)}")
            seconds[tier] = second
    if seconds != metals:
        found += [f"in the DEF files, {each}" for each in _Stack(dies, seconds).faults() if each not in found]
    return found


def _where(tier: int, drawing: Drawing, spot: Spot) -> str:
    x, y = (round(value / drawing.units_per_micron, 4) for value in spot[1:])
    return f"on {drawing.layers[spot.layer].name} of the {TIER_NAMES[tier]} die at ({x}, {y}) µm"


class _Die:
    """Its terminals are the pins of all instances, in order, and then its ports."""

    def __init__(self, tier: int, die: Layout, metal: Metal, numbers: dict[str, int], contacts: Ints) -> None:
        self.tier, self.die, self.metal = tier, die, metal
        starts = term_starts(die.masters)
        sizes = np.diff(starts)[die.instances.master]
        self.start = np.concatenate([[0], np.cumsum(sizes)])
        self.first_port = int(self.start[-1])
        net = np.array([numbers[name] for name in die.nets.names], np.int64)
        self.net = np.full(self.first_port + len(die.ports), _NO_NET)
        self.net[self.start[die.pins.instance] + die.pins.term] = net[die.pins.net]
        self.net[self.first_port :] = [net[port.net] for port in die.ports]

        ports, bumps = {port.name: port for port in die.ports}, np.flatnonzero(die.is_bump())
        self.pads = self.start[bumps]
        for bump in bumps.tolist():
            if landing := ports.pop(die.instances.names[bump], None):
                self.net[self.start[bump]] = net[landing.net]
        is_feed = [tier == BOTTOM and port.is_supply and port.name in ports for port in die.ports]
        self.feeds = self.first_port + np.flatnonzero(np.array(is_feed, bool))

        probes = metal.probes(die)
        self.spots, self.probed = probes.spot, self.start[probes.instance] + probes.term  # a port's instance is -1
        self.contacts = np.column_stack([np.full(len(contacts), metal.drawing.face or 0), contacts])
        self.pieces = Pieces(metal, np.vstack([self.spots, self.contacts]))
        #: The piece at each probe, and at each contact with the other die.
        self.probed_piece, self.contact_piece = np.split(self.pieces.at, [len(self.spots)])
        uses = np.array([term.use in SUPPLY_USES for master in die.masters for term in master.terms], bool)
        terms = np.arange(self.first_port) + np.repeat(starts[die.instances.master] - self.start[:-1], sizes)
        self.is_supply_pin = np.concatenate([uses[terms], np.zeros(len(die.ports), bool)])
        # A bond pad is on no net, and the pins of a ring's fillers need not be. They only pass on what they touch.
        is_passive = np.repeat(die.having([master.is_cover or master.is_spacer for master in die.masters]), sizes)
        self.is_passive = np.concatenate([is_passive, np.zeros(len(die.ports), bool)])
        self.has_metal = np.bincount(self.probed, minlength=len(self.net)) > 0

    def name(self, terminal: int) -> str:
        if terminal >= self.first_port:
            return f"port {self.die.ports[terminal - self.first_port].name}"
        instance = int(np.searchsorted(self.start, terminal, "right")) - 1
        master = self.die.masters[self.die.instances.master[instance]]
        return f"{self.die.instances.names[instance]}/{master.terms[terminal - self.start[instance]].name}"

    def where(self, spot: Spot) -> str:
        return _where(self.tier, self.metal.drawing, spot)

    def located(self, terminal: int) -> str:
        if not self.has_metal[terminal]:
            return f"{self.name(terminal)}, which has no metal, on the {TIER_NAMES[self.tier]} die"
        return f"{self.name(terminal)} {self.where(Spot(*self.spots[np.argmax(self.probed == terminal)].tolist()))}"


class _Stack:
    def __init__(self, dies: Sequence[Layout], metals: Sequence[Metal]) -> None:
        uses = {name: use for die in dies for name, use in zip(die.nets.names, die.nets.uses, strict=True)}
        self.names, self.is_supply = list(uses), np.array([*(use in SUPPLY_USES for use in uses.values()), False])
        numbers = {name: number for number, name in enumerate(uses)}
        #: A design on one die has no pads, and nothing is bonded to it.
        self.is_bonded = any(die.is_bump().any() for die in dies)
        contacts = metals[TOP].contacts(metals[BOTTOM]) if self.is_bonded else np.zeros((0, 2), np.int64)
        self.dies = [_Die(tier, dies[tier], metals[tier], numbers, contacts) for tier in range(len(dies))]
        self.start = np.cumsum([0, *(len(die.net) for die in self.dies)])
        self.net = np.concatenate([die.net for die in self.dies])
        self.has_metal = np.concatenate([die.has_metal for die in self.dies])
        self.feeds = self.start[BOTTOM] + self.dies[BOTTOM].feeds
        self.group, self.contact_group = self._groups()

    def _groups(self) -> tuple[Ints, Ints]:
        """The group of each terminal, and of each contact. The graph's nodes are terminals, pieces and the package."""
        edges, faces, count = [], [], len(self.net)
        for die, start in zip(self.dies, self.start, strict=False):
            edges.append(np.column_stack([start + die.probed, count + die.probed_piece]))
            faces.append(count + die.contact_piece)
            count += die.pieces.count
        edges += [np.column_stack(faces), np.column_stack([self.feeds, count + self.net[self.feeds]])]
        count, pairs = count + len(self.names), np.vstack(edges)
        graph = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), (count, count))
        group = connected_components(graph, directed=False)[1]
        return group[: len(self.net)], group[faces[BOTTOM]]

    def faults(self) -> list[str]:
        kinds = self._shorts(), self._unfed(), self._opens(), self._in_the_way()
        return [fault for kind in kinds for fault in islice(kind, SHOWN)]

    def _in_the_way(self) -> Iterator[str]:
        bonded = self.dies[TOP].die.floorplan.outline
        for die in self.dies if self.is_bonded else ():
            if spot := die.metal.above_face(bonded):
                face = die.metal.drawing.layers[die.metal.drawing.face or 0].name
                yield f"there is metal above the pads' layer {face}, where the other die lies: {die.where(spot)}"
            if die.metal.drawing.pads.keys() & DUMMY_MASTERS and (spot := die.metal.among_pads(bonded)):
                yield f"there is other metal among the pads of the array, {die.where(spot)}"

    def _die_of(self, terminal: int) -> tuple[_Die, int]:
        tier = int(np.searchsorted(self.start, terminal, "right")) - 1
        return self.dies[tier], terminal - int(self.start[tier])

    def _located(self, terminal: int) -> str:
        die, own = self._die_of(terminal)
        return die.located(own)

    def _probes(self, die: _Die, terminals: Ints) -> Ints:
        return np.flatnonzero(np.isin(self.start[die.tier] + die.probed, terminals))

    def _shorts(self) -> Iterator[str]:
        # A pin that is on no net is a net of its own. A supply pin on none is told of as unfed.
        is_exempt = np.concatenate([die.is_supply_pin | die.is_passive for die in self.dies])
        counted = np.flatnonzero((self.net != _NO_NET) | ~is_exempt)
        identity = np.where(self.net != _NO_NET, self.net, len(self.names) + np.arange(len(self.net)))
        for group in _having_several(self.group[counted], identity[counted]):
            members = counted[self.group[counted] == group]
            firsts = members[np.unique(identity[members], return_index=True)[1]]
            names = [self._net_name(int(terminal)) for terminal in firsts]
            yield f"short between {some(names[:-1])} and {names[-1]} {self._short_place(members, identity)}"

    def _net_name(self, terminal: int) -> str:
        die, own = self._die_of(terminal)
        return f"the unused pin {die.name(own)}" if self.net[terminal] == _NO_NET else self.names[self.net[terminal]]

    def _short_place(self, members: Ints, identity: Ints) -> str:
        facing = []
        for die in self.dies:
            probes = self._probes(die, members)
            pieces, owners = die.probed_piece[probes], identity[self.start[die.tier] + die.probed[probes]]
            for piece in _having_several(pieces, owners)[:1]:
                # Seen from the net with the fewest pins on it, which has the least metal to go through.
                nets, counts = np.unique(owners[pieces == piece], return_counts=True)
                own = probes[(pieces == piece) & (owners == (net := nets[np.argmin(counts)]))]
                claimed = die.metal.claimed(self.names[net] if net < len(self.names) else "", die.spots[own])
                return die.where(die.pieces.border(np.array([piece]), claimed) or Spot(*die.spots[own[0]].tolist()))
            owner = np.full(die.pieces.count, _NO_NET)
            owner[pieces] = owners
            facing.append(owner[die.contact_piece])
        # No piece has two nets, so they meet in the bond: face to face, or else by way of metal that is on no net.
        differs = (self.contact_group == self.group[members[0]]) & (facing[TOP] != facing[BOTTOM])
        for chosen in (differs & (np.minimum(*facing) != _NO_NET), differs):
            if chosen.any():
                below = self.dies[BOTTOM]
                return f"in the bond, {below.where(Spot(*below.contacts[np.argmax(chosen)].tolist()))}"
        return f"at {self._located(int(members[0]))}"

    def _unfed(self) -> Iterator[str]:
        """A supply pin with no metal, such as a well's, is fed through the silicon."""
        for die in self.dies:
            if len(loose := np.flatnonzero(die.is_supply_pin & die.has_metal & (die.net == _NO_NET))):
                yield f"{len(loose):,} supply pins are on no net, such as {die.located(int(loose[0]))}"
        for net in np.flatnonzero(self.is_supply).tolist():
            feeds = self.feeds[self.net[self.feeds] == net]
            is_unfed = (self.net == net) & ~np.isin(self.group, self.group[feeds])
            for die, start in zip(self.dies, self.start, strict=False):
                own = np.flatnonzero(is_unfed[start : start + len(die.net)] & (die.has_metal | ~die.is_supply_pin))
                if len(own):
                    cause = self._why_unfed(die, net, bool(len(feeds)))
                    yield (
                        f"open supply: {self.names[net]} does not reach {len(own):,} pins of the "
                        f"{TIER_NAMES[die.tier]} die{cause}, such as {die.located(int(own[0]))}"
                    )

    def _why_unfed(self, die: _Die, net: int, has_port: bool) -> str:
        if not has_port:
            return ", as the bottom die has no port for it"
        return ", as no supply HBT carries it" if die.tier == TOP and net not in die.net[die.pads] else ""

    def _opens(self) -> Iterator[str]:
        signals = np.flatnonzero((self.net != _NO_NET) & ~self.is_supply[self.net])
        for net in _having_several(self.net[signals], self.group[signals]):
            members = signals[self.net[signals] == net]
            groups, counts = np.unique(self.group[members], return_counts=True)
            is_apart = self.group[members] == groups[np.argmin(counts)]
            apart, rest = members[is_apart], members[~is_apart]
            yield (
                f"net {self.names[net]} is open{self._gap(apart, rest)}: "
                f"{self._located(int(apart[0]))} does not reach {self._located(int(rest[0]))}"
            )

    def _gap(self, apart: Ints, rest: Ints) -> str:
        for die in self.dies:
            these, those = (np.unique(die.probed_piece[self._probes(die, each)]) for each in (apart, rest))
            if spot := die.pieces.gap(these, those):
                return f" {die.where(spot)}"
        return " in the bond"


def _having_several(keys: Ints, values: Ints) -> list[int]:
    """The keys that go with more than one value."""
    order = np.lexsort((values, keys))
    keys, values = keys[order], values[order]
    return np.unique(keys[1:][(keys[1:] == keys[:-1]) & (values[1:] != values[:-1])]).tolist()
