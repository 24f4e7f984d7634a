"""The resistances of the supplies' metal, and the static voltages in it, for all dies and their bonds at once.

Each rectangle of metal conducts along its longer side. It has a node wherever a via, a pin, a bond or other metal meets
it. With G the conductances between nodes and i the currents that the cells draw, the losses v solve G v = i, where the
package has a loss of 0. Power and ground are solved alike: in ground, the loss is the rise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from or3d.model.arrays import Floats, Ints
from or3d.signoff.ir_drop.overlaps import overlaps

#: Stands in for a resistance of 0. It is far below that of any via, and keeps the matrix well conditioned.
LEAST_OHMS = 1e-5


class Conductors(NamedTuple):
    """One supply's metal on one die. A row of five is a layer's level and a box, which may be a point."""

    wires: Ints  # (n, 5)
    sheet_ohms: Floats  # (n,) for each square
    vias: Ints  # (n, 5) on the lower of their two layers
    via_ohms: Floats
    pins: Ints  # (n, 5)
    pin_cell: Ints  # the cell of each pin. All pins of one cell are shorted.
    ports: Ints  # (n, 5)


class Resistors(NamedTuple):
    """The network of one supply on one die."""

    nodes: int
    ends: Ints  # (resistors, 2)
    ohms: Floats
    cells: Ints  # each cell's node, or -1 if it has no pin of this supply
    taps: Ints  # the node of each point that was asked for
    ports: Ints  # the nodes that lie on ports


class Joints(NamedTuple):
    """Resistors from nodes of a die to nodes of the die before it or, from the first die, to the package."""

    own: Ints
    before: Ints | None
    ohms: float | Floats


def network(metal: Conductors, cells: int, taps: Ints) -> Resistors:
    """`taps` is (n, 5): where bonds or feeds may be joined."""
    wires, sheet_ohms, touching = _outer_wires(metal)
    one, other = wires[touching[:, 0]], wires[touching[:, 1]]
    junctions = np.hstack([np.maximum(one[:, :3], other[:, :3]), np.minimum(one[:, 3:], other[:, 3:])])
    contacts = [metal.vias, metal.vias + np.array([1, 0, 0, 0, 0]), metal.pins, taps, _at_ports(wires, metal.ports)]
    groups = [*contacts, junctions, junctions]
    places = np.vstack(groups)
    below, above, pins, tapped, _, left, right = np.split(np.arange(len(places)), np.cumsum([*map(len, groups[:-1])]))
    wire = np.concatenate([_longest_under(np.vstack(contacts), wires), *touching.T])
    neighbours, along_ohms = _along(wires, sheet_ohms, wire, (places[:, 1:3] + places[:, 3:]) / 2)
    of_cell = np.full(cells, -1)
    of_cell[metal.pin_cell] = pins
    ties = np.vstack([np.column_stack([left, right]), np.column_stack([pins, of_cell[metal.pin_cell]])])
    ties = ties[ties[:, 0] != ties[:, 1]]
    ends = np.vstack([neighbours, np.column_stack([below, above]), ties])
    ohms = np.concatenate([along_ohms, metal.via_ohms, np.zeros(len(ties))])
    return Resistors(len(places), ends, ohms, of_cell, tapped, np.unique(overlaps(places, metal.ports)[:, 0]))


def _at_ports(wires: Ints, ports: Ints) -> Ints:
    """Where a port covers only a part of a wire, such as its end, the wire needs a node there."""
    pairs = overlaps(wires, ports)
    wire, port = wires[pairs[:, 0]], ports[pairs[:, 1]]
    common = np.hstack([np.maximum(wire[:, :3], port[:, :3]), np.minimum(wire[:, 3:], port[:, 3:])])
    return common[(common != wire).any(axis=1)]


def _outer_wires(metal: Conductors) -> tuple[Ints, Floats, Ints]:
    """Returns the wires that do not lie within another, their sheet resistances, and the pairs of them that touch."""
    wires, first = np.unique(metal.wires, axis=0, return_index=True)
    pairs = overlaps(wires, wires)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    inner, outer = wires[pairs[:, 0]], wires[pairs[:, 1]]
    kept = np.ones(len(wires), bool)
    kept[pairs[((inner[:, 1:3] >= outer[:, 1:3]) & (inner[:, 3:] <= outer[:, 3:])).all(axis=1), 0]] = False
    pairs = pairs[kept[pairs].all(axis=1) & (pairs[:, 0] < pairs[:, 1])]
    return wires[kept], metal.sheet_ohms[first][kept], (np.cumsum(kept) - 1)[pairs]


def _longest_under(places: Ints, wires: Ints) -> Ints:
    """For each place, the longest wire that it touches, or -1 if there is none."""
    pairs, lengths = overlaps(places, wires), (wires[:, 3:] - wires[:, 1:3]).max(axis=1)
    pairs = pairs[np.argsort(-lengths[pairs[:, 1]], kind="stable")]
    found, (place, first) = np.full(len(places), -1), np.unique(pairs[:, 0], return_index=True)
    found[place] = pairs[first, 1]
    return found


def _along(wires: Ints, sheet_ohms: Floats, wire: Ints, xy: Floats) -> tuple[Ints, Floats]:
    """The pairs of nodes that follow each other on a wire, and the resistance between them."""
    sides, nodes = wires[:, 3:] - wires[:, 1:3], np.flatnonzero(wire >= 0)
    own = wire[nodes]
    axis = sides.argmax(axis=1)[own]
    at = np.clip(xy[nodes, axis], wires[own, 1 + axis], wires[own, 3 + axis])
    order = np.lexsort((at, own))
    nodes, own, at = nodes[order], own[order], at[order]
    same = own[1:] == own[:-1]
    ohms = np.diff(at) * (sheet_ohms / np.maximum(sides.min(axis=1), 1))[own[1:]]
    return np.column_stack([nodes[:-1], nodes[1:]])[same], ohms[same]


def losses(dies: Sequence[Resistors], joints: Sequence[Joints], amperes: Sequence[Floats]) -> list[Floats]:
    """For each die, the volts lost up to each node: NaN where the package does not reach. `amperes` is by cell."""
    starts = np.cumsum([1, *(die.nodes for die in dies)])  # node 0 is the package
    ends, ohms, drawn = [], [], np.zeros(starts[-1])
    for index, (die, joint, own) in enumerate(zip(dies, joints, amperes, strict=True)):
        before = np.zeros_like(joint.own) if joint.before is None else joint.before + starts[index - 1]
        ends += [die.ends + starts[index], np.column_stack([joint.own + starts[index], before])]
        ohms += [die.ohms, np.full(len(before), joint.ohms)]
        drawn[starts[index] + die.cells[die.cells >= 0]] = own[die.cells >= 0]
    siemens = coo_array((1 / np.maximum(np.concatenate(ohms), LEAST_OHMS), np.vstack(ends).T), (len(drawn),) * 2)
    _, island = connected_components(siemens, directed=False)
    fed, volts = np.flatnonzero(island == island[0])[1:], np.full(len(drawn), np.nan)
    if len(fed):
        matrix = laplacian(siemens + siemens.T).tocsr()[fed][:, fed].tocsc()
        # The matrix is symmetric and positive definite, so it needs no pivoting, which would fill it.
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        volts[fed] = factors.solve(drawn[fed])
    return np.split(volts, starts[:-1])[1:]
