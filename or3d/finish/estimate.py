"""In place of the detailed route and the sign-off: route the powered dies globally, and measure those wires."""

import shutil
from pathlib import Path
from typing import Any, NamedTuple

from or3d.design.opendb import files
from or3d.errors import InputError
from or3d.finish.pipeline import POWERED, FinishJob, room_of
from or3d.finish.signoff import figures_of
from or3d.formats.spef import shorten_stubs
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
            if fault := room.overflow_fault(side, die.total.overflow, die.total.demand):
                faults.append(str(fault))
            elif die.total.overflow:
                journal.warn(room.overflow_warning(side, die.total.overflow))
        with journal.stage(f"estimate{job.label}"), Child("writing the dies", InputError, slowness=SLOW) as child:
            written = [child.submit(_write_def, path) for path in databases.values()]
            for path in spefs:
                shorten_stubs(path)
            timing = timers.measure(spefs, inputs.platform.bond, has_trees=True)
            hottest = timing.hottest
            drop = ir_drop(databases, hottest.watts, hottest.voltage or inputs.common.voltage, inputs.platform)
            for handle in written:
                handle.result()
    shutil.rmtree(scratch)
    return Estimate(dies, timing, drop, temperatures(hottest.powers, inputs.platform), faults)


def _write_def(database: Path) -> None:
    files.open_database(database).writeDef(str(database.with_suffix(".def")))
