"""Value change dumps (IEEE 1364), as the activity of each bit.

Only the time that is dumped counts: from the first time stamp to the last, but for `$dumpoff`. A change to or from
x or z is half a switch.
"""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InputError
from or3d.formats.activity.signals import MOST_COUNT, Activity, pieces, plausible, require_time, seconds, signal_name
from or3d.formats.text import shown
from or3d.model.limits import MAX_NETS

#: Verilog promises no wider vector than 2^16 bits, and simulators go a little further.
MOST_BITS = 1 << 20
#: With VHDL's levels.
_LEVELS, _UNKNOWN = "01lLhH", "xXzZuUwW-"
_ONES = str.maketrans(_LEVELS + _UNKNOWN, "010011" + "0" * len(_UNKNOWN))
_UNKNOWNS = str.maketrans(_LEVELS + _UNKNOWN, "0" * len(_LEVELS) + "1" * len(_UNKNOWN))
_RANGE = re.compile(r"(.*)\[(-?\d{1,20}):(-?\d{1,20})\]")
_NOT_LOGIC = ("real", "realtime", "shortreal", "real_parameter", "string", "event", "parameter")


class _Variable(NamedTuple):
    kind: str
    width: int
    code: str
    name: str


class _Vector:
    """The bits behind one code of the file, the least significant first."""

    def __init__(self, width: int) -> None:
        self.names: list[tuple[str, int]] = []  # each with its bit
        self.all = self.unknown = self.never_known = (1 << width) - 1
        self.ones = 0
        self.half_switches, self.time_high = [0] * width, [0] * width  # less the time of the last rise, while at 1

    def change(self, digits: str, time: int, counts: bool) -> None:
        ones, unknown = int(digits.translate(_ONES), 2), int(digits.translate(_UNKNOWNS), 2)
        if digits[0] in _UNKNOWN:  # a short value is filled with that, and else with 0
            unknown |= -1 << len(digits)
        ones, unknown = ones & self.all, unknown & self.all
        flipped, blurred = ones ^ self.ones, unknown ^ self.unknown
        changed = flipped | blurred
        while changed:
            bit = changed.bit_length() - 1
            changed ^= (mask := 1 << bit)
            if flipped & mask:
                self.time_high[bit] += -time if ones & mask else time
            if counts:
                self.half_switches[bit] += 1 if blurred & mask else 2
        self.ones, self.unknown = ones, unknown
        self.never_known &= unknown


def read_vcd(path: Path) -> dict[str, Activity]:
    """By `signal_name`, from the outermost scope on. A bit that never has a known value is left out."""
    words = chain.from_iterable(map(str.split, pieces(path)))
    try:
        vectors, unit = _definitions(words, path)
        duration = _changes(words, vectors)
    except StopIteration:
        raise InputError(f"{path} ends in the middle of a record; is the file truncated?") from None
    except ValueError as error:
        raise InputError(f"{path} is not a sound VCD file: {error}") from None
    require_time(duration * unit, path)
    found = {
        name: Activity(
            vector.half_switches[bit] / (2 * duration * unit),
            vector.time_high[bit] / duration + (vector.ones >> bit & 1),
        )
        for vector in vectors.values()
        for name, bit in vector.names
        if not vector.never_known >> bit & 1
    }
    return plausible(found, path)


def _up_to_end(words: Iterator[str]) -> list[str]:
    found = []
    while (word := next(words)) != "$end":
        found.append(word)
    return found


def _definitions(words: Iterator[str], path: Path) -> tuple[dict[str, _Vector], float]:
    """By code, and the seconds of a unit of time."""
    variables, scope, timescale = list[_Variable](), list[str](), None
    while (keyword := next(words)) != "$enddefinitions":
        if not keyword.startswith("$"):
            raise ValueError(f"it has {shown(keyword)} where a keyword such as $var belongs")
        # A variable's code may be any text, even `$end`.
        head = [next(words) for _ in range(3)] if keyword == "$var" else []
        rest = _up_to_end(words)
        if keyword == "$timescale":
            timescale = "".join(rest)
        elif keyword == "$scope":
            scope.append("".join(rest[1:]))
        elif keyword == "$upscope":
            del scope[-1:]
        elif keyword == "$var":
            kind, width, code = head[0], _number(head[1]), head[2]
            if width > MOST_BITS:
                raise ValueError(f"{shown(''.join(rest))} has {width:,} bits")
            variables.append(_Variable(kind, width, code, signal_name("/".join([*scope, "".join(rest)]))))
    if timescale is None:
        raise ValueError("it has no $timescale")
    return _vectors(variables), seconds(timescale, path)


def _vectors(variables: list[_Variable]) -> dict[str, _Vector]:
    if (bits := sum(variable.width for variable in variables)) > MAX_NETS:
        raise ValueError(f"its variables have {bits:,} bits, which is more than the {MAX_NETS:,} that or3d takes")
    vectors: dict[str, _Vector] = {}
    for kind, width, code, name in variables:
        vector = vectors.setdefault(code, _Vector(width))
        if kind not in _NOT_LOGIC and width == len(vector.time_high):
            vector.names += zip(_bit_names(name, width), range(width), strict=False)
    return vectors


def _bit_names(name: str, width: int) -> list[str]:
    """From the least significant, which is the right end of its range."""
    if (span := _RANGE.fullmatch(name)) and abs(int(span[2]) - int(span[3])) == width - 1:
        step = 1 if int(span[2]) > int(span[3]) else -1
        return [f"{span[1]}[{int(span[3]) + step * bit}]" for bit in range(width)]
    return [name] if width == 1 else [f"{name}[{bit}]" for bit in range(width)]


def _number(word: str) -> int:
    if not (word.isdecimal() and float(word) <= MOST_COUNT):
        raise ValueError(f"it has {shown(word)} where a whole number from 0 to 2^64 belongs")
    return int(word)


def _changes(words: Iterator[str], vectors: dict[str, _Vector]) -> int:
    """Returns the time that was dumped. The values at its start, and where it stops or goes on, are no switches."""
    time, stamp, is_on, is_state = 0, None, True, False
    for word in words:
        if (kind := word[0]) == "#":
            now = _number(word[1:])
            if stamp is not None and now < stamp:
                raise ValueError(f"its time runs back from {stamp} to {now}")
            if stamp is not None and is_on:
                time += now - stamp
            stamp = now
        elif word == "$comment":
            _up_to_end(words)
        elif kind == "$":
            is_state, is_on = word in ("$dumpon", "$dumpoff"), {"$dumpoff": False, "$dumpon": True}.get(word, is_on)
        elif kind in "rRsS":
            next(words)
        else:
            digits, code = (word[1:], next(words)) if kind in "bB" else (kind, word[1:])
            if code not in vectors or not digits or digits.strip(_LEVELS + _UNKNOWN):
                raise ValueError(f"{shown(word)} after #{stamp or 0} is no value of a declared variable")
            vectors[code].change(digits, time, time > 0 and not is_state)
    return time
