"""Structural Verilog from OpenDB's names, in which `a[3]` is a bit of a bus and a backslash escapes one character."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

_PLAIN = re.compile(r"[A-Za-z_][A-Za-z0-9_$]*")
_ESCAPE, _SPACE = re.compile(r"\\(.)"), re.compile(r"\s")
_HIERARCHICAL = re.compile(r"(?:[^\\/]|\\.)*/")
_BIT = re.compile(r"((?:[^\\]|\\.)+)\[(0|[1-9][0-9]*)\]")
#: IEEE 1364-2005. A name that is one of these must be escaped.
_KEYWORDS = frozenset(
    """always and assign automatic begin buf bufif0 bufif1 case casex casez cell cmos config deassign default defparam
    design disable edge else end endcase endconfig endfunction endgenerate endmodule endprimitive endspecify endtable
    endtask event for force forever fork function generate genvar highz0 highz1 if ifnone incdir include initial inout
    input instance integer join large liblist library localparam macromodule medium module nand negedge nmos nor
    noshowcancelled not notif0 notif1 or output parameter pmos posedge primitive pull0 pull1 pulldown pullup
    pulsestyle_ondetect pulsestyle_onevent rcmos real realtime reg release repeat rnmos rpmos rtran rtranif0 rtranif1
    scalared showcancelled signed small specify specparam strong0 strong1 supply0 supply1 table task time tran tranif0
    tranif1 tri tri0 tri1 triand trior trireg unsigned use uwire vectored wait wand weak0 weak1 while wire wor xnor
    xor""".split()  # noqa: SIM905 (a list would take a line a word)
)

#: OpenROAD's link_design cuts a net in two where it runs through a submodule from port to port, unless the parent
#: joins the two ports as well. Its reader skips directives, so it alone sees what stands under this undefined macro.
_RESTATE = "OR3D_RESTATE_FEEDTHROUGHS"
#: It also makes one net of the two sides of an `assign`, named as the right side. A SPEF needs the net's own name,
#: so the reader gets that `assign` turned round. It must not see the true one too, or it hangs: that stands on a line
#: that starts with a directive, and the reader skips all of such a line.
_KEEP_NAMES = "OR3D_KEEP_NET_NAMES"
#: netgen defines this macro.
_IN_NETGEN = "LVS"


class ModulePort(NamedTuple):
    name: str
    direction: str  # input, output or inout
    ascending: bool = False  # whether its bus was declared as [0:7]


class Group(NamedTuple):
    """One Verilog port."""

    identifier: str
    bits: list[int] | None  # of a bus, from left to right
    members: list[int]  # indices into `Interface.ports`, from left to right


@dataclass(frozen=True, eq=False)
class Interface:
    """A module or a library cell, as seen from outside."""

    name: str
    ports: Sequence[ModulePort]

    @cached_property
    def identifier(self) -> str:
        return identifier(self.name)

    @cached_property
    def groups(self) -> list[Group]:
        """Bits make a bus if they have one direction and leave no gap. Other bits stay scalars, with escaped names."""
        families: dict[tuple[str, bool], list[tuple[int, int]]] = defaultdict(list)
        for index, port in enumerate(self.ports):
            base, bit = split_bit(port.name)
            families[base, bit is not None].append((bit or 0, index))
        scope, groups = Scope(), []
        for (base, indexed), family in families.items():
            if not indexed:  # as the ports of HBTs are, which can be hundreds of thousands
                groups += [Group(scope.claim(base), None, [index]) for _, index in family]
                continue
            family.sort(reverse=not self.ports[family[0][1]].ascending)
            bits, members = map(list, zip(*family, strict=True))
            whole = abs(bits[0] - bits[-1]) + 1 == len(bits) and len({self.ports[i].direction for i in members}) == 1
            if whole and (base, False) not in families:
                groups.append(Group(scope.claim(base), bits, members))
            else:
                groups += [Group(scope.claim(self.ports[index].name), None, [index]) for index in members]
        return groups


class Instance(NamedTuple):
    name: str
    cell: Interface
    nets: Sequence[str | None]  # on each port of the cell; None if it is open


class Module(NamedTuple):
    interface: Interface
    port_nets: Sequence[str]  # the net of each port
    instances: Sequence[Instance]
    constants: Mapping[str, int]  # net -> 0 or 1
    #: Nets that an instance already joins, inside, to another net or to a constant: (net, that net or 0 or 1).
    feedthroughs: Sequence[tuple[str, str | int]] = ()


@dataclass
class Scope:
    """The identifiers of one module. Ports, instances and nets share them, though OpenDB keeps their names apart."""

    taken: set[str] = field(default_factory=set)

    def claim(self, name: str) -> str:
        """The name as an identifier, with a number after it if it is taken."""
        result = identifier(name)
        if result in self.taken:
            result = next(other for n in count(1) if (other := identifier(f"{name}_{n}")) not in self.taken)
        self.taken.add(result)
        return result


def identifier(name: str) -> str:
    if not (plain := _PLAIN.fullmatch(name)):
        name = _SPACE.sub("_", _ESCAPE.sub(itemgetter(1), name))
        plain = _PLAIN.fullmatch(name)
    return name if plain and name not in _KEYWORDS else f"\\{name} "


def split_bit(name: str) -> tuple[str, int | None]:
    """("a", 3) for `a[3]`, and (name, None) for a scalar."""
    match = _BIT.fullmatch(name) if name.endswith("]") else None
    return (match[1], int(match[2])) if match else (name, None)


def stub(interface: Interface) -> Module:
    """A module with ports and nothing else."""
    return Module(interface, [port.name for port in interface.ports], [], {})


def join(name: str, dies: Mapping[str, Module], bonds: Iterable[str]) -> Module:
    """The module that holds `dies` (instance name -> die). A port in `bonds` joins them; any other leads outside."""
    inner, cells = set(bonds), {key: die.interface for key, die in dies.items()}
    ports = {port.name: port for cell in cells.values() for port in cell.ports if port.name not in inner}
    scope = Scope({group.identifier for cell in cells.values() for group in cell.groups})
    instances = [Instance(scope.claim(key), cell, [port.name for port in cell.ports]) for key, cell in cells.items()]
    feedthroughs = [pair for die in dies.values() for pair in _feedthroughs(die)]
    return Module(Interface(name, list(ports.values())), list(ports), instances, {}, feedthroughs)


def _feedthroughs(die: Module) -> Iterator[tuple[str, str | int]]:
    sources: dict[str, str | int] = dict(die.constants)
    pairs = zip(die.interface.ports, die.port_nets, strict=True)
    for port, net in sorted(pairs, key=lambda pair: pair[0].direction == "output"):
        if sources.setdefault(net, port.name) != port.name:
            yield port.name, sources[net]


def write_verilog(modules: Iterable[Module], path: Path, for_spef: bool = False, for_netgen: bool = False) -> None:
    """With `for_spef`, OpenSTA finds each net under the name that it has in OpenDB.

    With `for_netgen`, open pins are listed too, and a bus pin is on a bus of its own and never on a concatenation.
    """
    with path.open("w", encoding="utf-8", errors="surrogateescape") as file:
        for module in modules:
            file.writelines(f"{line}\n" for line in _lines(module, for_spef, for_netgen))


def redirect_netgen(path: Path, other: str) -> None:
    """Change a written file so that netgen reads the `other` one beside it instead. Other programs see no change."""
    # netgen takes a directive only at the start of a line, even in a part that it skips.
    text = path.read_bytes().replace(b"; `endif\n", b";\n  `endif\n")
    note = f"// netgen cannot read all of these names, so it gets {other}.\n"
    path.write_bytes(f'{note}`ifdef {_IN_NETGEN}\n`include "{other}"\n`else\n'.encode() + text + b"`endif\n")


class Identifiers:
    """The text that stands for each port, instance and net of a module."""

    def __init__(self, module: Module, for_spef: bool) -> None:
        interface = module.interface
        self.scope = Scope({group.identifier for group in interface.groups})
        self.instances = [self.scope.claim(instance.name) for instance in module.instances]
        self.ports = {
            member: f"{group.identifier}[{group.bits[place]}]" if group.bits else group.identifier
            for group in interface.groups
            for place, member in enumerate(group.members)
        }
        self.nets: dict[str | None, str] = {net: _constant(value) for net, value in module.constants.items()}
        ports = list(enumerate(zip(interface.ports, module.port_nets, strict=True)))
        # A net is its port if they share a name, or if the port is an inout, as `assign` carries one way only.
        for index, (port, net) in ports:
            if port.name == net or port.direction == "inout":
                self.nets.setdefault(net, self.ports[index])
        named = {net: self.ports[index] for index, (port, net) in ports if port.name == net}
        borrowing = [net for net in self.nets if net is not None and net not in named and net not in module.constants]
        used = dict.fromkeys([*module.port_nets, *(net for instance in module.instances for net in instance.nets)])
        wires = [net for net in used if net is not None and net not in self.nets]
        self.wires = list(_wires(wires + borrowing if for_spef else wires, self.scope, own := dict(named), for_spef))
        #: Each net's own name, even if the text above is another port's.
        self.own = own
        self.nets |= {net: own[net] for net in wires}


def linked_name(text: str) -> str:
    """The name that OpenSTA gives to one of `Identifiers`."""
    name, _, bit = text[1:].partition(" ")
    return re.sub(r"[][/\\]", r"\\\g<0>", name) + bit if text.startswith("\\") else text


def _lines(module: Module, for_spef: bool, for_netgen: bool) -> Iterator[str]:
    interface, names = module.interface, Identifiers(module, for_spef)
    net_text = names.nets
    yield f"module {interface.identifier} ("
    yield ",\n".join(f"  {group.identifier}" for group in interface.groups)
    yield ");"
    for group in interface.groups:
        size = f"[{group.bits[0]}:{group.bits[-1]}] " if group.bits else ""
        yield f"  {interface.ports[group.members[0]].direction} {size}{group.identifier};"
    yield from names.wires
    turned = []
    for index, (port, net) in enumerate(zip(interface.ports, module.port_nets, strict=True)):
        inside, outside = net_text[net], names.ports[index]
        inward = port.direction == "input" and net not in module.constants
        assignment = f"assign {inside} = {outside};" if inward else f"assign {outside} = {inside};"
        if for_spef and (own := names.own.get(net, outside)) != outside and (inward or own != inside):
            turned.append(f"  assign {outside} = {own};")
            assignment = f"`ifndef {_KEEP_NAMES} {assignment} `endif"
        if inside != outside:
            yield f"  {assignment}"
    if turned:
        yield "// For OpenSTA's reader, so that these nets keep the names in the SPEF. Leave the macro undefined."
        yield from (f"`ifdef {_KEEP_NAMES}", *turned, "`endif")
    if module.feedthroughs:
        yield "// For OpenROAD's link_design, which misses these wires through the dies. Leave the macro undefined."
        yield f"`ifdef {_RESTATE}"
        for net, source in module.feedthroughs:
            yield f"  assign {net_text[net]} = {net_text[source] if isinstance(source, str) else _constant(source)};"
        yield "`endif"
    open_bits = count()
    for name, (_, cell, nets) in zip(names.instances, module.instances, strict=True):
        connections = []
        for pin, bits, members in cell.groups:
            if bits is None:
                if (single := nets[members[0]]) is not None or for_netgen:
                    connections.append(f".{pin}({net_text.get(single, '')})")
            elif for_netgen:
                bus = names.scope.claim(f"or3d_bus_{next(open_bits)}")
                yield from _bus(bus, [(cell.ports[k].direction, net_text.get(nets[k])) for k in members])
                connections.append(f".{pin}({bus})")
            elif any(nets[member] is not None for member in members):
                texts = [net_text.get(nets[member]) for member in members]
                spares = {place: names.scope.claim(f"open_{next(open_bits)}") for place, t in enumerate(texts) if not t}
                yield from (f"  wire {spare};" for spare in spares.values())  # a concatenation can have no hole
                connections.append(f".{pin}({{{', '.join(t or spares[place] for place, t in enumerate(texts))}}})")
        yield f"  {cell.identifier} {name} ({', '.join(connections)});"
    yield "endmodule"


def _bus(name: str, bits: Sequence[tuple[str, str | None]]) -> Iterator[str]:
    """Declare a bus for one pin. `bits` has, from left to right, the pin's direction and its net, if it has one."""
    yield f"  wire [{len(bits) - 1}:0] {name};"
    for place, (direction, net) in enumerate(bits):
        if net:
            bit = f"{name}[{len(bits) - 1 - place}]"
            yield f"  assign {net} = {bit};" if direction == "output" else f"  assign {bit} = {net};"


def _constant(level: int) -> str:
    return f"1'b{level}"


def _wires(nets: Iterable[str], scope: Scope, net_text: dict[str, str], for_spef: bool) -> Iterator[str]:
    """Declare nets, and add the text that refers to each to `net_text`.

    OpenSTA takes a SPEF's `u/a[0]` for the scalar `\\u/a[0] `, and never for a bit of the bus `\\u/a `.
    """
    buses: dict[str, dict[int, str]] = defaultdict(dict)
    for net in nets:
        base, bit = split_bit(net)
        if bit is None or (for_spef and _HIERARCHICAL.match(base)):
            net_text[net] = scope.claim(net)
            yield f"  wire {net_text[net]};"
        else:
            buses[base][bit] = net
    for base, members in buses.items():
        bus = scope.claim(base)
        net_text.update({net: f"{bus}[{bit}]" for bit, net in members.items()})
        yield f"  wire [{max(members)}:{min(members)}] {bus};"
