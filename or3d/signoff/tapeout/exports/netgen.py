"""Names for lvs.v that every netgen can read.

That of Debian 12 does not know Verilog's escaped names. It splits `\\a[1].b ` at the bracket, and so drops the rest of
a module, or joins nets without a word.
"""

import re
from collections.abc import Iterable
from itertools import count

from or3d.formats.verilog import Instance, Interface, Module, ModulePort, split_bit

_UNSAFE = r"""[][(){}:;,='"`%#*\\\s]|(?<=/)/"""
#: netgen has 100 bytes for a name, and adds to it.
_LONGEST = 80


class _Renaming:
    """Names that are safe stay, unless they differ only in case: netgen ignores that once it has read SPICE."""

    def __init__(self, kept: Iterable[str] = (), also_unsafe: str = "") -> None:
        self._unsafe = re.compile("|".join([_UNSAFE, *also_unsafe]))
        self._taken = {name.lower() for name in kept}

    def of(self, names: Iterable[str]) -> dict[str, str]:
        safe = {name: self._safe(name) for name in dict.fromkeys(names)}
        return {name: self._claim(safe[name]) for name in sorted(safe, key=lambda name: safe[name] != name)}

    def _safe(self, name: str) -> str:
        safe = self._unsafe.sub("_", re.sub(r"\\(.)", r"\1", name))
        return safe.encode(errors="replace")[-_LONGEST:].decode(errors="ignore")

    def _claim(self, safe: str) -> str:
        result = safe
        if safe.lower() in self._taken:
            result = next(other for k in count(1) if (other := f"{safe}_{k}").lower() not in self._taken)
        self._taken.add(result.lower())
        return result


def readable(die: Module) -> Module:
    """The same circuit. Its ports keep their order, and its cells their names and pins."""
    ports = _ports(die.interface)
    renaming = _Renaming(split_bit(port.name)[0] for port in ports)
    pairs = zip(die.interface.ports, ports, die.port_nets, strict=True)
    nets = {net: new.name for old, new, net in pairs if old.name == net}
    instances = renaming.of(instance.name for instance in die.instances)
    used = (*die.port_nets, *(net for instance in die.instances for net in instance.nets))
    nets |= renaming.of(net for net in used if net is not None and net not in nets)
    return Module(
        Interface(die.interface.name, ports),
        [nets[net] for net in die.port_nets],
        [Instance(instances[name], cell, [net and nets[net] for net in own]) for name, cell, own in die.instances],
        {nets[net]: level for net, level in die.constants.items() if net in nets},
    )


def _ports(interface: Interface) -> list[ModulePort]:
    """A bus stays one. netgen cannot connect a pin with a slash, nor a bus of one bit, which becomes a scalar."""
    stems = {}
    for group in interface.groups:
        for member in group.members:
            name = interface.ports[member].name
            stems[member] = split_bit(name) if len(group.members) > 1 else (name, None)
    names = _Renaming(also_unsafe="/").of(stem for stem, _ in stems.values())
    return [
        interface.ports[index]._replace(name=names[stem] + ("" if bit is None else f"[{bit}]"))
        for index, (stem, bit) in sorted(stems.items())
    ]
