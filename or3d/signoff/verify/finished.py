"""Check the circuit of a finished result from its files.

The dies are held against the repaired circuit in design.npz, and that is proved to compute what the input did.
The metal is left to tapeout/check.py.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from or3d.design.fold.layout import Layout
from or3d.design.fold.unlike.joined import TOP_SUFFIX, with_own_power
from or3d.design.fold.way_in.top_die import overlaps
from or3d.errors import InputError
from or3d.formats.liberty import CellLogic
from or3d.formats.liberty.cells import Register
from or3d.formats.text import read_text
from or3d.model.check import SHOWN, Verdict, overlapping
from or3d.model.netlist import BOTTOM, TIER_NAMES
from or3d.model.rows import table
from or3d.runtime.remote import Host, Remote
from or3d.signoff.verify import reference
from or3d.signoff.verify.equivalence import differences
from or3d.signoff.verify.reference import Reference
from or3d.signoff.verify.result import WrittenDie, verify

#: The placed result's design.npz, and what each cell of the two circuits computes.
ORIGINAL, LOGIC = "input.npz", "logic.json"
#: If the dies' cells are unlike, the first holds them as they were placed, and this is the placed result's design.npz.
UNFOLDED = "unfolded.npz"
LOGIC_VERSION = 3


def write_logic(logic: Mapping[str, CellLogic], path: Path) -> None:
    cells = {name: each._asdict() for name, each in sorted(logic.items())}
    path.write_text(json.dumps({"format_version": LOGIC_VERSION, "cells": cells}, indent=1) + "\n")


def read_logic(path: Path) -> dict[str, CellLogic]:
    try:
        content = json.loads(read_text(path))
        if (version := content["format_version"]) > LOGIC_VERSION:
            raise InputError(f"{path} has format {version}, and this or3d reads up to {LOGIC_VERSION}: upgrade or3d")
        return {name: _cell_logic(each) for name, each in content["cells"].items()}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path} is damaged, and the result cannot be checked without it") from None


def _cell_logic(stored: Mapping[str, Any]) -> CellLogic:
    """Format 1 knows no special cells and no analog pins, and format 2 does not describe registers."""
    functions = {pin: str(text) for pin, text in stored["functions"].items()}
    analog_pins = tuple(map(str, stored.get("analog_pins", ())))
    register = None
    if stored.get("register"):
        kind, variables, *tables = stored["register"]
        controls, outputs = ({key: str(text) for key, text in table.items()} for table in tables)
        register = Register(str(kind), tuple(map(str, variables)), controls, outputs)
    return CellLogic(functions, str(stored["behaviour"]), str(stored.get("special", "")), analog_pins, register)


def verify_finished(
    folder: Path,
    hosts: Sequence[Host] | None = None,
    once_read: Callable[[list[Remote[WrittenDie]]], object] = lambda _: None,
) -> Verdict:
    verdict = verify(folder, hosts, once_read, _as_placed)
    original, repaired = (reference.load(folder / name).circuit.layout for name in (ORIGINAL, reference.FILE))
    changes = islice(differences(original, repaired, read_logic(folder / LOGIC)), SHOWN)
    return verdict._replace(violations=[*verdict.violations, *changes])


def _as_placed(expected: Reference, dies: Sequence[Layout]) -> tuple[list[Layout], list[str]]:
    """The dies without fillers, diodes, supply pins and supply HBTs, and what is wrong with the last."""
    bare, known = [], set(expected.circuit.layout.instances.names)
    nets = expected.circuit.layout.nets
    powers = [name for name, use in zip(nets.names, nets.uses, strict=True) if use == "POWER"]
    for die in dies:
        # The circuit has one power net. The top die's own stands for it, and only passes through the bottom die.
        for own in set(die.nets.names).difference(nets.names):
            for net in (net for net in powers if re.fullmatch(f"{re.escape(net)}({TOP_SUFFIX})+", own)):
                die = die if net in die.nets.names else with_own_power(die, own, net)
        supplies = {port.name for port in die.ports if port.is_supply}
        is_added = die.having([master.is_diode for master in die.masters])
        is_added |= die.having([master.is_filler for master in die.masters]) & ~die.wired()
        is_added |= np.array([name in supplies for name in die.instances.names], bool) & die.is_bump()
        is_known = np.array([name in known for name in die.instances.names], bool)
        bare.append(replace(die.with_instances(is_known | ~is_added), ports=[p for p in die.ports if not p.is_supply]))
    return bare, list(islice(chain(_supply_faults(expected, dies), _covered_ports(expected, dies[BOTTOM])), SHOWN))


def _covered_ports(expected: Reference, die: Layout) -> Iterator[str]:
    if top := expected.problem.bond.area:
        hbts = {die.instances.names[k] for k in np.flatnonzero(die.is_bump())}
        for port in die.ports:
            if port.name not in hbts and overlaps(top, table([shape.box for shape in port.shapes])).any():
                yield f"port {port.name} lies under the top die"


def _supply_faults(expected: Reference, dies: Sequence[Layout]) -> Iterator[str]:
    found = []
    for die, side in zip(dies, TIER_NAMES, strict=True):
        bumps = np.flatnonzero(die.is_bump())
        centres = die.boxes()[bumps].reshape(-1, 2, 2).mean(axis=1)
        pads = {
            die.instances.names[k]: tuple(centre) for k, centre in zip(bumps.tolist(), centres.tolist(), strict=True)
        }
        ports = [port for port in die.ports if port.is_supply and port.name in pads]
        found.append({(port.name, die.nets.names[port.net], pads[port.name]) for port in ports})
        yield from (
            f"supply HBT {p.name} on the {side} die has no landing under its pad"
            for p in ports
            if not p.shapes or p.centre != pads[p.name]
        )
        boxes, pitch = (
            table(np.hstack([centres, centres + expected.problem.bond.pitch]).tolist()),
            expected.problem.bond.pitch,
        )
        names = list(pads)
        for one, other in overlapping(boxes, pitch[1]):
            yield f"HBTs {names[one]} and {names[other]} on the {side} die are too close"
    for name in sorted({name for name, *_ in found[0] ^ found[1]}):
        yield f"supply HBT {name} is not at one place and on one net on both dies"
