"""Route one die, fill it and extract it. Each function runs in a child process, from one file to the next."""

from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from or3d.design.opendb import files
from or3d.design.opendb.build import touchable
from or3d.design.opendb.die import placement_faults, power_faults
from or3d.finish.routing.fill import avoid_gaps_of_one, fill_rows, narrow_islands
from or3d.runtime import tcl
from or3d.signoff.tapeout import antennas, parasitics

#: Rounds of adding diodes and routing again.
ANTENNA_ROUNDS = 5


class DieFindings(NamedTuple):
    routed_length_um: float
    antenna_violations: int
    open_nets: list[str]
    power_faults: list[str]
    is_legal: bool  # by check_placement
    empty_sites: int  # too narrow for a filler
    narrow_implants: int


def _open(path: Path, threads: int) -> Any:
    design = files.open_database(path)
    tcl.run(design, "set_thread_count", threads)
    return design


class DieRouter:
    def __init__(self, source: Path, side: str, diode: str | None, threads: int) -> None:
        self.design, self._side, self._diode = _open(source, threads), side, diode
        self._has_access = False  # whether every pin has its access points, which take minutes to find
        if self._diode:
            self.design.getDb().findMaster(self._diode).setType("CORE_ANTENNACELL")  # whatever its LEF says

    def route_globally(self, target: Path) -> None:
        design = self.design
        if parasitics.signal_nets(design.getBlock()):
            tcl.run(design, "pin_access")
            tcl.run(design, "global_route", "-allow_congestion", "-verbose")
            cells = len(design.getBlock().getInsts())
            self._add_diodes("-iterations", ANTENNA_ROUNDS)
            self._has_access = len(design.getBlock().getInsts()) == cells
        files.write_odb(design, target)

    def route_in_detail(self, target: Path, report: Path) -> None:
        design = self.design
        report.write_text("")
        if parasitics.signal_nets(design.getBlock()):
            known_access = ["-no_pin_access"] if self._has_access else []
            tcl.run(design, "detailed_route", "-output_drc", report, "-verbose", 1, *known_access)
            for _ in range(ANTENNA_ROUNDS if self._diode else 0):
                with antennas.counting_hbts(design):
                    if not (int(tcl.run(design, "check_antennas")) and self._add_diodes()):
                        break
                tcl.run(design, "detailed_route", "-output_drc", report, "-verbose", 1)
        files.write_odb(design, target)

    def _add_diodes(self, *options: object) -> bool:
        """Whether anything was repaired. OpenROAD would give the diodes of both dies the same names."""
        if not self._diode:
            return False
        block = self.design.getBlock()
        known = {inst.getName() for inst in block.getInsts()}
        # Only a newer OpenROAD has this flag, and only that forgets what global_route was told.
        usage = tcl.run(self.design, "set", "::sta::cmd_args(repair_antennas)")
        congestion = ["-allow_congestion"] if "-allow_congestion" in usage else []
        with touchable(block.getNets()):  # a diode leaves a net's logic as it is
            repaired = int(tcl.run(self.design, "repair_antennas", self._diode, *options, *congestion) or 0)
        names = (name for k in count() if (name := f"diode_{self._side}_{k}") not in known)
        diodes = [inst for inst in block.getInsts() if inst.getName() not in known]
        for inst in diodes:
            inst.rename(next(names))
        avoid_gaps_of_one(self.design, diodes)
        return repaired > 0


def complete(source: Path, stem: Path, aliased: Path, fillers: list[str], rules: Path) -> DieFindings:
    """Write `stem`.odb, .def and .spef, and the wires once more under `spef.alias` names."""
    design = _open(source, 1)
    block, signals = design.getBlock(), parasitics.signal_nets(design.getBlock())
    empty_sites, narrow_implants = fill_rows(design, fillers), narrow_islands(design)
    parasitics.add_modules(block)
    files.write_odb(design, stem.with_suffix(".odb"))
    design.writeDef(str(stem.with_suffix(".def")))
    length = sum(wire.getLength() for net in signals if (wire := net.getWire())) / block.getDbUnitsPerMicron()
    faults, is_legal = power_faults(design), not placement_faults(design)
    open_nets = parasitics.extract(design, rules, aliased, stem.with_suffix(".spef"))
    return DieFindings(length, antennas.violations(design), open_nets, faults, is_legal, empty_sites, narrow_implants)
