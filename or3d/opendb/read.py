"""Read the 2D design and the dies' libraries. All of this runs in a child process: bad files can abort OpenROAD."""

import gc
import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from or3d.errors import InputError
from or3d.fold.layout import SUPPLY_USES, Layout, Library, Port
from or3d.fold.outline import check_layers, commonest_site, frame_of, row_site, tracks_for
from or3d.formats.platform import DieLibrary, Platform, load_platform
from or3d.opendb import files
from or3d.opendb.build import add_tracks
from or3d.opendb.extract import extract, extract_floorplan, extract_library, extract_ports
from or3d.opendb.link import link_verilog
from or3d.runtime import engine, tcl
from or3d.settings import Settings

#: A placement this rough already shows on which side each port's cells lie, in about half the time of a full one.
_PORT_OVERFLOW = 0.4
#: Names with white space or bytes that are not UTF-8, and those that DEF takes for a comment, a string or its syntax.
_UNWRITABLE = re.compile(r'[\s\udc80-\udcff]|^(?:[#"]|[-+*;()]$)')

_design: Any = None  # what `read` left, for `placed_ports`


def load(path: Path, settings: Settings) -> Any:
    """The 2D design as an `openroad.Design`, with rows, tracks and placed IO pins."""
    platform = load_platform(settings.platform)
    design, _ = _open(path, settings, platform)
    _place_ports(design, platform)
    return design


def open_design(path: Path, settings: Settings) -> Any:
    """The same, with its IO pins left as they are."""
    return _open(path, settings, load_platform(settings.platform))[0]


def read(path: Path, settings: Settings, platform: Platform) -> tuple[Layout, Library]:
    global _design
    gc.disable()  # it would walk every wrapper of an OpenDB object again and again, and they form no cycles
    _design, warnings = _open(path, settings, platform)
    layout = replace(extract(_design.getBlock()), warnings=tuple(warnings))
    for names in (layout.instances.names, layout.nets.names, [port.name for port in layout.ports]):
        if name := next(filter(_UNWRITABLE.search, names), None):
            raise InputError(f"{path} has the name {name!a}, which a DEF file in UTF-8 cannot hold: rename it")
    return layout, extract_library(_design.getDb())


def placed_ports(platform: Platform) -> list[Port]:
    """The ports of the design last read, once OpenROAD has placed those that had no place."""
    _place_ports(_design, platform)
    block = _design.getBlock()
    return extract_ports(block, [net.getName() for net in block.getNets()])


def open_library(path: Path, settings: Settings, platform: Platform, die: DieLibrary) -> Any:
    """An `openroad.Design` with the technology and the cells of one die, and no chip."""
    _, odb = engine.load()
    design = engine.new_design()
    if die.tech_lef:
        files.read_lef(design, die.tech_lef)
    elif files.kind_of(path) == "odb":
        files.read_odb(design, path)
        files.drop_chip(design)
    else:
        _read_lefs(design, settings, platform)
    inherited = [master for library in design.getDb().getLibs() for master in library.getMasters()]
    before = len(design.getDb().getLibs())
    if die.lef and not die.tech_lef:
        # Macros serve on either die. The input's standard cells must go, or later tools would use them here.
        for master in [master for master in inherited if not master.isBlock()]:
            inherited.remove(master)
            odb.dbMaster_destroy(master)
    for lef in die.lef:
        files.read_lef(design, lef)
    own = design.getDb().getLibs()[before:]
    for master in inherited:
        if any(library.findMaster(master.getName()) for library in own):
            odb.dbMaster_destroy(master)
    return design


def _read_lefs(design: Any, settings: Settings, platform: Platform) -> None:
    for lef in platform.lefs(settings.lef):
        files.read_lef(design, lef)


def _open(path: Path, settings: Settings, platform: Platform) -> tuple[Any, list[str]]:
    """The design, and warnings about its file."""
    design, kind = engine.new_design(), files.kind_of(path)
    warnings: list[str] = []
    if kind == "odb":
        files.read_odb(design, path)
    else:
        _read_lefs(design, settings, platform)
        if kind == "def":
            files.read_def(design, path, warnings.append)
        else:
            warnings = link_verilog(design, path, settings.top, platform.libs(settings.lib))
    chip = design.getDb().getChip()
    block = chip and chip.getBlock()
    if block is None:
        raise InputError(f"{path} holds no design, or is a stack already")
    library = extract_library(design.getDb())
    check_layers(library, platform)
    if not extract_floorplan(block).rows:
        if settings.keep_outline:
            raise InputError(f"{path} has no rows, so --keep-outline has no floorplan to keep: use --die-area")
        _make_floorplan(design, library, settings, platform)
    floorplan = extract_floorplan(block)
    tracked = {track.layer for track in floorplan.tracks}
    outline = frame_of(floorplan, row_site(floorplan, library)).outline
    if not block.getDieArea().area():  # a DEF need not have a DIEAREA
        block.setDieArea(engine.load()[1].Rect(*outline))
    wanted = tracks_for(outline, library, platform)
    add_tracks(block, [track for track in wanted if track.layer not in tracked])
    return design, warnings


def _make_floorplan(design: Any, library: Library, settings: Settings, platform: Platform) -> None:
    """A square core at the utilisation asked for, but no smaller than its largest cell."""
    block = design.getBlock()
    used = Counter(library.masters[inst.getMaster().getName()] for inst in block.getInsts())
    site = commonest_site(used, library)
    area = sum(master.width * master.height * count for master, count in used.items()) / settings.utilization
    rows = math.ceil(max(math.sqrt(area), *(master.height for master in used), 1) / site.height)
    sites = math.ceil(max(area / rows / site.height, *(master.width for master in used), site.height) / site.width)
    margin = library.units(platform.core_margin)
    x0, y0 = (math.ceil(margin / unit) * unit for unit in (site.width, site.height))
    x1, y1 = x0 + sites * site.width, y0 + rows * site.height

    def microns(*box: int) -> str:
        return " ".join(str(value / library.units_per_micron) for value in box)

    die, core = microns(0, 0, x1 + margin, y1 + margin), microns(x0, y0, x1, y1)
    tcl.run(design, "initialize_floorplan", "-die_area", die, "-core_area", core, "-site", site.name)
    # Whatever had a place had it in another outline.
    for inst in block.getInsts():
        inst.setPlacementStatus("NONE")
    for bterm in block.getBTerms():
        for pin in bterm.getBPins():
            pin.setPlacementStatus("NONE")


def _place_ports(design: Any, platform: Platform) -> None:
    """As ORFS does it: place the cells without regard to the ports, then each port near its cells."""
    block = design.getBlock()
    bterms = [bterm for bterm in block.getBTerms() if bterm.getSigType() not in SUPPLY_USES]
    placed = [bterm for bterm in bterms if bterm.getFirstPinLocation()[0]]
    if len(placed) == len(bterms):
        return
    for bterm in placed:
        for pin in bterm.getBPins():
            pin.setPlacementStatus("FIRM")
    unplaced = [inst for inst in block.getInsts() if not inst.isPlaced()]
    if unplaced:
        with suppress(tcl.TclError):  # tiny and full designs defeat the placer; any place on the edge serves for those
            tcl.run(design, "global_placement", "-skip_io", "-density", 1, "-overflow", _PORT_OVERFLOW)
    horizontal, vertical = platform.routing.io_layers
    tcl.run(design, "place_pins", "-hor_layers", horizontal, "-ver_layers", vertical)
    for inst in unplaced:
        inst.setPlacementStatus("NONE")
