"""The order of physical synthesis. OpenSTA calibrates the fast timer at each turn, and or3d does the rest."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from or3d.finish.chip import Chip
from or3d.finish.inputs import FinishInputs
from or3d.finish.repair.refit import refit
from or3d.finish.synthesis.catalogue import make_catalogue
from or3d.finish.synthesis.clocks.skew import skewable
from or3d.finish.synthesis.clocks.tree import ClockLevel, plan_clock_trees
from or3d.finish.synthesis.draft import Draft, Givens, Named, PinState
from or3d.finish.synthesis.edits import edited
from or3d.finish.synthesis.optimiser import SOFTNESS, Optimiser
from or3d.finish.synthesis.placing import Placer, free_room
from or3d.formats.liberty import Liberty
from or3d.model.arrays import Floats
from or3d.model.netlist import BOTTOM
from or3d.model.placement import Placement
from or3d.stage.journal import Journal
from or3d.timing.activity import CLOCK_TOGGLES, INPUT_TOGGLES, toggles
from or3d.timing.pins import Environment, RcTrees
from or3d.timing.timer import calibrate
from or3d.timing.wires import WireRules, rc_trees

#: Sweeps over the gates after each pass over the trees.
SWEEPS = 8


class Constraints(NamedTuple):
    """What OpenSTA has made of the SDC."""

    environment: Environment
    period: float
    most_fanout: float
    named: Named
    banned: list[str]  # masters


#: OpenSTA on a chip with these wires, and with ideal clocks or not: each pin's setup slack by edge, and its hold slack.
SlacksOf = Callable[[Chip, RcTrees, bool], tuple[Floats, Floats]]


def first_draft(chip: Chip, constraints: Constraints, rules: WireRules, inputs: FinishInputs) -> Draft:
    layout, environment, named = chip.folded.circuit.layout, constraints.environment, constraints.named
    row_height, banned = chip.folded.problem.dies[BOTTOM].row_height, {*constraints.banned, *named.masters}
    library = inputs.library.masters.values()
    catalogue = make_catalogue(layout.masters, library, _slowest_corner(inputs), inputs.logic, banned, row_height)
    prefix = "repeater_"
    while any(name.startswith(prefix) for name in chain(layout.instances.names, layout.nets.names)):
        prefix = f"or3d_{prefix}"
    limits = environment.most_slew, environment.most_load
    sites, asked = chip.folded.problem.hbt_limit, inputs.settings.max_hbts
    most = constraints.most_fanout, sites if asked is None else min(sites, asked)
    setting = Givens(catalogue, rules, named, limits, *most, constraints.period, inputs.voltage, prefix)
    folded = chip.empty_dies.with_circuit(replace(layout, masters=catalogue.masters), chip.folded.circuit.pinned_tier)
    pins = PinState.blank(len(environment.is_endpoint))._replace(
        is_endpoint=environment.is_endpoint, port_slew=environment.port_slew, port_load=environment.port_load
    )
    draft = Draft(setting, replace(chip, folded=folded), pins, environment.is_clock, np.zeros(0))
    own = toggles(draft.netlist, draft.names, catalogue.cells, draft.graph, draft.is_clock, environment.given)
    from_ports = np.where(draft.graph.input_slew >= 0, INPUT_TOGGLES, own)
    draft = replace(draft, toggles=np.where(draft.is_clock, CLOCK_TOGGLES, from_ports))
    # A macro with a clock tree of its own gets its clock so much earlier.
    return draft.keeping_graph(skew=-catalogue.tables.latency[draft.terms] * draft.is_clock[draft.netlist.pin_net])


def _slowest_corner(inputs: FinishInputs) -> Liberty:
    """Setup fails there first. It is known by the delays of one cell."""
    corners = [Liberty([*own, *inputs.timing.liberty]) for own in inputs.timing.corners.values()]
    if len(corners) < 2:
        return corners[0] if corners else Liberty(inputs.timing.liberty)
    gates = [name for name, logic in inputs.logic.items() if logic.functions and inputs.library.masters[name].in_rows]

    def delay(corner: Liberty) -> float:
        return sum(float(arc.delay.values.mean()) for cell in corner.cells(gates[:8]).values() for arc in cell.arcs)

    return max(corners, key=delay)


class Synthesis:
    def __init__(self, draft: Draft, slacks_of: SlacksOf, inputs: FinishInputs, journal: Journal) -> None:
        self.slacks_of, self.inputs, self.journal = slacks_of, inputs, journal
        self.legal, self.placer, self.has_trees = draft.chip, Placer(inputs, journal), False
        self.work = Optimiser(self._calibrated(draft), free_room(draft), np.random.default_rng(inputs.settings.seed))
        self.skew_step = ClockLevel.of(draft.setting).delay / 2

    def with_ideal_clocks(self) -> None:
        work = self.work
        # The input may be far from any good state, and its calibration is then rough.
        work.softness = 5 * SOFTNESS
        self._optimise(1)
        work.draft = self._calibrated(work.draft)
        self._expect_clocks()
        for softness in (3, 1.5):
            work.renew_rates()
            work.softness = softness * SOFTNESS
            self._optimise(1, with_skew=True)
        self._show(0.3)
        self._move(self.placer.spread(work.draft))
        work.draft = self._calibrated(work.draft)
        self._optimise(2, with_skew=True)
        self._show(0.6)
        work.softness = SOFTNESS
        self._anneal_with_clusters()
        work.draft = self._calibrated(work.draft)
        self._expect_clocks()
        self._optimise(2, with_skew=True)
        self._show(1.0)

    def build_clock_trees(self) -> None:
        work = self.work
        self._legalise()
        work.draft, self.has_trees = edited(work.draft, plan_clock_trees(work.draft, work.room).edit), True
        self._legalise()
        none = np.zeros(len(work.draft.terms))
        work.draft = self._calibrated(work.draft.keeping_graph(clock_time=none, skew=none))

    def with_real_clocks(self) -> Chip:
        work = self.work
        self._optimise(1)
        self._show(0.4)
        self._legalise()
        self._move(self.placer.polish(work.draft))
        self.legal = work.draft.chip
        self._optimise(1)
        self._legalise()
        work.draft = self._calibrated(work.draft)
        work.placed_hbts = True
        work.size(SWEEPS)
        self._legalise()
        self._show(1.0)
        return self.legal

    def _optimise(self, passes: int, with_skew: bool = False) -> None:
        for _ in range(passes):
            self.work.rebuffer()
            registers = skewable(self.work.draft, self.inputs.logic, self.skew_step) if with_skew else None
            self.work.size(2 * SWEEPS if with_skew else SWEEPS, registers)

    def _expect_clocks(self) -> None:
        """Paths from and to ports, and to clock gates, depend on the trees' latency."""
        draft = self.work.draft
        self.work.draft = draft.keeping_graph(clock_time=plan_clock_trees(draft, self.work.room).arrival)

    def _anneal_with_clusters(self) -> None:
        """Trial trees draw each cluster's registers together."""
        draft = self.work.draft
        trees = plan_clock_trees(draft, self.work.room).edit
        placed, old = self.placer.anneal(with_trees := edited(draft, trees)), len(trees.master)
        cells = np.r_[:old, old + len(trees.added) : len(placed.tier)]
        hbt_xy = placed.hbt_xy[: draft.netlist.nets]
        self._move(Placement(placed.tier[cells], placed.xy[cells], placed.orient[cells], hbt_xy))
        self.legal = replace(with_trees.chip, placement=placed)

    def _move(self, placement: Placement) -> None:
        self.work.draft = self.work.draft.keeping_graph(placement)

    def _legalise(self) -> None:
        draft = self.work.draft
        self.legal = refit(draft.chip, draft.chip.layout, self.legal)
        self.work.draft = replace(draft, chip=self.legal)

    def _calibrated(self, draft: Draft) -> Draft:
        wires = draft.wires(draft.graph.pin_load, True, self.has_trees)
        trees = RcTrees(*rc_trees(draft.netlist, wires, draft.setting.rules))
        setup, hold = self.slacks_of(draft.chip, trees, self.has_trees)
        found = calibrate(draft.graph, wires, setup, draft.pins.is_endpoint)
        return draft.keeping_graph(extra_delay=found.extra_delay, required=found.required, hold_slack=hold)

    def _show(self, done: float) -> None:
        self.journal.step(done, **{"setup slack, ps": self.work.timed().worst})
