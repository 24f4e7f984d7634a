"""A design's IO pads: their bond pads, their ports and their supplies.

A *bond pad* is a cover cell on which the package's wire ends. It touches its IO pad's pin, and no router can reach
it. So it is on no net, as an HBT's pad is, and the port that lies on it stands for it.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES, Layout, Library, Nets, Pins, Port, Shape
from or3d.design.fold.metal.power import USUAL_NETS, placed_shapes, supply_net
from or3d.errors import InputError, some
from or3d.model.arrays import Bools, Box, Ints
from or3d.model.rows import table


class PadPin(NamedTuple):
    """A connected pin of an IO pad."""

    instance: int
    name: str
    net: int
    shapes: list[Shape]  # where the instance has them


def touches(box: Box | Ints, boxes: Ints) -> Bools:
    return np.asarray(((boxes[:, :2] <= box[2:]) & (boxes[:, 2:] >= box[:2])).all(axis=1))


def is_io_pad(layout: Layout) -> Bools:
    """(instances,) with the ring's corners and fillers"""
    return layout.having([master.is_pad and not master.is_cover for master in layout.masters])


def is_bond_pad(layout: Layout) -> Bools:
    """(instances,) the cover cells that touch an IO pad"""
    found, boxes = layout.having([master.is_cover for master in layout.masters]), layout.boxes()
    pads = boxes[is_io_pad(layout)]
    found[found] = [touches(box, pads).any() for box in boxes[found]]
    return found


def pad_pins(layout: Layout, library: Library) -> Iterator[PadPin]:
    on_pad = is_io_pad(layout)[layout.pins.instance]
    for net, instance, term in zip(*(column[on_pad].tolist() for column in layout.pins), strict=True):
        master = layout.masters[layout.instances.master[instance]]
        name = master.terms[term].name
        own = [each for each in library.pad_pins.get(master.name, {}).get(name, ()) if each.layer in library.layers]
        yield PadPin(instance, name, net, placed_shapes(own, layout, instance))


def ring_only_nets(layout: Layout) -> Bools:
    """(nets,) those that have pins on pads and on nothing else, such as the supplies of the IO cells"""
    on_pad, count = is_io_pad(layout)[layout.pins.instance], len(layout.nets.names)
    on_pads, on_others = (np.bincount(layout.pins.net[own], minlength=count) for own in (on_pad, ~on_pad))
    return np.asarray((on_pads > 0) & (on_others == 0))


def require_joined_bond_pads(layout: Layout, library: Library) -> None:
    """No wire of the input is kept, so each bond pad must touch the metal of an IO pad's pin."""

    def metal(instance: int) -> list[Shape]:
        pins = library.pad_pins.get(layout.masters[layout.instances.master[instance]].name, {})
        return placed_shapes([shape for own in pins.values() for shape in own], layout, instance)

    is_pad, boxes = is_io_pad(layout), layout.boxes()
    # One that stands apart is known by its net, or by having the master of one that does not.
    is_known = is_bond_pad(layout)
    is_known[layout.pins.instance] |= layout.having([each.is_cover for each in layout.masters])[layout.pins.instance]
    is_alike = np.isin(layout.instances.master, layout.instances.master[is_known])
    covers = np.flatnonzero(is_alike).tolist() if is_pad.any() else []
    if apart := [
        layout.instances.names[cover]
        for cover in covers
        if (own := metal(cover))
        and not any(_meet(own, metal(pad)) for pad in np.flatnonzero(is_pad & touches(boxes[cover], boxes)).tolist())
    ]:
        raise InputError(
            f"bond pads touch no pin of an IO pad ({some(apart)}), and or3d keeps no wire between the two: "
            "move each onto its pad's pin"
        )


def with_bond_pads_off_nets(layout: Layout) -> Layout:
    kept = ~is_bond_pad(layout)[layout.pins.instance]
    return layout if kept.all() else replace(layout, pins=Pins(*(column[kept] for column in layout.pins)))


def with_ports_on_pads(layout: Layout, library: Library) -> Layout:
    """A port that has no place goes onto its pad's pin. So does one on a bond pad, if it does not touch that pin."""
    pins, boxes = _lone_pins(with_bond_pads_off_nets(layout), library), layout.boxes()[is_bond_pad(layout)]

    def placed(port: Port) -> Port:
        pin = pins.get(port.net)
        if not pin or _meet(port.shapes, pin.shapes) or (port.shapes and not touches(port.box, boxes).any()):
            return port
        return port._replace(shapes=tuple(sorted([*port.shapes, _highest(pin.shapes, library)])))

    return replace(layout, ports=[placed(port) for port in layout.ports])


def unrouted_nets(layout: Layout, library: Library, highest_level: int) -> frozenset[str]:
    """The nets of the ports that touch their pad's pin, and lie above the router's layers or on a bond pad."""
    pins, boxes, found = _lone_pins(layout, library), layout.boxes()[is_bond_pad(layout)], set()
    for port in (port for port in layout.ports if port.net in pins and _meet(port.shapes, pins[port.net].shapes)):
        levels = [library.layers[layer].level for layer, _ in port.shapes if layer in library.layers]
        if max(levels) > highest_level or touches(port.box, boxes).any():
            found.add(layout.nets.names[port.net])
    return frozenset(found)


def _lone_pins(layout: Layout, library: Library) -> dict[int, PadPin]:
    """By net, for the signal nets that have one port, one pin of a pad, and no more."""
    ports, pins = Counter(port.net for port in layout.ports), np.bincount(layout.pins.net)
    is_supply = layout.nets.is_supply
    return {
        pin.net: pin
        for pin in pad_pins(layout, library)
        if pin.shapes and ports[pin.net] == 1 == pins[pin.net] and not is_supply[pin.net]
    }


def _meet(these: Sequence[Shape], those: Sequence[Shape]) -> bool:
    return any(
        touches(box, table([other.box for other in those if other.layer == layer])).any() for layer, box in these
    )


def _highest(shapes: Sequence[Shape], library: Library) -> Shape:
    return max(shapes, key=lambda shape: library.layers[shape.layer].level)


def supply_feeds(die: Layout, library: Library) -> dict[str, list[Shape]]:
    """By supply net, the shapes at which the package feeds it.

    A supply pad has rails of every supply. The supply that it feeds also has a shape that touches neither side of it.
    """
    found, boxes, is_supply = dict[str, list[Shape]](), die.boxes(), die.nets.is_supply
    bond_pads, centre = boxes[is_bond_pad(die)], np.reshape(die.floorplan.outline, (2, 2)).sum(axis=0)

    def merit(shape: Shape) -> tuple[bool, int, int]:
        outward = np.abs(np.add(shape.box[:2], shape.box[2:]) - centre).sum()
        return bool(touches(shape.box, bond_pads).any()), library.layers[shape.layer].level, int(outward)

    for pin in pad_pins(die, library):
        master = die.masters[die.instances.master[pin.instance]]
        is_supply_pad = master.type == "PAD_POWER" or all(term.use in SUPPLY_USES for term in master.terms)
        if is_supply[pin.net] and is_supply_pad and not master.is_spacer:
            own = [each for each in library.pad_pins[master.name][pin.name] if each.layer in library.layers]
            inner = [at for at, (_, box) in zip(pin.shapes, own, strict=True) if box[0] > 0 and box[2] < master.width]
            if inner:
                found.setdefault(die.nets.names[pin.net], []).append(max(inner, key=merit))
    return found


def unfed_supplies(die: Layout, library: Library) -> list[str]:
    """The supplies that need a supply pad and have none. A ring with no such pads leaves the core's to the stripes."""
    fed, is_used = supply_feeds(die, library), np.bincount(die.pins.net, minlength=len(die.nets.names)) > 0
    is_core = np.isin(die.nets.names, [supply_net(die, use) for use in SUPPLY_USES])
    needs_pad = die.nets.is_supply & is_used & np.where(is_core, bool(fed), ring_only_nets(die))
    return [name for name in compress(die.nets.names, needs_pad) if name not in fed]


def with_ring_supplies(layout: Layout) -> Layout:
    """With every supply pin on a net, so that the IO cells' own supplies are not taken for the core's.

    An open pin follows the design's `add_global_connection` rules, or else the other pins of its name. A pad's pin is
    on the core's supply if it is named as the cells' is, or if the pads have no other of its use.
    """
    is_pad = is_io_pad(layout)
    if not any(term.use in SUPPLY_USES for master in layout.masters if master.is_pad for term in master.terms):
        return layout
    names, uses = list(layout.nets.names), list(layout.nets.uses)
    connected = dict(
        zip(zip(*(each.tolist() for each in layout.pins[1:]), strict=True), layout.pins.net.tolist(), strict=True)
    )
    pins = [
        (instance, index, term.name, term.use)
        for instance, master in enumerate(layout.instances.master.tolist())
        for index, term in enumerate(layout.masters[master].terms)
        if term.use in SUPPLY_USES
    ]

    def number(name: str, use: str) -> int:
        if name not in names:
            names.append(name)
            uses.append(use)
        elif uses[names.index(name)] != use:
            raise InputError(
                f"the IO pads need a {use.lower()} net {name}, but that is another net: connect their pins"
            )
        return names.index(name)

    nets = {pin[:2]: connected[pin[:2]] for pin in pins if pin[:2] in connected}
    for rule in layout.supply_rules:
        for instance, index, name, _ in pins:
            if re.fullmatch(rule.pins, name) and re.fullmatch(rule.instances, layout.instances.names[instance]):
                nets.setdefault((instance, index), names.index(rule.net))
    for use in SUPPLY_USES:
        own = [(pin[:2], pin[2].casefold().rstrip("!"), bool(is_pad[pin[0]])) for pin in pins if pin[3] == use]
        of_cells, of_pads = ({name for _, name, on_pad in own if on_pad == side} for side in (False, True))
        # The core's pins all count as having one name, the empty one.
        core = of_cells | (of_pads if len(of_pads) == 1 else set())
        if of_pads and not core & of_pads and not any(pin in nets for pin, _, on_pad in own if on_pad):
            raise InputError(
                f"or3d cannot tell which {use.lower()} pin of the IO pads ({', '.join(sorted(of_pads))}) is the "
                "core's: connect them in the design, as with add_global_connection"
            )
        keys = {pin: "" if name in core else name for pin, name, _ in own}
        counts = Counter((key, nets[pin]) for pin, key in keys.items() if pin in nets)
        known = {key: net for (key, net), _ in counts.most_common()[::-1]}
        for pin, key in keys.items():
            if key not in known:
                known[key] = number(key.upper() or USUAL_NETS[use], use)
            nets.setdefault(pin, known[key])
    added = np.array([(net, *pin) for pin, net in nets.items() if pin not in connected], np.int32).reshape(-1, 3)
    old, count = layout.nets, len(names) - len(layout.nets.names)
    return replace(
        layout,
        nets=Nets(names, uses, np.pad(old.weight, (0, count), constant_values=1), np.pad(old.dont_touch, (0, count))),
        pins=Pins(*(np.concatenate(pair, dtype=np.int32) for pair in zip(layout.pins, added.T, strict=True))),
    )
