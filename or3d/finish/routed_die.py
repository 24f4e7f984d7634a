"""Route one die, fill it and extract it. Each function runs in a child process, from one file to the next."""

import os
import shutil
from pathlib import Path
from typing import Any, NamedTuple

from or3d.finish.power import grid
from or3d.fold.layout import SUPPLY_USES
from or3d.formats import spef
from or3d.opendb import constraints, files
from or3d.opendb.die import placement_faults
from or3d.runtime import tcl

#: Rounds of adding diodes and routing again.
ANTENNA_ROUNDS = 5


class DieFindings(NamedTuple):
    routed_length_um: float
    antenna_violations: int
    open_nets: list[str]
    power_faults: list[str]
    is_legal: bool  # by check_placement


def _open(path: Path, threads: int) -> Any:
    design = files.open_database(path)
    tcl.run(design, "set_thread_count", threads)
    return design


def _signals(design: Any) -> list[Any]:
    """The nets that need a wire."""
    nets = (net for net in design.getBlock().getNets() if net.getSigType() not in SUPPLY_USES)
    return [net for net in nets if len(net.getITerms()) + len(net.getBTerms()) > 1]


class DieRouter:
    def __init__(self, source: Path, threads: int) -> None:
        self.design = _open(source, threads)

    def route_globally(self, target: Path) -> None:
        design = self.design
        if _signals(design):
            tcl.run(design, "pin_access")
            tcl.run(design, "global_route", "-allow_congestion", "-verbose")
            if diode := _diode(design):
                tcl.run(design, "repair_antennas", diode, "-iterations", ANTENNA_ROUNDS)
        files.write_odb(design, target)

    def route_in_detail(self, target: Path, report: Path) -> None:
        design = self.design
        report.write_text("")
        if _signals(design):
            tcl.run(design, "detailed_route", "-output_drc", report, "-verbose", 1)
            for _ in range(ANTENNA_ROUNDS if (diode := _diode(design)) else 0):
                if not (int(tcl.run(design, "check_antennas")) and int(tcl.run(design, "repair_antennas", diode))):
                    break
                tcl.run(design, "detailed_route", "-output_drc", report, "-verbose", 1)
        files.write_odb(design, target)


def _masters(design: Any, kind: str) -> list[Any]:
    return [
        master for library in design.getDb().getLibs() for master in library.getMasters() if master.getType() == kind
    ]


def _diode(design: Any) -> str | None:
    return next((master.getName() for master in _masters(design, "CORE_ANTENNACELL")), None)


def complete(source: Path, stem: Path, aliased: Path, fillers: list[str], rules: Path) -> DieFindings:
    """Write `stem`.odb, .def and .spef, and the wires once more under `spef.alias` names."""
    os.chdir(aliased.parent)  # OpenRCX leaves files of its own
    design = _open(source, 1)
    block, signals = design.getBlock(), _signals(design)
    if fillers and block.getRows():
        tcl.run(design, "filler_placement", " ".join(map(tcl.quote, fillers)))
    _feed_new_cells(block)
    files.write_odb(design, stem.with_suffix(".odb"))
    design.writeDef(str(stem.with_suffix(".def")))
    length = sum(wire.getLength() for net in signals if (wire := net.getWire())) / block.getDbUnitsPerMicron()
    antennas = int(tcl.run(design, "check_antennas")) if signals else 0
    faults, is_legal = grid.faults(design), not placement_faults(design)
    for path in (stem.with_suffix(".spef"), aliased):
        path.write_text(spef.HEADER)
    if signals:
        tcl.run(design, "define_process_corner", "-ext_model_index", 0, "X")
        with files.plain(rules, is_text=True) as (copy, _):
            tcl.run(design, "extract_parasitics", "-ext_model_file", copy)
        _write_spef(design, stem.with_suffix(".spef"))
        with constraints.aliased(block):
            _write_spef(design, aliased)
    pins = {net.getName(): len(net.getITerms()) + len(net.getBTerms()) for net in signals}
    whole = {
        name
        for name, wires in spef.read_spef(aliased)
        if len(wires.terminals) == pins.get(name) and wires.is_connected()
    }
    return DieFindings(length, antennas, sorted(pins.keys() - whole), faults, is_legal)


def _write_spef(design: Any, path: Path) -> None:
    """OpenRCX writes nothing, and says nothing, if the file's name has a space."""
    tcl.run(design, "write_spef", draft := f"{os.getpid()}.spef")
    shutil.move(draft, path)


def _feed_new_cells(block: Any) -> None:
    """The supply pins of fillers and diodes join the nets that other cells' pins of those names are on."""
    pins = [
        pin for inst in block.getInsts() if inst.isCore() for pin in inst.getITerms() if pin.getSigType() in SUPPLY_USES
    ]
    nets = {key: net for pin in pins if (net := pin.getNet()) for key in (pin.getSigType(), pin.getMTerm().getName())}
    for pin in pins:
        if not pin.getNet() and (net := nets.get(pin.getMTerm().getName()) or nets.get(pin.getSigType())):
            pin.connect(net)
            pin.setSpecial()
