"""Complete a finished folder whose dies and hand-off are written."""

from collections.abc import Sequence
from pathlib import Path

from or3d.design.fold.layout import Layout
from or3d.errors import InputError
from or3d.formats.platform import BondRules
from or3d.formats.text import plain_bytes
from or3d.model.netlist import TIER_NAMES, TOP
from or3d.model.stage.journal import Journal
from or3d.runtime.child import Child
from or3d.runtime.disk import scratch_folder
from or3d.runtime.patience import SLOW
from or3d.runtime.remote import Remote, die_hosts
from or3d.signoff.tapeout import check, netlists
from or3d.signoff.tapeout.constraints import write_constraints
from or3d.signoff.tapeout.density import MetalFill, metal_fill
from or3d.signoff.tapeout.drawing import Drawing, draw
from or3d.signoff.tapeout.exports.sdf import SdfSource, write_sdf
from or3d.signoff.tapeout.exports.spice import write_spice
from or3d.signoff.tapeout.masks import Masks
from or3d.signoff.verify.result import WrittenDie
from or3d.timing.sdc.binding import BoundConstraints

GDS_FILES = tuple(f"{side}.gds" for side in TIER_NAMES)


def complete(
    folder: Path,
    instances: int,
    rules: Path,
    bond: BondRules,
    masks: Masks | None,
    bound: BoundConstraints,
    timed: SdfSource,
    cdl: Sequence[Sequence[Path]],
    journal: Journal,
) -> list[str]:
    """Add `check.NEW_FILES`, joined.sdc and joined.sdf. Returns the opens and the shorts of the stack.

    With `masks` it adds the GDS too, and the SPICE of each die that has `cdl` files. Those are by tier.
    """
    folder = folder.absolute()
    (folder / check.RULES).write_bytes(b"".join(plain_bytes(rules)))
    with scratch_folder() as scratch:
        with die_hosts("drawing the dies", instances) as hosts:
            handles = [
                Remote(host, WrittenDie, folder / side).submit(_drawn, scratch / side, masks)
                for host, side in zip(hosts, TIER_NAMES, strict=True)
            ]
            dies, drawings, fills = zip(*(handle.result() for handle in handles), strict=True)
        netlists.write_netlists(dies, folder)
        write_constraints(dies, bound, folder)
        netlists.write_wires(dies, folder, folder, bond.resistance, bond.capacitance)
        write_sdf(netlists.joined_module(dies), timed, bond, folder)
        for warning in write_spice(dies, cdl, folder):
            journal.warn(warning)
        if lacking := [f"the {side} die" for side, paths in zip(TIER_NAMES, cdl, strict=True) if not paths]:
            journal.info(f"no SPICE is written for {' or '.join(lacking)}, as no CDL is found: give it with --cdl")
        if masks:
            from or3d.signoff.tapeout import gds  # KLayout, which a die's own process does without

            masks.require(master.name for die in dies for master in die.masters)
            with Child("writing GDS", InputError, with_openroad=False, slowness=SLOW) as child:
                for tier, (die, drawing, name) in enumerate(zip(dies, drawings, GDS_FILES, strict=True)):
                    child.call(gds.write, die, drawing, fills[tier], masks, tier == TOP, folder / name)
        return check.metal_faults(dies, drawings, folder)


def _drawn(die: WrittenDie, folder: Path, masks: Masks | None) -> tuple[Layout, Drawing, MetalFill]:
    drawing = draw(die.design, folder)
    face = None if drawing.face is None else drawing.layers[drawing.face].name
    fill = metal_fill(die.design, masks.fill_rules, masks.moved_fill, face) if masks and masks.fill_rules else {}
    return die.layout, drawing, fill
