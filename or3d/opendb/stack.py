"""The hand-off: Verilog, stack.odb and 3Dblox, all made from the two dies as they were written."""

import ctypes
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from or3d.formats import blox
from or3d.formats.blox import Bump, Chiplet
from or3d.formats.platform import Platform
from or3d.formats.verilog import Module, join, write_verilog
from or3d.opendb import files
from or3d.opendb.connectivity import design_name, hbts, open_database, read_module, read_ports
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child

DIES = ("bottom", "top")
DATABASE, VERILOG = "stack.odb", "stack.v"
#: 3Dblox names LEFs, and the input may have been an .odb. The top die has its own only where they differ.
LEFS, TOP_LEFS = ("stack_tech.lef", "stack_cells.lef"), ("top_tech.lef", "top_cells.lef")
FILES = (
    *(f"{die}.{suffix}" for die in DIES for suffix in ("v", "bmap")),
    *(DATABASE, VERILOG, blox.DEFINITIONS, blox.ASSEMBLY, blox.VERILOG, *LEFS, *TOP_LEFS),
)


class _Lefs(NamedTuple):
    """The text of a database's technology, and of each SITE and MACRO by its first line."""

    technology: bytes
    statements: dict[bytes, bytes]


def write_handoff(folder: Path, platform: Platform) -> None:
    """Add `FILES` to a folder that holds both dies' .odb and .def."""
    with Child("writing the dies' Verilog") as one, Child(f"writing {DATABASE}") as other:
        handles = [one.submit(_write_die, folder, die) for die in DIES]
        for handle in [*handles, other.submit(_write_stack, folder, platform)]:
            handle.result()


def _write_die(folder: Path, die: str) -> None:
    write_verilog([read_module(open_database(folder / f"{die}.odb").getBlock())], folder / f"{die}.v")


def _write_stack(folder: Path, platform: Platform) -> None:
    _, odb = engine.load()
    design = open_database(folder / "bottom.odb")
    database, below = design.getDb(), design.getBlock()
    name = design_name(below)
    tech, top_lefs = _share_libraries(design, folder, platform)
    # OpenDB cannot read a second .odb into a database, nor copy a block.
    top_chip = odb.dbChip.create(database, tech, f"{name}_top", "DIE")
    tcl.run(design, "read_def", "-tech", tech.getName(), "-chip", top_chip.getName(), (folder / "top.def").absolute())
    blocks = below, top_chip.getBlock()
    bottom, top = map(_chiplet, DIES, blocks, (LEFS, top_lefs))
    stack = join(name, {f"{die.stem}_die": die.interface for die in (bottom, top)}, (b.name for b in top.bumps))
    write_verilog([stack], folder / VERILOG)
    blox.write_blox(folder, stack, bottom, top, platform.bond.layer, platform.die_thickness)
    _assemble(database, stack, blocks, platform)
    files.write_odb(design, folder / DATABASE)


def _chiplet(stem: str, block: Any, lefs: tuple[str, str]) -> Chiplet:
    bumps = []
    for name, (bump, port) in hbts(block).items():
        box = bump.getBBox()
        centre = (box.xMin() + box.xMax()) // 2, (box.yMin() + box.yMax()) // 2
        bumps.append(Bump(name, bump.getMaster().getName(), centre, port.getNet().getName()))
    area = block.getDieArea()
    outline = area.xMin(), area.yMin(), area.xMax(), area.yMax()
    return Chiplet(stem, read_ports(block)[0], outline, bumps, block.getDbUnitsPerMicron(), *lefs)


def _share_libraries(design: Any, folder: Path, platform: Platform) -> tuple[Any, tuple[str, str]]:
    """Write the LEFs, and add the top die's library to the bottom die's database. Returns its technology and LEFs."""
    database = design.getDb()
    tech, own = database.getTech(), _lefs(database)
    other = _lefs(open_database(folder / "top.odb").getDb()) if any(die.is_own for die in platform.dies) else own
    added = {key: text for key, text in other.statements.items() if own.statements.get(key) != text}
    if other.technology == own.technology and added.keys().isdisjoint(own.statements):
        _write_lefs(own._replace(statements=own.statements | added), folder, LEFS)
        if added:
            with tempfile.TemporaryDirectory(prefix="or3d-") as scratch:
                _write_lefs(own._replace(statements=added), Path(scratch), TOP_LEFS)
                files.read_lef(design, Path(scratch, TOP_LEFS[1]))
        return tech, LEFS
    _write_lefs(own, folder, LEFS)
    _write_lefs(other, folder, TOP_LEFS)
    name = f"{tech.getName()}_top"
    for kind, lef in zip(("-tech", "-library"), TOP_LEFS, strict=True):
        tcl.run(design, "read_lef", kind, "-tech_name", name, (folder / lef).absolute())
    return database.findTech(name), TOP_LEFS


def _lefs(database: Any) -> _Lefs:
    _, odb = engine.load()
    with tempfile.NamedTemporaryFile(prefix="or3d-") as file:
        path, statements = Path(file.name), {}
        for library in database.getLibs()[::-1]:  # of two masters with one name, OpenDB takes the first
            odb.write_macro_lef(library, file.name)
            found = re.finditer(rb"(?ms)^((?:SITE|MACRO) (\S+))$.*?^END \2$", path.read_bytes())
            statements |= {match[1]: match[0] for match in found}
        odb.write_tech_lef(database.getTech(), file.name)
        return _Lefs(path.read_bytes(), statements)


def _write_lefs(lefs: _Lefs, folder: Path, names: tuple[str, str]) -> None:
    sites_first = sorted(lefs.statements.values(), key=lambda text: not text.startswith(b"SITE"))
    head = b'VERSION 5.8 ;\nBUSBITCHARS "[]" ;\nDIVIDERCHAR "/" ;'
    (folder / names[0]).write_bytes(lefs.technology)
    (folder / names[1]).write_bytes(b"\n\n".join([head, *sites_first, b"END LIBRARY\n"]))


def _assemble(database: Any, stack: Module, blocks: tuple[Any, Any], platform: Platform) -> None:
    """Make the objects that `read_3dbx` would: regions, bumps, a top chip that holds both dies, and their bond."""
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
    database.setTopChip(whole)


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
