"""In place of the detailed route and the sign-off: route the powered dies globally, and measure those wires."""

import shutil
from pathlib import Path
from typing import Any, NamedTuple

from or3d.design.opendb import files
from or3d.errors import InputError
from or3d.finish.pipeline import POWERED, FinishJob, room_of
from or3d.finish.signoff import figures_of
from or3d.formats.spef import correct_estimate
from or3d.model.stage.journal import Journal
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.runtime.resources import cores
from or3d.signoff import global_routes
from or3d.signoff.global_routes import GlobalRoute
from or3d.signoff.heat.temperature import Temperatures, temperatures
from or3d.signoff.ir_drop.budget import IrDrop, ir_drop
from or3d.signoff.measure import CornerTimers, Measurement
from or3d.timing.sta.stack import TimedDie

#: Of each die, after its name.
SUFFIXES = ".odb", ".def"
#: A platform's capacitances are those of a die whose wires take about this share of its tracks.
USUAL_USE = 0.1
#: On a fuller die, wires have nearer neighbours. Each percent more of the tracks adds so many percent of capacitance.
#: On Nangate45, extracted wires have 1.28 times the estimate's at 60% of the tracks.
COUPLING = 0.55


class Estimate(NamedTuple):
    dies: dict[str, GlobalRoute]  # by side
    timing: Measurement
    drop: IrDrop
    heat: Temperatures
    faults: list[str]  # the dies that cannot be routed

    def record(self) -> dict[str, Any]:
        by_die = {side: global_routes.figures([own]) for side, own in self.dies.items()}
        return figures_of(global_routes.figures([*self.dies.values()]), by_die, self.timing, self.drop, self.heat)


def estimate(job: FinishJob, record: dict[str, Any], folder: Path, journal: Journal) -> Estimate:
    """Write each die into `folder`, with its clock tree and its power grid, but with no signal wires."""
    inputs, scratch, room = job.inputs, job.steps.begin("estimate"), room_of(record)
    databases = {side: folder.absolute() / f"{side}.odb" for side in job.sides.values()}
    spefs = [scratch / f"{side}.spef" for side in databases]
    for path in databases.values():
        shutil.copyfile(job.steps[POWERED] / path.name, path)
    with CornerTimers([TimedDie(path) for path in databases.values()], inputs.timing) as timers:
        with journal.stage(f"global route{job.label}"):
            routed = global_routes.route([*databases.values()], inputs.platform, spefs, cores(inputs.threads))
        dies, faults = dict(zip(databases, routed, strict=True)), []
        for side, die in dies.items():
            for warning in die.warnings:
                journal.warn(warning)
            if fault := room.judge(side, die.total, journal):
                faults.append(str(fault))
        with journal.stage(f"estimate{job.label}"), Child("writing the dies", InputError, slowness=SLOW) as child:
            written = [child.submit(_write_def, path) for path in databases.values()]
            for path, die in zip(spefs, routed, strict=True):
                correct_estimate(path, 1 + COUPLING * max(die.total.percent / 100 - USUAL_USE, 0))
            timing = timers.measure(spefs, inputs.platform.bond, has_trees=True)
            hottest = timing.hottest
            drop = ir_drop(databases, hottest.watts, inputs.volts(hottest.voltage), inputs.platform)
            for handle in written:
                handle.result()
    shutil.rmtree(scratch)
    return Estimate(dies, timing, drop, temperatures(hottest.powers, inputs.platform), faults)


def _write_def(database: Path) -> None:
    files.open_database(database).writeDef(str(database.with_suffix(".def")))
