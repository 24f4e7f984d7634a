"""The measurements that are not an `or3d` command: python -m benchmarks.probes KIND DESIGN FOLDER SETTINGS_JSON"""

import json
import sys
import time
from pathlib import Path
from typing import Any

from or3d.design.opendb.read import load
from or3d.formats.partition_file import write_partition
from or3d.model.problem import Problem
from or3d.model.stage.journal import Journal
from or3d.run import flat2d, prepare
from or3d.run.fitting import fitted
from or3d.runtime.child import Child
from or3d.settings import Settings


def _problem(design: Path, settings: Settings) -> Problem:
    with prepare.opened(design, settings, Journal()) as source:
        return fitted(source, settings, Journal())


def split(design: Path, folder: Path, settings: Settings) -> dict[str, Any]:
    """A min-cut baseline's own tiers, for `--partition`."""
    from or3d.placer.partition.mincut import min_cut

    problem = _problem(design, settings)
    start = time.perf_counter()
    tiers = min_cut(problem, settings, Journal())
    seconds = time.perf_counter() - start
    write_partition(problem.netlist, tiers, folder / "partition.txt")
    return {"seconds": seconds}


def place_2d(design: Path, folder: Path, settings: Settings) -> dict[str, Any]:
    seconds = flat2d.place_2d(design, folder / "placed.def", settings)
    with Child("measuring the 2D placement") as child:
        return {"seconds": seconds, **child.call(_measured, folder / "placed.def", settings)}


def _measured(placed: Path, settings: Settings) -> dict[str, float]:
    """In a child. OpenDB takes a pin at the mean of its shapes, so the HPWL is within about 1% of the scorer's."""
    block = load(placed, settings).getBlock()
    boxes = [net.getTermBBox() for net in block.getNets() if not net.isSpecial() and net.getITermCount()]
    micron, core = block.getDbUnitsPerMicron(), block.getCoreArea()
    hpwl = round(sum(box.dx() + box.dy() for box in boxes) / micron, 1)
    return {"hpwl": hpwl, "core_area_um2": core.dx() * core.dy() / micron**2}


def given(design: Path, folder: Path, settings: Settings) -> dict[str, Any]:
    """There is nothing to make: the scorer takes the design as it is."""
    return {}


def main(kind: str, design: str, folder: str, values: str) -> None:
    Path(folder).mkdir()
    probe = {"split": split, "2d": place_2d, "given": given}[kind]
    found = probe(Path(design), Path(folder), Settings.from_values(json.loads(values)))
    Path(folder, "found.json").write_text(json.dumps(found))


if __name__ == "__main__":
    from benchmarks import probes  # a child finds a function by its module's name, which must not be __main__

    probes.main(*sys.argv[1:])
