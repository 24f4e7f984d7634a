"""The order of physical synthesis. OpenSTA calibrates the fast timer at each turn, and or3d does the rest."""

from dataclasses import replace
from itertools import chain

import numpy as np

from or3d.design.fold.unlike.joined import ON_TOP
from or3d.errors import NeedsRoom
from or3d.finish.circuit.chip import Chip
from or3d.finish.circuit.refit import refit
from or3d.finish.circuit.twins import find_twins
from or3d.finish.circuit.variation import clock_die, is_within_reach, with_clocks_on_one_die
from or3d.finish.inputs.gather import FinishInputs
from or3d.finish.optimiser import NotApplicable
from or3d.finish.synthesis.catalogue import Catalogue, make_catalogue
from or3d.finish.synthesis.clocks.skew import skewable, with_less_skew
from or3d.finish.synthesis.clocks.tree import ClockLevel, plan_clock_trees
from or3d.finish.synthesis.draft import Draft, PinState, SynthesisContext
from or3d.finish.synthesis.edits import edited
from or3d.finish.synthesis.placing import Placer, free_room
from or3d.finish.synthesis.relaxation import SOFTNESS, Relaxation
from or3d.finish.synthesis.twins import corner_tables
from or3d.finish.timer import ChipTimer, Constraints
from or3d.formats.liberty import CellTables
from or3d.model.netlist import BOTTOM, FREE
from or3d.model.placement import Placement
from or3d.model.stage.journal import Journal
from or3d.timing.fast.activity import CLOCK_TOGGLES, INPUT_TOGGLES, toggles, warn_of_activity
from or3d.timing.fast.timer import calibrate
from or3d.timing.fast.wires import rc_trees
from or3d.timing.sta.pins import RcTrees, names_of

#: Sweeps over the gates after each pass over the trees.
SWEEPS = 8


class PhysicalSynthesis:
    """or3d's own optimiser. It may move cells, and change their dies."""

    name = "synthesis"

    def __init__(self, timer: ChipTimer, journal: Journal, label: str = "") -> None:
        """`label` follows the name of each stage."""
        self._timer, self._journal, self._label = timer, journal, label

    def optimise(self, chip: Chip) -> Chip:
        journal, label = self._journal, self._label
        try:
            with journal.stage(f"synthesis{label}"):
                if (draft := first_draft(chip, self._timer)).obstacle:
                    raise NotApplicable(f"physical synthesis needs {draft.obstacle}, so the placement is kept")
                warn_of_activity(draft.toggles[~draft.is_clock], journal)
                synthesis = Synthesis(draft, self._timer, journal)
                synthesis.with_ideal_clocks()
            with journal.stage(f"clock{label}"):
                synthesis.build_clock_trees()
            with journal.stage(f"timing{label}"):
                return synthesis.with_real_clocks().tidied()
        except NeedsRoom:
            raise NotApplicable(
                "the dies are too full for physical synthesis, so the placement is kept: give them more area"
            ) from None


def first_draft(chip: Chip, timer: ChipTimer) -> Draft:
    (chip, constraints), rules, inputs = timer.constraints(chip), timer.rules, timer.inputs
    layout, environment, named = chip.layout, constraints.environment, constraints.named
    banned, library = {*constraints.banned, *named.masters}, inputs.common.library.masters
    used, heights = layout.masters, {FREE: chip.problem.dies[BOTTOM].row_height}
    if inputs.has_joined_library:
        banned |= {ON_TOP + name for name in banned}
        heights = {tier: die.row_height for tier, die in enumerate(chip.problem.dies)}
        twins = find_twins(layout, [each for each in library.values() if each.name not in banned], inputs)
        more = {twin.name for twin in twins if twin}.difference(master.name for master in used)
        used = [*used, *(library[name] for name in sorted(more))]
    catalogue = make_catalogue(used, library.values(), _slowest_corner(inputs), inputs.common.logic, banned, heights)
    prefix = "repeater_"
    while any(name.startswith(prefix) for name in chain(layout.instances.names, layout.nets.names)):
        prefix = f"or3d_{prefix}"
    sites, asked = chip.problem.hbt_limit, inputs.settings.max_hbts
    chip = chip.with_layout(replace(layout, masters=catalogue.masters))
    context = SynthesisContext(
        catalogue=catalogue,
        rules=rules,
        named=named,
        limits=(environment.most_slew, environment.most_load),
        most_clock_slew=_most_clock_slew(chip, catalogue, constraints),
        most_fanout=constraints.most_fanout,
        most_hbts=sites if asked is None else min(sites, asked),
        period=constraints.period,
        setup_margin=inputs.margins.setup,
        voltage=sum(die.voltage for die in inputs.dies) / 2,
        prefix=prefix,
        dies_differ=inputs.timing.dies_differ or inputs.has_joined_library,
        clock_tier=clock_die(chip, environment.is_clock) if inputs.has_joined_library else FREE,
        banned=frozenset(banned),
        mismatch=inputs.timing.mismatch,
    )
    pins = PinState.blank(len(environment.is_endpoint))._replace(
        is_endpoint=environment.is_endpoint, port_slew=environment.port_slew, port_load=environment.port_load
    )
    draft = Draft(context, chip, pins, environment.is_clock, np.zeros(0))
    own = toggles(draft.netlist, draft.names, catalogue.cells, draft.graph, draft.is_clock, environment.given)
    from_ports = np.where(draft.graph.input_slew >= 0, INPUT_TOGGLES, own)
    draft = replace(draft, toggles=np.where(draft.is_clock, CLOCK_TOGGLES, from_ports))
    # A macro with a clock tree of its own gets its clock so much earlier.
    return draft.keeping_graph(
        skew=np.where(draft.is_clock[draft.netlist.pin_net], -catalogue.tables.latency[draft.terms], 0.0)
    )


def _most_clock_slew(chip: Chip, catalogue: Catalogue, constraints: Constraints) -> float:
    """The tightest limit of the design, of a clock or of a clock pin. One that no buffer can meet is passed over."""
    netlist, environment = chip.netlist, constraints.environment
    terms = catalogue.tables.of_pins(netlist, names_of(chip.layout, netlist)[1])[environment.is_clock[netlist.pin_net]]
    own = np.append(catalogue.tables.most_slew[terms], constraints.most_clock_slew)
    sharpest = catalogue.buffers["slew"].min(initial=np.inf)
    return float(own[own > sharpest].min(initial=environment.most_slew))


def _slowest_corner(inputs: FinishInputs) -> CellTables:
    """The corner in which setup fails first, found by the mean delays of a few gates."""
    if len(corners := corner_tables(inputs)) == 1:
        return corners[0]
    gates = [
        name
        for name, logic in inputs.common.logic.items()
        if logic.functions and inputs.common.library.masters[name].in_rows
    ]

    def delay(corner: CellTables) -> float:
        return sum(float(arc.delay.values.mean()) for cell in corner.cells(gates[:8]).values() for arc in cell.arcs)

    return max(corners, key=delay)


class Synthesis:
    """One run on a draft. Its three public methods are called in their order."""

    def __init__(self, draft: Draft, timer: ChipTimer, journal: Journal) -> None:
        self.timer, self.inputs, self.journal, inputs = timer, timer.inputs, journal, timer.inputs
        self.legal, self.placer, self.has_trees = draft.chip, Placer(inputs, journal), False
        self.work = Relaxation(self._calibrated(draft), free_room(draft), np.random.default_rng(inputs.settings.seed))
        self.skew_step = ClockLevel.of(draft.context).delay / 2

    def with_ideal_clocks(self) -> None:
        work = self.work
        # The input may be far from any good state, and its calibration is then rough.
        work.softness = 5 * SOFTNESS
        self._optimise(1)
        work.draft = self._calibrated(work.draft, for_skew=True)
        self._expect_clocks()
        for softness in (3, 1.5):
            work.renew_rates()
            work.softness = softness * SOFTNESS
            self._optimise(1, with_skew=True)
        self._show(0.3)
        work.draft = self.placer.spread(work.draft)
        if self.timer.slows_setup and not is_within_reach(work.timed().worst, work.draft.context.period):
            self.timer.stop_slowing_setup(self.journal)
        work.draft = self._calibrated(work.draft, for_skew=True)
        self._optimise(2, with_skew=True)
        self._show(0.6)
        work.softness = SOFTNESS
        self._anneal_with_clusters()
        work.draft = self._calibrated(work.draft, for_skew=True)
        self._lessen_skew()
        self._expect_clocks()
        self._optimise(2, with_skew=True)
        self._lessen_skew()
        self._show(1.0)

    def build_clock_trees(self) -> None:
        work = self.work
        if work.draft.context.dies_differ:
            self._move(with_clocks_on_one_die(work.draft.chip, work.draft.is_clock).placement)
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
        self._move(self.placer.balance(work.draft))
        self.legal = work.draft.chip
        work.draft = self._calibrated(work.draft)
        work.placed_hbts = True
        work.size(SWEEPS)
        self._legalise()
        self._show(1.0)
        return self.legal

    def _optimise(self, passes: int, with_skew: bool = False) -> None:
        for _ in range(passes):
            self.work.rebuffer(self.placer.need(self.work.draft, placed_hbts=False))
            registers = skewable(self.work.draft, self.inputs.common.logic, self.skew_step) if with_skew else None
            self.work.size(2 * SWEEPS if with_skew else SWEEPS, registers)

    def _lessen_skew(self) -> None:
        draft = self.work.draft
        self.work.draft = with_less_skew(draft, skewable(draft, self.inputs.common.logic, self.skew_step))

    def _expect_clocks(self) -> None:
        """Time the ideal clocks with the latency of a trial tree. Paths at ports and clock gates depend on that."""
        draft = self.work.draft
        self.work.draft = draft.keeping_graph(clock_time=plan_clock_trees(draft, self.work.room).arrival)

    def _anneal_with_clusters(self) -> None:
        """Anneal with trial clock trees, whose nets draw each cluster's registers together. Then drop the trees."""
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

    def _calibrated(self, draft: Draft, for_skew: bool = False) -> Draft:
        """Only useful skew needs the hold slacks."""
        wires = draft.wires(draft.graph.pin_load, True, self.has_trees)
        trees = RcTrees(*rc_trees(draft.netlist, wires, draft.context.rules))
        setup = self.timer.pin_slacks(draft.chip, trees, self.has_trees)
        hold = self.timer.hold_slacks() if for_skew else draft.pins.hold_slack
        found = calibrate(draft.graph, wires, setup, draft.pins.is_endpoint)
        return draft.keeping_graph(extra_delay=found.extra_delay, required=found.required, hold_slack=hold)

    def _show(self, done: float) -> None:
        self.journal.step(done, **{"setup slack, ps": self.work.timed().worst})
