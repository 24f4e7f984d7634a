"""Check a finished folder: its circuit, its metal, and every file that is made from the dies.

Such a file is made once more, from the .odb files, and must say the same.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from or3d.design.fold.layout import Layout
from or3d.errors import InputError, InternalError
from or3d.formats import blox
from or3d.formats.blox import Chiplet
from or3d.formats.results import record as records
from or3d.formats.results.designs import STACK
from or3d.formats.results.record import Metrics
from or3d.model.check import Verdict
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.runtime.child import Child
from or3d.runtime.disk import scratch_folder, sha256
from or3d.runtime.patience import SLOW
from or3d.runtime.remote import Remote, die_hosts
from or3d.signoff.handoff import stack
from or3d.signoff.handoff.stack_library import Lefs, export
from or3d.signoff.tapeout import antennas, drawing, netlists, parasitics
from or3d.signoff.tapeout.drawing import Drawing
from or3d.signoff.tapeout.exports.spice import remake_spice
from or3d.signoff.verify.finished import verify_finished
from or3d.signoff.verify.result import WrittenDie

#: A copy of OpenRCX's rules, with which the check extracts the dies again.
RULES = "rcx.rules"
#: The same for a top die that has rules of its own.
TOP_RULES = "top_rcx.rules"
#: What format 4 added.
NEW_FILES = RULES, netlists.JOINED_VERILOG, netlists.JOINED_SPEF, netlists.LVS_VERILOG
_FIRST_WITH_NEW_FILES = 4
_FIRST_FOR_NETGEN = 7
#: A message quotes no more than this many characters of a line.
_QUOTED = 100


class _Remade(NamedTuple):
    layout: Layout
    chiplet: Chiplet
    drawing: Drawing
    lefs: Lefs | None  # if the dies' libraries differ


def check_finished(folder: Path, metrics: Metrics) -> Verdict:
    folder = folder.absolute()
    is_new = metrics["format_version"] >= _FIRST_WITH_NEW_FILES or any((folder / n).exists() for n in NEW_FILES)
    if is_new and (missing := [name for name in NEW_FILES if not (folder / name).is_file()]):
        raise InputError(f"the result in {folder} is not whole: it lacks {', '.join(missing)}")
    with scratch_folder() as scratch:
        with die_hosts("checking a result", records.instances(metrics)) as hosts:
            written: list[Remote[WrittenDie]] = []
            verdict = verify_finished(folder, hosts, written.extend)
            dies = [handle.result() for handle in [die.submit(_remake, scratch, is_new) for die in written]]
            in_wires = _wire_faults(written, scratch, is_new)
        layouts = [die.layout for die in dies]
        found = [*metal_faults(layouts, [die.drawing for die in dies], folder), *in_wires]
        _remake_stack(dies, folder, scratch)
        if is_new:
            for_netgen = metrics["format_version"] >= _FIRST_FOR_NETGEN
            netlists.write_netlists(layouts, scratch, for_netgen)
            remake_spice(layouts, folder, scratch, metrics["sha256"])
        if is_new and not found:
            netlists.write_wires(layouts, folder, scratch, *_bond_values(metrics))
            joined = folder / netlists.JOINED_SPEF
            found += parasitics.against_file(joined, scratch / joined.name, "the dies and the bond")
        for due in sorted(path for path in scratch.iterdir() if path.is_file() and path.suffix != ".spef"):
            found += _text_faults(folder / due.name, due)
    for side in TIER_NAMES:
        if (report := folder / f"{side}_drc.rpt").is_file() and b"violation type:" in report.read_bytes():
            found.append(f"{report.name} lists design rule violations")
    digests = metrics["sha256"].items()
    found += [f"{name} has changed since it was signed off" for name, due in digests if sha256(folder / name) != due]
    # A folder of format 3 does not list a missed hold among its faults.
    found += map(str, metrics["finish"]["faults"] or records.hold_faults({"": metrics["finish"][STACK]}))
    return verdict._replace(violations=list(dict.fromkeys([*verdict.violations, *found])))


def metal_faults(dies: Sequence[Layout], drawings: Sequence[Drawing], folder: Path) -> list[str]:
    """The opens and shorts of the .odb files, whose `drawings` these are, and of the folder's DEFs and LEFs."""
    from or3d.signoff.tapeout import trace  # KLayout, which a die's own process does without

    others = []
    for tier, own in enumerate(drawings):
        technology, cells, layout = stack.sources_in(folder, tier)
        other = own._replace(text=folder / layout, lefs=[folder / name for name in (technology, *cells)])
        others.append(None if other.digests() == own.digests() else other)
    with Child("tracing the metal", InputError, with_openroad=False, slowness=SLOW) as child:
        return child.call(trace.faults, dies, drawings, others)


def _remake(die: WrittenDie, scratch: Path, is_new: bool) -> _Remade:
    """In a die's child."""
    chiplet = stack.write_netlist(die, scratch, for_spef=is_new)
    is_unlike = any(die.stem.with_name(name).exists() for name in (stack.TOP_CELL_LEF, stack.TOP_TECH_LEF))
    lefs = export(die.design.getDb()) if is_unlike else None
    return _Remade(die.layout, chiplet, drawing.draw(die.design, scratch / die.stem.name), lefs)


def _wire_faults(written: Sequence[Remote[WrittenDie]], scratch: Path, is_new: bool) -> list[str]:
    found = []
    for side, handle in zip(TIER_NAMES, [die.submit(_measure, scratch, is_new) for die in written], strict=True):
        try:
            found += handle.result()
        except (InputError, InternalError) as error:  # wires that were tampered with can stop OpenROAD
            found.append(f"the wires of the {side} die cannot be measured: {error}")
    return found


def _measure(die: WrittenDie, scratch: Path, is_new: bool) -> list[str]:
    """In a die's child: its antennas and its SPEF."""
    side, path = die.stem.name, die.stem.with_suffix(".spef")
    found = parasitics.against_die(path, die.layout)
    if is_new and not found:
        own = die.stem.with_name(TOP_RULES)
        rules = own if side == TIER_NAMES[TOP] and own.is_file() else own.with_name(RULES)
        parasitics.extract(die.design, rules, scratch / side / path.name, scratch / path.name)
        found = parasitics.against_file(path, scratch / path.name, "its metal")
    if count := antennas.violations(die.design):
        found.append(f"the {side} die has {count:,} antenna violations")
    return found


def _remake_stack(dies: Sequence[_Remade], folder: Path, scratch: Path) -> None:
    """Write the stack's text files again. No .odb holds the dies' thickness, so it is read from the old .3dbv."""
    given = re.search(rb"thickness: (\d+(?:\.\d+)?(?:e-?\d+)?)\s", _content(folder / blox.DEFINITIONS))
    top, bottom = dies[TOP].chiplet, dies[BOTTOM].chiplet
    if (own := dies[TOP].lefs) and (others := dies[BOTTOM].lefs):
        top = stack.with_own_library(top, own, others, folder, scratch)
    whole = stack.stack_module(bottom.ports, top.ports, (bump.name for bump in top.bumps))
    stack.write_texts(scratch, whole, bottom, top, float(given[1]) if given else 0)


def _bond_values(metrics: Metrics) -> tuple[float, float]:
    try:
        bond = metrics["finish"]["bond"]
        return float(bond["resistance_ohm"]), float(bond["capacitance_ff"])
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{records.FILE} is damaged: it does not give the bond's values") from None


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""


def _text_faults(path: Path, due: Path) -> list[str]:
    """The first line that differs in more than its spaces."""

    def lines(content: bytes) -> Iterator[tuple[int, str]]:
        texts = (" ".join(line.split()) for line in content.decode(errors="replace").split("\n"))
        return ((number, text) for number, text in enumerate(texts, 1) if text)

    for (number, found), (_, wanted) in zip_longest(lines(_content(path)), lines(due.read_bytes()), fillvalue=(0, "")):
        if found != wanted:
            first = next((k for k, (a, b) in enumerate(zip(found, wanted, strict=False)) if a != b), 0)
            start = max(first - _QUOTED // 2, 0) if first > _QUOTED else 0
            found, wanted = (
                f"`{text[start : start + _QUOTED + 1]}`" if text else "nothing" for text in (found, wanted)
            )
            return [
                f"{path.name} has {found} {f'in line {number}' if number else 'more'}, where the dies give {wanted}"
            ]
    return []
