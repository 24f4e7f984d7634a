"""Join the SPEF that OpenROAD writes for each die into one network a net. Values are in ohms and fF.

This reads only what `estimate_parasitics -spef_file`, OpenRCX and or3d write.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

ALIAS_PREFIX = "x__"
_ALIAS = re.compile(rf"(?<!\S){ALIAS_PREFIX}(?:[0-9a-f]{{2}})+(?!\S)")
#: In a name of OpenDB's: first what SPEF spells in the same way, and then what it must escape.
_SPECIAL = re.compile(r"\\.|(?<=.)\[\d+\]|/|(\W)")
#: What SPEF allows between an instance and its pin, but for the divider.
_DELIMITERS = ":|."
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


#: An instance, its pin and SPEF's letter for the direction. A port has no instance.
Terminal = tuple[str | None, str, str]
#: Between two terminals that touch. It is not 0, as timers divide by it.
_CONTACT_OHMS = 0.001


@dataclass
class Network:
    """The wires of one net. Nodes are numbered from 0."""

    capacitance: list[float] = field(default_factory=list)  # of each node
    resistors: list[tuple[int, int, float]] = field(default_factory=list)
    terminals: dict[int, Terminal] = field(default_factory=dict)  # by node

    def absorb(self, other: "Network") -> None:
        shift = len(self.capacitance)
        self.capacitance += other.capacitance
        self.resistors += [(a + shift, b + shift, ohms) for a, b, ohms in other.resistors]
        self.terminals |= {node + shift: terminal for node, terminal in other.terminals.items()}

    def joins(self, pins: int) -> bool:
        """Whether these are whole wires for a net of so many pins and ports. If not, the net is open."""
        return len(self.terminals) >= pins and self.is_connected()

    def is_connected(self) -> bool:
        """Whether resistors join all its terminals."""
        return len(set(self._groups().values())) < 2

    def _groups(self) -> dict[int, int]:
        """For each terminal's node, a number that it shares with those that resistors join it to."""
        group = list(range(len(self.capacitance)))

        def root(node: int) -> int:
            while group[node] != node:
                group[node] = group[group[node]]
                node = group[node]
            return node

        for one, other, _ in self.resistors:
            group[root(one)] = root(other)
        return {node: root(node) for node in self.terminals}

    def needed(self, contacts: Iterable[tuple[Terminal, Terminal]]) -> list[tuple[Terminal, Terminal]]:
        """Those of the contacts that join what neither the wires nor an earlier contact has joined."""
        group: dict[object, object] = {self.terminals[node][:2]: each for node, each in self._groups().items()}
        found = []
        for pair in contacts:
            one, other = (group.setdefault(terminal[:2], terminal) for terminal in pair)
            if one != other:
                group = {key: one if each == other else each for key, each in group.items()}
                found.append(pair)
        return found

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


def escaped(name: str) -> str:
    """A name of OpenDB's as SPEF spells it."""
    return _SPECIAL.sub(lambda match: f"\\{match[0]}" if match[1] else match[0], name)


def _design_line(name: str) -> str:
    quoted = re.sub(r'["\\]', r"\\\g<0>", name)
    return f'*DESIGN "{quoted}"\n'


def scopes(name: str) -> list[str]:
    """["u", "v"] for `u/v/g`."""
    return re.split(r"(?<!\\)/", name)[:-1] if "/" in name else []


def delimiter_for(ports: Iterable[str]) -> str:
    """OpenSTA takes a port for an instance's pin if its name has the delimiter, even escaped."""
    letters = set("".join(ports))
    return next((each for each in _DELIMITERS if each not in letters), _DELIMITERS[0])


def write_unaliased(source: Path, target: Path, ports: Iterable[str]) -> None:
    """Copy what OpenRCX wrote under `alias` names, with the true ones."""
    delimiter = delimiter_for(ports)
    with source.open("rb") as aliased, target.open("w", encoding="utf-8", errors="surrogateescape") as file:
        for line in map(bytes.decode, aliased):
            if line.startswith("*DESIGN "):  # OpenRCX puts the name between quotes as it is
                file.write(_design_line(line.partition('"')[2].rpartition('"')[0]))
                continue
            if not line.startswith("*DATE"):
                line = line.replace(":", delimiter)
            file.write(_ALIAS.sub(lambda match: escaped(_unalias(match[0])), line) if ALIAS_PREFIX in line else line)


def add_contacts(path: Path, contacts: Mapping[str, Sequence[tuple[Terminal, Terminal]]]) -> None:
    """In what OpenRCX wrote under `alias` names, join these terminals of each net. It leaves out a net with no wire."""
    head, *nets = re.split(r"(?m)^(?=\*D_NET )", path.read_text("utf-8", "surrogateescape"))
    keys = {name: key for key, name in re.findall(r"(?m)^(\*\d+) (\S+)$", head.partition("\n*PORTS")[0])}
    first = max((int(key[1:]) for key in keys.values()), default=0) + 1
    places, entries = {text.split(maxsplit=2)[1]: index for index, text in enumerate(nets)}, list[str]()
    ohms = _CONTACT_OHMS / _UNITS["KOHM" if "KOHM" in head.partition("*L_UNIT")[0].partition("*R_UNIT")[2] else "OHM"]

    def key(name: str) -> str:
        if alias(name) not in keys:
            keys[alias(name)] = f"*{first + len(entries)}"
            entries.append(f"{keys[alias(name)]} {alias(name)}\n")
        return keys[alias(name)]

    for net, pairs in contacts.items():
        if key(net) not in places:
            places[key(net)] = len(nets)
            nets.append(f"*D_NET {key(net)} 0\n*CONN\n*END\n\n")
        lines = nets[places[key(net)]].partition("*END")[0].splitlines()
        lines += [] if "*RES" in lines else ["*RES"]
        for pair in pairs:
            nodes = []
            for instance, pin, direction in pair:
                kind, node = ("*P", alias(pin)) if instance is None else ("*I", f"{key(instance)}:{escaped(pin)}")
                listed = (line.split()[1] for line in lines if line.startswith(kind))
                known = next((each for each in listed if each.replace("\\", "") == node.replace("\\", "")), None)
                if not known:
                    lines.insert(lines.index("*CONN") + 1, f"{kind} {node} {direction}")
                nodes.append(known or node)
            lines.append(f"{len(lines) - lines.index('*RES')} {nodes[0]} {nodes[1]} {ohms:g}")
        nets[places[key(net)]] = "\n".join([*lines, "*END\n\n"])
    before, _, after = head.partition("*NAME_MAP\n")
    path.write_text("".join([before, "*NAME_MAP\n", *entries, after, *nets]), "utf-8", "surrogateescape")


def correct_estimate(path: Path, factor: float) -> None:
    """In a file made from global routes, multiply every capacitance, and halve that of the pins' stubs.

    A stub leads from a pin to the middle of its tile, and a detailed route needs about half of it. The file lists one
    half, and has the other only in each net's total.
    """
    text = re.sub(rb"(?m)^(\*D_NET \S+) \S+$", rb"\1 0", path.read_bytes())
    path.write_bytes(re.sub(rb"(?<=\*C_UNIT )\S+", lambda unit: b"%g" % (float(unit[0]) * factor), text, count=1))


def finder(names: Iterable[str]) -> Callable[[str], str]:
    """For `read_spef`: which of these names a word stands for. OpenRCX itself escapes more than it needs to."""
    known = list(names)
    exact, loose = {escaped(name): name for name in known}, {name.replace("\\", ""): name for name in known}

    def find(word: str) -> str:
        # As bytes, because OpenRCX escapes each byte of a letter that is not ASCII.
        bare = word.encode(errors="surrogateescape").replace(b"\\", b"").decode(errors="surrogateescape")
        return exact.get(word) or loose.get(bare, word)

    return find


def read_spef(path: Path, find: Callable[[str], str] | None = None) -> Iterator[tuple[str, Network]]:
    """A coupling counts as a capacitance to ground. Without `find`, the names are an estimate's, or `alias` names."""
    with path.open(encoding="utf-8", errors="surrogateescape") as file:
        lines, header = filter(None, map(str.split, file)), _Header(find)
        section = ""
        for words in lines:
            match words:
                case ["*D_NET", net, total]:
                    yield header.name(net), _read_net(lines, net, float(total), header)
                case ["*C_UNIT", number, unit]:
                    header.farads = float(number) * _UNITS[unit]
                case ["*R_UNIT", number, unit]:
                    header.ohms = float(number) * _UNITS[unit]
                case ["*DELIMITER", letter]:
                    header.delimiter = letter
                case [keyword] if keyword.startswith("*"):
                    section = keyword
                case [key, name] if section == "*NAME_MAP":
                    header.names[key] = (find or _unalias)(name)


@dataclass
class _Header:
    find: Callable[[str], str] | None
    farads: float = 1.0
    ohms: float = 1.0
    delimiter: str = ":"
    names: dict[str, str] = field(default_factory=dict)  # OpenRCX's map

    def name(self, word: str) -> str:
        return self.names.get(word) or (self.find or _unescape)(word)

    def port(self, word: str) -> str:
        return _unalias(word) if self.names and not self.find and word not in self.names else self.name(word)

    def pin(self, word: str) -> str:
        return word.replace("\\", "") if self.names or self.find else _unescape(word)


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
                instance, _, pin = name.rpartition(header.delimiter)
                net.terminals[node(name)] = header.name(instance), header.pin(pin), direction
            case ["*P", name, direction, *_]:
                net.terminals[node(name)] = None, header.port(name), direction
            case [_, name, value]:
                net.capacitance[node(name)] += float(value) * header.farads
            case [_, one, other, value] if section == "*CAP":
                is_own = one in numbers or one.rpartition(header.delimiter)[0] == own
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
    paths: Sequence[Path],
    hbts: Mapping[str, str],
    resistance: float,
    capacitance: float,
    find: Callable[[str], str] | None = None,
) -> Iterator[tuple[str, Network]]:
    """Each net of the dies' files once. `hbts` maps each cut net to its HBT's port."""
    cut: dict[str, Network] = {}
    for path in paths:
        for name, network in read_spef(path, find):
            if name in hbts:
                cut.setdefault(name, Network()).absorb(network)
            else:
                yield name, network
    for name, network in cut.items():
        network.bond(hbts[name], resistance, capacitance)
        yield name, network


class Spelling(NamedTuple):
    """How a file names things."""

    net: Callable[[str], str] = alias
    instance: Callable[[str], str] = alias
    port: Callable[[str], str] = alias
    pin: Callable[[str], str] = str
    delimiter: str = ":"
    design: str = "stack"


def write_spef(nets: Iterator[tuple[str, Network]], path: Path, spelling: Spelling | None = None) -> None:
    """Without a `spelling`, nets, instances and ports go by their `alias`."""
    spelling, keys = spelling or Spelling(), dict[str, str]()

    spell_instance = spelling.instance

    @cache
    def instance(name: str) -> str:
        """OpenSTA takes a name that starts with a star for a key of the name map, even escaped. So it gets a key."""
        spelt = spell_instance(name)
        return keys.setdefault(spelt, f"*{len(keys) + 1}") if spelt.startswith("\\*") else spelt

    own = spelling._replace(instance=instance)
    header = HEADER.replace(":", own.delimiter).replace(_design_line("stack"), _design_line(own.design))
    with path.open("w", encoding="utf-8", errors="surrogateescape") as file:
        file.write(header)
        for name, network in nets:
            file.write(_net_text(own.net(name), network, own))
    if keys:
        entries = "".join(f"{key} {spelt}\n" for spelt, key in keys.items())
        body = path.read_text("utf-8", "surrogateescape").removeprefix(header)
        path.write_text(f"{header}*NAME_MAP\n{entries}{body}", "utf-8", "surrogateescape")


def _net_text(name: str, network: Network, spelling: Spelling) -> str:
    delimiter, capacitance = spelling.delimiter, network.capacitance
    nodes = [f"{name}{delimiter}{number}" for number in range(1, len(capacitance) + 1)]
    lines = [f"*D_NET {name} {sum(capacitance):g}\n*CONN"]
    for node, (instance, pin, direction) in network.terminals.items():
        if instance is None:
            nodes[node] = spelling.port(pin)
        else:
            nodes[node] = f"{spelling.instance(instance)}{delimiter}{spelling.pin(pin)}"
        lines.append(f"{'*P' if instance is None else '*I'} {nodes[node]} {direction}")
    lines.append("*CAP")
    lines += [f"{node + 1} {nodes[node]} {value:g}" for node, value in enumerate(capacitance)]
    lines.append("*RES")
    lines += [f"{n} {nodes[a]} {nodes[b]} {ohms:g}" for n, (a, b, ohms) in enumerate(network.resistors, 1)]
    lines.append("*END\n")
    return "\n".join(lines)
