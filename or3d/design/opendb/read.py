"""Read the 2D design and the dies' libraries. All of this runs in a child process: bad files can abort OpenROAD."""

import itertools
import math
import re
import tempfile
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from or3d.design.fold.layout import SUPPLY_USES, Layout, Library, Port
from or3d.design.fold.outline import commonest_site, frame_of, row_site, tracks_for
from or3d.design.fold.technology import platform_for
from or3d.design.opendb import files
from or3d.design.opendb.build import add_tracks, touchable
from or3d.design.opendb.extract import extract, extract_floorplan, extract_library, extract_ports, extract_routing
from or3d.design.opendb.link import link_verilog
from or3d.design.opendb.masters import keep_foreign, lef_statements
from or3d.errors import InputError, some
from or3d.formats.lef import Lef, edge_rules, undefined_layers
from or3d.formats.liberty import Liberty
from or3d.formats.platform import DieLibrary, Platform, library_owner, load_platform
from or3d.runtime import engine, tcl
from or3d.settings import USUAL_UTILIZATION, Settings

#: A placement this rough already shows on which side each port's cells lie, in about half the time of a full one.
_PORT_OVERFLOW = 0.4
#: Names with white space or bytes that are not UTF-8, and those that DEF takes for a comment, a string or its syntax.
_UNWRITABLE = re.compile(r'[\s\udc80-\udcff]|^(?:[#"]|[-+*;()]$)')


class InputDesign:
    """The 2D design, with rows and tracks. `design` is its `openroad.Design`."""

    def __init__(self, path: Path, settings: Settings) -> None:
        design, kind, lefs = engine.new_design(), files.kind_of(path), lef_files(path, settings)
        warnings: list[str] = []
        if kind == "odb":
            files.read_odb(design, path, with_modules=True)
        else:
            for lef in lefs:
                files.read_lef(design, lef)
        if kind == "def":
            files.read_def(design, path, warnings.append)
        chip = design.getDb().getChip()
        block = chip and chip.getBlock()
        if block is None and kind != "v":
            raise InputError(f"{path} holds no design, or is a stack already")
        library = extract_library(design.getDb())
        lowest, own = (max(block.getMinRoutingLayer(), 0), extract_routing(block)) if block else (0, None)
        platform, assumed = platform_for(settings.platform, library, lowest, own)
        if kind == "v":
            warnings = link_verilog(design, path, settings.top, platform.libs(settings.lib))
        _complete_floorplan(design, library, platform, path, settings)
        self.path, self.settings, self.design, self.library, self.platform = path, settings, design, library, platform
        self.lefs, self.warnings = [Lef(lef) for lef in lefs], assumed + warnings

    def read(self) -> tuple[Layout, Library, Platform]:
        path, warnings, layout = self.path, list(self.warnings), extract(self.design.getBlock())
        names = layout.name, *layout.instances.names, *layout.nets.names, *(port.name for port in layout.ports)
        if name := next(filter(_UNWRITABLE.search, names[1:]), None):
            raise InputError(f"{path} has the name {name!a}, which a DEF file in UTF-8 cannot hold: rename it")
        if name := next(itertools.filterfalse(str.isascii, names), None):
            warnings.append(f"{name} is not ASCII, so OpenROAD will not read the DEF files: give it the .odb files")
        if files.kind_of(path) != "odb":
            warnings += _check_layers(layout, self.lefs, self.design.getDb().getTech())
        if files.kind_of(path) != "v" and (buses := [(m.name, bus) for m in layout.masters for bus in m.buses]):
            orders = Liberty(self.settings.lib).bus_orders()
            ascending = frozenset(bus for bus in buses if orders.get(bus, bus in layout.ascending))
            layout = replace(layout, ascending=ascending)
        library = replace(self.library, edges=edge_rules(self.lefs))
        return replace(layout, warnings=tuple(warnings)), library, self.platform

    def placed_ports(self) -> list[Port]:
        """Once OpenROAD has placed those that had no place."""
        _place_ports(self.design, self.platform)
        block = self.design.getBlock()
        return extract_ports(block, [net.getName() for net in block.getNets()])


def load(path: Path, settings: Settings) -> Any:
    """The 2D design as an `openroad.Design`, with rows, tracks and placed IO pins."""
    opened = InputDesign(path, settings)
    _place_ports(opened.design, opened.platform)
    return opened.design


def open_design(path: Path, settings: Settings) -> Any:
    """The same, with its IO pins left as they are. Its bond pads are on no net, as in the dies."""
    design = InputDesign(path, settings).design
    if any(master.getType() == "COVER" for library in design.getDb().getLibs() for master in library.getMasters()):
        covers = [inst for inst in design.getBlock().getInsts() if inst.getMaster().getType() == "COVER"]
        for pin in (pin for inst in covers for pin in inst.getITerms() if pin.getNet()):
            with touchable([pin.getInst(), pin.getNet()]):
                pin.disconnect()
    return design


def read(path: Path, settings: Settings) -> tuple[Layout, Library, Platform]:
    return InputDesign(path, settings).read()


def read_block(path: Path) -> tuple[Layout, Library]:
    """An .odb that or3d wrote, as it stands."""
    design = files.open_database(path)
    return extract(design.getBlock()), extract_library(design.getDb())


def platform_of(die: Path) -> Platform:
    """The platform that a run with none named has found for this die of its result."""
    design = files.open_database(die)
    block, library = design.getBlock(), extract_library(design.getDb())
    return platform_for(None, library, max(block.getMinRoutingLayer(), 0), extract_routing(block))[0]


def lef_files(path: Path, settings: Settings) -> list[Path]:
    """In reading order. An .odb has its own library, and takes from these only what OpenDB does not tell."""
    if files.kind_of(path) == "odb":
        return list(settings.lef)
    owner = load_platform(settings.platform) if settings.platform else library_owner(path, settings.lef)
    return owner.lefs(settings.lef)


def open_library(path: Path, settings: Settings, die: DieLibrary, units: int | None = None) -> Any:
    """An `openroad.Design` with the technology and the cells of one die, and no chip. `units` are the input's."""
    _, odb = engine.load()
    design = engine.new_design()
    if die.tech_lef:
        files.read_lef(design, die.tech_lef, units)
    elif files.kind_of(path) == "odb":
        files.read_odb(design, path)
        files.drop_chip(design)
        for lef in lef_files(path, settings):
            keep_foreign(Lef(lef), design.getDb().findMaster)
        _read_again_without_origins(design)
    else:
        for lef in lef_files(path, settings):
            files.read_lef(design, lef)
    inherited = [master for library in design.getDb().getLibs() for master in library.getMasters()]
    before = len(design.getDb().getLibs())
    if die.lef and not die.tech_lef:
        # Macros serve on either die. The input's standard cells must go, or later tools would use them here.
        for master in [master for master in inherited if not master.isBlock()]:
            inherited.remove(master)
            odb.dbMaster_destroy(master)
    for lef in die.lef:
        files.read_lef(design, lef, units)
    own = design.getDb().getLibs()[before:]
    for master in inherited:
        if any(library.findMaster(master.getName()) for library in own):
            odb.dbMaster_destroy(master)
    return design


def _read_again_without_origins(design: Any) -> None:
    """Put the standard cells that have an ORIGIN in an .odb through `files.read_lef`, so that they can be routed."""
    macros, types = [], {}
    for library in design.getDb().getLibs():
        cells = [master for master in library.getMasters() if master.isCore() and any(master.getOrigin())]
        statements = lef_statements(library) if cells else {}
        for cell in cells:
            macros.append(statements[cell.getName().encode(errors="surrogateescape")])
            types[cell.getName()] = cell.getType()
            engine.load()[1].dbMaster_destroy(cell)
    if macros:
        with tempfile.TemporaryDirectory(prefix="or3d-") as folder:
            (path := Path(folder, "shifted.lef")).write_bytes(b"\n".join([b"VERSION 5.8 ;", *macros, b"END LIBRARY\n"]))
            files.read_lef(design, path)
    for name, kind in types.items():  # LEF's own syntax lacks some
        design.getDb().findMaster(name).setType(kind)


def _check_layers(layout: Layout, lefs: list[Lef], tech: Any) -> list[str]:
    """OpenROAD leaves out a shape on a layer that it does not know, and reads on. Returns warnings."""
    terms = [(master.name, term.name) for master in layout.masters for term in master.terms]
    wired = {terms[term] for term in set(layout.pin_terms()[~layout.nets.is_supply[layout.pins.net]].tolist())}
    used, lost = {master.name for master in layout.masters}, dict[str, None]()
    for path, master, pin, layer in undefined_layers(lefs, lambda name: tech.findLayer(name) is not None):
        if (master, pin) in wired:
            raise InputError(
                f"{path}: pin {pin} of {master} is on layer {layer}, which the technology does not define: "
                "give the technology LEF that this cell was made for"
            )
        if master in used:
            lost[f"{layer} of {master}"] = None
    return [f"shapes on layers that the technology does not define are left out: {some(list(lost))}"] if lost else []


def _complete_floorplan(design: Any, library: Library, platform: Platform, path: Path, settings: Settings) -> None:
    block = design.getDb().getChip().getBlock()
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


def _make_floorplan(design: Any, library: Library, settings: Settings, platform: Platform) -> None:
    """A square core at the utilisation asked for, but no smaller than its largest cell."""
    block = design.getBlock()
    used = Counter(library.masters[inst.getMaster().getName()] for inst in block.getInsts())
    site = commonest_site(used, library)
    utilization = USUAL_UTILIZATION if settings.finds_area else float(settings.utilization)
    area = sum(master.width * master.height * count for master, count in used.items()) / utilization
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
