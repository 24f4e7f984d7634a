"""From OpenDB's own modules to the text of a `Hierarchy`."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from or3d.errors import InputError
from or3d.formats.netlist.modules import NO_WIRE, ModuleWiring
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child

#: It defines `or3d_modules::listing`, in any OpenROAD.
LISTING_SCRIPT = Path(__file__).with_suffix(".tcl")


def modules_of(block: Any, database: str) -> str:
    """`database` is the file that the block was read from."""
    instances = block.getModInsts()
    if any(instance.getMaster().getHeadDbModBTerm() for instance in instances):  # else it was linked without -hier
        # OpenSTA sees modules only in a mode that cannot be left, and in which it would name everything differently.
        # That mode is unfinished. If it fails the design can still be placed, and an SDC finds no such pin.
        with suppress(InputError), Child("listing the design's modules", InputError) as child:
            return from_listing(child.call(_listing, database))
    return ModuleWiring(["", *(each.getHierarchicalName() for each in instances)]).text() if instances else ""


def _listing(database: str) -> str:
    design = engine.new_design()
    try:
        tcl.run(design, "read_db", "-hier", database)
        tcl.script(design, LISTING_SCRIPT.read_text(encoding="utf-8"))
        return tcl.script(design, "or3d_modules::listing [ord::get_db_block]")
    except tcl.TclError as error:
        raise InputError(str(error)) from None


def from_listing(listing: str) -> str:
    """The property's text. The listing names modules and wires by their handles in Tcl."""
    rows = defaultdict(list)
    for line in listing.split("\n"):
        kind, *words = line.split("\t")
        rows[kind].append(words)
    module = {handle: number for number, (handle, _) in enumerate(rows["module"])}
    wire = {handle: number for number, (handle, _, _) in enumerate(rows["wire"])} | {"NULL": NO_WIRE}
    wiring = ModuleWiring(
        [name for _, name in rows["module"]],
        [(module[owner], name) for _, owner, name in rows["wire"]],
        pins=[(module[owner], name, way, wire[inner], wire[outer]) for owner, name, way, inner, outer in rows["pin"]],
    )
    # OpenROAD's repairs can leave a pin on the flat net alone. It is then taken to be on its module's wire of that net.
    wire_of: dict[tuple[str, str | None], str] = {}
    for handle, owner, *_, net in rows["terminal"]:
        if handle != "NULL":
            wire_of[net, owner] = wire_of[net, None] = handle
    for handle, owner, instance, pin, direction, net in rows["terminal"]:
        on = wire_of.get((net, owner), wire_of[net, None]) if handle == "NULL" else handle
        wiring.terminals.append((wire[on], instance or None, pin, direction, net))
    return wiring.text()
