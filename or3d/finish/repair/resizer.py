"""OpenROAD's optimiser on a chip. It changes the projected block, and each change is then fitted onto the dies."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from or3d.errors import NeedsRoom
from or3d.finish.circuit.chip import Chip
from or3d.finish.circuit.refit import refit
from or3d.finish.circuit.twins import back_on_top
from or3d.finish.circuit.variation import is_within_reach, with_clocks_on_one_die
from or3d.finish.repair import commands
from or3d.finish.repair.clock import build_clock_trees
from or3d.finish.repair.recovery import recover_power
from or3d.finish.timer import ChipTimer
from or3d.model.stage.journal import Journal
from or3d.timing.sdc.binding import Named
from or3d.timing.sta.opensta import Slacks
from or3d.timing.sta.projected import Projected, QuickFigures

#: The wires are estimates, so the setup repair aims for a slack of this share of the shortest period.
SETUP_MARGIN = 0.03
#: The hold repair aims for a slack of this share of the clock's latency.
HOLD_MARGIN = 0.1
#: That margin is lowered until only so many endpoints lack it. A deep tree has a long latency, and thousands of buffers
#: for a margin would cost power, and most of a large run's time. What still fails is repaired after routing.
MOST_PADDED = 300
#: A round is slow on a large chip, so none is made for the rest of that margin once this share of it is reached.
ENOUGH_OF_MARGIN = 0.9
#: The repair of slew and load aims to stay this share below each limit.
LIMIT_MARGIN = 0.1
#: A loss of slack below this share of the period is no reason to undo a change.
ESTIMATE_NOISE = 0.003
#: The setup repair runs at most this many times, each on the legal places and the 3D wires of the run before.
ROUNDS = 3
#: Hold must be met, so its repair may run more often. If its buffers do not fit, it tries again with half as many.
HOLD_ROUNDS = 24
#: The rounds end when one closes less than this share of the gap to the margin.
LEAST_PROGRESS = 0.25


class Resizer:
    """Cells move only to make room. Each public method is a function from a chip to a chip."""

    name = "openroad"

    def __init__(self, timer: ChipTimer, journal: Journal, label: str = "") -> None:
        """`label` follows the name of each stage."""
        self._timer, self._journal, self._label, self._has_trees = timer, journal, label, False
        self._added = 0  # the cells that the last change has added

    def optimise(self, chip: Chip) -> Chip:
        chip, self._has_trees = _holding_named_buffers(chip, self._timer.inputs.constraints.named()), False
        with self._journal.stage(f"repair{self._label}"):
            chip = self._changed(chip, commands.repair_limits, LIMIT_MARGIN)
        with self._journal.stage(f"clock{self._label}"):
            self._timer.session.call(build_clock_trees)
            chip, self._has_trees = refit(chip, self._timer.changed_layout()), True
            if self._timer.inputs.timing.dies_differ:
                moved = with_clocks_on_one_die(chip, self._timer.clock_nets(chip))
                chip = refit(moved, moved.layout, chip)
        with self._journal.stage(f"timing{self._label}"):
            return self._with_less_power(self._with_setup_repaired(chip))

    def within_limits(self, chip: Chip) -> Chip:
        """Mend what is over a limit on slew, load or fanout, in a chip that has its clock trees."""
        self._has_trees = True
        self._figures(chip)
        try:
            if self._timer.session.call(commands.is_over_limits):
                return self._changed(chip, commands.repair_limits, LIMIT_MARGIN)
        except NeedsRoom:
            self._journal.warn("the dies have no room for the buffers that the limits need: give them more area")
        return chip

    def with_hold_met(self, chip: Chip) -> Chip:
        """For a chip that has its clock trees. The violations are mended first, and then the margin is added."""
        self._has_trees, most_buffers = True, len(chip.layout.instances.names)
        for is_for_margin in (False, True):
            margin, enough = self._hold_margin(chip) if is_for_margin else (0.0, 0.0)
            for turn in range(HOLD_ROUNDS):
                if (before := self._figures(chip).hold.worst) >= enough or not most_buffers:
                    break
                try:
                    if not (better := self._if_better(chip, "hold", commands.repair_hold, margin, most_buffers)):
                        break
                except NeedsRoom:
                    most_buffers = min(most_buffers, self._added) // 2
                    continue
                chip, after = better, self._figures(better).hold.worst
                self._journal.step((turn + 1) / HOLD_ROUNDS, **{"hold slack, ps": after})
                if before >= 0 and after - before < LEAST_PROGRESS * (margin - before):
                    break
        if not most_buffers:
            self._journal.warn("the dies have no room for all of the hold repair: place them with more area")
        return chip

    def _hold_margin(self, chip: Chip) -> tuple[float, float]:
        """The slack to aim for, and the slack that will do."""
        figures, asked = self._figures(chip), self._timer.inputs.margins.hold
        if figures.hold.worst < (own := HOLD_MARGIN * figures.latency):
            own = min(own, max(self._timer.session.call(commands.hold_slack_of, MOST_PADDED), 0))
        return max(own + asked, 0), max(ENOUGH_OF_MARGIN * own + asked, 0)

    def _with_setup_repaired(self, chip: Chip) -> Chip:
        margin = self._setup_margin(chip)
        if self._figures(chip).setup.worst < min(margin, 0):
            with suppress(NeedsRoom):  # the smaller changes of the rounds may still fit
                chip = self._if_better(chip, "setup", commands.rebuffer) or chip
        if self._timer.slows_setup and not is_within_reach((own := self._figures(chip)).setup.worst, own.period):
            self._timer.stop_slowing_setup(self._journal)
        try:
            for turn in range(ROUNDS):
                before = self._figures(chip).setup.worst
                if before >= margin or not (better := self._if_better(chip, "setup", commands.repair_setup, margin)):
                    break
                chip, after = better, self._figures(better).setup.worst
                self._journal.step((turn + 1) / ROUNDS, **{"setup slack, ps": after})
                if after - before < LEAST_PROGRESS * (margin - before):
                    break
        except NeedsRoom:
            self._journal.warn("the dies have no room for all of the setup repair: place them with more area")
        return chip

    def _with_less_power(self, chip: Chip) -> Chip:
        """The recovery aims to keep the worst slack, but judges each change alone, and so may lose some.

        It may use up half of the slack that lies above the margin. If it loses more, it is undone.
        """
        slack, period = self._figures(chip).setup.worst, self._figures(chip).period
        margin = self._setup_margin(chip)
        leaner = self._changed(chip, recover_power, max(slack, margin))
        least = (slack + min(slack, margin)) / 2 - ESTIMATE_NOISE * period
        return chip if self._figures(leaner).setup.worst < least else leaner

    def _setup_margin(self, chip: Chip) -> float:
        return SETUP_MARGIN * self._figures(chip).period + self._timer.inputs.margins.setup

    def _if_better(self, chip: Chip, check: str, repair: Callable[..., None], *arguments: Any) -> Chip | None:
        """The repaired chip, if the repair helps the worst path, or helps the others at no cost to that one."""
        before: Slacks = getattr(self._figures(chip), check)
        kind = "min" if check == "hold" else "max"
        figures = self._figures(repaired := self._changed(chip, Projected.in_each_slowing, kind, repair, *arguments))
        after, noise = getattr(figures, check), ESTIMATE_NOISE * figures.period
        is_better = after.worst > before.worst or (after.total > before.total and after.worst > before.worst - noise)
        return repaired if is_better else None

    def _changed(self, chip: Chip, change: Callable[..., None], *arguments: Any) -> Chip:
        self._figures(chip)
        self._timer.session.call(change, *arguments)
        layout = self._timer.changed_layout()
        if self._timer.inputs.has_joined_library:
            layout = back_on_top(layout, chip, self._timer.inputs)
        self._added = len(layout.instances.names) - len(chip.layout.instances.names)
        self._timer.rewire(chip := refit(chip, layout), self._has_trees)
        return chip

    def _figures(self, chip: Chip) -> QuickFigures:
        """The session then has this chip."""
        return self._timer.figures(chip, self._has_trees)


def _holding_named_buffers(chip: Chip, named: Named) -> Chip:
    """OpenROAD may remove any buffer that is not dont-touch, and one of its nets with it. So mark the named ones."""
    layout, netlist = chip.layout, chip.netlist
    on_named_net = np.array([name in named.nets for name in netlist.net_names], bool)[netlist.pin_net]
    is_named = np.array([name in named.cells for name in netlist.cell_names], bool)
    is_named[netlist.pin_cell[on_named_net]] = True
    has_two_pins = layout.having([sum(term.is_signal for term in master.terms) == 2 for master in layout.masters])
    if not (held := has_two_pins & is_named[: len(has_two_pins)]).any():
        return chip
    return chip.with_layout(layout.with_dont_touch(layout.instances.dont_touch | held, layout.nets.dont_touch))
