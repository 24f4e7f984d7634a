"""A chip while it is optimised, with what the fast timer knows of it. Its cells need not be on legal places."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from or3d.design.fold.layout import FIXED
from or3d.finish.circuit.chip import Chip
from or3d.finish.synthesis.catalogue import Catalogue
from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import EITHER_WAY, FREE, PORT, Netlist
from or3d.model.placement import Placement
from or3d.timing.fast.graph import CLOCKED, TimingGraph, make_graph
from or3d.timing.fast.timer import Calibration
from or3d.timing.fast.wires import WireRules, Wires, estimate_wires
from or3d.timing.sdc.binding import Named
from or3d.timing.sta.pins import CellPinNames, Environment, names_of


class PinState(NamedTuple):
    """What stays with a pin while the circuit round it changes."""

    is_endpoint: Bools
    port_slew: Floats
    port_load: Floats
    extra_delay: Floats  # (pins, edge), like the next: see `Calibration`
    required: Floats
    hold_slack: Floats
    mean_slack: Floats  # (pins, edge) a running mean of its slack less the worst slack; NaN at first
    clock_time: Floats  # at a clock pin: how much later the clock is expected than OpenSTA had it
    skew: Floats  # the part of `clock_time` that is useful skew

    @classmethod
    def blank(cls, pins: int) -> "PinState":
        zeros, never = np.zeros(pins), np.full((pins, 2), np.inf)
        unknown = np.full((pins, 2), np.nan)
        return cls(zeros > 0, zeros, zeros, np.zeros((pins, 2)), never, never[:, 0], unknown, zeros, zeros)

    def take(self, origin: Ints) -> "PinState":
        """A pin with the origin -1 is new."""
        return PinState._make(
            np.concatenate(pair).take(origin, axis=0) for pair in zip(self, self.blank(1), strict=True)
        )


@dataclass(frozen=True, eq=False)
class SynthesisContext:
    """What stays the same through all edits: the library, the wires' rules and the constraints."""

    catalogue: Catalogue
    rules: WireRules
    named: Named
    limits: tuple[float, float]  # the constraints' greatest slew and load
    most_clock_slew: float
    most_fanout: float
    most_hbts: int
    period: float  # the shortest
    setup_margin: float  # ps, the user's
    voltage: float
    prefix: str  # no name of the input starts with it
    dies_differ: bool = False  # whether a cell's timing can depend on its die
    mismatch: float = 0.0  # the share by which either die may be slower
    clock_tier: int = FREE  # the die whose buffers the clock trees take, if each die has its own
    banned: frozenset[str] = frozenset()  # the masters that may not be brought in


@dataclass(frozen=True, eq=False)
class Draft:
    context: SynthesisContext
    chip: Chip  # its layout has the catalogue's masters
    pins: PinState
    is_clock: Bools  # (nets,)
    toggles: Floats  # (nets,) in a period
    added: int = 0  # names that have been given out
    extra_load: Floats | None = None  # (nets,) what routed wires have beyond their estimates

    @property
    def netlist(self) -> Netlist:
        return self.chip.netlist

    @property
    def obstacle(self) -> str | None:
        """What synthesis needs and this design lacks."""
        if not all(len(self.context.catalogue.buffers_on(tier)) for tier in self.chip.empty_dies.tiers):
            return "a plain buffer of one row's height"
        if (self.is_clock & (self.netlist.driver < 0) & (self.netlist.degree > 2)).any():
            return "clocks that come from inputs or outputs, not from inout pins"
        return None

    @cached_property
    def names(self) -> CellPinNames:
        return names_of(self.chip.layout, self.netlist)[1]

    @property
    def environment(self) -> Environment:
        pins = self.pins
        return Environment(self.is_clock, pins.is_endpoint, pins.port_slew, pins.port_load, *self.context.limits)

    @cached_property
    def graph(self) -> TimingGraph:
        """With the clock as OpenSTA had it."""
        return make_graph(self.netlist, self.names, self.context.catalogue.tables, self.environment)

    @cached_property
    def terms(self) -> Ints:
        """(pins,) among all of the catalogue's"""
        return self.context.catalogue.tables.of_pins(self.netlist, self.names)

    def keeping_graph(self, placement: Placement | None = None, **pin_state: Any) -> "Draft":
        """The same circuit with other places or pin states. Unlike `replace`, this keeps the cached timing graph."""
        chip = replace(self.chip, placement=placement or self.chip.placement)
        draft = replace(self, chip=chip, pins=self.pins._replace(**pin_state))
        vars(draft).update({key: value for key, value in vars(self).items() if key not in vars(draft)})
        return draft

    def with_clock(self, graph: TimingGraph) -> tuple[TimingGraph, Calibration]:
        """The timer with the pins' `clock_time`."""
        netlist, pins = self.netlist, self.pins
        on_clock = self.is_clock[netlist.pin_net] & graph.is_sink
        count = np.bincount(netlist.pin_cell, on_clock, netlist.cells)
        late = (np.bincount(netlist.pin_cell, pins.clock_time, netlist.cells) / np.maximum(count, 1))[netlist.pin_cell]
        calibration = Calibration(pins.extra_delay, pins.required + late[:, None], np.zeros(0, np.int64))
        return graph._replace(launch_time=np.append(late, 0)[netlist.driver]), calibration

    def wires(self, pin_load: Floats, placed_hbts: bool, with_clocks: bool = False) -> Wires:
        nets = np.flatnonzero(~self.is_clock | with_clocks)
        wires = estimate_wires(self.netlist, self.chip.placement, nets, pin_load, self.context.rules, placed_hbts)
        return wires if self.extra_load is None else wires._replace(capacitance=wires.capacitance + self.extra_load)

    @cached_property
    def allowed_moves(self) -> "AllowedMoves":
        return _allowed_moves(self)


class AllowedMoves(NamedTuple):
    """What may be changed."""

    may_size: Bools  # (cells,)
    may_swap: Bools  # (cells,) its pins
    at_port: Bools  # (cells,) the user's repeater at a port. What lies outside is unknown, so it may only grow.
    may_remove: Bools  # (cells,) a buffer or an inverter
    may_split: Bools  # (nets,) its sinks may go behind buffers
    may_delay: Bools  # (nets,) the same for a data pin alone. A divider's is on a clock net.


def _allowed_moves(draft: Draft) -> AllowedMoves:
    netlist, layout, named = draft.netlist, draft.chip.layout, draft.context.named
    instances, pin_cell, pin_net = layout.instances, netlist.pin_cell, netlist.pin_net

    def cells(of_instances: Bools) -> Bools:
        return np.append(of_instances, np.zeros(len(layout.ports), bool))

    def on_cells(of_nets: Bools, pins: Bools | bool = True) -> Bools:
        return np.asarray(np.bincount(pin_cell, of_nets[pin_net] & pins, netlist.cells) > 0)

    def on_nets(of_pins: Bools) -> Ints:
        return np.bincount(pin_net[of_pins], minlength=netlist.nets)

    drives, is_port = ~draft.graph.is_sink, netlist.kind == PORT
    held_nets, ports = layout.nets.dont_touch[~layout.nets.is_supply], on_nets(is_port[pin_cell])
    named_nets = np.array([name in named.nets for name in netlist.net_names], bool)
    is_shared = (netlist.pin_direction == EITHER_WAY) | draft.context.catalogue.tables.may_float[draft.terms]
    # The timer cannot model a buffer on a net with several drivers or none, on a bus, or in a loop.
    is_irregular = (on_nets(drives) != 1) | (on_nets(is_shared) > 0) | _in_loops(draft.graph)
    # A net that the constraints name may be split: it keeps its driver, so all its paths still pass through it.
    # But if it has a port too, its name would go with the port to the far side of the buffer.
    may_delay = ~(held_nets | is_irregular | (ports + named_nets > 1))
    may_split = may_delay & ~draft.is_clock
    stays = cells(instances.dont_touch) | is_port | on_cells(is_irregular | draft.is_clock, drives)
    stays |= cells((instances.status == FIXED) | layout.having([m.name in named.masters for m in layout.masters]))
    may_swap = ~(stays | cells(np.array([name in named.cells for name in instances.names], bool)))
    may_swap &= ~on_cells(held_nets | draft.is_clock | is_irregular)
    is_repeater = cells(draft.context.catalogue.inverts[instances.master] >= 0)
    at_port = is_repeater & on_cells(ports > 0)
    is_whole = np.bincount(pin_cell, minlength=netlist.cells) == 2
    is_ours = cells(np.array([name.startswith(draft.context.prefix) for name in instances.names], bool))
    may_remove = is_repeater & is_whole & may_swap & ~on_cells(~may_split) & (is_ours | ~at_port)
    may_remove &= ~on_cells(named_nets, drives)
    return AllowedMoves(~stays, may_swap, at_port & ~is_ours, may_remove, may_split, may_delay)


def _in_loops(graph: TimingGraph) -> Bools:
    """(nets,) whether it is on a ring of gates"""
    nets, through = len(graph.input_slew), graph.arc_source != CLOCKED
    source = graph.pin_net[graph.arc_source[through]]
    target = np.repeat(np.arange(nets), np.diff(graph.arc_start))[through]
    group = connected_components(coo_array((np.ones(len(source)), (source, target)), (nets, nets)), True, "strong")[1]
    return np.isin(np.arange(nets), target[group[source] == group[target]])
