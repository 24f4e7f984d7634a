"""Keep constants off the bond: each die gets the tie cells that its own pins need.

A tie cell whose loads are all on the other die moves there. If its loads are on both, that die gets a second one.
A macro's pins get new tie cells, each for several neighbouring pins, as the nearest row can be far away.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import Layout, Master, renumbered
from or3d.errors import InputError, some
from or3d.finish.circuit.chip import Chip, placed_at
from or3d.finish.circuit.refit import refit
from or3d.finish.circuit.ties import with_new_ties
from or3d.finish.inputs.cells import Tie
from or3d.finish.inputs.gather import FinishInputs
from or3d.formats.liberty import CellLogic
from or3d.formats.logic import truth_table
from or3d.model.arrays import Bools, Ints
from or3d.model.netlist import BOTTOM, FREE, MACRO, SINK, STANDARD, TOP
from or3d.model.stage.journal import Journal
from or3d.signoff.verify.protected import with_protected
from or3d.timing.sdc.binding import SdcObject

#: On a full die, a tie cell can push a load of another one across the bond. That is mended at most this many times.
ROUNDS = 3
#: So many pins of a macro share a tie cell, which is a weak driver.
MACRO_PINS_FOR_A_TIE = 8
#: By a constant's value, the use of the supply that its tie cell stands for.
_USES = {False: "GROUND", True: "POWER"}


def with_local_ties(chip: Chip, inputs: FinishInputs) -> Chip:
    """A die that is too full, or that may have no standard cell, gets one HBT for each value that a cell needs."""
    choices = [(TOP, BOTTOM), (BOTTOM,), (TOP,), ()] if chip.empty_dies.new_tier == FREE else [(BOTTOM,), ()]
    for _ in range(ROUNDS):
        if not crossing_constants(chip, inputs.common.logic):
            break
        for open_tiers in choices:
            if (retied := _Retying(chip, inputs, open_tiers).chip()) is None:
                return chip
            with suppress(InputError):  # a die has no room for its tie cells, or no row at all
                chip = refit(retied, retied.layout, chip).tidied()
                break
    return chip


def warn_of_crossing_constants(chip: Chip, logic: Mapping[str, CellLogic], journal: Journal) -> None:
    if names := [chip.netlist.net_names[net] for net in crossing_constants(chip, logic)]:
        journal.warn(
            f"HBTs carry constants, on {some(names)}: a cell or a net is dont-touch or pinned, "
            "or the die that needs the tie cell can take none"
        )


def crossing_constants(chip: Chip, logic: Mapping[str, CellLogic]) -> list[int]:
    """The cut nets that tie cells drive, be it through buffers or gates."""
    cut = chip.placement.cut(chip.netlist)
    return [net for net in _values(chip, logic, np.zeros(chip.netlist.cells, bool)) if cut[net]]


def _values(chip: Chip, logic: Mapping[str, CellLogic], is_opaque: Bools) -> dict[int, bool]:
    """By net, from the tie cells on through gates whose inputs are all constant. An opaque cell passes on no value."""
    layout, netlist, values = chip.layout, chip.netlist, dict[int, bool]()
    assert netlist.pin_direction is not None and netlist.pin_term is not None
    start, pins_of = netlist.cell_pins
    sources = np.bincount(netlist.pin_net, netlist.pin_direction != SINK, netlist.nets)
    waiting = np.flatnonzero(layout.having([_is_tie(master) for master in layout.masters])).tolist()
    while waiting:
        if (cell := waiting.pop()) >= len(layout.instances.names) or is_opaque[cell]:
            continue
        master = layout.masters[layout.instances.master[cell]]
        if (own := logic.get(master.name)) is None or own.behaviour:
            continue
        pins = pins_of[start[cell] : start[cell + 1]]
        nets = {master.terms[netlist.pin_term[pin]].name: int(netlist.pin_net[pin]) for pin in pins}
        for output, function in own.functions.items():
            net, table = nets.get(output), truth_table(function)
            if net is None or net in values or sources[net] > 1 or table is None:
                continue
            if all(nets.get(name) in values for name in table[0]):
                values[net] = table[1][sum(values[nets[name]] << k for k, name in enumerate(table[0]))]
                waiting += netlist.pin_cell[netlist.net_start[net] : netlist.net_start[net + 1]].tolist()
    return values


def _is_tie(master: Master) -> bool:
    return master.in_rows and {term.direction for term in master.terms if term.is_signal} == {"OUTPUT"}


class _NewTie(NamedTuple):
    use: str  # of the supply that it stands for
    tie: Tie
    loads: Ints  # pins


class _Retying:
    """One round of changes. Cells, nets and pins have the numbers of the chip's netlist."""

    def __init__(self, chip: Chip, inputs: FinishInputs, open_tiers: Collection[int]) -> None:
        """Only the `open_tiers` may gain a cell."""
        self._chip, self._inputs, self._open_tiers, netlist = chip, inputs, open_tiers, chip.netlist
        self._moved = dict[int, Ints]()  # the tie cells that change die, with their loads
        self._added = list[_NewTie]()
        self._pin_net = netlist.pin_net.astype(np.int64)  # the nets of the added tie cells come after all others
        self._held_cells, self._held_nets = _dont_touch(chip, inputs)
        #: The proof cuts the circuit at a dont-touch cell, so a new tie cell cannot stand in for what lies behind one.
        self._values = _values(chip, inputs.common.logic, self._held_cells)
        self._shared = dict[tuple[bool, int], int]()  # by a value and a cell that needs it, the net that brings it
        self._at_macros = defaultdict[tuple[str, int], list[int]](list)  # by use and macro, the pins that need a tie
        for net in sorted(crossing_constants(chip, inputs.common.logic), key=lambda net: self._values.get(net, False)):
            self._plan(net)
        pin_xy = chip.placement.pin_xy(netlist)
        for (use, _), pins in sorted(self._at_macros.items()):
            along = sorted(pins, key=lambda pin: pin_xy[pin].tolist())
            for loads in np.array_split(along, -(-len(along) // MACRO_PINS_FOR_A_TIE)):
                self._add(use, loads)

    def _plan(self, net: int) -> None:
        netlist, tier = self._chip.netlist, self._chip.placement.tier
        driver = int(netlist.pin_cell[netlist.driver[net]])
        loads = np.setdiff1d(np.arange(*netlist.net_start[net : net + 2]), netlist.driver[net])
        cells, is_known = netlist.pin_cell[loads], net in self._values and not self._held_nets[net]
        must_stay = self._held_cells[cells] | (not is_known)
        is_far, far = tier[cells] != tier[driver], 1 - int(tier[driver])
        if is_known and self._may_add(use := _USES[self._values[net]], far):
            at_macro = is_far & ~must_stay & (netlist.kind[cells] == MACRO)
            for pin in loads[at_macro].tolist():
                self._at_macros[use, int(netlist.pin_cell[pin])].append(pin)
            loads, is_far, must_stay = loads[~at_macro], is_far[~at_macro], must_stay[~at_macro]
        # The tie cell follows the loads that cannot leave it, or else all of them.
        if (
            (followed := is_far[must_stay] if must_stay.any() else is_far).size
            and followed.all()
            and self._may_move(driver, far)
        ):
            self._moved[driver] = loads[is_far]
            is_far, far = ~is_far, 1 - far
        if not (leaving := loads[is_far & ~must_stay]).size:
            return
        value = self._values[net]
        if self._may_add(_USES[value], far):
            self._add(_USES[value], leaving)
        elif driver not in self._moved:
            for pin in leaving.tolist():
                self._pin_net[pin] = self._shared.setdefault((value, int(netlist.pin_cell[pin])), net)

    def _may_add(self, use: str, tier: int) -> bool:
        return tier in self._open_tiers and use in self._inputs.ties_on(tier)

    def _add(self, use: str, loads: Ints) -> None:
        self._pin_net[loads] = self._chip.netlist.nets + len(self._added)
        tier = self._chip.placement.tier[self._chip.netlist.pin_cell[loads[0]]]
        self._added.append(_NewTie(use, self._inputs.ties_on(tier)[use], loads))

    def _may_move(self, cell: int, tier: int) -> bool:
        """A tie cell may have an output for each value, and then it stays if both are used."""
        layout, netlist = self._chip.layout, self._chip.netlist
        start, pins = netlist.cell_pins
        used = (netlist.degree[netlist.pin_net[pins[start[cell] : start[cell + 1]]]] > 1).sum()
        is_free = tier in self._open_tiers and netlist.pinned_tier[cell] in (FREE, tier)
        return is_free and used == 1 and _is_tie(layout.masters[layout.instances.master[cell]])

    def chip(self) -> Chip | None:
        """With the tie cells among their loads, but not yet on legal places. None if there is nothing to change."""
        old, netlist = self._chip, self._chip.netlist
        if not self._moved and (self._pin_net == netlist.pin_net).all():
            return None
        layout, count, added = self._rewired(), len(old.pinned_tier), len(self._added)
        tier = np.append(old.placement.tier[:count], np.full(added, BOTTOM))
        pinned = np.append(old.pinned_tier, np.full(added, old.empty_dies.new_tier)).astype(np.int8)
        xy, pin_xy = layout.instances.xy.copy(), old.placement.pin_xy(netlist)
        keeps_die = (netlist.kind != STANDARD) | (netlist.pinned_tier != FREE)
        for tie, loads in (self._moved | {count + k: each.loads for k, each in enumerate(self._added)}).items():
            tier[tie], xy[tie] = old.placement.tier[netlist.pin_cell[loads[0]]], np.median(pin_xy[loads], axis=0)
            if keeps_die[netlist.pin_cell[loads]].any():  # the placer would draw it under a macro, on the other die
                pinned[tie] = tier[tie]
        layout, kept = self._without_idle(replace(layout, instances=layout.instances._replace(xy=xy)))
        folded = old.empty_dies.with_circuit(layout, pinned[kept])
        return Chip(old.empty_dies, folded, placed_at(folded, tier[kept], {}))

    def _rewired(self) -> Layout:
        """With the added tie cells after the other instances, and each load on its new net."""
        layout, netlist, count = self._chip.layout, self._chip.netlist, len(self._chip.pinned_tier)
        assert netlist.pin_term is not None
        for (use, tie), group in groupby(self._added, attrgetter("use", "tie")):
            layout = with_new_ties(layout, tie, use, np.zeros((len(list(group)), 2), int))
        in_layout = np.flatnonzero(~layout.nets.is_supply)
        changed = np.flatnonzero(self._pin_net != netlist.pin_net)
        ends = zip(netlist.pin_cell[changed].tolist(), netlist.pin_term[changed].tolist(), strict=True)
        new_nets = dict(zip(ends, in_layout[self._pin_net[changed]].tolist(), strict=True))
        pins, pin_net, names, ports = layout.pins, layout.pins.net.copy(), list(layout.nets.names), list(layout.ports)
        for pin in np.flatnonzero(np.isin(pins.net, in_layout[netlist.pin_net[changed]])).tolist():
            pin_net[pin] = new_nets.get((pins.instance[pin], pins.term[pin]), pins.net[pin])
        for index, port in enumerate(ports):
            ports[index] = port._replace(net=(net := new_nets.get((count + index, -1), port.net)))
            if names[port.net] == port.name:  # the name goes with the port
                names[port.net], names[net] = names[net], names[port.net]
        return replace(layout, pins=pins._replace(net=pin_net), nets=layout.nets._replace(names=names), ports=ports)

    def _without_idle(self, layout: Layout) -> tuple[Layout, Bools]:
        """Without the tie cells and gates that have lost all their loads, and their nets. Also which instances stay."""
        netlist, named = self._chip.netlist, self._inputs.constraints.named()
        start, pins_of = netlist.cell_pins
        in_layout = np.flatnonzero(~layout.nets.is_supply)
        loads = np.bincount(self._pin_net, minlength=netlist.nets) - 1
        kept, kept_nets = np.ones(len(layout.instances.names), bool), np.ones(len(layout.nets.names), bool)
        emptied = np.unique(netlist.pin_net[self._pin_net != netlist.pin_net]).tolist()
        while emptied:
            cell = netlist.pin_cell[netlist.driver[emptied.pop()]]
            pins = pins_of[start[cell] : start[cell + 1]]
            nets, drives = self._pin_net[pins], netlist.driver[netlist.pin_net[pins]] == pins
            if not kept[cell] or loads[nets[drives]].any() or self._held_cells[cell] or netlist.fixed[cell]:
                continue
            is_named = any(layout.nets.names[net] in named.nets for net in in_layout[nets[drives]])
            if is_named or netlist.cell_names[cell] in named.cells or self._held_nets[netlist.pin_net[pins]].any():
                continue
            kept[cell] = kept_nets[in_layout[nets[drives]]] = False
            np.subtract.at(loads, nets[~drives], 1)
            emptied += [net for net in nets[~drives].tolist() if net in self._values]
        layout, number = layout.with_instances(kept), renumbered(kept_nets)
        pins_left = layout.pins._replace(net=number[layout.pins.net])
        ports = [port._replace(net=int(number[port.net])) for port in layout.ports]
        return replace(layout, nets=layout.nets.take(np.flatnonzero(kept_nets)), pins=pins_left, ports=ports), kept


def _dont_touch(chip: Chip, inputs: FinishInputs) -> tuple[Bools, Bools]:
    """(cells,) and (nets,) by the circuit's own marks, by Liberty or by the SDC."""
    by_sdc = set[SdcObject]()
    for name, words in inputs.constraints.commands:
        objects = {each for word in words if not isinstance(word, str) for each in word}
        if name == "set_dont_touch":
            by_sdc |= objects
        elif name == "unset_dont_touch":
            by_sdc -= objects
    layout = with_protected(chip.layout, inputs.common.logic)
    cells, nets = (
        own.dont_touch | np.array([(kind, name) in by_sdc for name in own.names], bool)
        for kind, own in (("cell", layout.instances), ("net", layout.nets))
    )
    return np.append(cells, np.zeros(len(layout.ports), bool)), nets[~layout.nets.is_supply]
