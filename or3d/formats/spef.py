"""Join the SPEF that OpenROAD writes for each die into one network a net. Values are in ohms and fF.

This reads only what `estimate_parasitics -spef_file` writes, and what OpenRCX writes under `alias` names.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

ALIAS_PREFIX = "x__"
_UNITS = {"FF": 1.0, "PF": 1e3, "OHM": 1.0, "KOHM": 1e3}
HEADER = """*SPEF "ieee 1481-1999"
*DESIGN "stack"
*DATE ""
*VENDOR "or3d"
*PROGRAM "or3d"
*VERSION "1"
*DESIGN_FLOW "PIN_CAP NONE"
*DIVIDER /
*DELIMITER :
*BUS_DELIMITER []
*T_UNIT 1 PS
*C_UNIT 1 FF
*R_UNIT 1 OHM
*L_UNIT 1 HENRY
"""


@dataclass
class Network:
    """The wires of one net. Nodes are numbered from 0."""

    capacitance: list[float] = field(default_factory=list)  # of each node
    resistors: list[tuple[int, int, float]] = field(default_factory=list)
    #: node -> (instance, pin, direction), with no instance for a port
    terminals: dict[int, tuple[str | None, str, str]] = field(default_factory=dict)

    def absorb(self, other: "Network") -> None:
        shift = len(self.capacitance)
        self.capacitance += other.capacitance
        self.resistors += [(a + shift, b + shift, ohms) for a, b, ohms in other.resistors]
        self.terminals |= {node + shift: terminal for node, terminal in other.terminals.items()}

    def is_connected(self) -> bool:
        """Whether resistors join all its terminals."""
        group = list(range(len(self.capacitance)))

        def root(node: int) -> int:
            while group[node] != node:
                group[node] = group[group[node]]
                node = group[node]
            return node

        for one, other, _ in self.resistors:
            group[root(one)] = root(other)
        return len({root(node) for node in self.terminals}) < 2

    def bond(self, port: str, resistance: float, capacitance: float) -> None:
        """Put an HBT, as a π section, in place of the two ports of that name."""
        ends = [node for node, (instance, pin, _) in self.terminals.items() if instance is None and pin == port]
        for node in ends:
            del self.terminals[node]
            self.capacitance[node] += capacitance / len(ends)
        if len(ends) == 2:  # a die has no wire, and so no end, where a pin is at the HBT's own place and layer
            self.resistors.append((ends[0], ends[1], resistance))


def alias(name: str) -> str:
    """The name that `write_spef` gives an object. SPEF's escapes do not lead OpenSTA back to every OpenDB name."""
    plain = name.isascii() and name.isidentifier() and not name.startswith(ALIAS_PREFIX)
    return name if plain else ALIAS_PREFIX + name.encode(errors="surrogateescape").hex()


def _unalias(name: str) -> str:
    if name.startswith(ALIAS_PREFIX):
        return bytes.fromhex(name.removeprefix(ALIAS_PREFIX)).decode(errors="surrogateescape")
    return name


def read_spef(path: Path) -> Iterator[tuple[str, Network]]:
    """A coupling counts as a capacitance to ground."""
    with path.open(encoding="utf-8", errors="surrogateescape") as file:
        lines, header = (words for line in file if (words := line.split())), _Header()
        section = ""
        for words in lines:
            match words:
                case ["*D_NET", net, total]:
                    yield header.name(net), _read_net(lines, net, float(total), header)
                case ["*C_UNIT", number, unit]:
                    header.farads = float(number) * _UNITS[unit]
                case ["*R_UNIT", number, unit]:
                    header.ohms = float(number) * _UNITS[unit]
                case [keyword] if keyword.startswith("*"):
                    section = keyword
                case [key, name] if section == "*NAME_MAP":
                    header.names[key] = _unalias(name)


@dataclass
class _Header:
    farads: float = 1.0
    ohms: float = 1.0
    names: dict[str, str] = field(default_factory=dict)  # OpenRCX's map

    def name(self, word: str) -> str:
        return self.names.get(word) or _unescape(word)

    def port(self, word: str) -> str:
        return self.names.get(word) or (_unalias(word) if self.names else _unescape(word))

    def pin(self, word: str) -> str:
        return word.replace("\\", "") if self.names else _unescape(word)


def _read_net(lines: Iterator[list[str]], own: str, total: float, header: _Header) -> Network:
    net, section = Network(), ""
    numbers: dict[str, int] = {}

    def node(name: str) -> int:
        if name not in numbers:
            numbers[name] = len(numbers)
            net.capacitance.append(0.0)
        return numbers[name]

    for words in lines:
        match words:
            case ["*END"]:
                break
            case [section]:
                pass
            case ["*I", name, direction, *_]:
                instance, _, pin = name.rpartition(":")
                net.terminals[node(name)] = header.name(instance), header.pin(pin), direction
            case ["*P", name, direction, *_]:
                net.terminals[node(name)] = None, header.port(name), direction
            case [_, name, value]:
                net.capacitance[node(name)] += float(value) * header.farads
            case [_, one, other, value] if section == "*CAP":
                is_own = one in numbers or one.rpartition(":")[0] == own
                net.capacitance[node(one if is_own else other)] += float(value) * header.farads
            case [_, one, other, value]:
                net.resistors.append((node(one), node(other), float(value) * header.ohms))
    # An estimate counts the wire next to each pin in the total, but leaves it out of the list.
    unlisted = max(total * header.farads - sum(net.capacitance), 0.0)
    for terminal in net.terminals:
        net.capacitance[terminal] += unlisted / len(net.terminals)
    return net


def _unescape(name: str) -> str:
    return re.sub(r"\\([$/])", r"\1", name) if "\\" in name else name


def stacked(
    paths: Sequence[Path], hbts: Mapping[str, str], resistance: float, capacitance: float
) -> Iterator[tuple[str, Network]]:
    """Each net of the dies' files once. `hbts` maps each cut net to its HBT's port."""
    cut: dict[str, Network] = {}
    for path in paths:
        for name, network in read_spef(path):
            if name in hbts:
                cut.setdefault(name, Network()).absorb(network)
            else:
                yield name, network
    for name, network in cut.items():
        network.bond(hbts[name], resistance, capacitance)
        yield name, network


def write_spef(nets: Iterator[tuple[str, Network]], path: Path) -> None:
    """Nets, instances and ports go by their `alias`."""
    with path.open("w", encoding="utf-8", errors="surrogateescape") as file:
        file.write(HEADER)
        for name, network in nets:
            file.writelines(f"{line}\n" for line in _net_lines(alias(name), network))


def _net_lines(name: str, network: Network) -> Iterator[str]:
    nodes = [f"{name}:{number + 1}" for number in range(len(network.capacitance))]
    yield f"*D_NET {name} {sum(network.capacitance):g}\n*CONN"
    for node, (instance, pin, direction) in network.terminals.items():
        nodes[node] = alias(pin) if instance is None else f"{alias(instance)}:{pin}"
        yield f"{'*P' if instance is None else '*I'} {nodes[node]} {direction}"
    yield "*CAP"
    yield from (f"{node + 1} {nodes[node]} {value:g}" for node, value in enumerate(network.capacitance))
    yield "*RES"
    yield from (f"{n} {nodes[a]} {nodes[b]} {ohms:g}" for n, (a, b, ohms) in enumerate(network.resistors, 1))
    yield "*END"
