"""The names in an SDC file that OpenSTA cannot follow in a flat design. sdc.tcl asks, and this answers.

They are those of modules, of their pins and wires, and of ports such as `\\d[0] `, which is no bit of a bus.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from or3d.design.opendb.hierarchy import Terminal, hierarchy_of
from or3d.runtime import tcl

#: The kind of an object (token, port, cell or net), its name and, for a cell's pin, the pin's.
Found = tuple[str, ...]
_PLAIN_PORT = re.compile(r"[^\\/\[\]*?]*(\[\d+\])?")
_BIT = re.compile(r"(.*)\[(\d+)\]")
_RANGE = re.compile(r"(.*)\[(\d+):(\d+)\]")
_DIRECTION = re.compile(r"""\s*@?(?:pin_)?direction\s*==\s*["{]?(in|out)(?:put)?["}]?\s*""")
_IS_MODULE = re.compile(r"\s*@?is_hierarchical\s*(==\s*(true|1))?\s*")


class SdcNames:
    def __init__(self, block: Any) -> None:
        self._block, self._hierarchy = block, hierarchy_of(block)
        self.awkward_ports = [name for port in block.getBTerms() if not _PLAIN_PORT.fullmatch(name := port.getName())]

    def __bool__(self) -> bool:
        return bool(self._hierarchy or self.awkward_ports)

    def answer(self, question: str) -> str:
        """Its words have tabs between them. The answer is a Tcl list."""
        verb, *words = question.split("\t")
        found: Iterable[Found] = getattr(self, f"_{verb}")(*words)
        return " ".join("{" + " ".join(map(tcl.quote, each)) + "}" for each in found)

    def _find(self, kind: str, pattern: str, flags: str, condition: str) -> Iterator[Found]:
        names = self._indexes[kind].matching(pattern, flags)
        if kind == "ports":
            yield from (("port", self._ports[name]) for name in names)
        elif kind == "nets":
            pins, nets = self._hierarchy.pins, self._hierarchy.net_aliases
            for name in names:  # only some of the flat net's loads are behind a module's input
                is_input = name in pins and pins[name].direction == "INPUT"
                yield ("token", f"or3d:nets:{name}") if is_input else ("net", nets[name])
        elif kind == "cells":
            if not condition or _IS_MODULE.fullmatch(condition):
                yield from (("token", f"or3d:cells:{name}") for name in names)
        elif pattern != "*":
            yield from self._pins(names, condition)

    def _pins(self, names: Iterable[str], condition: str) -> Iterator[Found]:
        """Of the conditions of `-filter`, only one on the direction can hold for a module's pin."""
        wanted = _DIRECTION.fullmatch(condition)
        for name in names if wanted or not condition else ():
            if not wanted or self._hierarchy.pins[name].direction == f"{wanted[1].upper()}PUT":
                yield "token", f"or3d:pins:{name}"

    def _of(self, kind: str, token: str, condition: str) -> Iterator[Found]:
        _, owner, name = token.split(":", 2)
        if (owner, kind) == ("cells", "pins"):
            yield from self._pins(self._pins_of(name), condition)
        elif (owner, kind) == ("pins", "cells"):
            yield "token", f"or3d:cells:{name.rpartition('/')[0]}"
        elif (owner, kind) == ("nets", "pins"):
            yield from map(_found, self._hierarchy.pins[name].loads)
        elif (owner, kind) == ("pins", "nets") and (net := self._hierarchy.pins[name].net):
            yield "net", net

    def _leaves(self, token: str, command: str, key: str) -> Iterator[Found]:
        """What a command takes in place of a module or its pin. `key` is the word before it, such as -through."""
        _, kind, name = token.split(":", 2)
        if kind != "cells":
            pin = self._hierarchy.pins[name]
            if command == "set_load" or (kind == "nets" and "thr" not in key):
                yield from [("net", pin.net)] if pin.net else []
            elif command.startswith("create_"):
                yield from map(_found, pin.drivers if key == "-source" or self._owns_net(name) else pin.loads)
            else:
                at_an_end = key.endswith(("from", "to")) and pin.direction == "OUTPUT"
                yield from map(_found, pin.drivers if at_an_end else pin.loads)
        elif "thr" in key:
            pins = (self._hierarchy.pins[each] for each in self._pins_of(name))
            yield from (_found(load) for pin in pins if pin.direction != "INPUT" for load in pin.loads)
        else:
            yield from (("cell", each) for each in self._instances_in.get(self._hierarchy.modules[name], ()))

    def _owns_net(self, name: str) -> bool:
        """Whether a clock on this module pin may start at the net's driver, and so take the whole net."""
        pin, inside = self._hierarchy.pins[name], f"{self._hierarchy.modules[name.rpartition('/')[0]]}/"
        if not pin.net or any(instance and instance.startswith(inside) for instance, _ in pin.drivers):
            return True
        net = self._block.findNet(pin.net)
        return bool(not net or net.getITermCount() + net.getBTermCount() == len(pin.drivers) + len(pin.loads))

    def _pins_of(self, module: str) -> list[str]:
        return self._pins_by_module.get(module, [])

    @cached_property
    def _pins_by_module(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for name in self._hierarchy.pins:
            found[name.rpartition("/")[0]].append(name)
        return found

    @cached_property
    def _ports(self) -> dict[str, str]:
        return {name.replace("\\", ""): name for name in self.awkward_ports}

    @cached_property
    def _indexes(self) -> dict[str, "_Index"]:
        hierarchy = self._hierarchy
        inside = {"nets": hierarchy.net_aliases, "cells": hierarchy.modules, "pins": hierarchy.pins}
        return {"ports": _Index(self._ports, are_ports=True)} | {kind: _Index(names) for kind, names in inside.items()}

    @cached_property
    def _instances_in(self) -> dict[str, list[str]]:
        """By a module's path, the instances at any depth below it."""
        found = defaultdict(list)
        for inst in self._block.getInsts():
            name = path = inst.getName()
            while path := path.rpartition("/")[0]:
                found[path].append(name)
        return found


def _found(terminal: Terminal) -> Found:
    instance, pin = terminal
    return ("port", pin) if instance is None else ("cell", instance, pin)


class _Index:
    """Names, to be matched as SDC does. Within modules no wildcard passes a slash, and a bus stands for its bits."""

    def __init__(self, names: Iterable[str], are_ports: bool = False) -> None:
        self._names, self._are_ports, self._exact = list(names), are_ports, defaultdict[str, list[str]](list)
        for name in self._names:
            self._exact[name].append(name)
            if not are_ports and (bit := _BIT.fullmatch(name)):
                self._exact[bit[1]].append(name)

    def matching(self, pattern: str, flags: str) -> Iterable[str]:
        if "-regexp" not in flags:
            pattern = pattern.replace("\\", "")
            if span := _RANGE.fullmatch(pattern):
                low, high = sorted(map(int, span.group(2, 3)))
                in_bus = map(_BIT.fullmatch, self.matching(f"{span[1]}[*]", flags))
                return [bit[0] for bit in in_bus if bit and low <= int(bit[2]) <= high]
            if not ({"*", "?"} & set(pattern) or "-hierarchical" in flags or "-nocase" in flags):
                return self._exact.get(pattern, [])
            one, bits = (".", "") if self._are_ports else ("[^/]", r"(\[\d+\])?")
            pattern = re.escape(pattern).replace(r"\*", f"{one}*").replace(r"\?", one) + bits
        above = "(.*/)?" if "-hierarchical" in flags else ""
        try:
            return filter(re.compile(f"{above}(?:{pattern})", re.I if "-nocase" in flags else 0).fullmatch, self._names)
        except re.error:  # OpenSTA, which gets the pattern too, says what is wrong with it
            return []
