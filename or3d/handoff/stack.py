"""The hand-off: Verilog, stack.odb and 3Dblox, all made from the two dies as they were written."""

import ctypes
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from or3d.errors import InternalError
from or3d.fold.layout import HBT_MASTER, HBT_PIN
from or3d.formats import blox
from or3d.formats.blox import Bump, Chiplet, Sources
from or3d.formats.platform import Platform
from or3d.formats.verilog import Module, join, write_verilog
from or3d.handoff import stack_library
from or3d.handoff.connectivity import BUMP, design_name, hbts, module_of
from or3d.model.check import Verdict
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.opendb import files
from or3d.runtime import engine, memory, tcl
from or3d.runtime.child import Child
from or3d.stage.journal import Journal
from or3d.verify.result import take_die

DATABASE, VERILOG = "stack.odb", "stack.v"
#: 3Dblox names LEFs, and the input may have been an .odb. The top die has its own only where they differ.
TECH_LEF, CELL_LEF, TOP_TECH_LEF, TOP_CELL_LEF = "stack_tech.lef", "stack_cells.lef", "top_tech.lef", "top_cells.lef"
RENAMED_DEF = "top_renamed.def"
FILES = (
    *(f"{die}.{suffix}" for die in TIER_NAMES for suffix in ("v", "bmap")),
    *(DATABASE, VERILOG, blox.DEFINITIONS, blox.ASSEMBLY, blox.VERILOG),
    *(TECH_LEF, CELL_LEF, TOP_TECH_LEF, TOP_CELL_LEF, RENAMED_DEF),
)


_design: Any = None  # in each child: its die


def check_and_hand_off(
    folder: Path,
    platform: Platform,
    journal: Journal,
    check: Callable[[Path, list[Child], Callable[[], object]], Verdict],
    children: list[Child],
) -> list[str]:
    """Return the violations of the dies in a folder. Meanwhile, add to it those of `FILES` that apply.

    The `children` are by tier. Once they have read the dies for the check, they write while this process compares.
    """
    with ThreadPoolExecutor(1) as pool:
        writing: list[Future[list[str]]] = []
        try:
            verdict = check(
                folder, children, lambda: writing.append(pool.submit(_write, folder.absolute(), platform, children))
            )
            for warning in [] if verdict.violations else writing[0].result():
                journal.warn(warning)
        finally:
            for child in children:  # or an interrupt would wait for them
                child.kill()
    return verdict.violations


def hand_off_in_turn(folder: Path, platform: Platform, journal: Journal) -> None:
    """The same files, for dies that have been checked, with one die in memory at a time."""
    with Child("handing off the top die") as above, Child("handing off the bottom die") as below:
        for warning in _write(folder.absolute(), platform, [above, below], in_turn=True):
            journal.warn(warning)


def _write(folder: Path, platform: Platform, children: Sequence[Child], in_turn: bool = False) -> list[str]:
    """Returns warnings."""
    below, above = children[BOTTOM], children[TOP]
    begun = [above.submit(_write_die, folder, TIER_NAMES[TOP], doing="handing off the top die")]
    top_lefs = above.submit(_export) if any(die.is_own for die in platform.dies) else None
    if in_turn:
        (top_lefs or begun[0]).end_child()
    begun.append(below.submit(_write_die, folder, TIER_NAMES[BOTTOM], doing="handing off the bottom die"))
    exported = below.submit(_export)
    (top, bottom), lefs = [handle.result() for handle in begun], exported.result()
    (folder / TECH_LEF).write_bytes(lefs.technology)
    stack_library.write_cells(lefs.statements.values(), folder / CELL_LEF)
    if top_lefs:
        top = _with_own_library(top, top_lefs.result(), lefs, folder)
    name, dies = design_name(bottom.ports.interface.name), {f"{die.stem}_die": die.ports for die in (bottom, top)}
    stack = join(name, dies, (bump.name for bump in top.bumps))
    writer = below if in_turn else above
    texts = writer.submit(_write_texts, folder, stack, bottom, top, platform.die_thickness, doing="writing 3Dblox")
    if one_technology := top.sources.technology == TECH_LEF:
        names = name, *(instance.name for instance in stack.instances)
        below.call(_write_database, folder, names, top.sources, platform, doing=f"writing {DATABASE}")
    texts.result()
    return (
        []
        if one_technology
        else [f"there is no {DATABASE}, as OpenROAD writes no database of two technologies: use {blox.ASSEMBLY}"]
    )


def _write_texts(folder: Path, stack: Module, bottom: Chiplet, top: Chiplet, thickness: float) -> None:
    write_verilog([stack], folder / VERILOG)
    blox.write_blox(folder, stack, bottom, top, thickness)


def _write_die(folder: Path, stem: str) -> Chiplet:
    global _design
    _design, die = take_die(folder / stem)
    is_bump = np.flatnonzero(die.having([master.type == BUMP for master in die.masters]))
    boxes, found = die.boxes()[is_bump], die.instances.take(is_bump)
    centres = (boxes[:, :2] + (boxes[:, 2:] - boxes[:, :2]) // 2).tolist()
    places = {
        name: (die.masters[master].name, (x, y))
        for name, master, (x, y) in zip(found.names, found.master.tolist(), centres, strict=True)
    }
    bumps = [Bump(port.name, *places[port.name], die.nets.names[port.net]) for port in die.ports if port.name in places]
    module = module_of(die, {bump.name for bump in bumps})
    write_verilog([module], folder / f"{stem}.v")
    units, sources = _design.getBlock().getDbUnitsPerMicron(), Sources(TECH_LEF, [CELL_LEF], f"{stem}.def")
    return Chiplet(
        stem,
        module._replace(instances=[]),
        die.floorplan.outline,
        bumps,
        units,
        sources,
        _pad_layer(_design.getDb()).getName(),
    )


def _pad_layer(database: Any) -> Any:
    (pin,) = database.findMaster(HBT_MASTER).findMTerm(HBT_PIN).getMPins()
    return max((box.getTechLayer() for box in pin.getGeometry()), key=lambda layer: layer.getRoutingLevel())


def _export() -> stack_library.Lefs:
    return stack_library.export(_design.getDb())


def _write_database(folder: Path, names: Sequence[str], top: Sources, platform: Platform) -> None:
    """Add the top die to the bottom die's database: from its DEF, since OpenDB cannot read a second .odb into one."""
    _, odb = engine.load()
    memory.release()
    database = _design.getDb()
    if TOP_CELL_LEF in top.cells:
        files.read_lef(_design, folder / TOP_CELL_LEF)
    chip = odb.dbChip.create(database, database.getTech(), f"{names[0]}_top", "DIE")
    tcl.run(_design, "read_def", "-chip", chip.getName(), (folder / top.layout).absolute())
    _assemble(database, names, (_design.getBlock(), chip.getBlock()), platform)
    files.write_odb(_design, folder / DATABASE)


def _with_own_library(top: Chiplet, own: stack_library.Lefs, bottom: stack_library.Lefs, folder: Path) -> Chiplet:
    """Write what the top die cannot share with the bottom die, and name those files."""
    (statements, names), sources = stack_library.set_apart(own, bottom), top.sources
    if statements:
        stack_library.write_cells(statements, folder / TOP_CELL_LEF)
        sources = sources._replace(cells=[CELL_LEF, TOP_CELL_LEF])
    if own.technology != bottom.technology:
        (folder / TOP_TECH_LEF).write_bytes(own.technology)
        sources = sources._replace(technology=TOP_TECH_LEF, cells=[TOP_CELL_LEF])
    if names:
        (folder / RENAMED_DEF).write_bytes(stack_library.renamed_def((folder / sources.layout).read_bytes(), names))
        sources = sources._replace(layout=RENAMED_DEF)
    masters = {old.decode(errors="replace"): new.decode(errors="replace") for old, new in names.items()}
    bumps = [bump._replace(master=masters.get(bump.master, bump.master)) for bump in top.bumps]
    return top._replace(bumps=bumps, sources=sources)


def _assemble(database: Any, names: Sequence[str], blocks: tuple[Any, Any], platform: Platform) -> None:
    """Make the objects that `read_3dbx` would: regions, bumps, a chip that holds both dies, and their bond.

    `names` are those of that chip and of its two instances.
    """
    _, odb = engine.load()
    thickness = round(platform.die_thickness * blocks[0].getDbUnitsPerMicron())
    area = blocks[0].getDieArea()
    whole = odb.dbChip.create(database, None, names[0], "HIER")
    for chip, height in ((whole, 2 * thickness), *((block.getChip(), thickness) for block in blocks)):
        chip.setWidth(area.dx())
        chip.setHeight(area.dy())
        chip.setThickness(height)
    dies = []
    for block, instance in zip(blocks, names[1:], strict=True):
        layer = _pad_layer(block.getDataBase())
        front = odb.dbChipRegion.create(block.getChip(), blox.FRONT, odb.dbChipRegion.Side_FRONT, layer)
        back = odb.dbChipRegion.create(block.getChip(), blox.BACK, odb.dbChipRegion.Side_BACK, None)
        for region in (front, back):
            region.setBox(area)
        for cell, port in hbts(block).values():
            bump = odb.dbChipBump.create(front, cell)
            bump.setNet(port.getNet())
            bump.setBTerm(port)
        dies.append(odb.dbChipInst.create(whole, block.getChip(), instance))
    below, above = dies
    _turn_over(above, thickness)
    faces = [die.findChipRegionInst(blox.FRONT) for die in dies]
    odb.dbChipConn.create(blox.BOND, whole, [above], faces[1], [below], faces[0])
    nets = {}
    for die, face in zip(dies, faces, strict=True):
        for bump in face.getChipBumpInsts():
            name = bump.getChipBump().getInst().getName()
            if name not in nets:
                nets[name] = odb.dbChipNet.create(whole, name)
            nets[name].addBumpInst(bump, [die])
    # Only an OpenROAD that reads 3Dblox takes a connection with one side, or a top chip with no block. The wheel has
    # setTopChip too, but its read_db crashes on such a chip, so there the bottom die stays on top.
    if hasattr(database, "triggerPostRead3Dbx"):
        odb.dbChipConn.create(blox.PACKAGE, whole, [below], below.findChipRegionInst(blox.BACK), [], None)
        database.setTopChip(whole)


class _Orientation(ctypes.Structure):
    """odb::dbOrientType3D, to which OpenROAD's bindings give no constructor and no methods."""

    _fields_ = (("in_plane", ctypes.c_int), ("mirror_z", ctypes.c_uint8))


def _orientation(die: Any) -> _Orientation:
    orientation = die.getOrient()  # a copy
    orientation.disown()  # it has no destructor to call
    return _Orientation.from_address(int(orientation))


def _turn_over(die: Any, thickness: int) -> None:
    """Give a chip instance the orientation MZ, and lay it on top of the other die."""
    _, odb = engine.load()
    fresh = _orientation(die)
    if (fresh.in_plane, fresh.mirror_z) != (0, 0):
        raise InternalError("this OpenROAD keeps a chip's orientation in a form that or3d does not know")
    orientation = die.getOrient()
    orientation.disown()
    _Orientation.from_address(int(orientation)).mirror_z = True
    die.setOrient(orientation)
    if (_orientation(die).in_plane, _orientation(die).mirror_z) != (0, 1):
        raise InternalError("OpenDB did not keep the top die's orientation")
    # Since OpenDB has had cuboids, a location is the lowest corner. Before, it was the origin, here the upper face.
    die.setLoc(odb.Point3D(0, 0, thickness if hasattr(die, "getCuboid") else 2 * thickness))
