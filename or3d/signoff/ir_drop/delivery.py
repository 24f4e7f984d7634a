"""What the supplies lose on their way from the package, through the bottom die and the bond, to each cell."""

from collections.abc import Mapping, Sequence
from operator import add
from typing import NamedTuple

import numpy as np

from or3d.formats.platform import FeedRules
from or3d.model.arrays import Floats, Ints
from or3d.signoff.ir_drop.conductors import PASSING, DieSupplies
from or3d.signoff.ir_drop.network import LEAST_OHMS, Joints, losses, network


class Bonds(NamedTuple):
    """The HBTs of one supply. `below` and `above` say where each meets the two dies, as rows of a level and a box."""

    below: Ints
    above: Ints
    #: Of each HBT. There may be more places than HBTs: at the rest, the voltage between the dies is only measured.
    ohms: Floats


class DieDrop(NamedTuple):
    """In volts. `worst` is the worst loss in power plus the worst in ground."""

    worst: float
    cells: Floats  # for each cell, its loss in power plus its loss in ground
    #: How much of `worst` is lost in the package's feeds, and in the HBTs. The rest is lost in the grids.
    #: Each is the mean loss of those joints, weighted by their currents.
    in_feeds: float
    in_bonds: float


class Delivery(NamedTuple):
    dies: list[DieDrop]
    bond_amperes: float  # in the HBT that carries most
    across: dict[str, Floats]  # by use, the volts between the dies at each place of `Bonds`


def deliver(
    dies: Sequence[DieSupplies], bonds: Mapping[str, Bonds], volts: Sequence[float], feeds: FeedRules | None
) -> Delivery | None:
    """The package feeds the first die, and a second is fed through `bonds`, which is by use. `volts` is by die.

    Returns None if a resistance is unknown, or if a cell is not fed.
    """
    if any(np.isnan([*own.sheet_ohms, *own.via_ohms]).any() for die in dies for own in die.metal.values()):
        return None
    ground = _one_supply("GROUND", dies, bonds.get("GROUND"), volts, feeds)
    if (passing := dies[0].metal.get(PASSING)) is None:
        power = _one_supply("POWER", dies, bonds.get("POWER"), volts, feeds)
    else:
        through = dies[0]._replace(metal={"POWER": passing}, watts=np.zeros(0))
        power = _one_supply("POWER", [through, *dies[1:]], bonds.get("POWER"), volts, feeds)
        power.dies[0] = _one_supply("POWER", dies[:1], None, volts[:1], feeds).dies[0]
    drops = [DieDrop(*map(add, one, other)) for one, other in zip(power.dies, ground.dies, strict=True)]
    if any(np.isnan(die.cells).any() for die in drops):
        return None
    return Delivery(drops, max(power.bond_amperes, ground.bond_amperes), power.across | ground.across)


def _one_supply(
    use: str, dies: Sequence[DieSupplies], bonds: Bonds | None, volts: Sequence[float], feeds: FeedRules | None
) -> Delivery:
    first, nowhere = dies[0], np.zeros((0, 5), np.int64)
    fed_at = _feed_places(first, use, feeds) if feeds else nowhere
    below = network(first.metal[use], len(first.watts), np.vstack([fed_at, bonds.below if bonds else nowhere]))
    feed_nodes, bond_nodes = np.split(below.taps, [len(fed_at)])
    networks, ohms = [below], np.maximum(bonds.ohms if bonds else [], LEAST_OHMS)
    joints = [Joints(feed_nodes, None, feeds.resistance) if feeds else Joints(below.ports, None, 0.0)]
    if bonds:
        networks.append(above := network(dies[1].metal[use], len(dies[1].watts), bonds.above))
        joints.append(Joints(above.taps[: len(ohms)], bond_nodes[: len(ohms)], ohms))
    lost = losses(networks, joints, [die.watts / own for die, own in zip(dies, volts, strict=False)])
    across = np.nan_to_num(lost[1][above.taps] - lost[0][bond_nodes]) if bonds else np.zeros(0)
    in_hbts, at_feeds = np.abs(across[: len(ohms)]), lost[0][feed_nodes]
    # All feeds have the same resistance, so their losses serve as weights in place of their currents.
    amperes, in_feeds, drops = in_hbts / ohms, _mean(at_feeds, at_feeds), []
    for own, nodes, in_bonds in zip(networks, lost, (0.0, _mean(in_hbts, amperes)), strict=False):
        cells = np.where(own.cells >= 0, np.append(nodes, 0)[own.cells], 0)
        drops.append(DieDrop(float(cells.max(initial=0)), cells, in_feeds, in_bonds))
    return Delivery(drops, float(amperes.max(initial=0)), {use: across})


def _mean(volts: Floats, weights: Floats) -> float:
    return float(np.average(volts, weights=weights)) if weights.any() else 0.0


def _feed_places(die: DieSupplies, use: str, feeds: FeedRules) -> Ints:
    """For each feed of an array that is centred on the die, the nearest point of the supply's ports."""
    ports, pitch = die.metal[use].ports, feeds.pitch * die.units_per_micron
    if not len(ports):
        return ports
    lines = []
    for low, high in (die.outline[::2], die.outline[1::2]):
        count = max(int((high - low) // pitch), 1)
        lines.append((low + high) / 2 + (np.arange(count) - (count - 1) / 2) * pitch)
    array = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2).round().astype(np.int64)
    places, least = np.zeros((len(array), 5), np.int64), np.full(len(array), np.inf)
    for port in ports:
        points = np.clip(array, port[1:3], port[3:])
        distance = np.hypot(*(points - array).T)
        is_nearer, least = distance < least, np.minimum(distance, least)
        places[is_nearer, 0], places[is_nearer, 1:] = port[0], np.tile(points[is_nearer], 2)
    return places
