"""OpenSTA on one die or on a whole stack. The dies are joined into one flat block, so that the input's SDC applies."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from or3d.errors import InputError, InternalError, some
from or3d.evaluate import figures
from or3d.formats import spef
from or3d.formats.platform import BondRules
from or3d.formats.text import plain_bytes
from or3d.formats.verilog import Interface, Module
from or3d.handoff.connectivity import LEVELS, design_name, hbts, read_module
from or3d.opendb import constraints, files
from or3d.opendb.files import open_database
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child

NAMES_SHOWN = 5
_LIBERTY_CELL = re.compile(rb'(\bcell\s*\(\s*"?)([^\s")]+)')


class TimedDie(NamedTuple):
    database: Path
    own_liberty: Sequence[Path] = ()  # overrides the common files, on this die alone


@dataclass
class _State:
    """What the child keeps between calls."""

    design: Any = None
    dies: dict[str, Any] = field(default_factory=dict)  # the blocks, by name
    hbts: dict[str, str] = field(default_factory=dict)  # cut net -> the port of its HBT


_state = _State()


class Timer:
    """Takes libraries and constraints first, so that a fault in them shows before anything is routed."""

    def __init__(self, scratch: Path) -> None:
        self._child, self._scratch = Child("timing the design"), scratch

    def __enter__(self) -> "Timer":
        return self

    def __exit__(self, *_: object) -> None:
        self._child.close()

    def load(self, dies: Sequence[TimedDie], liberty: Sequence[Path], sdc: Path) -> list[str]:
        """Returns OpenSTA's warnings about the constraints."""
        call, sources = self._child.call, {path.absolute(): path for path in liberty}
        cell_names: list[dict[str, str]] = [{} for _ in dies]
        for die, names in zip(dies, cell_names, strict=True):
            for path in die.own_liberty:
                copy = self._scratch / f"{len(sources)}.lib"
                names |= _copy_apart(path, copy, f"{die.database.stem}__")
                sources[copy] = path
        call(_load, [die.database for die in dies], cell_names, self._scratch, blame=InputError)
        for path, original in sources.items():
            call(_read_liberty, path, original, doing=f"reading {original}", blame=InputError)
        call(_require_liberty)
        return call(_read_sdc, sdc, doing=f"reading {sdc}", blame=InputError)

    def measure(self, spefs: Sequence[Path], bond: BondRules) -> figures.Timed:
        """With the parasitics of each die."""
        return self._child.call(_measure, spefs, bond)

    def propagate_clocks(self) -> None:
        self._child.call(_propagate_clocks)

    def clock_trees(self) -> dict[str, tuple[float, float]]:
        """After `measure`: by clock, its least and its greatest latency in ps."""
        return self._child.call(_clock_trees)

    def watts(self) -> dict[str, float]:
        """After `measure`: by instance."""
        return self._child.call(_watts)


def _copy_apart(path: Path, copy: Path, prefix: str) -> dict[str, str]:
    """OpenSTA finds cells by name alone, and two technologies may share names. Returns each cell's new name."""
    text = b"".join(plain_bytes(path))
    copy.write_bytes(_LIBERTY_CELL.sub(rb"\1" + prefix.encode() + rb"\2", text))
    return {
        name: prefix + name for name in (match[1].decode(errors="replace") for match in _LIBERTY_CELL.findall(text))
    }


def _read_liberty(path: Path, original: Path) -> None:
    constraints.read_liberty(_state.design, path, original)


def _read_sdc(path: Path) -> list[str]:
    return constraints.read_sdc(_state.design, path)


def _load(databases: Sequence[Path], cell_names: Sequence[Mapping[str, str]], scratch: Path) -> None:
    """Make a block with nothing but the netlist. Nets of one name on two dies are one net."""
    _, odb = engine.load()
    blocks = [open_database(path).getBlock() for path in databases]
    _state.dies = {path.stem: block for path, block in zip(databases, blocks, strict=True)}
    _state.hbts = {port.getNet().getName(): name for name, (_, port) in hbts(blocks[0]).items() if not port.isSpecial()}
    design = engine.new_design()
    database = design.getDb()
    tech = odb.dbTech.create(database, "netlist")
    library = odb.dbLib.create(database, "netlist", tech, "/")
    name = design_name(blocks[0].getName()) if len(blocks) > 1 else blocks[0].getName()
    flat = odb.dbBlock.create(odb.dbChip.create(database, tech), name)
    flat.setBusDelimiters("[", "]")
    for block, names in zip(blocks, cell_names, strict=True):
        _add(read_module(block, hbts(block)), names, library, flat)
    # OpenSTA finds ports and constants when a database is read.
    files.write_odb(design, scratch / "joined.odb")
    _state.design = open_database(scratch / "joined.odb")


def _add(die: Module, cell_names: Mapping[str, str], library: Any, block: Any) -> None:
    _, odb = engine.load()
    kinds, bonds = {level: kind for kind, level in LEVELS.items()}, set(_state.hbts.values())

    def find(name: str) -> Any:
        net = block.findNet(name)
        if not net:
            net = odb.dbNet.create(block, name)
            if name in die.constants:
                net.setSigType(kinds[die.constants[name]])
        return net

    for port, port_net in zip(die.interface.ports, die.port_nets, strict=True):
        if port.name not in bonds:
            odb.dbBTerm.create(find(port_net), port.name).setIoType(port.direction.upper())
    for name, cell, nets in die.instances:
        instance = odb.dbInst.create(block, _master(cell, cell_names.get(cell.name, cell.name), library), name)
        for pin, net in zip(cell.ports, nets, strict=True):
            if net is not None:
                instance.findITerm(pin.name).connect(find(net))


def _master(cell: Interface, name: str, library: Any) -> Any:
    _, odb = engine.load()
    master = library.findMaster(name)
    if not master:
        master = odb.dbMaster.create(library, name)
        for pin in cell.ports:
            odb.dbMTerm.create(master, pin.name, pin.direction.upper(), "SIGNAL")
        master.setFrozen()
    return master


def _require_liberty() -> None:
    """OpenSTA would take a cell without Liberty for a black box, and silently drop every path through it."""
    masters = _state.design.getDb().findLib("netlist").getMasters()
    names = [master.getName() for master in masters if master.getMTermCount() > 1]  # no path leads through one pin
    if missing := sorted(name for name in names if tcl.run(_state.design, "sta::find_liberty_cell", name) == "NULL"):
        raise InputError(f"no Liberty file has {some(missing, NAMES_SHOWN)}: give each file with --lib")


def _measure(spefs: Sequence[Path], bond: BondRules) -> figures.Timed:
    networks = spef.stacked(spefs, _state.hbts, bond.resistance, bond.capacitance)
    if complaints := constraints.annotate(_state.design, networks):
        raise InternalError(f"OpenSTA did not take all the wires: {complaints[0]}")
    return figures.measure(_state.design, _locate)


def _propagate_clocks() -> None:
    figures.propagate_clocks(_state.design)


def _clock_trees() -> dict[str, tuple[float, float]]:
    return figures.clock_latencies(_state.design)


def _watts() -> dict[str, float]:
    timing = engine.load()[0].Timing(_state.design)
    corner = timing.cmdCorner()
    return {
        inst.getName(): timing.staticPower(inst, corner) + timing.dynamicPower(inst, corner)
        for inst in _state.design.getBlock().getInsts()
    }


def _locate(instance: str, pin: str) -> dict[str, Any]:
    """Ports are on the first die."""
    die, block = next((die, block) for die, block in _state.dies.items() if not instance or block.findInst(instance))

    def microns(found: Sequence[int]) -> list[float]:
        return [value / block.getDbUnitsPerMicron() for value in found[1:]]

    terminal = block.findInst(instance).findITerm(pin) if instance else block.findBTerm(pin)
    place = {"die": die, "xy_um": microns(terminal.getAvgXY() if instance else terminal.getFirstPinLocation())}
    if terminal.getNet() and (port := _state.hbts.get(terminal.getNet().getName())):
        place["hbt_um"] = microns(block.findBTerm(port).getFirstPinLocation())
    return place
