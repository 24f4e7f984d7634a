"""The run's timing session, for a chip: it gives OpenSTA the circuit and the estimated wires of both dies."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import Layout
from or3d.errors import InputError
from or3d.finish.circuit.chip import Chip
from or3d.finish.inputs.gather import FinishInputs
from or3d.model.arrays import Bools, Floats
from or3d.model.netlist import TOP
from or3d.model.stage.journal import Journal
from or3d.timing.fast.rules import of_stack, wire_rules
from or3d.timing.fast.wires import estimate_wires, rc_trees
from or3d.timing.sdc.binding import Named
from or3d.timing.session import TimingSession
from or3d.timing.sta.pins import Environment, RcTrees, names_of
from or3d.timing.sta.power import instance_watts
from or3d.timing.sta.projected import Projected, QuickFigures
from or3d.timing.sta.untimed import Untimed

#: The resizer's estimate of a net that it changes has no vias, stubs or HBT. Its R and C are larger to make up.
RESIZER_WIRES = 1.15
#: The rules' capacitance is that of extracted wires which take up to this share of the tracks. On fuller dies they have
#: nearer neighbours, and each percent more of the tracks adds about a percent of capacitance.
SPARSE_USE = 0.25


class Constraints(NamedTuple):
    """What OpenSTA has made of the SDC."""

    environment: Environment
    period: float  # the shortest
    most_fanout: float
    most_clock_slew: float
    named: Named
    banned: list[str]  # the masters that no repair may bring in


class Demand(NamedTuple):
    """What a chip draws, in the corner in which that is most."""

    watts: dict[str, float]  # by instance
    volts: list[float]  # by tier


class ChipTimer:
    """It serves one design, and the chips that repairs make of it. A chip is loaded only if it is not there already."""

    def __init__(self, session: TimingSession, placed: Chip, inputs: FinishInputs, journal: Journal) -> None:
        self.session, self.inputs, bond = session, inputs, inputs.platform.bond
        top, bottom = (
            wire_rules(die.library, die.routing, die.lef_rc, landing.layers.landing, bond, journal, True)
            for die, landing in zip(inputs.dies, placed.folded.bonding.landings, strict=True)
        )
        self.rules = of_stack(top if inputs.has_joined_library else bottom, bottom, bond)
        #: Whether a mismatch counts for setup too. See `variation.is_within_reach`.
        self.slows_setup = bool(inputs.timing.mismatch)
        #: The chip that is loaded with no wires, or the one that is loaded with estimated wires. At most one is set.
        self._bare: Chip | None = None
        self._wired: tuple[Chip, bool, QuickFigures] | None = None

    def expect_neighbours(self, use: float) -> None:
        """Before any timing: the wires will take this share of the tracks."""
        rules, factor = self.rules, 1 + max(use - SPARSE_USE, 0)
        self.rules = rules._replace(capacitance=factor * rules.capacitance)

    def require_finishable(self, chip: Chip) -> Untimed:
        """Refuse what the constraints and the library make impossible. Returns what the constraints leave out."""
        self._load(chip)
        untimed, period = self.session.call(Projected.require_finishable), self.session.call(Projected.period)
        if (margin := self.inputs.margins.hold) >= period:
            raise InputError(
                f"--hold-margin {margin:g} is not less than the shortest period, {period:g} ps: give it in ps"
            )
        return untimed

    def require_constraints(self, chip: Chip) -> None:
        """All that the constraints name must have survived the repairs."""
        if lost := self.inputs.constraints.lost_in(chip.layout):
            raise InputError(f"a repair removed what a constraint needs ({lost[0]}): keep that with set_dont_touch")

    def constraints(self, chip: Chip) -> tuple[Chip, Constraints]:
        """The chip with all that the SDC marks dont-touch so marked, and the rest of what the SDC says."""
        if self._bare is not chip:
            self._load(chip)
        call, layout, self._bare = self.session.call, chip.layout, None
        named, (cells, nets) = self.inputs.constraints.named(), call(Projected.untouchable)
        marks = [
            np.array([name in own for name in each.names], bool)
            for own, each in ((cells, layout.instances), (nets, layout.nets))
        ]
        chip = chip.with_layout(layout.with_dont_touch(*marks))
        environment = call(Projected.bind, *names_of(layout, chip.netlist))
        return chip, Constraints(
            environment, call(Projected.period), *call(Projected.tree_limits), named, call(Projected.banned)
        )

    def pin_slacks(self, chip: Chip, trees: RcTrees, has_trees: bool) -> Floats:
        """With these wires, each pin's setup slack by edge. Without trees the clocks are ideal."""
        self._load(chip)
        self._bare = None
        self.session.call(Projected.propagate_clocks if has_trees else Projected.idealise_clocks)
        return self.session.call(Projected.slacks_of_pins, trees, *names_of(chip.layout, chip.netlist))

    def clock_nets(self, chip: Chip) -> Bools:
        """(nets,) whether each carries a clock"""
        self._load(chip)
        names = set(self.session.call(Projected.clock_nets))
        return np.array([name in names for name in chip.netlist.net_names], bool)

    def hold_slacks(self) -> Floats:
        """Of each pin, right after `pin_slacks`."""
        return self.session.call(Projected.hold_slacks)

    def figures(self, chip: Chip, has_trees: bool) -> QuickFigures:
        """On estimated wires. The session then has the chip as OpenROAD's optimiser needs it."""
        if self._wired and self._wired[0] is chip and self._wired[1] == has_trees:
            return self._wired[2]
        self._load(chip)
        scale = RESIZER_WIRES * self.inputs.common.library.units_per_micron
        self.session.call(Projected.set_wire_rc, scale * self.rules.resistance, scale * self.rules.capacitance)
        if has_trees:
            self.session.call(Projected.propagate_clocks)
        return self._wire(chip, has_trees)

    def stop_slowing_setup(self, journal: Journal) -> None:
        journal.info("with a slowed die the clock is out of reach, so setup is optimised for dies that are not slowed")
        self.slows_setup, self._bare, self._wired = False, None, None

    def changed_layout(self) -> Layout:
        """The circuit after OpenROAD has changed it. `rewire` tells the session where its cells then go."""
        self._bare = self._wired = None
        layout, library = self.session.call(Projected.layout), self.inputs.common.library
        # A newer OpenSTA marks the masters' clock pins when it reads Liberty, so take the library's own.
        return replace(layout, masters=[library.masters[master.name] for master in layout.masters])

    def rewire(self, chip: Chip, has_trees: bool) -> QuickFigures:
        """The session has this chip's circuit already. Where the dies differ, it must learn each cell's die anew."""
        return (self.figures if self.inputs.timing.dies_differ or self.inputs.has_joined_library else self._wire)(
            chip, has_trees
        )

    def _wire(self, chip: Chip, has_trees: bool) -> QuickFigures:
        """Move the session's cells, and estimate their wires."""
        layout, netlist = chip.layout, chip.netlist
        no_loads = np.zeros((len(netlist.pin_cell), 2))
        wires = estimate_wires(netlist, chip.placement, np.arange(netlist.nets), no_loads, self.rules, True)
        trees, cells = RcTrees(*rc_trees(netlist, wires, self.rules)), layout.instances
        figures = self.session.call(Projected.wire, cells.xy, cells.orient, trees, *names_of(layout, netlist))
        self._bare, self._wired = None, (chip, has_trees, figures)
        return figures

    def demand(self, chip: Chip, has_trees: bool = True) -> Demand:
        """The sign-off judges the power grid in the same corner."""
        self.figures(chip, has_trees)
        corners = list(self.inputs.timing.stack_corners())
        watts = [self.session.call(instance_watts, corner) for corner in range(len(corners))]
        most = int(np.argmax([sum(own.values()) for own in watts]))
        return Demand(watts[most], self.inputs.volts(self.inputs.timing.voltage(corners[most])))

    def release(self) -> None:
        """Free the memory of the chip that is loaded."""
        self._bare = self._wired = None
        self.session.unload()

    def _load(self, chip: Chip) -> None:
        self._bare = self._wired = None
        on_top = chip.placement.tier[: len(chip.pinned_tier)] == TOP
        self.session.load(chip.layout, on_top, self.inputs.not_for_repairs, self.slows_setup, self.inputs.timing)
        self._bare = chip
