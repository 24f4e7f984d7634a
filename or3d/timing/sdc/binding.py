"""Constraints that are bound to the objects of the input.

An SDC file is a program, and its patterns would find other objects in a repaired circuit. So finishing runs it once, on
the placed circuit, while binding.tcl records each constraint with its objects. Every later timer gets that record.
"""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES, Layout
from or3d.design.opendb.hierarchy import Terminal
from or3d.runtime import tcl
from or3d.timing.sdc.activities import Activities
from or3d.timing.sdc.shell import StaShell

#: An object's kind and its names, as `or3d::binding::describe` gives them.
SdcObject = tuple[str, ...]

#: These bind the repairs, and mean nothing to a timer.
_FOR_OPENROAD = "set_dont_touch", "unset_dont_touch", "set_dont_use", "unset_dont_use"
FOR_REPAIRS = *_FOR_OPENROAD, "or3d::activity::keep"


class SdcCommand(NamedTuple):
    name: str
    words: list[str | list[SdcObject]]


class Named(NamedTuple):
    """What the constraints speak of, and so must stay."""

    cells: set[str]
    nets: set[str]
    masters: set[str]


class SdcPattern(NamedTuple):
    """One with which the SDC has looked for objects."""

    kind: str  # cell, net or pin
    text: str
    is_regular: bool
    ignores_case: bool

    def matches(self, name: str) -> bool:
        """Whether it would find a net or a cell of this name, or a pin of such a cell."""
        text = self.text.rpartition("/")[0] or self.text if self.kind == "pin" else self.text
        if not self.is_regular:
            text = re.escape(text.replace("\\", "")).replace(r"\*", ".*").replace(r"\?", ".")
        try:
            return bool(re.fullmatch(text, name, re.IGNORECASE if self.ignores_case else 0))
        except re.error:  # Tcl's regular expressions are not quite Python's
            return False


class BoundConstraints(NamedTuple):
    commands: list[SdcCommand]
    patterns: list[SdcPattern]
    trusted_gates: list[str]  # the clock gates on which OpenSTA must infer no check
    units: dict[str, float]  # those in which the commands start, in seconds, farads and ohms
    activities: Activities
    warnings: list[str]  # OpenSTA's, from reading the SDC and Liberty

    def script(self, block: Any) -> str:
        """Tcl that sets them on a block. What the block lacks is left out."""
        kept = [(name, _only(words, partial(_has, block))) for name, words in self.commands]
        return "".join(" ".join([name, *map(_word, words)]) + "\n" for name, words in kept if [] not in words)

    def lost_in(self, layout: Layout) -> list[str]:
        """The cells and nets that they name and this circuit lacks."""
        cells, nets, _ = self.named()
        lacking = {"cell": cells.difference(layout.instances.names), "net": nets.difference(layout.nets.names)}
        return [f"{kind} {name}" for kind, names in lacking.items() for name in sorted(names)]

    def named(self) -> Named:
        items = [each for name, words in self.commands if name not in _FOR_OPENROAD for each in _objects(words)]
        cells = {name for item in items for name in _instances(item)}
        nets = {item[1] for item in items if item[0] == "net"}
        return Named(cells, nets, {item[2] for item in items if item[0].startswith("lib_")})

    def dont_touch_cells(self) -> set[str]:
        items = (each for name, words in self.commands if name == "set_dont_touch" for each in _objects(words))
        return {item[1] for item in items if item[0] == "cell"}

    def constrained_masters(self) -> set[str]:
        """Those on whose instances a constraint bears. A port's driving cell is no instance."""
        commands = (words for name, words in self.commands if name not in _FOR_OPENROAD and "driv" not in name)
        return {item[2] for words in commands for item in _objects(words) if item[0].startswith("lib_")}

    def with_pins(self, pin: Callable[[str, str], str]) -> "BoundConstraints":
        """For a circuit in which `pin` gives the new name of an instance's pin."""

        def renamed(item: SdcObject) -> SdcObject:
            names = list(item)
            for at in {"pin": (2,), "arc": (2, 4)}.get(item[0], ()):
                names[at] = pin(item[at - 1], item[at])
            return tuple(names)

        def terminal(own: Terminal) -> Terminal:
            return own if own[0] is None else (own[0], pin(own[0], own[1]))

        commands = [
            SdcCommand(name, [word if isinstance(word, str) else list(map(renamed, word)) for word in words])
            for name, words in self.commands
        ]
        pins = {terminal(own): each for own, each in self.activities.pins.items()}
        sources = {terminal(own): list(map(terminal, each)) for own, each in self.activities.sources.items()}
        return self._replace(commands=commands, activities=replace(self.activities, pins=pins, sources=sources))

    def released(self, layout: Layout) -> Layout:
        """Without the marks that the SDC's `unset_dont_touch` takes off."""
        items = {each for name, words in self.commands if name == "unset_dont_touch" for each in _objects(words)}
        cells, nets = (
            own.dont_touch & np.array([(kind, name) not in items for name in own.names], bool)
            for kind, own in (("cell", layout.instances), ("net", layout.nets))
        )
        return layout.with_dont_touch(cells, nets)


def objects_of(commands: Sequence[SdcCommand]) -> set[SdcObject]:
    """The cells, nets and pins on which the timing depends."""
    named = (_objects(words) for name, words in commands if name not in FOR_REPAIRS)
    return {each for own in named for each in own if each[0] in ("cell", "net", "pin", "arc")}


def recorded(sta: StaShell) -> tuple[list[SdcCommand], list[SdcPattern]]:
    """Without supplies and taps, which a wildcard finds too. They are not timed, and differ from design to design."""
    commands = []
    for name, *words in json.loads(sta.run("or3d::binding::recorded"), strict=False):
        items = [word if isinstance(word, str) else list(map(tuple, word)) for word in words]
        if [] not in (kept := _only(items, partial(_is_timed, sta.block))):
            commands.append(SdcCommand(name, kept))
    patterns = sta.script("or3d::binding::json_list [dict keys $or3d::binding::patterns]")
    return commands, [SdcPattern(*each) for each in json.loads(patterns, strict=False)]


def _objects(words: list[str | list[SdcObject]]) -> set[SdcObject]:
    return {each for word in words if not isinstance(word, str) for each in word}


def _only(words: list[str | list[SdcObject]], is_kept: Callable[[SdcObject], bool]) -> list[str | list[SdcObject]]:
    return [word if isinstance(word, str) else list(filter(is_kept, word)) for word in words]


def _instances(item: SdcObject) -> list[str]:
    """An arc has one at each end, unless that is a port."""
    return list(filter(None, item[1:4:2])) if item[0] in ("cell", "pin", "arc") else []


def _is_timed(block: Any, item: SdcObject) -> bool:
    kind, *names = item
    if kind == "cell":
        return any(pin.getSigType() not in SUPPLY_USES for pin in block.findInst(names[0]).getITerms())
    if kind == "pin":
        return block.findInst(names[0]).findITerm(names[1]).getSigType() not in SUPPLY_USES
    return kind != "net" or block.findNet(names[0]).getSigType() not in SUPPLY_USES


def _has(block: Any, item: SdcObject) -> bool:
    kind, *names = item
    if kind in ("port", "port_pin"):
        return bool(block.findBTerm(names[0]))
    if kind == "net":
        return bool(block.findNet(names[0]))
    cells = [block.findInst(name) for name in _instances(item)]
    return all(cells) and (kind != "pin" or bool(cells[0].findITerm(names[1])))


def _word(word: str | list[SdcObject]) -> str:
    if isinstance(word, str):
        return tcl.quote(word)
    descriptions = " ".join("{" + " ".join(map(tcl.quote, each)) + "}" for each in word)
    return f"[or3d::binding::objects {{{descriptions}}}]"
