"""What finishing knows of one die's technology."""

from dataclasses import dataclass
from pathlib import Path

from or3d.design.fold.layout import Library
from or3d.design.fold.metal.power import PowerGrid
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
    logic: dict[str, CellLogic]  # of the cells that Liberty has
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
