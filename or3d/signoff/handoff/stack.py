"""The hand-off: Verilog, stack.odb and 3Dblox, all made from the two dies as they were written."""

import ctypes
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from or3d.design.fold.layout import HBT_MASTERS, HBT_PIN
from or3d.design.opendb import files
from or3d.design.opendb.connectivity import BUMP, design_name, hbts, module_of
from or3d.errors import InternalError
from or3d.formats import blox
from or3d.formats.blox import Bump, Chiplet, Sources
from or3d.formats.platform import Platform
from or3d.formats.verilog import Module, join, write_verilog
from or3d.model.check import Verdict
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.model.stage.journal import Journal
from or3d.runtime import engine, resources
from or3d.runtime.remote import Host, Pending, Remote
from or3d.signoff.handoff import stack_library
from or3d.signoff.verify.result import WrittenDie

DATABASE, VERILOG = "stack.odb", "stack.v"
#: 3Dblox names LEFs, and the input may have been an .odb. The top die has its own only where they differ.
TECH_LEF, CELL_LEF, TOP_TECH_LEF, TOP_CELL_LEF = "stack_tech.lef", "stack_cells.lef", "top_tech.lef", "top_cells.lef"
RENAMED_DEF = "top_renamed.def"
FILES = (
    *(f"{die}.{suffix}" for die in TIER_NAMES for suffix in ("v", "bmap")),
    *(DATABASE, VERILOG, blox.DEFINITIONS, blox.ASSEMBLY, blox.VERILOG),
    *(TECH_LEF, CELL_LEF, TOP_TECH_LEF, TOP_CELL_LEF, RENAMED_DEF),
)


def check_and_hand_off(
    folder: Path,
    platform: Platform,
    journal: Journal,
    check: Callable[[Path, Sequence[Host], Callable[[list[Remote[WrittenDie]]], object]], Verdict],
    hosts: Sequence[Host],
    for_spef: bool = False,
) -> list[str]:
    """Return the violations of the dies in a folder. If there are none, add to it those of `FILES` that apply.

    The `hosts` are by tier. Once they have read the dies for the check, they write while this process compares.
    """
    dies: list[Remote[WrittenDie]] = []
    writing: list[Pending[tuple[Chiplet, stack_library.Lefs | None]]] = []

    def begin(written: list[Remote[WrittenDie]]) -> None:
        for tier, die in enumerate(written):
            dies.append(die.saying(f"handing off the {TIER_NAMES[tier]} die"))
            with_lefs = tier == BOTTOM or any(each.is_own for each in platform.dies)
            writing.append(dies[tier].submit(_write_die, with_lefs, for_spef))

    if violations := check(folder, hosts, begin).violations:
        return violations
    folder, ((top, top_lefs), (bottom, lefs)) = folder.absolute(), [handle.result() for handle in writing]
    assert lefs is not None
    (folder / TECH_LEF).write_bytes(lefs.technology)
    stack_library.write_cells(lefs.statements.values(), folder / CELL_LEF)
    if top_lefs:
        top = with_own_library(top, top_lefs, lefs, folder, folder)
    stack = stack_module(bottom.ports, top.ports, (bump.name for bump in top.bumps))
    texts = hosts[TOP].submit(write_texts, folder, stack, bottom, top, platform.die_thickness, doing="writing 3Dblox")
    if top.sources.technology == TECH_LEF:
        names = stack.interface.name, *(instance.name for instance in stack.instances)
        dies[BOTTOM].saying(f"writing {DATABASE}").call(_write_database, names, top.sources, platform)
    else:
        journal.warn(f"there is no {DATABASE}, as OpenROAD writes no database of two technologies: use {blox.ASSEMBLY}")
    texts.result()
    return []


def stack_module(bottom: Module, top: Module, hbts: Iterable[str]) -> Module:
    return join(design_name(bottom.interface.name), {"bottom_die": bottom, "top_die": top}, hbts)


def write_texts(folder: Path, stack: Module, bottom: Chiplet, top: Chiplet, thickness: float) -> None:
    write_verilog([stack], folder / VERILOG)
    blox.write_blox(folder, stack, bottom, top, thickness)


def _write_die(written: WrittenDie, with_lefs: bool, for_spef: bool) -> tuple[Chiplet, stack_library.Lefs | None]:
    chiplet = write_netlist(written, written.stem.parent, for_spef)
    del written.layout  # the bottom die's process has yet to hold both dies
    return chiplet, stack_library.export(written.design.getDb()) if with_lefs else None


def write_netlist(written: WrittenDie, folder: Path, for_spef: bool) -> Chiplet:
    """Write a die's Verilog into a folder."""
    design, die, stem = written.design, written.layout, written.stem.name
    is_bump = np.flatnonzero(die.having([master.type == BUMP for master in die.masters]))
    boxes, found = die.boxes()[is_bump], die.instances.take(is_bump)
    centres = (boxes[:, :2] + (boxes[:, 2:] - boxes[:, :2]) // 2).tolist()
    places = {
        name: (die.masters[master].name, (x, y))
        for name, master, (x, y) in zip(found.names, found.master.tolist(), centres, strict=True)
    }
    bumps = [Bump(port.name, *places[port.name], die.nets.names[port.net]) for port in die.ports if port.name in places]
    module = module_of(die, {bump.name for bump in bumps})
    write_verilog([module], folder / f"{stem}.v", for_spef)
    units, sources = design.getBlock().getDbUnitsPerMicron(), Sources(TECH_LEF, [CELL_LEF], f"{stem}.def")
    return Chiplet(
        stem,
        module._replace(instances=[]),
        die.floorplan.outline,
        bumps,
        units,
        sources,
        _pad_layer(design.getDb()).getName(),
    )


def _pad_layer(database: Any) -> Any:
    (pin,) = next(filter(None, map(database.findMaster, HBT_MASTERS))).findMTerm(HBT_PIN).getMPins()
    return max((box.getTechLayer() for box in pin.getGeometry()), key=lambda layer: layer.getRoutingLevel())


def _write_database(below: WrittenDie, names: Sequence[str], top: Sources, platform: Platform) -> None:
    """Add the top die to the bottom die's database: from its DEF, since OpenDB cannot read a second .odb into one."""
    _, odb = engine.load()
    resources.release()
    design, database, folder = below.design, below.design.getDb(), below.stem.parent
    if TOP_CELL_LEF in top.cells:
        files.read_lef(design, folder / TOP_CELL_LEF)
    chip = odb.dbChip.create(database, database.getTech(), f"{names[0]}_top", "DIE")
    with files.plain(folder / top.layout, is_text=True) as (copy, content):
        above = files.load_def(design, folder / top.layout, copy, content, chip)
    _assemble(database, names, (design.getBlock(), above), platform)
    files.write_odb(design, folder / DATABASE)


def sources_in(folder: Path, tier: int) -> Sources:
    """The files that hold one die of a result."""
    sources = Sources(TECH_LEF, [CELL_LEF], f"{TIER_NAMES[tier]}.def")
    if tier == TOP and (folder / TOP_CELL_LEF).exists():
        sources = sources._replace(cells=[CELL_LEF, TOP_CELL_LEF])
    if tier == TOP and (folder / TOP_TECH_LEF).exists():
        sources = sources._replace(technology=TOP_TECH_LEF, cells=[TOP_CELL_LEF])
    return sources._replace(layout=RENAMED_DEF) if tier == TOP and (folder / RENAMED_DEF).exists() else sources


def with_own_library(
    top: Chiplet, own: stack_library.Lefs, bottom: stack_library.Lefs, result: Path, folder: Path
) -> Chiplet:
    """Write into `folder` what the top die of a `result` cannot share with the bottom die, and name those files."""
    statements, names = stack_library.set_apart(own, bottom)
    if statements:
        stack_library.write_cells(statements, folder / TOP_CELL_LEF)
    if own.technology != bottom.technology:
        (folder / TOP_TECH_LEF).write_bytes(own.technology)
    if names:
        (folder / RENAMED_DEF).write_bytes(stack_library.renamed_def((result / top.sources.layout).read_bytes(), names))
    masters = {old.decode(errors="replace"): new.decode(errors="replace") for old, new in names.items()}
    bumps = [bump._replace(master=masters.get(bump.master, bump.master)) for bump in top.bumps]
    return top._replace(bumps=bumps, sources=sources_in(folder, TOP))


def _assemble(database: Any, names: Sequence[str], blocks: tuple[Any, Any], platform: Platform) -> None:
    """Make the objects that `read_3dbx` would: regions, bumps, a chip that holds both dies, and their bond.

    `names` are those of that chip and of its two instances.
    """
    _, odb = engine.load()
    thickness = round(platform.die_thickness * blocks[0].getDbUnitsPerMicron())
    whole = odb.dbChip.create(database, None, names[0], "HIER")
    for chip, block, height in ((whole, blocks[0], 2 * thickness), *((b.getChip(), b, thickness) for b in blocks)):
        chip.setWidth(block.getDieArea().dx())
        chip.setHeight(block.getDieArea().dy())
        chip.setThickness(height)
    dies = []
    for block, instance in zip(blocks, names[1:], strict=True):
        layer = _pad_layer(block.getDataBase())
        front = odb.dbChipRegion.create(block.getChip(), blox.FRONT, odb.dbChipRegion.Side_FRONT, layer)
        back = odb.dbChipRegion.create(block.getChip(), blox.BACK, odb.dbChipRegion.Side_BACK, None)
        for region in (front, back):
            region.setBox(block.getDieArea())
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
