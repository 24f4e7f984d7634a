"""The hand-off: Verilog, stack.odb and 3Dblox, all made from the two dies as they were written."""

import ctypes
from pathlib import Path
from typing import Any

from or3d.formats import blox
from or3d.formats.blox import Bump, Chiplet, Sources
from or3d.formats.platform import Platform
from or3d.formats.verilog import Module, join, write_verilog
from or3d.opendb import files, stack_library
from or3d.opendb.connectivity import design_name, hbts, open_database, read_module, read_ports
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child

DIES = ("bottom", "top")
DATABASE, VERILOG = "stack.odb", "stack.v"
#: 3Dblox names LEFs, and the input may have been an .odb. The top die has its own only where they differ.
TECH_LEF, CELL_LEF, TOP_TECH_LEF, TOP_CELL_LEF = "stack_tech.lef", "stack_cells.lef", "top_tech.lef", "top_cells.lef"
RENAMED_DEF = "top_renamed.def"
FILES = (
    *(f"{die}.{suffix}" for die in DIES for suffix in ("v", "bmap")),
    *(DATABASE, VERILOG, blox.DEFINITIONS, blox.ASSEMBLY, blox.VERILOG),
    *(TECH_LEF, CELL_LEF, TOP_TECH_LEF, TOP_CELL_LEF, RENAMED_DEF),
)


def write_handoff(folder: Path, platform: Platform) -> list[str]:
    """Add those of `FILES` that apply to a folder that holds both dies' .odb and .def. Returns warnings."""
    with Child("writing the dies' Verilog") as one, Child(f"writing {DATABASE}") as other:
        handles = [one.submit(_write_die, folder, die) for die in DIES]
        warnings = other.call(_write_stack, folder, platform)
        for handle in handles:
            handle.result()
    return warnings


def _write_die(folder: Path, die: str) -> None:
    write_verilog([read_module(open_database(folder / f"{die}.odb").getBlock())], folder / f"{die}.v")


def _write_stack(folder: Path, platform: Platform) -> list[str]:
    _, odb = engine.load()
    above, design = (open_database(folder / f"{die}.odb") for die in DIES[::-1])
    database, name = design.getDb(), design_name(design.getBlock())
    lefs = stack_library.export(database)
    (folder / TECH_LEF).write_bytes(lefs.technology)
    stack_library.write_cells(lefs.statements.values(), folder / CELL_LEF)
    bottom = _chiplet("bottom", design.getBlock(), Sources(TECH_LEF, [CELL_LEF], "bottom.def"))
    top = _chiplet("top", above.getBlock(), bottom.sources._replace(layout="top.def"))
    if any(die.is_own for die in platform.dies):
        top = _with_own_library(top, stack_library.export(above.getDb()), lefs, folder)
    stack = join(name, {f"{die.stem}_die": die.interface for die in (bottom, top)}, (b.name for b in top.bumps))
    write_verilog([stack], folder / VERILOG)
    blox.write_blox(folder, stack, bottom, top, platform.bond.layer, platform.die_thickness)
    if top.sources.technology != TECH_LEF:
        return [f"there is no {DATABASE}, as OpenROAD writes no database of two technologies: use {blox.ASSEMBLY}"]

    # OpenDB cannot read a second .odb into a database, nor copy a block.
    odb.dbChip.destroy(above.getDb().getChip())
    if TOP_CELL_LEF in top.sources.cells:
        files.read_lef(design, folder / TOP_CELL_LEF)
    chip = odb.dbChip.create(database, database.getTech(), top.interface.name, "DIE")
    tcl.run(design, "read_def", "-chip", chip.getName(), (folder / top.sources.layout).absolute())
    _assemble(database, stack, (design.getBlock(), chip.getBlock()), platform)
    files.write_odb(design, folder / DATABASE)
    return []


def _chiplet(stem: str, block: Any, sources: Sources) -> Chiplet:
    bumps = []
    for name, (bump, port) in hbts(block).items():
        box = bump.getBBox()
        centre = (box.xMin() + box.xMax()) // 2, (box.yMin() + box.yMax()) // 2
        bumps.append(Bump(name, bump.getMaster().getName(), centre, port.getNet().getName()))
    area = block.getDieArea()
    outline = area.xMin(), area.yMin(), area.xMax(), area.yMax()
    return Chiplet(stem, read_ports(block)[0], outline, bumps, block.getDbUnitsPerMicron(), sources)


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


def _assemble(database: Any, stack: Module, blocks: tuple[Any, Any], platform: Platform) -> None:
    """Make the objects that `read_3dbx` would: regions, bumps, a chip that holds both dies, and their bond.

    The bottom die stays the database's current chip: the wheel's read_db crashes if that chip has no block.
    """
    _, odb = engine.load()
    thickness = round(platform.die_thickness * blocks[0].getDbUnitsPerMicron())
    area = blocks[0].getDieArea()
    whole = odb.dbChip.create(database, None, stack.interface.name, "HIER")
    for chip, height in ((whole, 2 * thickness), *((block.getChip(), thickness) for block in blocks)):
        chip.setWidth(area.dx())
        chip.setHeight(area.dy())
        chip.setThickness(height)
    dies = []
    for block, instance in zip(blocks, stack.instances, strict=True):
        layer = block.getTech().findLayer(platform.bond.layer)
        front = odb.dbChipRegion.create(block.getChip(), blox.FRONT, odb.dbChipRegion.Side_FRONT, layer)
        back = odb.dbChipRegion.create(block.getChip(), blox.BACK, odb.dbChipRegion.Side_BACK, None)
        for region in (front, back):
            region.setBox(area)
        for cell, port in hbts(block).values():
            bump = odb.dbChipBump.create(front, cell)
            bump.setNet(port.getNet())
            bump.setBTerm(port)
        dies.append(odb.dbChipInst.create(whole, block.getChip(), instance.name))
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


class _Orientation(ctypes.Structure):
    """odb::dbOrientType3D, to which OpenROAD's bindings give no constructor and no methods."""

    _fields_ = (("in_plane", ctypes.c_int), ("mirror_z", ctypes.c_bool))


def _turn_over(die: Any, thickness: int) -> None:
    """Give a chip instance the orientation MZ, and lay it on top of the other die."""
    _, odb = engine.load()
    orientation = die.getOrient()  # a copy
    orientation.disown()  # it has no destructor to call
    _Orientation.from_address(int(orientation)).mirror_z = True
    die.setOrient(orientation)
    # Since OpenDB has had cuboids, a location is the lowest corner. Before, it was the origin, here the upper face.
    die.setLoc(odb.Point3D(0, 0, thickness if hasattr(die, "getCuboid") else 2 * thickness))
