"""Clock and repair a chip. OpenROAD changes the projected block, and each change is then fitted onto the dies."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from or3d.errors import InputError, NeedsRoom
from or3d.finish.chip import Chip
from or3d.finish.inputs import FinishInputs
from or3d.finish.repair.clock import build_clock_trees
from or3d.finish.repair.projected import Projected, write_block
from or3d.finish.repair.recovery import recover_power
from or3d.finish.repair.refit import refit
from or3d.finish.repair.ties import with_tie_cells
from or3d.finish.synthesis.draft import Draft, Named
from or3d.finish.synthesis.plan import Constraints, Synthesis, first_draft
from or3d.fold.layout import Layout
from or3d.formats.liberty import Liberty
from or3d.model.arrays import Floats
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.runtime.remote import Remote
from or3d.sta.opensta import Slacks
from or3d.sta.power import instance_watts
from or3d.sta.untimed import tell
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
#: Hold gets more of them: it must be met, and each round that does not fit only halves the next.
HOLD_ROUNDS = 24
#: The rounds end when one closes less than this share of the gap to the margin.
LEAST_PROGRESS = 0.25
#: The resizer's estimate of a net that it changes has no vias, stubs or HBT. Its R and C are larger to make up.
RESIZER_WIRES = 1.15


class Repair(ExitStack):
    def __init__(self, chip: Chip, inputs: FinishInputs, journal: Journal) -> None:
        super().__init__()
        self.inputs, self.journal, self._clocked = inputs, journal, False
        self.chip = chip
        self._warnings: list[str] = []  # OpenSTA's about the constraints, before any repair

    def begin(self) -> None:
        """Whatever the constraints and the library make impossible is refused here."""
        self.chip = refit(self.chip, with_tie_cells(self.chip.layout, self.inputs.ties))
        self.open()
        warn_of_constraints(self._warnings, self.inputs.timing.sdc, self.journal)
        tell(self._block.call(Projected.require_finishable), self.journal)

    def open(self) -> None:
        self._warnings = self._load(self.chip)
        from_lef = self._block.call(Projected.layer_rc)
        self._rules = wire_rules(self.chip.folded, self.inputs.platform, from_lef, self.journal, in_detail=True)

    def draft(self) -> Draft:
        """The chip as physical synthesis takes it. The SDC may have marked more of it dont-touch."""
        block, layout = self._block, self.chip.layout
        named, (cells, nets) = block.call(Projected.named), block.call(Projected.untouchable)
        instances = layout.instances._replace(
            dont_touch=np.array([name in cells for name in layout.instances.names], bool)
        )
        marked = layout.nets._replace(dont_touch=np.array([name in nets for name in layout.nets.names], bool))
        folded = self.chip.empty_dies.with_circuit(
            replace(layout, instances=instances, nets=marked), self.chip.folded.circuit.pinned_tier
        )
        constraints = Constraints(
            block.call(Projected.bind, *names_of(layout, folded.problem.netlist)),
            block.call(Projected.period),
            block.call(Projected.most_fanout),
            Named(named["cell"], named["net"], named["master"]),
            block.call(Projected.banned),
        )
        return first_draft(replace(self.chip, folded=folded), constraints, self._rules, self.inputs)

    def synthesis(self, draft: Draft) -> Synthesis:
        return Synthesis(draft, self._slacks_of, self.inputs, self.journal)

    def adopt(self, synthesised: Chip) -> None:
        """OpenROAD mends what is left over a limit, such as one on fanout."""
        self._clocked = True
        self._start_from(synthesised.tidied())
        if self._block.call(Projected.is_over_limits):
            try:
                self._apply(Projected.repair_limits, LIMIT_MARGIN)
            except NeedsRoom:
                self._start_from(self.chip)
                self.journal.warn("the dies have no room for the buffers that the limits need: give them more area")

    def demand(self) -> tuple[dict[str, float], float]:
        """Each instance's watts, and the volts, in the corner that draws most. Sign-off judges the grid in that."""
        corners = list(self.inputs.timing.corners.values())
        watts = [self._block.call(instance_watts, corner) for corner in range(len(corners) or 1)]
        most = int(np.argmax([sum(own.values()) for own in watts]))
        return watts[most], (Liberty(corners[most]).voltage() if corners else None) or self.inputs.voltage

    def limits(self) -> None:
        self._start_from(self.chip)
        self._apply(Projected.repair_limits, LIMIT_MARGIN)

    def clock(self) -> None:
        self._block.call(build_clock_trees)
        self._clocked = True
        self._start_from(refit(self.chip, self._layout()))

    def setup(self) -> None:
        margin = SETUP_MARGIN * self.figures.period
        if self.figures.setup.worst < 0:
            with suppress(NeedsRoom):  # the smaller changes of the rounds may still fit
                self._try("setup", Projected.rebuffer)
        try:
            for turn in range(ROUNDS):
                before = self.figures.setup.worst
                if before >= margin or not self._try("setup", Projected.repair_setup, margin):
                    return
                self.journal.step((turn + 1) / ROUNDS, **{"setup slack, ps": self.figures.setup.worst})
                if self.figures.setup.worst - before < LEAST_PROGRESS * (margin - before):
                    return
        except NeedsRoom:
            self.journal.warn("the dies have no room for all of the setup repair: place them with more area")

    def power(self) -> None:
        """It aims to keep the worst slack, and is undone if it takes over half of what that has beyond the margin."""
        chip, slack, period = self.chip, self.figures.setup.worst, self.figures.period
        margin = SETUP_MARGIN * period
        self._apply(recover_power, max(slack, margin))
        if self.figures.setup.worst < (slack + min(slack, margin)) / 2 - ESTIMATE_NOISE * period:
            self._start_from(chip)

    def hold(self) -> None:
        """The violations come first, and then the margin. Of a repair that does not fit, a smaller part is tried."""
        most_buffers = len(self.chip.layout.instances.names)
        for margin in (0.0, HOLD_MARGIN * self.figures.latency):
            for turn in range(HOLD_ROUNDS):
                before = self.figures.hold.worst
                try:
                    if (
                        before >= margin
                        or not most_buffers
                        or not self._try("hold", Projected.repair_hold, margin, most_buffers)
                    ):
                        break
                except NeedsRoom:
                    most_buffers = min(most_buffers, self._added) // 2
                    continue
                self.journal.step((turn + 1) / HOLD_ROUNDS, **{"hold slack, ps": self.figures.hold.worst})
                if before >= 0 and self.figures.hold.worst - before < LEAST_PROGRESS * (margin - before):
                    break
        if not most_buffers:
            self.journal.warn("the dies have no room for all of the hold repair: place them with more area")

    def require_constraints(self) -> None:
        """The sign-off reads the SDC again, so all that it names must still be there."""
        if lost := [warning for warning in self._load(self.chip) if warning not in self._warnings]:
            raise InputError(f"a repair removed what a constraint needs ({lost[0]}): keep that with set_dont_touch")

    def _slacks_of(self, chip: Chip, trees: RcTrees, has_trees: bool) -> tuple[Floats, Floats]:
        self._load(chip)
        self._block.call(Projected.propagate_clocks if has_trees else Projected.idealise_clocks)
        return self._block.call(Projected.slacks_of_pins, trees, *names_of(chip.layout, chip.folded.problem.netlist))

    def _slacks(self, kind: str) -> Slacks:
        return self.figures.setup if kind == "setup" else self.figures.hold

    def _try(self, kind: str, repair: Callable[..., None], *arguments: Any) -> bool:
        """It is kept if it helps the worst path, or the others at no cost to that."""
        chip, before = self.chip, self._slacks(kind)
        try:
            self._apply(repair, *arguments)
        except NeedsRoom:
            self._start_from(chip)
            raise
        after, noise = self._slacks(kind), ESTIMATE_NOISE * self.figures.period
        if after.worst > before.worst or (after.total > before.total and after.worst > before.worst - noise):
            return True
        self._start_from(chip)
        return False

    def _start_from(self, chip: Chip) -> None:
        self.chip = chip
        self._load(chip)
        self._prepare()

    def _apply(self, change: Callable[..., None], *arguments: Any) -> None:
        self._block.call(change, *arguments)
        layout = self._layout()
        self._added = len(layout.instances.names) - len(self.chip.layout.instances.names)
        self.chip = refit(self.chip, layout)
        self._wire()

    def _layout(self) -> Layout:
        """With the library's own masters: a newer OpenSTA marks their clock pins when it reads Liberty."""
        layout = self._block.call(Projected.layout)
        return replace(layout, masters=[self.inputs.library.masters[master.name] for master in layout.masters])

    def _load(self, chip: Chip) -> list[str]:
        """A new projected block of the chip as it is. Returns OpenSTA's warnings."""
        self.close()
        inputs, child = self.inputs, self.enter_context(Child("repairing the design", InputError, slowness=SLOW))
        path = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="or3d-")), "projected.odb")
        child.call(write_block, inputs.die, chip.layout, path)
        self._block = Remote(child, Projected, path, inputs.timing, inputs.not_for_repairs)
        return self._block.call(Projected.constraint_warnings)

    def _prepare(self) -> None:
        scale = RESIZER_WIRES * self.inputs.library.units_per_micron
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
