"""Link a gate-level netlist. OpenROAD only warns of what it cannot link, and leaves it out: here that is refused."""

import re
from pathlib import Path
from typing import Any

from or3d.errors import InputError
from or3d.opendb import files
from or3d.runtime import tcl

_NAME = rb"(?:\\\S+\s|[\w$]+\b)"
_COMMENT = re.compile(rb"(?s)(\\\S+)|//[^\n]*|/\*.*?\*/|\(\*.*?\*\)")
_MODULE = re.compile(rb"\bmodule\s+(" + _NAME + rb")")
#: The master, and the first character in the instance's brackets.
_INSTANCE = re.compile(rb";\s*(" + _NAME + rb")\s*(?:#\s*\((?:[^()]|\([^()]*\))*\)\s*)?" + _NAME + rb"\s*\(\s*(.)")
#: Yosys writes this word, which OpenROAD's reader does not know.
_SIGNED = re.compile(rb"\b(?:input|output|inout|wire|reg)\s+(signed)\s")
#: OpenSTA's warnings of a module, a port or a width that does not match, or a name used twice; OpenROAD's of a master.
_LOSS = re.compile(
    r"\[WARNING (?:STA-(?:019[89]|020[0-3]|1396)|ORD-2013)\] (.*?)\.?(?: Creating black box.*)?$", re.MULTILINE
)


def link_verilog(design: Any, path: Path, top: str | None) -> None:
    tcl.run(design, "utl::teeStringBegin")
    try:
        _link(design, path, top)
    finally:
        log = tcl.run(design, "utl::teeStringEnd")
    if loss := _LOSS.search(log):
        cause = files.COPY.sub(lambda _: str(path), loss[1]) if files.COPY.search(loss[1]) else f"{path}: {loss[1]}"
        raise InputError(f"{cause}: mend the netlist, or give the right LEF files with --lef")


def _link(design: Any, path: Path, top: str | None) -> None:
    with files.plain(path, is_text=True) as (name, content):
        for start, end in [match.span(1) for match in _SIGNED.finditer(content)]:
            content[start:end] = b" " * (end - start)
        design.readVerilog(name)
        code = _COMMENT.sub(rb"\1 ", content)
    modules, instances = dict.fromkeys(map(_plain, _MODULE.findall(code))), set(_INSTANCE.findall(code))
    masters = {_plain(master) for master, _ in instances}
    if ordered := sorted({_plain(master) for master, first in instances if first not in b".)"} - modules.keys()):
        raise InputError(f"{path} connects {ordered[0]} by position, but a LEF has no order of pins: connect by name")
    tops = [module for module in modules if module not in masters] if top is None else [top]
    if len(tops) != 1:
        found = f"several top modules ({', '.join(tops[:5])}): choose one with --top" if tops else "no top module"
        raise InputError(f"{path} has {found}")
    if tops[0] not in modules:
        raise InputError(f"{path} has no module {top}: give --top one of {', '.join(list(modules)[:5])}")
    design.link(tops[0])


def _plain(name: bytes) -> str:
    return name.decode(errors="replace").strip().removeprefix("\\")
