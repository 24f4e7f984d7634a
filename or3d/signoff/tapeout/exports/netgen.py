"""Names for lvs.v that every netgen can read.

That of Debian 12 does not know Verilog's escaped names. It splits `\\a[1].b ` at the bracket, and so drops the rest of
a module, or joins nets without a word.
"""

import re
from collections.abc import Iterable
from itertools import count

from or3d.formats.verilog import Instance, Interface, Module, ModulePort, split_bit

_UNSAFE = re.compile(r"""[][(){}:;,='"`%#*\\\s]|(?<=/)/""")
#: netgen has 100 bytes for a name, and adds to it.
_LONGEST = 80


def _is_safe(name: str) -> bool:
    return not _UNSAFE.search(name) and len(name.encode(errors="replace")) <= _LONGEST


class _Renaming:
    """Names that are safe stay, unless they differ only in case: netgen ignores that once it has read SPICE."""

    def __init__(self, kept: Iterable[str] = ()) -> None:
        self._taken = {name.lower() for name in kept}

    def of(self, names: Iterable[str]) -> dict[str, str]:
        return {name: self._claim(name) for name in sorted(dict.fromkeys(names), key=lambda name: not _is_safe(name))}

    def _claim(self, name: str) -> str:
        result = safe = name if _is_safe(name) else _made_safe(name)
        if safe.lower() in self._taken:
            result = next(other for k in count(1) if (other := f"{safe}_{k}").lower() not in self._taken)
        self._taken.add(result.lower())
        return result


def _made_safe(name: str) -> str:
    safe = _UNSAFE.sub("_", re.sub(r"\\(.)", r"\1", name))
    return safe.encode(errors="replace")[-_LONGEST:].decode(errors="ignore")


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
    """A bus stays one, under a safe name. netgen cannot connect one of a single bit, so that becomes a scalar."""
    stems = {}
    for group in interface.groups:
        for member in group.members:
            name = interface.ports[member].name
            stems[member] = split_bit(name) if len(group.members) > 1 else (name, None)
    names = _Renaming().of(stem for stem, _ in stems.values())
    return [
        interface.ports[index]._replace(name=names[stem] + ("" if bit is None else f"[{bit}]"))
        for index, (stem, bit) in sorted(stems.items())
    ]
