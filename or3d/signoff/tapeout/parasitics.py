"""A die's SPEF: extract it, and hold a file of one against the die's nets or against another."""

import filecmp
import math
import os
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

from or3d.design.fold.layout import SUPPLY_USES, Layout
from or3d.design.opendb import files, wire_rc
from or3d.design.opendb.abutment import abutting
from or3d.formats import spef
from or3d.formats.spef import Network
from or3d.model.check import SHOWN
from or3d.runtime import engine, tcl

#: Two extractions agree if they differ by no more than this share. One OpenROAD gives the same digits each time.
TOLERANCE = 0.01
#: The lines of a header that say only who wrote the file, when, and under what title.
_CREDITS = "*DESIGN ", "*DATE", "*VENDOR", "*PROGRAM", "*VERSION"
Terminal = tuple[str | None, str]  # an instance and its pin, or None and a port


def signal_nets(block: Any) -> list[Any]:
    """In a child: the nets that have something to join."""
    nets = (net for net in block.getNets() if net.getSigType() not in SUPPLY_USES)
    return [net for net in nets if len(net.getITerms()) + len(net.getBTerms()) > 1]


def extract(design: Any, rules: Path, aliased: Path, named: Path) -> list[str]:
    """In a child: write the wires under `spef.alias` names, and once more under their own. Returns the open nets."""
    os.chdir(aliased.parent)  # OpenRCX leaves files of its own
    block = design.getBlock()
    aliased.write_text(spef.HEADER.replace('"stack"', f'"{block.getName()}"'), "utf-8")
    if any(net.getWire() for net in block.getNets()):
        tcl.run(design, "define_process_corner", "-ext_model_index", 0, "X")
        with files.plain(rules, is_text=True) as (copy, _):
            tcl.run(design, "extract_parasitics", "-ext_model_file", copy)
        with wire_rc.aliased(block):
            # OpenRCX writes nothing, and says nothing, if the file's name has a space.
            tcl.run(design, "write_spef", draft := f"{os.getpid()}.spef")
        shutil.move(draft, aliased)
    if apart := _open_nets(block, aliased):
        contacts = {name: wires.needed(abutting(block.findNet(name))) for name, wires in apart.items()}
        if any(contacts.values()):
            spef.add_contacts(aliased, {name: pairs for name, pairs in contacts.items() if pairs})
            apart = _open_nets(block, aliased)
    spef.write_unaliased(aliased, named, (port.getName() for port in block.getBTerms()))
    return sorted(apart)


def _open_nets(block: Any, aliased: Path) -> dict[str, Network]:
    """The nets whose pins the file does not join, each with what the file has of it."""
    pins = {net.getName(): len(net.getITerms()) + len(net.getBTerms()) for net in signal_nets(block)}
    apart = {name: Network() for name in pins}
    for name, wires in spef.read_spef(aliased):
        if name in pins and not wires.joins(pins[name]):
            apart[name] = wires
        else:
            apart.pop(name, None)
    return apart


def add_modules(block: Any) -> None:
    """In a child: OpenSTA finds a SPEF's `u/g` only by way of a module instance `u`. It may be empty."""
    _, odb = engine.load()
    modules = {"": block.getTopModule()}
    for item in (*block.getInsts(), *block.getNets()):
        path = ""
        for part in spef.scopes(item.getName()):
            parent, path = modules[path], f"{path}/{part}"
            if path not in modules:
                modules[path] = odb.dbModule.create(block, f"{block.getName()}_scope_{len(modules)}")
                odb.dbModInst.create(parent, modules[path], part)


def names_of(dies: Iterable[Layout]) -> Callable[[str], str]:
    """For `spef.read_spef`."""
    lists = ((*die.nets.names, *die.instances.names, *(port.name for port in die.ports)) for die in dies)
    return spef.finder(name for names in lists for name in names)


def against_die(path: Path, die: Layout) -> list[str]:
    """Each net with two pins or more must be there once, with just those pins, joined by wires that have a value."""
    due = defaultdict[str, set[Terminal]](set)
    is_signal = ~die.nets.is_supply
    for net, instance, term in zip(*(column[is_signal[die.pins.net]].tolist() for column in die.pins), strict=True):
        pin = die.masters[die.instances.master[instance]].terms[term].name
        due[die.nets.names[net]].add((die.instances.names[instance], pin.replace("\\", "")))
    for port in die.ports:
        if is_signal[port.net]:
            due[die.nets.names[port.net]].add((None, port.name))

    def faults() -> Iterator[str]:
        for name, wires in spef.read_spef(path, names_of([die])):
            if (pins := due.pop(name, None)) is None:
                yield f"has net {name} twice, or the die has no such net"
            elif len(pins) > 1 and (fault := _fault(wires, pins)):
                yield f"gives net {name} {fault}"
        yield from (f"lacks net {name}" for name, pins in due.items() if len(pins) > 1)

    return _told(path, faults())


def _fault(wires: Network, pins: set[Terminal]) -> str | None:
    found = {terminal[:2] for terminal in wires.terminals.values()}
    if found - pins:
        return f"the pin {min(map(_text, found - pins))}, which is not on it"
    if pins - found:
        return f"no pin {min(map(_text, pins - found))}"
    if not wires.joins(len(pins)):
        return "resistors that do not join all its pins"
    values = [*wires.capacitance, *(ohms for _, _, ohms in wires.resistors)]
    if not all(0 <= value < math.inf for value in values):
        return "a value that no wire can have"
    return None


def _text(terminal: Terminal) -> str:
    return "/".join(filter(None, terminal))


def against_file(path: Path, due_path: Path, source: str) -> list[str]:
    """The two must say the same of each net. `source` completes "... where ... give(s) 2 fF"."""
    if filecmp.cmp(path, due_path, shallow=False) or _meaning(path) == _meaning(due_path):
        return []

    def faults() -> Iterator[str]:
        header, due_header = (
            [line.split() for line in takewhile(lambda line: not line.startswith(b"*L_UNIT"), _meaning(each))]
            for each in (path, due_path)
        )
        if header != due_header:
            yield "has a header that was changed"
        due = {name: _figures(wires) for name, wires in spef.read_spef(due_path, str)}
        for name, wires in spef.read_spef(path, str):
            found, figures = _figures(wires), due.pop(name, None)
            if figures is None or found.keys() != figures.keys():
                yield f"gives net {name} other pins than {source}"
            elif wrong := [key for key in figures if not math.isclose(found[key], figures[key], rel_tol=TOLERANCE)]:
                yield f"gives net {name} {found[wrong[0]]:.4g} {wrong[0]}, and {source} {figures[wrong[0]]:.4g}"
        yield from (f"lacks net {name}" for name in due)

    return _told(path, faults())


def _meaning(path: Path) -> list[bytes]:
    credits = tuple(map(str.encode, _CREDITS))
    return [line for line in path.read_bytes().splitlines() if not line.startswith(credits)]


def _figures(wires: Network) -> dict[str, float]:
    """By what a message calls them: the sums, and the Elmore delay to each pin from the first by name."""
    figures = {"fF": sum(wires.capacitance), "Ω": sum(ohms for _, _, ohms in wires.resistors)}
    pins = sorted((_text(terminal[:2]), node) for node, terminal in wires.terminals.items())
    neighbours = defaultdict[int, list[tuple[int, float]]](list)
    for one, other, ohms in wires.resistors:
        neighbours[one].append((other, ohms))
        neighbours[other].append((one, ohms))
    order = [node for _, node in pins[:1]]
    parents = {node: (node, 0.0) for node in order}
    for node in order:
        for other, ohms in neighbours[node]:
            if other not in parents:
                parents[other] = node, ohms
                order.append(other)
    load, delay = list(wires.capacitance), dict.fromkeys(order[:1], 0.0)
    for node in order[:0:-1]:
        load[parents[node][0]] += load[node]
    for node in order[1:]:
        delay[node] = delay[parents[node][0]] + parents[node][1] * load[node]
    return figures | {f"fs of delay to {name}": delay.get(node, math.inf) for name, node in pins}


def _told(path: Path, faults: Iterator[str]) -> list[str]:
    try:
        return [f"{path.name} {fault}" for fault in islice(faults, SHOWN)]
    except (ValueError, LookupError) as error:
        return [f"{path.name} cannot be read as SPEF: {error}"]
