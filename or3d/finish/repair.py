"""Clock and repair a chip. OpenROAD changes the projected block, and each change is then fitted onto the dies."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from or3d.errors import InputError, NeedsRoom
from or3d.finish import projected
from or3d.finish.chip import Chip
from or3d.finish.inputs import Facts
from or3d.finish.projected import Standing
from or3d.finish.refit import refit
from or3d.finish.ties import with_tie_cells
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.stage.journal import Journal
from or3d.timing.reference import RcTrees, names_of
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
#: The resizer's estimate of a net that it changes has no vias, stubs or HBT. Its R and C are larger to make up.
RESIZER_WIRES = 1.15
#: A detailed route reaches a pin with less wire than a global one.
STUB_TRACKS = 3


class Repair(ExitStack):
    def __init__(self, chip: Chip, facts: Facts, scratch: Path, journal: Journal) -> None:
        super().__init__()
        self.facts, self.scratch, self.journal, self._clocked = facts, scratch, journal, False
        self.chip = chip

    def begin(self) -> None:
        self.chip = refit(self.chip, with_tie_cells(self.chip.layout, self.facts.tie_cells))
        warn_of_constraints(self._start(), self.facts.sdc, self.journal)

    def limits(self) -> None:
        self._apply(projected.repair_limits, LIMIT_MARGIN)

    def clock(self) -> None:
        self._apply(projected.build_clock_trees)
        self._clocked = True

    def setup(self) -> None:
        self._while_it_helps("setup", projected.repair_setup, SETUP_MARGIN * self.standing.period)

    def power(self) -> None:
        """It aims to keep the worst slack, and is undone if it takes over half of what that has beyond the margin."""
        chip, (slack, _, period, *_) = self.chip, self.standing
        margin = SETUP_MARGIN * period
        self._apply(projected.recover_power, max(slack, margin))
        if self.standing.setup_slack < (slack + min(slack, margin)) / 2 - ESTIMATE_NOISE * period:
            self._go_back(chip)

    def hold(self) -> None:
        self._while_it_helps("hold", projected.repair_hold, HOLD_MARGIN * self.standing.latency)

    def _while_it_helps(self, kind: str, repair: Callable[[float], None], margin: float) -> None:
        def slack(standing: Standing) -> float:
            return standing.setup_slack if kind == "setup" else standing.hold_slack

        for turn in range(ROUNDS):
            chip, before = self.chip, slack(self.standing)
            if before >= margin:
                return
            try:
                self._apply(repair, margin)
            except NeedsRoom:
                self.journal.warn(f"the dies have no room to repair {kind} any further: place with more area")
            if slack(self.standing) <= before:
                self._go_back(chip)
                return
            self.journal.step((turn + 1) / ROUNDS, **{f"{kind}_slack_ps": slack(self.standing)})

    def _go_back(self, chip: Chip) -> None:
        self.chip = chip
        self._start()

    def _apply(self, change: Callable[..., None], *arguments: Any) -> None:
        self._child.call(change, *arguments)
        self.chip = refit(self.chip, self._child.call(projected.layout))
        self._wire()

    def _start(self) -> list[str]:
        """A new projected block of the chip as it is. Returns OpenSTA's warnings."""
        self.close()
        facts, self._child = self.facts, self.enter_context(Child("repairing the design", InputError, slowness=SLOW))
        files = self.scratch, facts.liberty, facts.sdc, facts.dont_use
        warnings = self._child.call(projected.load, facts.die, self.chip.layout, *files)
        from_lef = self._child.call(projected.layer_rc)
        self._rules = wire_rules(self.chip.folded, facts.platform, from_lef, self.journal, STUB_TRACKS)
        scale = RESIZER_WIRES * facts.library.units_per_micron
        self._child.call(projected.set_wire_rc, scale * self._rules.resistance, scale * self._rules.capacitance)
        if self._clocked:
            self._child.call(projected.propagate_clocks)
        self._wire()
        return warnings

    def _wire(self) -> None:
        layout, netlist = self.chip.layout, self.chip.folded.problem.netlist
        no_loads = np.zeros((len(netlist.pin_cell), 2))
        wires = estimate_wires(netlist, self.chip.placement, np.arange(netlist.nets), no_loads, self._rules, True)
        trees, instances = RcTrees(*rc_trees(netlist, wires, self._rules)), layout.instances
        self.standing = self._child.call(
            projected.wire, instances.xy, instances.orient, trees, *names_of(layout, netlist)
        )
