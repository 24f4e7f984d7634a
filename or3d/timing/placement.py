"""OpenSTA beside the placer: it reads the constraints while the design is folded, and stays for later passes."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from or3d.design.fold.folded import FoldedDesign
from or3d.design.fold.unlike.libraries import voltages
from or3d.design.fold.unlike.twins import DescribedLibrary
from or3d.errors import InputError, some
from or3d.formats.platform import Platform
from or3d.model.arrays import Floats
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.stage.journal import Journal
from or3d.runtime.child import Child
from or3d.runtime.remote import Remote
from or3d.settings import Settings
from or3d.timing.sta.opensta import TimingInputs
from or3d.timing.sta.pins import PinTimer, RcTrees, names_of, terminals
from or3d.timing.sta.untimed import tell, warn_of_constraints

if TYPE_CHECKING:
    from or3d.timing.fast.wires import WireRules, Wires
    from or3d.timing.weights import Timing

WILL_REFUSE = "`or3d finish` will refuse this design"
NOT_TIMED = "so the placement minimises wirelength alone"
#: By tier, for a die that has LEF files of its own: the R and C of each layer.
LayerRcs = Mapping[int, Mapping[str, tuple[float, float]]]


class PlacementTimer(ExitStack):
    """It does nothing unless the settings ask for timing-driven placement, and give what that needs."""

    def __init__(self, path: Path, settings: Settings, platform: Callable[[], Platform], journal: Journal) -> None:
        """`platform` may wait for the design to be read, so it is called only when it is needed."""
        super().__init__()
        self.settings, self.platform, self.journal, self._timer = settings, platform, journal, None
        if settings.sdc is None or settings.no_timing_driven:
            return
        if not (liberty := list(settings.lib) or platform().libs(())):
            journal.warn(f"--sdc is given but no --lib, {NOT_TIMED}")
            return
        child = self.enter_context(Child("timing the design", InputError))
        self._timer = Remote(child, PinTimer, path, settings, TimingInputs(liberty, settings.sdc))
        self._loading = self._timer.saying(f"reading {settings.sdc} and the Liberty files").submit(PinTimer.libraries)

    def timing(self, folded: FoldedDesign, cells: Sequence[DescribedLibrary], own_rc: LayerRcs) -> "Timing | None":
        """It holds for any outline of the design. `cells` is by tier."""
        if self._timer is None:
            return None
        try:
            return self._timing(folded, cells, own_rc)
        except InputError as error:
            raise InputError(f"{error} (--no-timing-driven places without timing)") from None

    def _timing(self, folded: FoldedDesign, cells: Sequence[DescribedLibrary], own_rc: LayerRcs) -> "Timing | None":
        from or3d.timing.assemble import assemble  # it loads Numba
        from or3d.timing.fast.activity import warn_of_activity
        from or3d.timing.fast.dies import DieCells
        from or3d.timing.fast.rules import of_stack, wire_rules

        assert self._timer is not None
        layout, netlist, libraries = folded.circuit.layout, folded.problem.netlist, self._loading.result()
        warn_of_constraints(libraries.warnings, self.settings.sdc, self.journal)
        tell(libraries.untimed, self.journal)
        for obstacle in libraries.obstacles:
            self.journal.warn(f"{WILL_REFUSE}: {obstacle}")
        nets, names = names_of(layout, netlist)
        environment = self._timer.call(PinTimer.bind, nets, names)
        slack = self._timer.call(PinTimer.pin_slacks, None)
        wired = {names.masters[master] for master in set(layout.instances.master[layout.wired()].tolist())}
        if missing := sorted(wired - libraries.cells.keys()):
            self.journal.warn(f"no Liberty file has {some(missing)}, so their paths are not timed, and {WILL_REFUSE}")
        assert slack is not None
        platform, by_die = self.platform(), []
        for tier, (plan, landing) in enumerate(zip(folded.plans, folded.bonding.landings, strict=True)):
            routing, rc = platform.of_die(tier).routing, own_rc.get(tier, libraries.layer_rc)
            by_die.append(wire_rules(plan.library, routing, rc, landing.layers.landing, platform.bond, self.journal))
        rules, dies = of_stack(by_die[TOP], by_die[BOTTOM], platform.bond), []
        if platform.has_unlike_dies:
            sides = zip(folded.circuit.masters, cells, voltages(cells), strict=True)
            dies = [DieCells(masters, own.liberty, volts or 1.0) for masters, own, volts in sides]
        later = partial(self._begin_pass, folded, rules)
        if not (timing := assemble(netlist, names, libraries.cells, environment, slack, rules, later, dies)):
            self.journal.warn(f"{self.settings.sdc} constrains no path, {NOT_TIMED}")
            return None
        warn_of_activity(timing.toggles[~environment.is_clock], self.journal)
        if hopeless := timing.calibration.hopeless.tolist():
            pins = terminals(nets, names)
            ends = some(["/".join(filter(None, pins[pin][:2])) for pin in hopeless])
            self.journal.warn(
                f"OpenSTA finds far less slack than the cells' delays can explain, so the paths to {ends} do not "
                "steer the placement: check the SDC and Liberty there"
            )
        return timing

    def _begin_pass(self, folded: FoldedDesign, rules: "WireRules", wires: "Wires") -> Callable[[], Floats | None]:
        from or3d.timing.fast.wires import rc_trees

        assert self._timer is not None
        return self._timer.submit(PinTimer.pin_slacks, RcTrees(*rc_trees(folded.problem.netlist, wires, rules))).result
