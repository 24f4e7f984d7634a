"""A library's transistors, from CDL or SPICE files: each subcircuit's pins and text."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from or3d.design.fold.layout import Master
from or3d.errors import InputError, some
from or3d.formats.text import read_text

#: What may stand outside the subcircuits, and matters to them. CDL hides its own options from SPICE behind a star.
_SETTING = re.compile(r"(?i)\.(param|global|model|options?|scale)\b|\*\.\w")
#: A line with those that continue it. Comments may stand between them.
_STATEMENT = re.compile(r".+(?:(?:\n[ \t]*(?:\*.*)?)*\n[ \t]*\+.*)*")
_COMMENT = re.compile(r"(?m)^[ \t]*\*.*|\s[$;].*|^[ \t]*\+")
_PARAMETERS = re.compile(r"(?is)\s(params?:|[^\s=]+\s*=).*")


class Subcircuit(NamedTuple):
    name: str
    pins: list[str]
    text: str  # all of it, as its file has it
    calls: list[str]  # the subcircuits and the device models of its X lines
    is_empty: bool
    path: Path

    def terms_of(self, master: Master) -> list[int | None]:
        """For each pin, which of the master's terms it is. CDL may write a bit as `a<3>`, and a supply as `VDD!`."""
        exact = {term.name: index for index, term in enumerate(master.terms)}
        alike = {_plain(name): index for name, index in exact.items()}
        return [exact.get(pin, alike.get(_plain(pin))) for pin in self.pins]

    def lacks(self, master: Master) -> list[str]:
        """The master's signal pins that it does not have."""
        own = set(self.terms_of(master))
        return [term.name for index, term in enumerate(master.terms) if term.is_signal and index not in own]


def _plain(pin: str) -> str:
    return re.sub(r"<(\d+)>", r"[\1]", pin).replace("\\", "").removesuffix("!").lower()


class Cdl:
    """Of two subcircuits with one name, the first is taken. As in SPICE, a name's case does not count."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._subcircuits = dict[str, Subcircuit]()
        self._settings = dict[Path, list[str]]()  # by each of the `paths`, with the files that it includes
        for path in dict.fromkeys(paths):
            self._settings[path] = []
            if not self._read(path, path, {path.resolve()}):
                raise InputError(f"{path} has no .SUBCKT: give the cells' transistors, as CDL or SPICE")

    def get(self, name: str) -> Subcircuit | None:
        return self._subcircuits.get(name.lower())

    def texts(self, names: Iterable[str], instead: Mapping[str, str]) -> Iterator[str]:
        """Their files' settings, and then these subcircuits, each after those that it calls.

        `instead` has the texts of some that are not to be taken from the files.
        """
        ordered, used, seen = list[str](), set[Path](), set[str]()
        waiting = [(name, False) for name in sorted(names, reverse=True)]
        while waiting:
            name, is_ready = waiting.pop()
            if name in instead:
                ordered.append(instead[name])
            elif (found := self.get(name)) and is_ready:
                ordered.append(found.text)
                used.add(found.path)
            elif found and found.name not in seen:
                seen.add(found.name)
                waiting += [(name, True), *((each, False) for each in found.calls)]
        yield from dict.fromkeys(text for path, own in self._settings.items() if path in used for text in own)
        yield from dict.fromkeys(ordered)

    def _read(self, path: Path, given: Path, seen: set[Path]) -> int:
        """Returns how many subcircuits the file has. `given` is the file that includes it, or itself."""
        text, count, depth = read_text(path), 0, 0
        start, head, calls, is_empty = 0, list[str](), list[str](), True
        for statement in _STATEMENT.finditer(text):
            line = statement[0].strip()
            keyword = line.split(None, 1)[0].lower() if line else "*"
            if keyword == ".subckt":
                if not depth:
                    start, head, calls, is_empty = statement.start(), _words(line), [], True
                depth += 1
            elif keyword == ".ends" and depth:
                if not (depth := depth - 1) and len(head) > 1:
                    own = text[start : statement.end()]
                    found = Subcircuit(head[1], head[2:], own, list(dict.fromkeys(calls)), is_empty, given)
                    self._subcircuits.setdefault(found.name.lower(), found)
                    count += 1
            elif depth:
                is_empty &= keyword[0] in "*."
                calls += [_words(line)[-1].lstrip("/")] if keyword[0] == "x" else []
            elif keyword in (".include", ".inc"):
                other = path.parent / os.path.expandvars(line[len(keyword) :].strip().strip("\"'"))
                if other.resolve() not in seen:
                    seen.add(other.resolve())
                    count += self._read(other, given, seen)
            elif _SETTING.match(line):
                self._settings[given].append(line)
        if depth:
            raise InputError(f"{path} is cut short: `{' '.join(head[:2])}` has no .ENDS")
        return count


def _words(statement: str) -> list[str]:
    """Without comments and parameters."""
    return [word for word in _PARAMETERS.sub("", _COMMENT.sub(" ", statement)).split() if word != "/"]


def find_cdl(given: Sequence[Path], of_platform: Sequence[Path], masters: Collection[Master]) -> list[Path]:
    """One die's files, the user's first, checked before any work. `masters` are those of the design.

    A platform may serve another library than its own. Its files are left out if they have none of these cells.
    """
    paths = [path.absolute() for path in (*given, *of_platform)]
    cdl, own = Cdl(paths), set(paths[: len(given)])
    found = [(master, each) for master in masters if (each := cdl.get(master.name))]
    for master, each in found:
        if each.path in own and (lacking := each.lacks(master)):
            raise InputError(f"{each.path} gives {master.name} no pin {some(lacking)}, which its LEF has")
    if given and not found:
        raise InputError(f"no file of --cdl has a cell of the design, such as {min(each.name for each in masters)}")
    return paths if found else []
