"""What a DEF's lists really hold. OpenROAD's reader ignores their counts, moves a pin to the last net that names it,
and makes up a port that a net names. This runs after it, so the syntax is known to be sound."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InputError
from or3d.model import limits

_SECTIONS = (
    b"VIAS|STYLES|NONDEFAULTRULES|REGIONS|COMPONENTS|PINS|PINPROPERTIES|BLOCKAGES|SLOTS|FILLS|SPECIALNETS|NETS"
    b"|SCANCHAINS|GROUPS"
)
_HEAD = re.compile(rb"(?i)[\n;][ \t]*(" + _SECTIONS + rb")\s+(\d{1,18})\s*(?=;)")
#: Comments and strings, which start a word.
_NOT_CODE = re.compile(rb'#(?<!\S#)[^\n]*|"(?<!\S")[^"\\]*(?:\\.[^"\\]*)*"')
_ITEM = re.compile(rb";\s+-\s")
#: A net's name, and its pins up to the first option.
_NET = re.compile(rb";\s+-\s+(\S+)((?:\s+\(\s+\S+\s+\S+\s[^()]*\))*)")
_PIN = re.compile(rb"\(\s+(\S+)\s+(\S+)")
_PORT = re.compile(rb"(?i);\s+-\s+(\S+?)(?:\.extra\d+)?\s+\+\s+NET\s+(\S+)")
_ARRAYS = (
    re.compile(rb"DO(?<=\sDO)\s+(\d+)\s+(?:BY\s+(\d+)\s|STEP\s)"),
    re.compile(rb"ROWCOL(?<=\sROWCOL)\s+(\d+)\s+(\d+)\s"),
)
_ROW = re.compile(rb"(?i)\s*ROW\s")


class DefFindings(NamedTuple):
    warnings: list[str]
    #: port -> the net that lists it, where PINS names another, which the file has nowhere else
    port_nets: dict[str, str]


def declared_counts(content: bytes) -> dict[str, int]:
    return {section.decode().upper(): int(count) for section, count in _HEAD.findall(content)}


def check_arrays(path: Path, content: bytes) -> None:
    """Before OpenROAD reads the file. A row is kept as one object, so its sites do not count towards the total."""
    total = 0.0
    for found in (found for pattern in _ARRAYS for found in pattern.finditer(content)):
        if (count := float(found[1]) * float(found[2] or 1)) > limits.MAX_ARRAY:
            words = b" ".join(found[0].split()).decode()
            raise InputError(f"{path}: `{words:.60}` makes more than the {limits.MAX_ARRAY:,} that or3d takes")
        if not _ROW.match(content, content.rfind(b"\n", 0, found.start()) + 1):
            total += count
    if total > limits.MAX_DEF_ARRAYS:
        raise InputError(
            f"{path} has more than the {limits.MAX_DEF_ARRAYS:,} tracks and vias in arrays that or3d takes"
        )


def check_lists(path: Path, content: bytes) -> DefFindings:
    """Refuse a pin on two nets, and a net with a port that PINS lacks."""
    warnings, bodies = [], {"PINS": b"", "NETS": b"", "SPECIALNETS": b""}
    for section, count, body in _sections(_NOT_CODE.sub(b" ", content)):
        if (listed := len(_ITEM.findall(body))) != count:
            warnings.append(f"{path} says {section} {count}, but lists {listed}")
        if section in bodies:
            bodies[section] += body
    ports: dict[bytes, bytes] = {}
    for port, net in _PORT.findall(bodies["PINS"]):
        if ports.setdefault(port, net) != net:
            raise _on_two_nets(path, b"port " + port, ports[port], net)
    owners: dict[tuple[bytes, bytes], bytes] = {}
    nets: set[bytes] = set()
    for section in ("NETS", "SPECIALNETS"):
        listed_here: set[bytes] = set()
        for net, pins in _NET.findall(bodies[section]):
            if net in listed_here and section == "NETS":
                raise InputError(f"{path} lists the net {_text(net)} twice: rename one, or make them one entry")
            listed_here.add(net)
            for pin in _PIN.findall(pins):
                if pin[0] == b"PIN" and pin[1] not in ports and section == "NETS":
                    raise InputError(f"{path}: net {_text(net)} names the port {_text(pin[1])}, which PINS lacks")
                if owners.setdefault(pin, net) != net:
                    name = b"port " + pin[1] if pin[0] == b"PIN" else b"pin " + b"/".join(pin)
                    raise _on_two_nets(path, name, owners[pin], net)
        nets |= listed_here
    moved = {}
    for port, net in ports.items():
        if (owner := owners.get((b"PIN", port), net)) != net:
            if net in nets:
                raise _on_two_nets(path, b"port " + port, net, owner)
            moved[_text(port)] = _text(owner)
    if moved:
        port = next(iter(moved))
        warnings.append(
            f"{path}: PINS puts {len(moved):,} ports on nets that are not listed, so they go on the nets that list "
            f"them, as {port} on {moved[port]}"
        )
    return DefFindings(warnings, moved)


def _sections(code: bytes) -> Iterator[tuple[str, int, bytes]]:
    """The name, the declared count and the text of each."""
    position = 0
    while head := _HEAD.search(code, position):
        end = re.compile(rb"(?i);\s*END\s+" + head[1] + rb"\b").search(code, head.end())
        position = end.end() if end else len(code)
        yield head[1].decode().upper(), int(head[2]), code[head.end() : position]


def _on_two_nets(path: Path, pin: bytes, first: bytes, second: bytes) -> InputError:
    return InputError(f"{path}: {_text(pin)} is on two nets, {_text(first)} and {_text(second)}: take it off one")


def _text(name: bytes) -> str:
    return name.decode(errors="replace")
