"""Clock trees for two dies, built from the sinks up.

Each sink has a *height*: the delay that is still to come below it. That of a register is minus its skew, and that of a
clock gate is its own delay and its tree's. The lowest sinks are gathered into clusters, each under a buffer that
becomes a higher sink, until the net's driver can take all that are left. A cluster of registers lies on one die, so
that their net needs neither an HBT nor wires on both.

If the dies may differ in speed, all buffers lie on one die instead, so that the tree does not fork between them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from or3d.finish.circuit.variation import clock_die
from or3d.finish.synthesis.buffering import FreeRoom
from or3d.finish.synthesis.catalogue import describe_repeaters, thresholds
from or3d.finish.synthesis.draft import Draft, SynthesisContext
from or3d.finish.synthesis.edits import NEW_REPEATER, Edit
from or3d.finish.synthesis.prices import MOST_OF_LIMIT
from or3d.model.arrays import Floats, Ints, Records
from or3d.model.netlist import FREE
from or3d.runtime.kernels.records import record_type
from or3d.runtime.kernels.threads import hot_kernel
from or3d.timing.fast.timer import WIRE_SLEW
from or3d.timing.fast.wires import ELMORE_SHARE, NODE, WireRules, wire_net

#: `pin` is the sink's, or else `buffer` is the number of the new buffer whose input it is.
SINK = record_type(x="f8", y="f8", tier="i8", load="f8", height="f8", pin="i8", buffer="i8")
#: A buffer gets the load that adds this many times its unloaded delay. More load saves buffers, but slows the edges.
EFFORT = 1.0
#: The typical buffer is the one for which that load is nearest to this many of the smallest buffer's inputs.
TYPICAL_INPUTS = 55
#: The wires of a cluster may take this share of a level's delay.
WIRE_SHARE = 0.25
#: A weaker buffer may be taken to match a height, while its slew is at most this many times the typical.
MOST_SLEW = 1.5
#: A height that misses its level by this share of a level's delay costs as much as the typical buffer's energy.
MISMATCH = 0.25
#: The last few sinks may never reach equal heights, because a new buffer overshoots or a macro keeps them apart.
#: So each further level loosens the bounds on their heights and on their wires by this factor.
PATIENCE = 1.15
#: Where many sinks are left, those bounds grow by this factor with each level that joins no two of them.
STALLED = 1.03
#: A cluster that is too heavy is split into parts that have about this share of a level's load.
CLUSTER_FILL = 0.9
#: What it costs to pass a limit on slew or load by 100%, in units of the typical buffer's energy.
OVER_LIMIT = 100


class ClockLevel(NamedTuple):
    """One stage of a typical tree."""

    load: float
    delay: float
    slew: float
    reach: float  # the longest wire to a single sink
    kinds: Ints  # which of the catalogue's repeaters may be used
    buffers: Records  # those, as they are with a clock's edges
    energies: Floats  # of those, over that of the typical one

    @classmethod
    def of(cls, context: SynthesisContext) -> "ClockLevel":
        """A buffer's delay depends on the slew that the level above gives it, so this goes round a few times."""
        level = cls._at(context, context.catalogue.slew)
        for _ in range(3):
            level = cls._at(context, level.slew)
        return level

    @classmethod
    def _at(cls, context: SynthesisContext, slew: float) -> "ClockLevel":
        catalogue, rules, tier = context.catalogue, context.rules, context.clock_tier
        kinds = catalogue.buffers_on(tier)
        buffers = describe_repeaters(catalogue._replace(slew=slew), catalogue.buffers["master"][kinds])
        resistance, capacitance = rules.on_die(tier)
        most_slew = MOST_OF_LIMIT / MOST_SLEW * np.minimum(buffers["most_slew"], context.most_clock_slew)
        most_load = MOST_OF_LIMIT / MOST_SLEW * np.minimum(buffers["most_load"], context.limits[1])
        most_load = np.minimum(most_load, (most_slew - buffers["slew"]) / buffers["slew_by_load"])
        loads = np.minimum(EFFORT * np.abs(buffers["delay"]) / buffers["resistance"], most_load)
        loads = np.maximum(loads, 4 * buffers["capacitance"])
        # The typical buffer is a thrifty one. A faster threshold is taken only where a height calls for it.
        unfit = np.abs(np.log(loads / (TYPICAL_INPUTS * buffers["capacitance"].min())))
        best, energies = int(np.where(thresholds(buffers) == 0, unfit, np.inf).argmin()), _energies(buffers, context)
        buffer, load = buffers[best], float(loads[best])
        delay = float(buffer["delay"] + buffer["resistance"] * load)
        by_delay = np.sqrt(2 * WIRE_SHARE * delay / max(resistance * capacitance, 1e-30))
        slew = float(buffer["slew"] + buffer["slew_by_load"] * load)
        reach = float(min(load / 2 / capacitance, by_delay))
        return cls(load, delay, slew, reach, kinds, buffers, energies / energies[best])


class ClockPlan(NamedTuple):
    edit: Edit
    arrival: Floats  # (pins,) at which each clock pin is meant to get its edge


def _energies(buffers: Records, context: SynthesisContext) -> Floats:
    """Each buffer's energy for one clock edge, plus what it leaks beyond as much area of the highest threshold."""
    is_thrifty = thresholds(buffers) == 0
    thrifty = buffers["area"] * np.mean(buffers["leakage"][is_thrifty] / buffers["area"][is_thrifty])
    leaked = np.where(is_thrifty, 0, buffers["leakage"] - thrifty) * context.period / 2
    return buffers["energy"] + buffers["capacitance"] * context.voltage**2 / 2 + leaked


def plan_clock_trees(draft: Draft, room: FreeRoom) -> ClockPlan:
    netlist, builder, drives = draft.netlist, _Builder(draft, room), ~draft.graph.is_sink
    order, heights, of_net = list(_downstream_first(draft)), -draft.pins.skew, dict[int, float]()
    for net, inputs in order:
        pins = np.arange(*netlist.net_start[net : net + 2])
        of_net[net], delay = builder.build(net, pins[~drives[pins]], heights)
        heights[inputs] = np.maximum(heights[inputs], of_net[net] + delay)
    arrival = np.zeros(len(heights))
    for net, inputs in order[::-1]:
        pins = np.arange(*netlist.net_start[net : net + 2])
        sinks = pins[~drives[pins]]
        arrival[sinks] = (max(arrival[inputs] + heights[inputs]) if len(inputs) else of_net[net]) - heights[sinks]
    return ClockPlan(builder.edit._replace(added=np.array(builder.added, NEW_REPEATER)), arrival)


def _downstream_first(draft: Draft) -> Iterator[tuple[int, Ints]]:
    """Each clock net, with the clock inputs of the cell that drives it. A net comes before those that feed it."""
    netlist, (start, pins), terms = draft.netlist, draft.netlist.cell_pins, draft.names.pin_term
    inputs, waiting = dict[int, Ints](), np.zeros(netlist.nets, int)
    for net in np.flatnonzero(draft.is_clock & (netlist.driver >= 0)).tolist():
        cell = netlist.pin_cell[netlist.driver[net]]
        own = pins[start[cell] : start[cell + 1]]
        arcs = draft.context.catalogue.tables.arcs[draft.names.master[cell]] if terms[own[0]] >= 0 else []
        sources = [source for source, target, *_ in arcs if target == terms[netlist.driver[net]]]
        inputs[net] = own[draft.is_clock[netlist.pin_net[own]] & np.isin(terms[own], sources)]
        np.add.at(waiting, netlist.pin_net[inputs[net]], 1)
    while inputs:
        for net in [net for net in inputs if not waiting[net]] or [
            next(iter(inputs))
        ]:  # if none is ready, they form a ring
            yield net, inputs[net]
            np.subtract.at(waiting, netlist.pin_net[inputs.pop(net)], 1)


class _Builder:
    def __init__(self, draft: Draft, room: FreeRoom) -> None:
        self.draft, self.rules, self.room, netlist = draft, draft.context.rules, room, draft.netlist
        self.level = ClockLevel.of(draft.context)
        self.edit, self.added = Edit.none(draft), list[tuple[int, float, float, int, int, int]]()
        placement = draft.chip.placement
        nets = draft.chip.layout.nets
        catalogue, on_clock = draft.context.catalogue, draft.is_clock[netlist.pin_net]
        tables, buffers = catalogue.tables, catalogue.buffers
        # Liberty and the SDC limit the sum of the sinks' fanout loads. Each sink is counted as the heaviest.
        inputs, outputs = (tables.term_start[buffers["master"]] + buffers[name] for name in ("input", "output"))
        self.fanout_load = max(tables.fanout_load[[*inputs, *draft.terms[on_clock & draft.graph.is_sink]]].max(), 1e-9)
        self.most_fanout = max(self._most_sinks(outputs), 2)
        self.is_held, self.patience = nets.dont_touch[~nets.is_supply], 1.0
        self.pins = np.zeros(len(netlist.pin_cell), SINK)
        self.pins["x"], self.pins["y"] = placement.pin_xy(netlist).T
        self.pins["tier"], self.pins["load"] = placement.tier[netlist.pin_cell], draft.graph.pin_load[:, 0]
        self.pins["pin"], self.pins["buffer"] = np.arange(len(self.pins)), -1
        self.free = [(np.argwhere(own) + 0.5) * room.side + room.origin for own in room.is_free]
        self.die = clock_die(draft.chip, draft.is_clock) if draft.context.dies_differ else None
        if (only := draft.context.clock_tier) != FREE:  # the other die's buffers are of another library
            self.die, self.free[1 - only] = only, self.free[only][:0]
            self.room = room._replace(is_free=room.is_free & (np.arange(2) == only)[:, None, None])

    def build(self, net: int, pins: Ints, heights: Floats) -> tuple[float, float]:
        """Returns the height at the net's driver, and the delay of that cell."""
        netlist, level, sinks = self.draft.netlist, self.level, self.pins[pins]
        source, sinks["height"] = self.pins[netlist.driver[net]], heights[pins]
        drivers = netlist.degree[net] - len(pins)
        stay = (self.draft.names.pin_term[pins] < 0) | self.is_held[net] | (drivers > 1)  # a port keeps its net
        outside, sinks, self.patience = float(sinks["load"][stay].sum()), sinks[~stay], 1.0
        while len(sinks):
            spread, reach = self.patience * level.delay / 2, self.patience * level.reach
            load, delays = self._wire(source, sinks)
            is_even = np.ptp(sinks["height"] + delays) <= spread
            is_near = max(2 * delays.max(), self._delay(net, load) - self._delay(net, 0)) <= level.delay / 2
            is_port = self.draft.names.pin_term[netlist.driver[net]] < 0  # a port drives one sink
            most = 1 if is_port else self._most_sinks(self.draft.terms[netlist.driver[[net]]])
            if (is_even and is_near and len(sinks) <= most) or (
                len(sinks) == 1 and self._apart(source, sinks[0]) <= reach
            ):
                self._connect(sinks, net)
                return float(np.mean(sinks["height"] + delays)), self._delay(net, load + outside)
            step = np.rint(sinks["height"] / (level.delay / 2))
            is_few = len(sinks) * sinks["load"].mean() <= level.load / 2
            lowest = step == step.min() if np.ptp(sinks["height"]) > spread or not is_few else step < np.inf
            new = [self._buffer(net, cluster, source, sinks) for cluster in self._clusters(sinks[lowest])]
            self.patience *= PATIENCE if is_few else STALLED if len(new) == lowest.sum() else 1
            sinks = np.append(sinks[~lowest], np.array(new, SINK))
        return 0.0, self._delay(net, outside)

    def _most_sinks(self, outputs: Ints) -> float:
        """That each of these terms may drive."""
        context = self.draft.context
        return float(min(context.catalogue.tables.most_fanout[outputs].min(), context.most_fanout) / self.fanout_load)

    def _delay(self, net: int, load: float) -> float:
        """Of the net's driver."""
        catalogue, names, pin = self.draft.context.catalogue, self.draft.names, self.draft.netlist.driver[net]
        if names.pin_term[pin] < 0:
            return catalogue.port_driver.clock_resistance * load
        master = names.master[self.draft.netlist.pin_cell[pin]]
        cell, term = catalogue.cells.get(names.masters[master]), names.terms[master][names.pin_term[pin]]
        at = np.array([self.level.slew]), np.array([load])
        delays = [arc.delay.on(*at).item() for arc in (cell.arcs if cell else ()) if arc.target == term]
        return float(np.mean(delays or [0.0]))

    def _apart(self, one: Records, other: Records) -> float:
        return float(abs(one["x"] - other["x"]) + abs(one["y"] - other["y"]))

    def _wire(self, driver: Records, sinks: Records) -> tuple[float, Floats]:
        """The load on the driver, and the delay to each sink."""
        nodes = np.zeros(len(sinks) + 3, NODE)
        for name in ("x", "y", "tier", "load"):
            nodes[name][:-2] = np.append(driver[name] * (name != "load"), sinks[name])
        return _wire(nodes, self.rules) + float(sinks["load"].sum()), ELMORE_SHARE * nodes["delay"][1:-2].astype(float)

    def _middle(self, sinks: Records) -> Records:
        middle = np.zeros((), SINK)
        for axis in "xy":
            middle[axis] = (sinks[axis].mean() + (sinks[axis].min() + sinks[axis].max()) / 2) / 2
        middle["tier"] = np.rint(sinks["tier"].mean()) if self.die is None else self.die
        return middle

    def _clusters(self, sinks: Records) -> Iterator[Records]:
        """Split the sinks until each part fits one buffer: registers first by die, then across the longer side."""
        level, below = self.level, sinks["tier"] == sinks["tier"][0]
        load, delays = self._wire(self._middle(sinks), sinks)
        fits = max(load / level.load, delays.max() / (WIRE_SHARE * level.delay)) <= self.patience
        if len(sinks) == 1 or (fits and len(sinks) <= self.most_fanout):
            yield sinks
            return
        if below.all() or (sinks["buffer"] >= 0).mean() > 0.5:
            count, axis = (
                max(int(np.ceil(load / (CLUSTER_FILL * level.load))), 2),
                max("xy", key=lambda a: np.ptp(sinks[a])),
            )
            sinks = sinks[np.argsort(sinks[axis], kind="stable")]
            below = np.arange(len(sinks)) < max(round(len(sinks) * (count // 2) / count), 1)
        yield from self._clusters(sinks[below])
        yield from self._clusters(sinks[~below])

    def _buffer(self, net: int, cluster: Records, source: Records, others: Records) -> Records:
        """Put a buffer over the cluster, and return its input."""
        level, new = self.level, self._middle(cluster)
        if len(cluster) == 1:  # it has no neighbour, so it goes towards the rest
            goal = self._middle(others) if len(others) > 1 else source
            share = min(self.patience * level.reach / max(self._apart(new, goal), 1), 1)
            new["x"], new["y"] = (new[axis] + share * (goal[axis] - new[axis]) for axis in "xy")
        self._settle(new)
        load, delays = self._wire(new, cluster)
        buffers, driven = level.buffers, float(np.mean(cluster["height"] + delays))
        heights = driven + buffers["delay"] + buffers["resistance"] * load
        slews = np.hypot(buffers["slew"] + buffers["slew_by_load"] * load, WIRE_SLEW * delays.max())
        miss = np.abs(heights / level.delay - np.rint(heights / level.delay))
        cost = (miss / MISMATCH) ** 2 + level.energies
        cost += OVER_LIMIT * np.maximum(
            np.maximum(slews / (MOST_SLEW * level.slew), load / buffers["most_load"]) - 1, 0
        )
        best = int(cost.argmin())
        self._connect(cluster, self.draft.netlist.nets + len(self.added))
        new["load"], new["height"], new["pin"], new["buffer"] = (
            buffers["capacitance"][best],
            heights[best],
            -1,
            len(self.added),
        )
        self.added.append((int(level.kinds[best]), float(new["x"]), float(new["y"]), int(new["tier"]), net, net))
        return new

    def _settle(self, new: Records) -> None:
        """Move it to the nearest room, if it has none where it is."""
        room, at, tier = self.room, np.array([new["x"], new["y"]]), int(new["tier"])
        i, j = np.clip((at - room.origin) // room.side, 0, np.array(room.is_free.shape[1:]) - 1).astype(int)
        if self.die is not None and not room.is_free[tier, i, j]:  # a detour is better than a fork
            gap = np.abs(self.free[tier] - at).sum(axis=1)
            if gap.min(initial=np.inf) <= self.level.reach:
                new["x"], new["y"] = self.free[tier][gap.argmin()]
                return
        for own in (tier, 1 - tier):
            if room.is_free[own, i, j]:
                new["tier"] = own
                return
        gaps = [np.abs(own - at).sum(axis=1) for own in self.free]
        if any(map(len, gaps)):
            new["tier"] = tier = int(np.argmin([own.min(initial=np.inf) for own in gaps]))
            new["x"], new["y"] = self.free[tier][gaps[tier].argmin()]

    def _connect(self, sinks: Records, net: int) -> None:
        self.edit.pin_net[sinks["pin"][sinks["pin"] >= 0]] = net
        for index in sinks["buffer"][sinks["buffer"] >= 0].tolist():
            *first, _, root = self.added[index]
            self.added[index] = (*first, net, root)  # type: ignore[assignment]


@hot_kernel
def _wire(nodes: Records, rules: WireRules) -> float:
    return wire_net(nodes, len(nodes) - 2, 0, (np.nan, np.nan), rules)[2]
