"""What finishing knows of one die's technology."""

from dataclasses import dataclass, replace
from pathlib import Path

from or3d.design.fold.layout import Library
from or3d.design.fold.metal.power import PowerGrid
from or3d.design.fold.unlike.joined import ON_TOP, by_joined_name, joined_library
from or3d.design.fold.unlike.twins import DescribedLibrary
from or3d.design.implants import Implants
from or3d.finish.inputs.cells import Tie
from or3d.formats.liberty import CellLogic
from or3d.formats.platform import RoutingRules
from or3d.signoff.tapeout.masks import Masks


@dataclass(frozen=True)
class DieTechnology:
    # The library.
    database: Path  # an .odb that has it, and the HBT's master
    library: Library  # the layers too
    described: DescribedLibrary  # by the Liberty files of no particular corner
    logic: dict[str, CellLogic]  # of the cells that Liberty has
    barred: frozenset[str]  # the cells that no repair may bring in, besides Liberty's and the SDC's dont-use
    ties: dict[str, Tie]  # by the use of the supply that each stands for
    fillers: list[str]
    diode: str | None
    implants: Implants
    # The wires.
    routing: RoutingRules  # the layers for signals, and the platform's R and C
    lef_rc: dict[str, tuple[float, float]]  # by layer, for those to which the platform gives none
    # The supply.
    grid: PowerGrid
    voltage: float
    # The rules for extraction, and for GDS if that is to be written.
    rcx_rules: Path
    masks: Masks | None
    cdl: list[Path]  # the cells' transistors; with none, the die gets no SPICE


def joined(top: DieTechnology, bottom: DieTechnology) -> DieTechnology:
    """The bottom die's, with the cells of the joined library."""
    of_master = by_joined_name(top.implants.of_master, bottom.implants.of_master)
    width, spacing = (getattr(top.implants, key) | getattr(bottom.implants, key) for key in ("width", "spacing"))
    return replace(
        bottom,
        library=joined_library(top.library, bottom.library),
        logic=by_joined_name(top.logic, bottom.logic),
        barred=bottom.barred | {ON_TOP + name for name in top.barred},
        implants=Implants(of_master, width, spacing),
    )
