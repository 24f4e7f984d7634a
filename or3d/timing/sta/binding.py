"""Constraints that are bound to the objects of the input.

An SDC file is a program, and its patterns would find other objects in a repaired circuit. So finishing runs it once, on
the placed circuit, while binding.tcl records each constraint with its objects. Every later timer gets that record.
"""

import json
from typing import Any, NamedTuple

from or3d.runtime import tcl
from or3d.timing.sta.activities import Activities
from or3d.timing.sta.shell import StaShell

#: An object's kind and its names, as `or3d::binding::describe` gives them.
SdcObject = tuple[str, ...]


class SdcCommand(NamedTuple):
    name: str
    words: list[str | list[SdcObject]]


class BoundConstraints(NamedTuple):
    commands: list[SdcCommand]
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


def recorded_commands(sta: StaShell) -> list[SdcCommand]:
    return [
        SdcCommand(name, [word if isinstance(word, str) else list(map(tuple, word)) for word in words])
        for name, *words in json.loads(sta.run("or3d::binding::recorded"), strict=False)
    ]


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
