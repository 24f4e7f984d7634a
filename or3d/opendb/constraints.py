"""Give Liberty and SDC files to OpenSTA, however they were saved, and wires. All of this runs in a child process."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from or3d.errors import InputError
from or3d.formats import spef, text
from or3d.formats.platform import RoutingRules
from or3d.opendb import files
from or3d.runtime import tcl

_WARNING = re.compile(r"^(?:\[WARNING [^\]]*\]|Warning[^:\n]*:) *(.*)", re.MULTILINE)
_ERROR = re.compile(r"^\[ERROR [^\]]*\] *(.*)", re.MULTILINE)
_TRUNCATED = "; is the file truncated?"


def read_liberty(design: Any, path: Path, original: Path | None = None) -> list[str]:
    """Returns OpenSTA's warnings. If `path` is an edited copy, messages name its `original`."""
    with files.plain(path, is_text=True) as (copy, content):
        hint = _TRUNCATED * (content[:].count(b"{") > content[:].count(b"}"))
        return _read(design, "read_liberty", copy, original or path, hint)


def read_sdc(design: Any, path: Path) -> list[str]:
    """Returns OpenSTA's warnings. The file sees its own path in `[info script]`, and our working directory."""
    with tempfile.TemporaryDirectory(prefix="or3d-sdc-") as folder:
        copy = Path(folder, re.sub(r"(\.gz)+$", "", path.name) or "sdc")  # OpenSTA's messages give the last name
        with copy.open("wb") as stream:
            stream.write(f"info script {tcl.quote(path.absolute())}; ".encode())  # on line 1, to keep the numbers
            if path.stat().st_size:  # no constraints are constraints too
                stream.writelines(text.plain_bytes(path))
        return _read(design, "read_sdc", str(copy), path, "")


def annotate(design: Any, networks: Iterator[tuple[str, spef.Network]]) -> list[str]:
    """Give OpenSTA these wires, by their nets' names, and return its complaints."""
    with tempfile.NamedTemporaryFile(prefix="or3d-", suffix=".spef") as file, aliased(design.getBlock()):
        spef.write_spef(networks, Path(file.name))
        if Path(file.name).stat().st_size == len(spef.HEADER):  # OpenSTA refuses a file with no net
            return []
        return _read(design, "read_spef", file.name, Path("the wires"), "")


@contextmanager
def aliased(block: Any) -> Iterator[None]:
    """Within this, nets, instances and ports have the names that `spef.alias` gives them."""
    items = (*block.getNets(), *block.getInsts(), *block.getBTerms())
    awkward = [(item, name) for item in items if spef.alias(name := item.getName()) != name]
    for item, name in awkward:
        item.rename(spef.alias(name))
    try:
        yield
    finally:
        for item, name in awkward:
            item.rename(name)


def set_rc(design: Any, rules: RoutingRules) -> list[str]:
    """The platform's R and C override the LEF's. Returns the signal layers that have neither."""
    block, ideal = design.getBlock(), []
    tcl.script(design, "set_cmd_units -resistance ohm -capacitance fF -distance um")
    for layer in block.getTech().getLayers():
        name = layer.getName()
        if name in rules.via_resistance:
            tcl.run(design, "set_layer_rc", "-via", name, "-resistance", rules.via_resistance[name])
        elif name in rules.layer_rc:
            resistance, capacitance = rules.layer_rc[name]
            tcl.run(design, "set_layer_rc", "-layer", name, "-resistance", resistance, "-capacitance", capacitance)
        elif block.getMinRoutingLayer() <= layer.getRoutingLevel() <= block.getMaxRoutingLayer():
            ideal += [name] * (not (layer.getResistance() and layer.getCapacitance()))
    return ideal


def warnings_in(log: str) -> list[str]:
    return _WARNING.findall(log)


def _read(design: Any, command: str, copy: str, path: Path, hint: str) -> list[str]:
    failure = None
    tcl.run(design, "utl::teeStringBegin")
    try:
        tcl.run(design, command, copy)
    except tcl.TclError as error:
        failure = str(error)
    finally:
        log = tcl.run(design, "utl::teeStringEnd")
    if failure is None:
        return warnings_in(log.replace(copy, str(path)))
    # Tcl's text has the line, but only the code of an error of OpenROAD's. The log has its words.
    cause = failure.removeprefix("Error: ")
    if logged := _ERROR.findall(log):
        cause = re.sub(r"\b[A-Z]{3}-\d{4}$", lambda _: logged[-1], cause)
    cause = re.sub(rf"^(?:{re.escape(copy)}|{re.escape(Path(copy).name)})(?: line|,) (\d+),?", r"line \1:", cause)
    hint = _TRUNCATED if "incomplete command" in cause else hint
    raise InputError(f"cannot read {path}: {' '.join(cause.replace(copy, str(path)).split()).rstrip('.')[:400]}{hint}")
