"""Each die as SPICE, for LVS against its GDS. A file stands alone: it has the subcircuits of the cells that it uses."""

import re
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import count
from pathlib import Path
from textwrap import wrap

import numpy as np

from or3d.design.fold.layout import Layout, Master
from or3d.errors import some
from or3d.model.netlist import TIER_NAMES
from or3d.signoff.tapeout.exports.cdl import Cdl

SPICE_FILES = tuple(f"{side}.spice" for side in TIER_NAMES)
#: To some reader of SPICE, each of these ends a name, or starts a comment or an expression.
_UNSAFE = re.compile(r"""[\s\\=(){},;'"*$]|^[/+]|/$""")
#: SPICE takes a net of this name for its ground.
_GROUND = "0"
_LINE = 120


def write_spice(dies: Sequence[Layout], cdl: Sequence[Sequence[Path]], folder: Path) -> list[str]:
    """`dies` and their CDL files are by tier. A die with no file gets no SPICE. Returns the warnings."""
    libraries, warnings = {tuple(paths): Cdl(paths) for paths in set(map(tuple, cdl))}, []
    for die, paths, name in zip(dies, cdl, SPICE_FILES, strict=True):
        if paths:
            writer = _Writer(die, libraries[tuple(paths)])
            with (folder / name).open("w", encoding="utf-8", errors="surrogateescape") as file:
                file.writelines(f"{line}\n" for line in writer.lines())
            warnings += [f"in {name}, {warning}" for warning in writer.warnings()]
    return warnings


def remake_spice(dies: Sequence[Layout], source: Path, folder: Path, signed: Container[str]) -> None:
    """Write the `source` folder's files once more, with the subcircuits that they have. `signed` names its files."""
    write_spice(dies, [[source / name] if name in signed else [] for name in SPICE_FILES], folder)


class _Names:
    """Names that SPICE can read, and that differ in more than their case."""

    def __init__(self) -> None:
        self._taken = {_GROUND}

    def claim(self, name: str) -> str:
        result = safe = _safe(name)
        if safe.lower() in self._taken:
            result = next(other for k in count(1) if (other := f"{safe}_{k}").lower() not in self._taken)
        self._taken.add(result.lower())
        return result


def _safe(name: str) -> str:
    return _UNSAFE.sub("_", re.sub(r"\\(.)", r"\1", name))


def _statement(words: Iterable[str]) -> str:
    text = " ".join(words)
    return (
        text if len(text) <= _LINE else "\n+ ".join(wrap(text, _LINE, break_long_words=False, break_on_hyphens=False))
    )


class _Writer:
    def __init__(self, die: Layout, cdl: Cdl) -> None:
        self._die, self._cdl = die, cdl
        #: By master, the term on each pin of its subcircuit. Those that have no transistors are left out.
        self._terms = dict[int, Sequence[int | None]]()
        self._boxes = dict[str, Master]()  # those with no subcircuit that fits
        wired = set(die.instances.master[die.wired()].tolist())
        for index in np.unique(die.instances.master).tolist():
            master = die.masters[index]
            found = cdl.get(master.name)
            fills = master.in_rows or master.type.startswith(("PAD_SPACER", "ENDCAP"))  # the rows, or a pad ring
            is_bare = master.type.startswith("COVER") or (fills and index not in wired)
            if is_bare and (found is None or found.is_empty):
                continue
            if found and not found.lacks(master):
                self._terms[index] = found.terms_of(master)
            else:
                self._terms[index], self._boxes[master.name] = range(len(master.terms)), master

    def warnings(self) -> Iterator[str]:
        if self._boxes:
            yield (
                f"these cells are black boxes, as no CDL has them with their LEF's pins: {some(sorted(self._boxes))}. "
                "Give their files with --cdl"
            )
        masters = self._die.masters
        open_pins = {
            f"{masters[index].name}/{pin}"
            for index, terms in self._terms.items()
            if None in terms and (found := self._cdl.get(masters[index].name))
            for pin, term in zip(found.pins, terms, strict=True)
            if term is None
        }
        if open_pins:
            yield f"these pins of the CDL are open, as the LEF lacks them: {some(sorted(open_pins))}"

    def lines(self) -> Iterator[str]:
        yield f"* {self._die.name}, written by or3d for LVS. Its cells come first."
        used = {self._die.masters[index].name for index in self._terms}
        # Black boxes stand where their subcircuits would, so that the file is the same when it is made from itself.
        yield from self._cdl.texts(used, {name: _black_box(master) for name, master in self._boxes.items()})
        yield from self._top_cell()

    def _top_cell(self) -> Iterator[str]:
        """A pin of a subcircuit is a net. So a net with several ports is one pin, which has the first one's name."""
        die, names, nets = self._die, _Names(), dict[int, str]()
        pads = {die.instances.names[index] for index in np.flatnonzero(die.is_bump())}
        for port in sorted(die.ports, key=lambda port: port.name in pads):
            if port.net not in nets:
                nets[port.net] = names.claim(die.nets.names[port.net] if port.is_supply else port.name)
            elif not port.is_supply:
                yield f"* Port {_safe(port.name)} is on the net {nets[port.net]}."
        yield _statement([".SUBCKT", _safe(die.name), *nets.values()])
        nets |= {net: names.claim(name) for net, name in enumerate(die.nets.names) if net not in nets}
        on_pin = dict(
            zip(
                zip(die.pins.instance.tolist(), die.pins.term.tolist(), strict=True), die.pins.net.tolist(), strict=True
            )
        )
        instances, open_nets = _Names(), (names.claim(f"open_{k}") for k in count())
        for cell, (name, master) in enumerate(zip(die.instances.names, die.instances.master.tolist(), strict=True)):
            if (terms := self._terms.get(master)) is not None:
                own = [nets[on_pin[cell, term]] if (cell, term) in on_pin else next(open_nets) for term in terms]
                yield _statement([instances.claim(f"X{name}"), *own, die.masters[master].name])
        yield ".ENDS"


def _black_box(master: Master) -> str:
    head = _statement([".SUBCKT", master.name, *(_safe(term.name) for term in master.terms)])
    return f"{head}\n* A black box: no CDL has this cell.\n.ENDS"
