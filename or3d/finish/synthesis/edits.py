"""The one way in which or3d changes a circuit: resize cells, move pins to other nets, and add or remove repeaters.

An edit makes a new draft, in which each pin that stays keeps what is known of it. If the chip is routed already,
`routing/changes.py` then brings its dies in line.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import PLACED, Instances, Layout, Nets, Pins, renumbered
from or3d.finish.circuit.chip import Chip, placed_at
from or3d.finish.synthesis.draft import Draft
from or3d.model.arrays import Bools, Ints, Records
from or3d.model.netlist import Netlist
from or3d.placer.place.coplace import centre_hbts
from or3d.runtime.kernels.records import record_type

#: A new buffer or inverter: which of the catalogue's, its centre, and the net on its input.
#: Its output is on a new net. Those are numbered after the old ones, in the order of their drivers.
NEW_REPEATER = record_type(repeater="i8", x="f8", y="f8", tier="i8", net="i8", root="i8")


class Edit(NamedTuple):
    master: Ints  # (instances,)
    pin_term: Ints  # (pins,)
    pin_net: Ints  # (pins,)
    removed: Bools  # (instances,) buffers and inverters. The nets that they drive go with them.
    added: Records  # NEW_REPEATER. `root` is the old net whose signal it carries.

    @classmethod
    def none(cls, draft: Draft) -> "Edit":
        names = draft.names
        removed, added = np.zeros(len(names.master), bool), np.zeros(0, NEW_REPEATER)
        return cls(names.master.copy(), names.pin_term.copy(), draft.netlist.pin_net.astype(np.int64), removed, added)


def edited(draft: Draft, edit: Edit) -> Draft:
    chip, netlist, added = draft.chip, draft.netlist, edit.added
    gone = np.append(edit.removed, np.zeros(netlist.cells - len(edit.removed), bool))
    has_driver = np.append(~gone[netlist.pin_cell], True)[netlist.driver]
    kept_nets, kept = np.append(has_driver, np.ones(len(added), bool)), ~edit.removed
    layout = _layout(draft, edit, kept_nets)
    pinned = np.append(chip.pinned_tier[kept], np.full(len(added), chip.empty_dies.new_tier))
    folded = chip.empty_dies.with_circuit(layout, pinned.astype(np.int8))
    new = folded.problem.netlist
    placement = placed_at(folded, np.append(chip.placement.tier[: len(kept)][kept], added["tier"]), {})
    # The new cells stand between the old instances and the ports.
    number = renumbered(~gone) + len(added) * (np.arange(netlist.cells) >= len(kept))
    origin = _pin_origins(np.where(gone, -1, number)[netlist.pin_cell], edit.pin_term, new)
    net_origin = np.append(np.arange(netlist.nets), added["root"])[kept_nets]
    was_cut = np.append(chip.placement.cut(netlist), np.zeros(len(added), bool))[kept_nets]
    is_same = was_cut & (new.degree == netlist.degree[net_origin])
    best = centre_hbts(folded.problem, placement).hbt_xy
    placement = replace(placement, hbt_xy=np.where(is_same[:, None], chip.placement.hbt_xy[net_origin], best))
    if (bloat := chip.placement.bloat) is not None:
        placement = replace(placement, bloat=np.insert(bloat[~gone], kept.sum(), np.ones(len(added))))
    return Draft(
        draft.context,
        Chip(chip.empty_dies, folded, placement),
        draft.pins.take(origin),
        draft.is_clock[net_origin],
        draft.toggles[net_origin],
        draft.added + len(added),
        None if draft.extra_load is None else draft.extra_load[net_origin],
    )


def _pin_origins(cell: Ints, term: Ints, new: Netlist) -> Ints:
    """For each pin of the `new` netlist, the old one that now has its cell and its term, or -1."""
    assert new.pin_term is not None
    old, slots = np.flatnonzero(cell >= 0), np.zeros(new.cells, np.int64)
    # Each cell has a slot for each of its terms, and one before those for a port's term of -1.
    for cells, terms in ((cell[old], term[old]), (new.pin_cell, new.pin_term)):
        np.maximum.at(slots, cells, terms.astype(np.int64) + 2)
    first, origin = np.cumsum(slots) - slots + 1, np.full(slots.sum(), -1)
    origin[first[cell[old]] + term[old]] = old
    return np.asarray(origin[first[new.pin_cell] + new.pin_term])


def _layout(draft: Draft, edit: Edit, kept_nets: Bools) -> Layout:
    """The supply nets come last. The supply pins of new and resized cells are left open."""
    layout, netlist, added, kept = draft.chip.layout, draft.netlist, edit.added, ~edit.removed
    repeaters, count = draft.context.catalogue.repeaters[added["repeater"]], len(added)
    names = [f"{draft.context.prefix}{draft.added + k}" for k in range(count)]
    is_supply, net_number = layout.nets.is_supply, renumbered(kept_nets)
    signals, supplies = (layout.nets.take(np.flatnonzero(each)) for each in (~is_supply, is_supply))
    supply_number = kept_nets.sum() + renumbered(is_supply)
    net_names = [*signals.names, *(f"{name}_net" for name in names), *supplies.names]
    ports = [port._replace(net=int(supply_number[port.net])) for port in layout.ports]
    for pin in np.flatnonzero(edit.pin_term < 0).tolist():
        port, old, now = netlist.pin_cell[pin] - len(kept), netlist.pin_net[pin], edit.pin_net[pin]
        ports[port] = ports[port]._replace(net=int(net_number[now]))
        net_names[old], net_names[now] = net_names[now], net_names[old]  # a port's net is often named after it
    is_clock = np.append(draft.is_clock, draft.is_clock[added["root"]]).tolist()
    uses = ["CLOCK" if own else use for own, use in zip(is_clock, signals.uses + ["SIGNAL"] * count, strict=True)]
    nets = Nets(
        net_names,
        uses + supplies.uses,
        np.concatenate([signals.weight, signals.weight[added["root"]], supplies.weight]),
        np.concatenate([signals.dont_touch, np.zeros(count, bool), supplies.dont_touch]),
    ).take(np.flatnonzero(np.append(kept_nets, np.ones(len(supplies.names), bool))))

    old_pins, number, new_cells = layout.pins, renumbered(kept), kept.sum() + np.arange(count)
    stays = np.flatnonzero(edit.pin_term >= 0)
    stays = stays[kept[netlist.pin_cell[stays]]]
    powered = is_supply[old_pins.net] & (kept & (edit.master == layout.instances.master))[old_pins.instance]
    rows = [
        (net_number[edit.pin_net[stays]], number[netlist.pin_cell[stays]], edit.pin_term[stays]),
        (net_number[added["net"]], new_cells, repeaters["input"]),
        (net_number[netlist.nets :], new_cells, repeaters["output"]),
        (supply_number[old_pins.net[powered]], number[old_pins.instance[powered]], old_pins.term[powered]),
    ]
    sizes = np.array([(master.width, master.height) for master in layout.masters])
    old = layout.instances._replace(master=edit.master).take(np.flatnonzero(kept))
    corners = np.column_stack([added["x"], added["y"]]) - sizes[repeaters["master"]] / 2
    more = repeaters["master"], corners, np.zeros(count), np.full(count, PLACED), np.zeros(count, bool)
    columns = (np.concatenate([own, new.astype(own.dtype)]) for own, new in zip(old[1:], more, strict=True))
    pins = Pins(*(np.concatenate(column).astype(np.int32) for column in zip(*rows, strict=True)))
    return replace(layout, instances=Instances._make([old.names + names, *columns]), nets=nets, pins=pins, ports=ports)
