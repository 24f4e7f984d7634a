"""Layer maps as people save them, and those that would spoil the masks."""

import gzip
import json

import demo_gds
import pytest

from or3d.errors import InputError
from or3d.signoff.tapeout.density import check_fill_layers, moved_fill
from or3d.signoff.tapeout.drawing import Conductor
from or3d.signoff.tapeout.layer_map import drawn_layers, fill_datatype

LAYERS = [Conductor("M1", False), Conductor("V1", True), Conductor("M2", False)]
NUMBERS = {"M1": [(10, 0)], "V1": [(15, 0)], "M2": [(20, 0)]}
MAP = "M1 NET,SPNET,VIA 10 0\n# größer\nM1 PIN 10 2\nV1 VIA 15 0 # a cut\nM2 NET, SPNET, VIA 20 0\nM2 PIN 20 2\n"
ENTRIES = "<layer-map>layer_map('M1 : 10/0';'M1.PIN : 10/2';'V1 : 15/0';'M2 : 20/0';'M2.PIN : 20/2')</layer-map>"
SAVED = {
    "plain": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace('"utf-8"', '"utf-16"').replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: text.encode("latin-1"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def technology(tags):
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<technology>\n<name>größer</name>\n'
        f"<reader-options><lefdef>{tags}</lefdef></reader-options>\n</technology>\n"
    )


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_map_is_read_however_it_was_saved(tmp_path, save):
    (folder := tmp_path / "a,b+c é").mkdir()
    texts = {"t.map": MAP, "t.lyt.gz": technology(ENTRIES), "names.lyt": technology("<map-file>t.map</map-file>")}
    for name, text in texts.items():
        (folder / name).write_bytes(save(text))
        assert drawn_layers(folder / name, LAYERS) == NUMBERS, name


def test_the_tags_of_an_old_klayout_hold(tmp_path):
    tags = "<routing-suffix>.drawing</routing-suffix><via-geometry-suffix>.drawing</via-geometry-suffix>"
    entries = "<layer-map>layer_map('M1.drawing : 10/0';'V1.drawing : 15/0';'M2.drawing : 20/0')</layer-map>"
    (path := tmp_path / "old.lyt").write_text(technology(entries + tags), "utf-8")
    assert drawn_layers(path, LAYERS) == NUMBERS


def test_pins_may_share_a_layer_that_only_marks_them(tmp_path):
    (path := tmp_path / "t.map").write_text(MAP.replace("PIN 20 2", "PIN 10 2"), "utf-8")
    assert drawn_layers(path, LAYERS) == NUMBERS


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("t.map", "20 0", "10 0", " draws both M1 and M2 on GDS layer 10/0"),
        ("t.map", "15 0", "20 0", " draws both V1 and M2 on GDS layer 20/0"),
        ("t.map", "M2 PIN", "M2 SPNET 10 0\nM2 PIN", " draws both M1 and M2 on GDS layer 10/0"),
        ("t.map", "20 2", "10 0", " draws both M1 and the pins of M2 on GDS layer 10/0"),
        ("t.map", "M2 PIN", "DIEAREA ALL 20 0\nM2 PIN", " draws both M2 and the die's outline"),
        ("t.map", "20 0", "70000 0", ":5: M2 has the GDS layer '70000'"),
        ("t.map", "20 0", "-3 0", ":5: M2 has the GDS layer '-3'"),
        ("t.map", "20 0", "4294967316 0", ":5: M2 has the GDS layer '4294967316'"),
        ("t.map", "20 2", "20 65536", ":6: M2 has the GDS datatype '65536'"),
        ("t.map", "15 0", "15 1O", ":4: V1 has the GDS datatype '1O'"),
        ("t.lyt", "20/0", "10/0", " draws both M1 and M2 on GDS layer 10/0"),
        ("t.lyt", "20/0", "70000/0", ": M2 has the GDS layer '70000'"),
        ("t.lyt", "20/2", "20/-2", ": M2.PIN has the GDS datatype '-2'"),
        ("t.lyt", "<layer-map>", "<map-file>gone.map</map-file><layer-map>", " takes its layers from .*gone.map"),
        ("t.lyt", "</technology>", "", " is not a technology file"),
    ],
)
def test_a_map_that_would_spoil_the_masks_is_refused_by_name(tmp_path, name, old, new, message):
    (path := tmp_path / name).write_text((MAP if name == "t.map" else technology(ENTRIES)).replace(old, new), "utf-8")
    with pytest.raises(InputError, match=name + message):
        drawn_layers(path, LAYERS)


def test_fill_may_not_be_drawn_among_another_layers_wires(tmp_path):
    rules, mask = demo_gds.write_fill_rules(tmp_path / "fill.json", ["M2"]), (demo_gds.NUMBERS["M2"], demo_gds.FILL)
    check_fill_layers(rules, {"M1": [(1, 0)], "M2": [mask]})
    with pytest.raises(InputError, match=r"fill of M2 on GDS layer 4/22, where the layer map draws M1"):
        check_fill_layers(rules, {"M1": [mask], "M2": [(1, 0)]})
    rules.write_text(rules.read_text().replace(f": {demo_gds.FILL},", ": 70000,"))
    with pytest.raises(InputError, match="from 0 to 65535"):
        check_fill_layers(rules, {})


def test_fill_goes_beside_its_metal_if_the_rules_name_a_derived_mask(tmp_path):
    shapes = {"datatype": 0, "space_to_non_fill": 1}
    layers = {name: {"name": name, "layer": number, "non-opc": shapes} for name, number in (("M1", 36), ("M2", 20))}
    (rules := tmp_path / "fill.json").write_text(json.dumps({"layers": layers}))
    maps = MAP + "M1 FILL 10 28\n", technology("<special-fills-datatype-string>28</special-fills-datatype-string>"), MAP
    for text, due in zip(maps, ({"M1": (10, 28)}, {"M1": (10, 28)}, {}), strict=True):
        (tmp_path / "t.map").write_text(text)
        assert moved_fill(rules, NUMBERS, fill_datatype(tmp_path / "t.map")) == due
