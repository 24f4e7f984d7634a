"""Constraints that are bound to the objects of the input.

An SDC file is a program, and its patterns would find other objects in a repaired circuit. So finishing runs it once, on
the placed circuit, while binding.tcl records each constraint with its objects. Every later timer gets that record.
"""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from or3d.runtime import tcl
from or3d.timing.sta.activities import Activities
from or3d.timing.sta.shell import StaShell

#: An object's kind and its names, as `or3d::binding::describe` gives them.
SdcObject = tuple[str, ...]

#: These bind the repairs, and mean nothing to a timer.
FOR_REPAIRS = "set_dont_touch", "unset_dont_touch", "set_dont_use", "unset_dont_use", "or3d::activity::keep"


class SdcCommand(NamedTuple):
    name: str
    words: list[str | list[SdcObject]]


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

    def script(self, block: Any) -> tuple[str, list[str]]:
        """Tcl that sets them on a block, and the objects that the block lacks."""
        lines, lost = [], list[str]()
        for name, words in self.commands:
            kept = [word if isinstance(word, str) else [each for each in word if _has(block, each)] for word in words]
            if not name.startswith("unset_"):
                named, left = (_objects(each) for each in (words, kept))
                lost += sorted(f"{kind} {'/'.join(names)}" for kind, *names in named - left)
            if [] not in kept:
                lines.append(" ".join([name, *map(_word, kept)]))
        return "\n".join([*lines, ""]), lost


def objects_of(commands: Sequence[SdcCommand]) -> set[SdcObject]:
    """The cells, nets and pins on which the timing depends."""
    named = (_objects(words) for name, words in commands if name not in FOR_REPAIRS)
    return {each for own in named for each in own if each[0] in ("cell", "net", "pin", "arc")}


def recorded(sta: StaShell) -> tuple[list[SdcCommand], list[SdcPattern]]:
    commands = [
        SdcCommand(name, [word if isinstance(word, str) else list(map(tuple, word)) for word in words])
        for name, *words in json.loads(sta.run("or3d::binding::recorded"), strict=False)
    ]
    patterns = sta.script("or3d::binding::json_list [dict keys $or3d::binding::patterns]")
    return commands, [SdcPattern(*each) for each in json.loads(patterns, strict=False)]


def _objects(words: list[str | list[SdcObject]]) -> set[SdcObject]:
    return {each for word in words if not isinstance(word, str) for each in word}


def _has(block: Any, item: SdcObject) -> bool:
    kind, *names = item
    if kind in ("cell", "pin", "arc"):
        instances = [names[0], *names[2:3]]
        return all(block.findInst(name) for name in instances if name)
    if kind in ("port", "port_pin"):
        return bool(block.findBTerm(names[0]))
    return kind != "net" or bool(block.findNet(names[0]))


def _word(word: str | list[SdcObject]) -> str:
    if isinstance(word, str):
        return tcl.quote(word)
    descriptions = " ".join("{" + " ".join(map(tcl.quote, each)) + "}" for each in word)
    return f"[or3d::binding::objects {{{descriptions}}}]"
