"""Clock and repair a chip. OpenROAD changes the projected block, and each change is then fitted onto the dies."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from or3d.errors import InputError, NeedsRoom
from or3d.finish.chip import Chip
from or3d.finish.clock import build_clock_trees
from or3d.finish.inputs import Facts
from or3d.finish.projected import Projected, write_block
from or3d.finish.recovery import recover_power
from or3d.finish.refit import refit
from or3d.finish.ties import with_tie_cells
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.runtime.remote import Remote
from or3d.sta.opensta import Slacks
from or3d.stage.journal import Journal
from or3d.timing.pins import RcTrees, names_of
from or3d.timing.rules import wire_rules
from or3d.timing.session import warn_of_constraints
from or3d.timing.wires import estimate_wires, rc_trees

#: The wires are estimates, so repairs aim past the constraints. For setup, by this share of the shortest period...
SETUP_MARGIN = 0.03
#: ...for hold, by this share of the clock's latency...
HOLD_MARGIN = 0.1
#: ...and for slew and load, by this share of the limit.
LIMIT_MARGIN = 0.1
#: A loss of slack below this share of the period is no reason to undo a change.
ESTIMATE_NOISE = 0.003
#: A repair is tried again, on the legal places and the 3D wires of its own result, up to this many times in all.
ROUNDS = 3
#: The rounds end when one closes less than this share of the gap to the margin.
LEAST_PROGRESS = 0.25
#: The resizer's estimate of a net that it changes has no vias, stubs or HBT. Its R and C are larger to make up.
RESIZER_WIRES = 1.15
#: A detailed route reaches a pin with less wire than a global one.
STUB_TRACKS = 3


class Repair(ExitStack):
    def __init__(self, chip: Chip, inputs: Facts, journal: Journal) -> None:
        super().__init__()
        self.inputs, self.journal, self._clocked = inputs, journal, False
        self.chip = chip
        self._warnings: list[str] = []  # OpenSTA's about the constraints, before any repair

    def begin(self) -> None:
        self.chip = refit(self.chip, with_tie_cells(self.chip.layout, self.inputs.tie_cells))
        self._start()
        warn_of_constraints(self._warnings, self.inputs.sdc, self.journal)

    def limits(self) -> None:
        self._apply(Projected.repair_limits, LIMIT_MARGIN)

    def clock(self) -> None:
        self._apply(build_clock_trees)
        self._clocked = True

    def setup(self) -> None:
        if self.figures.setup.worst < 0:
            self._try("setup", Projected.rebuffer)
        self._in_rounds("setup", Projected.repair_setup, SETUP_MARGIN * self.figures.period)

    def power(self) -> None:
        """It aims to keep the worst slack, and is undone if it takes over half of what that has beyond the margin."""
        chip, slack, period = self.chip, self.figures.setup.worst, self.figures.period
        margin = SETUP_MARGIN * period
        self._apply(recover_power, max(slack, margin))
        if self.figures.setup.worst < (slack + min(slack, margin)) / 2 - ESTIMATE_NOISE * period:
            self._go_back(chip)

    def hold(self) -> None:
        for margin in (HOLD_MARGIN * self.figures.latency, 0.0):  # there may be room for the least only
            self._in_rounds("hold", Projected.repair_hold, margin)

    def require_constraints(self) -> None:
        """The sign-off reads the SDC again, so all that it names must still be there."""
        if lost := [warning for warning in self._load() if warning not in self._warnings]:
            raise InputError(f"a repair removed what a constraint needs ({lost[0]}): keep that with set_dont_touch")

    def _slacks(self, kind: str) -> Slacks:
        return self.figures.setup if kind == "setup" else self.figures.hold

    def _in_rounds(self, kind: str, repair: Callable[..., None], margin: float) -> None:
        for turn in range(ROUNDS):
            before = self._slacks(kind).worst
            if before >= margin or not self._try(kind, repair, margin):
                return
            self.journal.step((turn + 1) / ROUNDS, **{f"{kind} slack, ps": self._slacks(kind).worst})
            if self._slacks(kind).worst - before < LEAST_PROGRESS * (margin - before):
                return

    def _try(self, kind: str, repair: Callable[..., None], *arguments: Any) -> bool:
        """It is kept if it helps the worst path, or the others at no cost to that."""
        chip, before = self.chip, self._slacks(kind)
        try:
            self._apply(repair, *arguments)
        except NeedsRoom:
            self.journal.warn(f"the dies have no room for all of the {kind} repair: place them with more area")
        after, noise = self._slacks(kind), ESTIMATE_NOISE * self.figures.period
        if after.worst > before.worst or (after.total > before.total and after.worst > before.worst - noise):
            return True
        self._go_back(chip)
        return False

    def _go_back(self, chip: Chip) -> None:
        self.chip = chip
        self._start()

    def _apply(self, change: Callable[..., None], *arguments: Any) -> None:
        self._block.call(change, *arguments)
        self.chip = refit(self.chip, self._block.call(Projected.layout))
        self._wire()

    def _load(self) -> list[str]:
        """A new projected block of the chip as it is. Returns OpenSTA's warnings."""
        self.close()
        inputs, child = self.inputs, self.enter_context(Child("repairing the design", InputError, slowness=SLOW))
        path = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="or3d-")), "projected.odb")
        child.call(write_block, inputs.die, self.chip.layout, path)
        self._block = Remote(child, Projected, path, inputs.timing, inputs.dont_use)
        return self._block.call(Projected.constraint_warnings)

    def _start(self) -> None:
        inputs, warnings = self.inputs, self._load()
        self._warnings = self._warnings if self._clocked else warnings
        from_lef = self._block.call(Projected.layer_rc)
        self._rules = wire_rules(self.chip.folded, inputs.platform, from_lef, self.journal, STUB_TRACKS)
        scale = RESIZER_WIRES * inputs.library.units_per_micron
        self._block.call(Projected.set_wire_rc, scale * self._rules.resistance, scale * self._rules.capacitance)
        if self._clocked:
            self._block.call(Projected.propagate_clocks)
        self._wire()

    def _wire(self) -> None:
        layout, netlist = self.chip.layout, self.chip.folded.problem.netlist
        no_loads = np.zeros((len(netlist.pin_cell), 2))
        wires = estimate_wires(netlist, self.chip.placement, np.arange(netlist.nets), no_loads, self._rules, True)
        trees, instances = RcTrees(*rc_trees(netlist, wires, self._rules)), layout.instances
        self.figures = self._block.call(
            Projected.wire, instances.xy, instances.orient, trees, *names_of(layout, netlist)
        )
