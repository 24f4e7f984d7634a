"""Complete a finished folder whose dies and hand-off are written."""

from collections.abc import Sequence
from pathlib import Path

from or3d.design.fold.layout import Layout
from or3d.errors import InputError
from or3d.formats.platform import BondRules
from or3d.formats.text import plain_bytes
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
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
from or3d.signoff.verify import reference
from or3d.signoff.verify.result import WrittenDie
from or3d.timing.sdc.binding import BoundConstraints
from or3d.timing.sta.opensta import Crossing

GDS_FILES = tuple(f"{side}.gds" for side in TIER_NAMES)


def complete(
    folder: Path,
    instances: int,
    rules: Sequence[Path],
    bond: BondRules,
    masks: Sequence[Masks | None],
    bound: BoundConstraints,
    crossings: Sequence[Crossing],
    timed: SdfSource,
    cdl: Sequence[Sequence[Path]],
    journal: Journal,
) -> list[str]:
    """Add `check.NEW_FILES`, joined.sdc and joined.sdf. Returns the opens and the shorts of the stack.

    `rules`, `masks` and `cdl` are by tier. With masks it adds the GDS too, and with CDL files a die's SPICE.
    """
    folder = folder.absolute()
    for name, path in ((check.RULES, rules[BOTTOM]), *[(check.TOP_RULES, rules[TOP])] * (rules[TOP] != rules[BOTTOM])):
        (folder / name).write_bytes(b"".join(plain_bytes(path)))
    with scratch_folder() as scratch:
        with die_hosts("drawing the dies", instances) as hosts:
            handles = [
                Remote(host, WrittenDie, folder / side).submit(_drawn, scratch / side, own)
                for host, side, own in zip(hosts, TIER_NAMES, masks, strict=True)
            ]
            dies, drawings, fills = zip(*(handle.result() for handle in handles), strict=True)
        netlists.write_netlists(dies, folder, for_netgen=True)
        write_constraints(dies, bound, folder, crossings)
        netlists.write_wires(dies, folder, folder, bond.resistance, bond.capacitance)
        write_sdf(netlists.joined_module(dies), timed, bond, folder)
        for warning in write_spice(dies, cdl, folder):
            journal.warn(warning)
        if lacking := [f"the {side} die" for side, paths in zip(TIER_NAMES, cdl, strict=True) if not paths]:
            journal.info(f"no SPICE is written for {' or '.join(lacking)}, as no CDL is found: give it with --cdl")
        for tier, own in enumerate(masks):
            if own:
                from or3d.signoff.tapeout import gds  # KLayout, which a die's own process does without

                own.require(master.name for master in dies[tier].masters)
                with Child("writing GDS", InputError, with_openroad=False, slowness=SLOW) as child:
                    path = folder / GDS_FILES[tier]
                    child.call(gds.write, dies[tier], drawings[tier], fills[tier], own, tier == TOP, path)
        return check.metal_faults(dies, drawings, folder)


def _drawn(die: WrittenDie, folder: Path, masks: Masks | None) -> tuple[Layout, Drawing, MetalFill]:
    drawing = draw(die.design, folder)
    face = None if drawing.face is None else drawing.layers[drawing.face].name
    bonded = reference.load(die.stem.with_name(reference.FILE)).problem.bond.area if masks else None
    fill = (
        metal_fill(die.design, masks.fill_rules, masks.moved_fill, face, bonded) if masks and masks.fill_rules else {}
    )
    return die.layout, drawing, fill
