"""A layer map, which says on which GDS layers a DEF's shapes are drawn. These functions run in a child process.

It is KLayout's technology file (.lyt), which may name a map of the other kind, or lines such as `M1 NET,VIA 8 0`.
KLayout reads only plain ASCII rightly and checks no number, so it is given a copy that has been checked.
"""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import klayout.db as kdb

from or3d.errors import InputError, some
from or3d.formats.text import plain_bytes, shown, suffix
from or3d.signoff.tapeout.drawing import Conductor, Drawing
from or3d.signoff.tapeout.masks import LARGEST_NUMBER, GdsLayer
from or3d.signoff.tapeout.metal import read_def

#: In the DEF that tries a layer map, the distance between two shapes in µm.
_APART = 10
#: The rows of that DEF. The first three are a layer's metal, and the others only mark something.
_VIA, _SUPPLY, _SIGNAL, _PORT, _OUTLINE = range(5)
#: In a .lyt, the name, the layer and the datatype of an entry such as 'M1.PIN : 19/251'.
_ENTRY = re.compile(r"([^\s'\";(]+)[^:;]*:\s*(?:[^\s;(]+\s*\()?([-+\d][^\s/'\";)]*)(?:\s*/\s*([^\s'\";)]+))?")
#: A tag of a .lyt, or a line of a .map whose only purpose is FILL.
_FILL_DATATYPE = re.compile(r"(?m)fills-datatype(?:-string)?>\s*(\d{1,4})\s*<|^\s*\S+\s+FILL\s+\d+\s+(\d{1,4})\b")
#: KLayout up to 0.26 wrote tags such as <routing-suffix>, which it now ignores. These are the settings that each was.
_OLD_TAGS = {"routing": ("routing", "special_routing"), "via-geometry": ("via_geometry",), "pins": ("pins", "lef_pins")}


@contextmanager
def reader_options(path: Path) -> Iterator[kdb.LoadLayoutOptions]:
    """The options with which KLayout reads a DEF through this map."""
    if suffix(path) == ".lyt" or _text(path).lstrip().startswith("<"):
        options = _technology(path)
        named = options.lefdef_config.map_file or ""
        names = [named] if (path.parent / named).is_file() else re.split(r"\s*[,+]\s*", named)
        tables = [path.parent / name for name in names if name]
        if missing := [table for table in tables if not table.is_file()]:
            raise InputError(f"{path} takes its layers from {missing[0]}, which is not there")
    else:
        options, tables = kdb.LoadLayoutOptions(), [path]
    config = options.lefdef_config
    config.create_other_layers = False  # they would get numbers that mean something else
    config.net_property_name = config.instance_property_name = config.pin_property_name = None
    with tempfile.TemporaryDirectory(prefix="or3d-") as folder:
        if tables:
            (copy := Path(folder, "layers.map")).write_bytes("".join(map(_table, tables)).encode())
            config.map_file = str(copy)
        yield options


def _text(path: Path) -> str:
    return b"".join(plain_bytes(path)).decode(errors="replace")


def _table(path: Path) -> str:
    """The checked lines of a map, without comments."""
    lines = [re.sub(r"\s*,\s*", ",", line.partition("#")[0]).split() for line in _text(path).split("\n")]
    for number, words in enumerate(lines, 1):
        if len(words) >= 4 and any(map(str.isdigit, words[2])):
            name = words[1] if words[0] == "NAME" else words[0]
            _check_numbers(f"{path}:{number}", name, *(word.split(",") for word in words[2:4]))
    return "".join(f"{' '.join(words)}\n" for words in lines)


def _check_numbers(where: str, name: str, layers: Sequence[str], datatypes: Sequence[str]) -> None:
    for kind, words in (("layer", layers), ("datatype", datatypes)):
        for word in words:
            if not (re.fullmatch(r"0*[0-9]{1,5}", word) and int(word.lstrip("0") or 0) <= LARGEST_NUMBER):
                raise InputError(
                    f"{where}: {name} has the GDS {kind} {shown(word)}, "
                    f"which must be a whole number from 0 to {LARGEST_NUMBER}"
                )


def _technology(path: Path) -> kdb.LoadLayoutOptions:
    try:
        # The declaration is left out, since it may name the encoding that the file had before it was decoded.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", _text(path)))
        tags = {each.tag: each.text or "" for each in root.iterfind("reader-options/lefdef/*")}
        for name, layer, datatype in _ENTRY.findall(tags.get("layer-map", "").partition("(")[2]):
            _check_numbers(str(path), name, [layer], [datatype or "0"])
        technology = kdb.Technology.technology_from_xml(ElementTree.tostring(root, encoding="unicode"))
        options = technology.load_layout_options.dup()
        _apply_old_tags(tags, options.lefdef_config)
    except (ElementTree.ParseError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} is not a technology file of KLayout's: {error}") from None
    return options


def _apply_old_tags(tags: Mapping[str, str], config: kdb.LEFDEFReaderConfiguration) -> None:
    for old, settings in _OLD_TAGS.items():
        for part, kind in (("suffix", str), ("datatype", int)):
            is_superseded = any(tag.endswith(f"{settings[0]}-{part}-string") for tag in tags)
            if f"{old}-{part}" in tags and not is_superseded:
                for setting in settings:
                    setattr(config, f"{setting}_{part}", kind(tags[f"{old}-{part}"]))


def drawn_layers(path: Path, layers: Sequence[Conductor]) -> dict[str, list[GdsLayer]]:
    """The GDS layers that draw each of these. A map that lacks one, or that would join two, is refused."""
    found = _tried(path, layers)
    rows = {layer.name: [_VIA] if layer.is_cut else [_VIA, _SUPPLY, _SIGNAL] for layer in layers}
    if missing := [name for name in rows if not all((name, row) in found for row in rows[name])]:
        raise InputError(f"{path} has no GDS layer for {some(missing)}: give this technology's with --layer-map")
    owners = {number: name for name in reversed(rows) for row in rows[name] for number in found[name, row]}
    for (name, row), numbers in sorted(found.items(), key=lambda item: item[0][1]):
        for number in numbers:
            if number in owners and (owners[number] != name or row == _OUTLINE):
                what = {_PORT: f"the pins of {name}", _OUTLINE: "the die's outline"}.get(row, name)
                raise InputError(
                    f"{path} draws both {owners[number]} and {what} on GDS layer {number[0]}/{number[1]}, "
                    "which would short them in the masks: give each a layer of its own"
                )
    return {name: found[name, _VIA] for name in rows}


def fill_datatype(path: Path) -> int | None:
    """The datatype that a map gives to metal fill, if it gives one."""
    found = _FILL_DATATYPE.search(_text(path))
    return int(found[1] or found[2]) if found else None


def _tried(path: Path, layers: Sequence[Conductor]) -> dict[tuple[str, int], list[GdsLayer]]:
    """By layer and row, where the map sends the shapes of `_trial`."""
    with tempfile.TemporaryDirectory(prefix="or3d-") as folder, reader_options(path) as options:
        trial = _trial(layers, Path(folder))
        options.lefdef_config.dbu = 1 / trial.units_per_micron
        layout = read_def(trial, options, f"the layer map {path}")
    found = defaultdict[tuple[str, int], list[GdsLayer]](list)
    for index in (index for index in layout.layer_indexes() if not layout.get_info(index).is_named()):
        info = layout.get_info(index)
        for polygon in kdb.Region(layout.top_cell().begin_shapes_rec(index)).each():
            centre = polygon.bbox().center().to_dtype(layout.dbu)
            found[layers[round(centre.x / _APART)].name, round(centre.y / _APART)].append((info.layer, info.datatype))
    return dict(found)


def _trial(layers: Sequence[Conductor], folder: Path) -> Drawing:
    """A DEF with a column of shapes for each layer."""
    units, lef, vias, ports, special, signal = 1000, "", "", "", "", ""
    step, square = _APART * units, "( -100 -100 ) ( 100 100 )"
    for number, (name, is_cut) in enumerate(layers):
        x = number * step
        lef += f"LAYER {name} TYPE {'CUT' if is_cut else 'ROUTING'} ; WIDTH 1 ; END {name}\n"
        vias += f"- v{number} + RECT {name} {square} ;\n"
        special += f"- v{number} + VIA v{number} ( {x} {_VIA * step} ) ;\n"
        if not is_cut:
            special += f"- s{number} + ROUTED {name} 100 ( {x} {_SUPPLY * step} ) ( {x + 100} * ) ;\n"
            signal += f"- n{number} + ROUTED {name} ( {x} {_SIGNAL * step} ) ( {x + 100} * ) ;\n"
            ports += f"- p{number} + NET n{number} + LAYER {name} {square} + FIXED ( {x} {_PORT * step} ) N ;\n"
    parts = {"VIAS": vias, "PINS": ports, "SPECIALNETS": special, "NETS": signal}
    body = "".join(f"{part} {text.count(';')} ;\n{text}END {part}\n" for part, text in parts.items())
    outline = f"DIEAREA ( 0 {_OUTLINE * step} ) ( 100 {_OUTLINE * step + 100} ) ;"
    (folder / "trial.lef").write_text(f"{lef}END LIBRARY\n")
    (folder / "trial.def").write_text(
        f"DESIGN trial ;\nUNITS DISTANCE MICRONS {units} ;\n{outline}\n{body}END DESIGN\n"
    )
    return Drawing(folder / "trial.def", [folder / "trial.lef"], layers, units, {})
