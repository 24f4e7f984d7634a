"""Each net's wires, estimated as an RC tree. Lengths are database units; the rest is kΩ, fF and ps.

A tree has the net's pins as its nodes, and for a cut net the two landings of its HBT after them. It is the shortest
spanning tree on each die, shrunk to about the length of a Steiner tree.
"""

from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Floats, Ints, Records, repeated
from or3d.model.netlist import TOP, Netlist
from or3d.model.placement import Placement
from or3d.runtime.kernels.records import record_type
from or3d.runtime.kernels.threads import hot_kernel, inlined

#: A Steiner tree on many pins is about this share of the spanning tree. On three, it is their half perimeter.
STEINER_SHARE = 0.88
#: The spanning tree takes time in the square of the pins. Of a larger net, each pin tries only so many others.
MOST_TRIED = 256
#: The wires' resistance hides some of the load from the driver, which gives back about the rest of Elmore's delay.
ELMORE_SHARE = 0.8
#: `parent` and `next` count within the net. `next` is the node that joined the tree in this one's turn.
NODE = record_type(
    x="f4",
    y="f4",
    tier="i4",
    parent="i4",
    next="i4",
    length="f4",
    resistance="f4",
    load="f4",
    beyond="f4",
    delay="f4",
    wire_delay="f4",
)


class WireRules(NamedTuple):
    """Those of the bottom die, and how the top die differs."""

    resistance: float  # for each unit of length
    capacitance: float
    pin_resistance: float  # of the vias from a pin up to the wires
    pin_capacitance: float  # of the stub that leads to a pin
    hbt_resistance: float  # of the bond, and of the vias up to it on both dies
    hbt_capacitance: float
    top_resistance: float = 1.0  # for each unit of length, over the bottom die's
    top_capacitance: float = 1.0
    hbt_delay: float = 0.0  # of a signal that crosses between two voltages

    def on_die(self, tier: int) -> tuple[float, float]:
        """The resistance and the capacitance."""
        if tier != TOP:
            return self.resistance, self.capacitance
        return self.resistance * self.top_resistance, self.capacitance * self.top_capacitance


class Wires(NamedTuple):
    nodes: Records  # NODE. Those of net e start at net_start[e] + 2·e.
    capacitance: Floats  # (nets,) without the pins' own
    length: Floats  # (nets,)
    span: Floats  # (nets,) its D2D HPWL, which is what the placer sees of it
    delay: Floats  # (pins,) Elmore's, from the driver
    wire_delay: Floats  # (pins,) the part of that which the wires' resistance makes, and not the vias'


def no_wires(netlist: Netlist) -> Wires:
    pins, nets = len(netlist.pin_cell), netlist.nets
    return Wires(
        np.zeros(pins + 2 * nets, NODE), np.zeros(nets), np.zeros(nets), np.zeros(nets), np.zeros(pins), np.zeros(pins)
    )


def estimate_wires(
    netlist: Netlist, placement: Placement, nets: Ints, pin_load: Floats, rules: WireRules, placed_hbts: bool
) -> Wires:
    """Of these nets. Without `placed_hbts`, each HBT is taken to be at its best place."""
    wires, tier = no_wires(netlist), placement.tier[netlist.pin_cell]
    pins = placement.pin_xy(netlist), tier, np.maximum(*pin_load.T)
    _estimate(nets, netlist.net_start, netlist.driver, *pins, placement.hbt_xy, placed_hbts, rules, wires)
    return wires


def rc_trees(netlist: Netlist, wires: Wires, rules: WireRules) -> tuple[Ints, Ints, Floats, Floats]:
    """The fields of `reference.RcTrees`, for OpenSTA. Half of each wire's capacitance is at either end."""
    nodes, first = wires.nodes, netlist.net_start[:-1] + 2 * np.arange(netlist.nets)
    net, place = repeated(netlist.degree + 2)
    is_pin, is_cut = place < netlist.degree[net], nodes["resistance"][first + netlist.degree + 1] > 0
    count = (netlist.degree + 2 * is_cut) * (wires.capacitance > 0)
    root = nodes["next"][first][net]
    parent = np.where(place == root, -1, nodes["parent"])
    on_top = nodes["tier"] == TOP
    half = rules.capacitance * np.where(on_top, rules.top_capacitance, 1) * nodes["length"] / 2
    capacitance = np.where(is_pin, rules.pin_capacitance, rules.hbt_capacitance / 2) + half
    capacitance += np.bincount(first[net] + np.maximum(parent, 0), half, len(nodes))
    resistance = rules.resistance * np.where(on_top, rules.top_resistance, 1) * nodes["length"]
    resistance += nodes["resistance"] + rules.pin_resistance * (parent == root)
    return count, parent, 1e3 * resistance, capacitance


@inlined
def resistance_on(rules: WireRules, tier: int) -> float:
    return rules.resistance * (rules.top_resistance if tier == TOP else 1.0)


@inlined
def capacitance_on(rules: WireRules, tier: int) -> float:
    return rules.capacitance * (rules.top_capacitance if tier == TOP else 1.0)


@inlined
def _distance(one: Records, other: Records) -> float:
    return abs(one.x - other.x) + abs(one.y - other.y)


@inlined
def _span(nodes: Records, tier: int) -> tuple[float, float, float, float]:
    x0 = y0 = np.inf
    x1 = y1 = -np.inf
    for node in nodes:
        if node.tier == tier:
            x0, y0, x1, y1 = min(x0, node.x), min(y0, node.y), max(x1, node.x), max(y1, node.y)
    return x0, y0, x1, y1


@inlined
def _grow(nodes: Records, root: int, joined: int) -> tuple[int, float, float]:
    """Prim's algorithm on the root's die. Returns the nodes joined so far, and this die's length and HPWL."""
    first, count = joined, joined + 1
    nodes[joined].next = root
    for index in range(len(nodes)):
        node = nodes[index]
        if node.tier == nodes[root].tier and index != root:
            nodes[count].next, node.parent, node.length, count = index, root, _distance(node, nodes[root]), count + 1
    total = 0.0
    for turn in range(first + 1, count):
        stride = (count - turn) // MOST_TRIED + 1
        nearest = turn
        for other in range(turn + stride, count, stride):
            if nodes[nodes[other].next].length < nodes[nodes[nearest].next].length:
                nearest = other
        index = nodes[nearest].next
        nodes[nearest].next, nodes[turn].next = nodes[turn].next, index
        total += nodes[index].length
        for other in range(turn + 1 + turn % stride, count, stride):
            node = nodes[nodes[other].next]
            distance = _distance(node, nodes[index])
            if distance < node.length:
                node.parent, node.length = index, distance
    x0, y0, x1, y1 = _span(nodes, nodes[root].tier)
    span = (x1 - x0) + (y1 - y0)
    length = max(span, STEINER_SHARE * total * (count - first > 3))
    for turn in range(first + 1, count):
        nodes[nodes[turn].next].length *= length / max(total, 1e-9)
    return count, length, span


@inlined
def _elmore(nodes: Records, rules: WireRules) -> None:
    """`load` and `resistance` come in without the wires'."""
    for turn in range(len(nodes) - 1, -1, -1):
        node = nodes[nodes[turn].next]
        node.beyond += node.load
        if turn:
            nodes[node.parent].beyond += node.beyond + capacitance_on(rules, node.tier) * node.length
    root = nodes[0].next
    for turn in range(1, len(nodes)):
        node = nodes[nodes[turn].next]
        driven = node.beyond + capacitance_on(rules, node.tier) * node.length / 2
        on_wire = resistance_on(rules, node.tier) * node.length * driven
        vias = node.resistance + rules.pin_resistance * (node.parent == root)
        node.delay = nodes[node.parent].delay + on_wire + vias * driven
        if node.tier != nodes[node.parent].tier:
            node.delay += rules.hbt_delay / ELMORE_SHARE
        node.wire_delay = nodes[node.parent].wire_delay + on_wire


@inlined
def wire_net(
    nodes: Records, pins: int, root: int, hbt: tuple[float, float], rules: WireRules
) -> tuple[float, float, float]:
    """Join the first `pins` nodes, which have their places, dies and pins' loads. Two more are for an HBT.

    That is at its best place if `hbt` is not a number. Returns the wires' length, HPWL and capacitance.
    """
    below = 0
    for k in range(pins + 2):
        node = nodes[k]
        node.length = node.resistance = node.beyond = node.delay = node.wire_delay = 0
        if k < pins:
            node.load, below = node.load + rules.pin_capacitance, below + node.tier
    is_cut = 0 < below < pins
    if is_cut:
        x, y = hbt
        if np.isnan(x):
            top, bottom = _span(nodes[:pins], 0), _span(nodes[:pins], 1)
            x = (max(top[0], bottom[0]) + min(top[2], bottom[2])) / 2
            y = (max(top[1], bottom[1]) + min(top[3], bottom[3])) / 2
        for side in range(2):
            node = nodes[pins + side]
            node.x, node.y, node.tier, node.load = x, y, nodes[root].tier ^ side, rules.hbt_capacitance / 2
        nodes[pins + 1].parent, nodes[pins + 1].resistance = pins, rules.hbt_resistance
    nodes = nodes[: pins + 2 * is_cut]
    joined, length, span = _grow(nodes, root, 0)
    on_top = length if nodes[root].tier == TOP else 0.0
    if is_cut:
        _, far_length, far_span = _grow(nodes, pins + 1, joined)
        on_top += far_length if nodes[root].tier != TOP else 0.0
        length, span = length + far_length, span + far_span
    _elmore(nodes, rules)
    wires = rules.capacitance * (length + (rules.top_capacitance - 1) * on_top)
    return length, span, wires + rules.pin_capacitance * pins + rules.hbt_capacitance * is_cut


@hot_kernel
def _estimate(
    nets: Ints,
    net_start: Ints,
    driver: Ints,
    xy: Floats,
    tier: Ints,
    pin_load: Floats,
    hbt_xy: Floats,
    placed_hbts: bool,
    rules: WireRules,
    wires: Wires,
) -> None:
    for net in nets:
        first, pins = net_start[net], net_start[net + 1] - net_start[net]
        if pins < 2:
            continue
        nodes = wires.nodes[first + 2 * net : first + 2 * net + pins + 2]
        for k in range(pins):
            node = nodes[k]
            node.x, node.y, node.tier, node.load = (
                xy[first + k, 0],
                xy[first + k, 1],
                tier[first + k],
                pin_load[first + k],
            )
        hbt = (hbt_xy[net, 0], hbt_xy[net, 1]) if placed_hbts else (np.nan, np.nan)
        found = wire_net(nodes, pins, max(driver[net] - first, 0), hbt, rules)
        wires.length[net], wires.span[net], wires.capacitance[net] = found
        for k in range(pins):
            wires.delay[first + k], wires.wire_delay[first + k] = nodes[k].delay, nodes[k].wire_delay
