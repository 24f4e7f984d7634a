"""Hold a run's figures against programs that are not or3d: plain OpenSTA always, and the scorers if they are given."""

import json
import math
import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks import tools
from benchmarks.designs.data import Data
from benchmarks.runs import ESTIMATES, FINISHES, OF_PLACED, PLACES, Record, Run, flags, own_figures
from or3d.errors import InputError
from or3d.formats.platform import load_platform
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child

#: How far the plain figures and or3d's may differ: as a share, or in their unit.
TOLERANCES = {
    "worst_slack_ps": (0, 0.5),
    "hold_slack_ps": (0, 0.5),
    "power_mw": (1e-3, 0),
    "routed_um": (0, 1),
    "silicon_um2": (0, 0.1),
    "hbts": (0, 0),
}
#: A scorer rounds lengths to 0.1 µm. Beyond that and this share, it and or3d disagree.
AGREEMENT = 1e-4
#: The figures of a scorer's that must be 0.
FAULTS = "open_nets", "power_faults"
#: `score_chip.py` takes any other library as a flag.
SCORERS_LIBRARY = "asap7"


def plainly_checked(run: Run, record: Record, folder: Path, data: Data) -> Record:
    """The record with the findings of plain.tcl on the result in `folder`, and with an error if they are not or3d's."""
    result, metrics, own = folder / "result", record["result"], own_figures(record["result"])
    if record.get("is_control") or not (result / "bottom.odb").is_file():
        return record
    is_routed = run.kind in FINISHES or run.kind == "flow"
    values: dict[str, object] = {"folder": result, "top": metrics["design"] if is_routed else ""}
    values["dies"] = dies = [result / "bottom.odb", *([] if run.is_one_die else result.glob("top.odb"))]
    if run.kind == "flow":
        values |= {"libs": data.libs(run.design), "lefs": data.lefs(run.design), "sdc": data.constrained(run.design)[1]}
    elif is_routed:
        values |= {"libs": metrics["settings"]["lib"] or data.libs(run.design), "sdc": metrics["settings"]["sdc"]}
        values["lefs"] = result / "stack_tech.lef", result / "stack_cells.lef"
    try:
        program = tools.openroad_program(data.made.parent)
        log = tools.openroad(program, Path(__file__).with_name("plain.tcl"), values, folder)
        if is_routed:
            with Child("measuring the wires", InputError) as child:
                length = sum(child.call(_routed_um, values["lefs"], die.with_suffix(".def")) for die in dies)
    except (tools.ToolError, InputError) as error:
        return record | {"check_error": f"it cannot be checked: {error}"}
    found = {name: float(value) for name, value in re.findall(r"(?m)^figure (\w+) (\S+)$", log)}
    found["hbts"] = int(found["hbts"])
    if is_routed:
        found["power_mw"] = 1000 * float(re.findall(r"(?m)^Total +\S+ +\S+ +\S+ +(\S+)", log)[0])
        found["routed_um"] = length
        found["slew_violations"] = log.count("(VIOLATED)")
        # That is the period only if the worst path takes one whole cycle of the first clock.
        period = found["clock_ps"] - found["worst_slack_ps"]
        if abs(period - own.get("period_ps", period)) <= TOLERANCES["worst_slack_ps"][1]:
            found["period_ps"] = period
    checked = {name: value for name, value in record.items() if name != "check_error"} | {"plain": found}
    for name, (share, amount) in TOLERANCES.items():
        if name in found and name in own and not math.isclose(found[name], own[name], rel_tol=share, abs_tol=amount):
            return checked | {"error": f"the plain check finds that {name} is {found[name]:.6g}, not {own[name]}"}
    return checked


def _routed_um(lefs: Sequence[Path], die: Path) -> float:
    """In a child: OpenDB's length of the signal wires in a DEF. Its Tcl commands cannot return that."""
    design = engine.new_design()
    for lef in lefs:
        tcl.run(design, "read_lef", lef)
    tcl.run(design, "read_def", die)
    wires = filter(None, (net.getWire() for net in design.getBlock().getNets()))
    return float(sum(wire.getLength() for wire in wires) / design.getBlock().getDbUnitsPerMicron())


def scored(run: Run, record: Record, folder: Path, data: Data, scorers: Path, say: Callable[[str], None]) -> Record:
    """The record with the scorers' findings. A result that they refuse, or measure otherwise, has an error."""
    found = dict[str, Any]()
    for prefix, script, *words in _scorings(run, record, folder / "result", data):
        command = [sys.executable, "-B", scorers / str(script), *words]
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        if not done.stdout:
            say(f"{run.name}: {script} gave no answer: {done.stderr.strip()[-200:]}")
            return record
        found |= {f"{prefix}{name}": value for name, value in json.loads(done.stdout).items()}
    if not found:
        return record
    found["hpwl"], own = found.pop("hpwl_um", found.get("hpwl")), record["result"].get("hpwl")
    record = record | {"scorer": found}
    if not found.get("legal", True):
        record["error"] = f"the scorer refuses it: {found['errors'][0]}"
    elif faults := [name for name, value in found.items() if name.endswith(FAULTS) and value]:
        record["error"] = f"the scorer finds {' and '.join(faults)}"
    elif run.kind in PLACES and not math.isclose(found["hpwl"], own, rel_tol=AGREEMENT, abs_tol=0.1):
        record["error"] = f"the scorer finds an HPWL of {found['hpwl']}, not {own}"
    return record


def _scorings(run: Run, record: Record, result: Path, data: Data) -> Iterator[list[object]]:
    """The prefix of each scorer's figures, its file, and its arguments."""
    # The scorers would time an estimate without its corrections, and a placed decoder without buffers.
    is_unfit = run.kind in ESTIMATES or (run.design in data.suite.decoders and run.kind not in FINISHES)
    if is_unfit or run.kind == "flow" or record.get("is_control"):
        return
    design, sdc = data.constrained(run.design) if run.kind in OF_PLACED else (data.design(run.design), None)
    dies, library = [result / "bottom.def", result / "top.def"], data.suite.library_of(run.design)
    lefs = data.lefs(run.design)
    if run.kind == "2d":
        yield ["", "score_def.py", *flags({"lef": lefs}), design, result / "placed.def"]
    elif run.kind == "given":
        yield ["", "score_def.py", *flags({"lef": lefs}), design, design]
    elif run.kind == "place" and data.case(run.design):
        yield ["", "score_contest.py", design, result / "solution.txt"]
    elif run.kind in PLACES:
        spacing = run.pitch / 2 if run.pitch else load_platform(library).bond.spacing
        yield ["", "score_def.py", *flags({"lef": [*lefs, result / "hbt.lef"], "hbt_spacing": spacing}), design, *dies]
    if not sdc:
        return
    timing = [
        "score_chip.py",
        *flags({"sdc": sdc, "routed": run.kind in FINISHES, library: library != SCORERS_LIBRARY}),
    ]
    if run.kind == "given":
        yield ["", *timing, design]
        return
    yield ["", *timing, "--lef", result / "hbt.lef", *(dies[:1] if run.is_one_die else dies)]
    if (result / "2d.def").is_file():
        yield ["2d_", *timing, result / "2d.def"]
