"""Backward SAIF files (IEEE 1801), as the activity of each net and port."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from or3d.errors import InputError
from or3d.formats.activity.signals import MOST_COUNT, Activity, pieces, plausible, require_time, seconds, signal_name
from or3d.formats.text import shown
from or3d.model.limits import MAX_NESTING

#: A comment, or else a bracket, a string or a name with escapes.
_TOKEN = re.compile(r'//[^\n]*|/\*.*?\*/|([()]|"[^"]*"|(?:\\.|[^\s()])+)', re.DOTALL)

#: Some tools round a signal's times, or merge several runs. Up to this many durations at one level count as one.
MOST_OVERRUN = 2

#: The words and groups between two brackets.
_Group = list[Any]


def read_saif(path: Path) -> dict[str, Activity]:
    """By `signal_name`, from the outermost instance on. A signal that never has a known value is left out."""
    try:
        top = _parsed("".join(pieces(path)))
        header = _entries(top)
        if missing := [key for key in ("TIMESCALE", "DURATION") if key not in header]:
            raise ValueError(f"it has no {missing[0]}")
        duration, found = _number(header["DURATION"]), {}
        require_time(span := duration * seconds(header["TIMESCALE"], path), path)
        for name, switches, low, high in _signals(top, ""):
            if max(low, high) > MOST_OVERRUN * duration:
                raise ValueError(f"{shown(name)} keeps a level for {max(low, high):g}, in a DURATION of {duration:g}")
            found[signal_name(name)] = Activity(switches / span, min(high / duration, 1.0))
        return plausible(found, path)
    except ValueError as error:
        raise InputError(f"{path} is not a sound SAIF file: {error}") from None


def _parsed(text: str) -> _Group:
    tokens = (found[1] for found in _TOKEN.finditer(text) if found[1])
    if (next(tokens, ""), next(tokens, "")) != ("(", "SAIFILE"):
        raise ValueError("it does not start with (SAIFILE")
    open_groups: list[_Group] = [[]]
    for token in tokens:
        if token == "(":
            if len(open_groups) > MAX_NESTING:
                raise ValueError(f"it has more than {MAX_NESTING} levels")
            open_groups.append([])
        elif token != ")":
            open_groups[-1].append(token)
        elif len(open_groups) > 1:
            open_groups[-2].append(open_groups.pop())
        else:
            return open_groups[0]
    raise ValueError("a bracket is not closed; is the file truncated?")


def _groups(group: _Group) -> Iterator[tuple[str, _Group]]:
    """Those within it, each with its first word."""
    return ((each[0], each) for each in group if isinstance(each, list) and each and isinstance(each[0], str))


def _words(group: _Group) -> list[str]:
    return [each for each in group if isinstance(each, str)]


def _entries(group: _Group) -> dict[str, str]:
    """Of groups such as (TC 12) and (TIMESCALE 1 ps)."""
    return {key: "".join(_words(each)[1:]) for key, each in _groups(group)}


def _number(word: str) -> float:
    if not (re.fullmatch(r"\d+\.?\d*([eE][-+]?\d+)?", word) and float(word) <= MOST_COUNT):
        raise ValueError(f"it has {shown(word)} where a number from 0 to 2^64 belongs")
    return float(word)


def _signals(instance: _Group, scope: str) -> Iterator[tuple[str, float, float, float]]:
    """Each one's name, its switches and its times at 0 and at 1."""
    for key, group in _groups(instance):
        if key == "INSTANCE":  # its module's name may come before its own
            yield from _signals(group, scope + _words(group)[-1].strip('"') + "/")
        elif key in ("NET", "PORT"):
            for name, signal in _groups(group):
                entries = _entries(signal)
                low, high, switches = (_number(entries.get(each, "0")) for each in ("T0", "T1", "TC"))
                if "TC" in entries and (low or high or switches):
                    yield scope + name.strip('"'), switches, low, high
