"""Liberty's syntax: groups within groups, and their attributes.

A library is tens of megabytes, of which a design uses little. So all braces are paired at once, in NumPy, and a group
is parsed only when it is asked for.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from or3d.errors import InputError
from or3d.model import limits
from or3d.model.arrays import Floats, Ints

NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf))")
#: A string, or a word, or words with operators between them.
_VALUE = r""""([^"]*)"|((?:[^\s;]|(?<=[+*|&^!(])[ \t]+|[ \t]+(?=[+*|&^)']))+)"""
#: Before a group's brace. It is matched against the reversed text, so that the search has one place to start at.
_REVERSED_HEAD = re.compile(rb"[\s\\]*\)([^()]*)\([\s\\]*(\w+)")
#: Groups of no use here. They are most of a library.
_UNUSED = re.compile("output_current|receiver_cap|ccsn_|ocv_|cell$|scaled_cell")
#: These are large too, and few callers need them.
_POWER = "internal_power", "leakage_power"


@dataclass
class LibertyGroup:
    kind: str
    name: str
    text: str = ""  # its own attributes, without its groups'
    groups: list["LibertyGroup"] = field(default_factory=list)

    def word(self, attribute: str, default: str = "") -> str:
        found = re.search(rf"{attribute}(?<!\w{attribute})\s*:\s*(?:{_VALUE})", self._joined())
        return (found[1] or found[2] or "").strip() if found else default

    def number(self, attribute: str, default: float) -> float:
        found = NUMBER.match(self.word(attribute))
        return float(found[0]) if found else default

    def listed(self, attribute: str) -> str:
        found = re.search(rf"{attribute}(?<!\w{attribute})\s*\(([^)]*)\)", self._joined())
        return found[1] if found else ""

    def numbers(self, attribute: str) -> Floats:
        return np.array(NUMBER.findall(self.listed(attribute)), float)

    def each(self, *kinds: str) -> Iterator["LibertyGroup"]:
        return (group for group in self.groups if group.kind in kinds)

    def _joined(self) -> str:
        return self.text.replace("\\\n", "")


class GroupSpan(NamedTuple):
    """Where a group stands in the text."""

    kind: str
    name: str
    start: int
    name_start: int
    end: int
    brace: int  # the number of its opening one


class GroupScanner:
    """`text` has no comments."""

    def __init__(self, path: Path, text: bytes) -> None:
        self.text = text
        self._braces, opens = _braces(path, text)
        depth = np.cumsum(2 * opens - 1)
        if not len(depth) or depth[-1] > 0 or not opens[0]:
            raise InputError(f"{path} has no whole library group: it is truncated, or not a Liberty file")
        if depth.max() > limits.MAX_NESTING:
            raise InputError(f"{path} has groups more than {limits.MAX_NESTING} deep: it is not a Liberty file")
        # Among the braces of one depth, each opening one is followed by its partner. What follows the library is
        # left to OpenSTA to judge.
        count = int(np.argmax(depth == 0)) + 1
        pairs = np.argsort((depth + 1 - opens)[:count].astype(np.int16), kind="stable")
        self._partner = np.zeros(count, np.int64)
        self._partner[pairs[::2]] = pairs[1::2]
        self.library = self._span(0)

    def within(self, outer: GroupSpan) -> Iterator[GroupSpan]:
        brace = outer.brace + 1
        while brace < self._partner[outer.brace]:
            yield self._span(brace)
            brace = int(self._partner[brace]) + 1

    def parse(self, span: GroupSpan, with_power: bool = False) -> LibertyGroup:
        """A library comes without its cells."""
        pieces, groups, at = [], [], int(self._braces[span.brace]) + 1
        for inner in self.within(span):
            pieces.append(self.text[at : inner.start])
            at = inner.end
            if not _UNUSED.match(inner.kind) and (with_power or inner.kind not in _POWER):
                groups.append(self.parse(inner, with_power))
        pieces.append(self.text[at : span.end - 1])
        return LibertyGroup(span.kind, span.name, b" ".join(pieces).decode(errors="replace"), groups)

    def _span(self, brace: int) -> GroupSpan:
        opening, end = int(self._braces[brace]), int(self._braces[self._partner[brace]]) + 1
        previous = int(self._braces[brace - 1]) if brace else 0
        if not (head := _REVERSED_HEAD.match(self.text[previous:opening][::-1])):
            return GroupSpan("", "", opening, opening, end, brace)
        written = head[1][::-1].lstrip(b'" \t\n\\')
        name = written.replace(b"\\\n", b"").replace(b'"', b"").strip().decode(errors="replace")
        name_start = opening - head.start(1) - len(written)
        return GroupSpan(head[2][::-1].decode(), name, opening - head.end(), name_start, end, brace)


def _braces(path: Path, text: bytes) -> tuple[Ints, Ints]:
    """Where the braces outside strings are, and for each 1 if it opens a group and else 0."""
    codes = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(codes == ord('"'))
    quotes = quotes[codes[quotes - 1] != ord("\\")]
    if len(quotes) % 2:
        ends = np.flatnonzero(codes == ord("\n"))
        is_open = (np.searchsorted(quotes, ends) % 2 == 1) & (codes[ends - 1] != ord("\\"))
        line = np.append(is_open, True).argmax() + 1
        raise InputError(f"{path}:{line}: a string has no end; is the file truncated?")
    braces = np.flatnonzero(codes >= ord("{"))
    braces = braces[np.isin(codes[braces], list(b"{}")) & (np.searchsorted(quotes, braces) % 2 == 0)]
    return braces, (codes[braces] == ord("{")).astype(np.int64)
