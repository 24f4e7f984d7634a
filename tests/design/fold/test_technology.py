"""The platform and the library that a design gets when the user names none."""

import re
from dataclasses import replace
from itertools import pairwise, product

import pytest
from support.opendb_cases import DEMO_LEF, Def, lef, master, settings_for, site

from or3d.cli import main
from or3d.design.fold.layout import Layer, Library, RoutingLayers, Site
from or3d.design.fold.metal.faces import find_short, planned_face
from or3d.design.fold.metal.landing import bond_layers
from or3d.design.fold.metal.power import PowerGrid, Stripes, power_grid
from or3d.design.fold.technology import platform_for
from or3d.errors import InputError
from or3d.formats.platform import bundled_platforms, library_owner, load_platform, platform_text
from or3d.model.netlist import TOP
from or3d.model.stage.journal import Journal
from or3d.run import job
from or3d.run.source import OpenDbSource
from or3d.runtime import paths
from or3d.settings import Settings

NAMES = ["asap7", "gf180", "gf180-7t", "ihp-sg13g2", "nangate45", "sky130hd", "sky130hs"]


@pytest.fixture
def coarse(tmp_path):
    """The demo library's names on a technology ten times as coarse, and a netlist."""
    text = re.sub(r"-?\d+\.\d+", lambda number: f"{float(number[0]) * 10:.4f}", DEMO_LEF.read_text())
    (tmp_path / "coarse.lef").write_text(re.sub(r"VERSION \S+", "VERSION 5.8", text))
    cells = "".join(f"DEMO_BUF u{k}(.A(n{k}), .Y(n{k + 1}));\n" for k in range(40))
    (tmp_path / "t.v").write_text(f"module t(n0, n40); input n0; output n40;\n{cells}endmodule\n")
    return tmp_path / "t.v", tmp_path / "coarse.lef"


def library_of(platform):
    across = list(platform.technology.widths).index(platform.routing.io_layers[0])
    layers = [
        Layer(name, k + 1, (k - across) % 2 == 0, (width := round(1000 * microns)), width, (2 * width,) * 2, (0, 0), 0)
        for k, (name, microns) in enumerate(platform.technology.widths.items())
    ]
    unit = Site("any", *(round(1000 * length) for length in platform.technology.site))
    return Library(1000, 1, {layer.name: layer for layer in layers}, {"any": unit}, {}, {}, {})


@pytest.mark.parametrize("name", NAMES)
def test_a_bundled_platform_is_known_by_its_technology_and_prints_as_it_reads(name, tmp_path):
    platform = load_platform(name)
    assert platform_for(None, library_of(platform)) == (platform, [])
    (tmp_path / "p.toml").write_text(platform_text(platform))
    assert replace(load_platform(tmp_path / "p.toml"), folders=platform.folders) == platform
    assert f'"platforms/{name}/*"' in paths.bundled("pyproject.toml").read_text()
    assert [each.name for each in bundled_platforms()] == NAMES


def test_a_designs_own_layers_count_over_a_bundled_platform_but_not_over_the_users(tmp_path):
    library = library_of(load_platform("nangate45"))
    own = RoutingLayers("metal3", "metal6", (0.6, 0.25, 0.25, 0.1), "metal5")
    for name in (None, "nangate45"):
        platform = platform_for(name, library, 3, own)[0]
        assert RoutingLayers.of(platform.routing, library, bond_layers(library, platform, 0).landing.name) == own
        assert platform.routing.max_layer == platform.bottom.max_layer == "metal6"
    untold = platform_for(None, library, 2, RoutingLayers("metal2", "metal10", (0.0,) * 9, "metal4"))[0]
    assert untold == load_platform("nangate45")
    (mine := tmp_path / "p.toml").write_text('format_version = 4\nextends = "nangate45"\n')
    assert platform_for(str(mine), library, 3, own)[0] == load_platform(mine)


@pytest.mark.parametrize("count", [3, 4, 7])
def test_a_derived_platform_uses_only_layers_that_can_serve(count):
    library = library_of(load_platform("nangate45"))
    layers = dict(list(library.layers.items())[:count])
    platform, (warning,) = platform_for(None, replace(library, layers=layers))
    assert platform.bond.layer == f"metal{count}" and "derived" in warning
    assert [layers[name].horizontal for name in platform.routing.io_layers] == [True, False]
    used = [*platform.routing.io_layers, platform.routing.min_layer, *(each[0] for each in platform.power.stripes)]
    assert max(layers[name].level for name in used) < count


def test_asap7s_names_on_other_wires_do_not_bring_its_rules(openroad, coarse):
    design, library = coarse
    derived, named = (openroad.fold(design, Settings(lef=[library], platform=name)) for name in (None, "asap7"))
    assert derived.problem.bond.size == (400, 400) and derived.problem.channel > 0
    assert "derived from its LEF" in derived.said and "finer than" not in derived.said
    assert "is for a technology with other wires" in named.said and "finer than" in named.said
    for folded in (derived, named):
        assert {track.step for track in folded.stack.plans[0].floorplan.tracks if track.layer == "M2"} == {360}
    assert openroad.fold(design, settings_for()).platform == load_platform("asap7")


def test_the_printed_platform_is_the_one_that_a_run_and_its_evaluation_use(openroad, coarse, tmp_path, capsys):

    design, library = map(str, coarse)
    assert main(["platform", design, "--lef", library]) == 0
    (tmp_path / "p.toml").write_text(capsys.readouterr().out)
    printed = replace(load_platform(tmp_path / "p.toml"), folders=())
    assert main(["partition", design, "--lef", library, "-o", str(tmp_path / "out"), "--effort", "fast"]) == 0
    assert printed == openroad.fold(coarse[0], Settings(lef=[library])).platform
    assert printed == job.result_platform(tmp_path / "out", Settings())


def test_io_layers_in_the_wrong_order_are_put_right(tmp_path):
    (tmp_path / "p.toml").write_text(
        'format_version = 1\nextends = "sky130hd"\n[routing]\nio_layers = ["met2", "met3"]'
    )
    platform, (warning,) = platform_for(str(tmp_path / "p.toml"), library_of(load_platform("sky130hd")))
    assert platform.routing.io_layers == ("met3", "met2") and "met2 is vertical" in warning


def test_a_pair_of_stripes_closes_up_in_a_narrow_core():
    stripes = Stripes(Layer("m", 4, False, 100, 100, (200, 200), (0, 0), 0), 400, 27_600, 56_000, 2000)
    assert stripes.within((0, 0, 40_000, 9), 10) == stripes
    ((first, second),) = stripes.within((0, 0, 20_000, 9), 10).pairs((0, 0, 20_000, 9))
    assert 200 <= first <= second - 500 and second <= 19_800


def test_pads_keep_the_bonds_spacing_from_stripes_on_their_own_layer(openroad, tmp_path):
    (platform := tmp_path / "p.toml").write_text(
        'format_version = 2\nextends = "asap7"\n[power]\nstripes = [["M8", 0.2, 0.4, 1.2, 0.3]]'
    )
    stack = openroad.fold(Def().chain(["DEMO_INV"]).write(tmp_path), settings_for(platform=str(platform))).stack
    centre, bond = stack.problem.core[1] + 300, stack.problem.bond
    reach = 100 + 1 + 100 + 50  # half the stripe, a unit so as not to touch, the bond's spacing, and half the pad
    assert (centre - reach, centre + reach) in [box[1::2] for box in bond.keep_outs]


def test_without_lef_files_the_library_is_the_one_that_has_the_designs_cells(tmp_path, monkeypatch):
    for name in ("asap7", "sky130hs"):
        for file in load_platform(name).library.lef:
            (path := tmp_path / "platforms" / name / file).parent.mkdir(parents=True, exist_ok=True)
            lef(path, master(f"{name}_gate", 1, 1))
    monkeypatch.setenv("FLOW_HOME", str(tmp_path))
    for name in ("asap7", "sky130hs"):
        (tmp_path / "t.v").write_text(f"module t; {name}_gate u(); endmodule")
        assert library_owner(tmp_path / "t.v", []).name == name


def test_lef_files_may_come_in_any_order(openroad, tmp_path):
    layer = "LAYER M1\nTYPE ROUTING ;\nDIRECTION VERTICAL ;\nPITCH 0.036 ;\nWIDTH 0.018 ;\nEND M1\n"
    ram = lef(tmp_path / "ram.lef", layer, master("RAM", 1, 1, "BLOCK"))
    tall = lef(tmp_path / "tall.lef", master("TALL", 0.324, 0.54, site="double"))
    sites = lef(tmp_path / "sites.lef", site("double", 0.054, 0.54))
    design = Def().chain(["RAM", "TALL"]).write(tmp_path)
    _, library = openroad.read(design, Settings(lef=[ram, tall, sites, DEMO_LEF]))
    assert len(library.layers) == 9 and library.masters["TALL"].site == "double" and library.macro_pins["RAM"][0]


def test_a_connected_pin_on_an_undefined_layer_is_refused(openroad, tmp_path):
    odd = master("RAM", 1, 1, "BLOCK").replace("M4", "met4")
    blocked = master("ROM", 1, 1, "BLOCK").replace("END ROM", "OBS\nLAYER met5 ;\nRECT 0 0 1 1 ;\nEND\nEND ROM")
    settings = settings_for(lef(tmp_path / "odd.lef", odd, blocked))
    with pytest.raises(InputError, match=r"odd.lef: pin A of RAM is on layer met4"):
        openroad.read(Def().chain(["RAM"]).write(tmp_path), settings)
    layout, _ = openroad.read(Def().chain(["ROM"]).write(tmp_path), settings)
    assert [text.rpartition(": ")[2] for text in layout.warnings] == ["met5 of ROM"]


@pytest.mark.parametrize("form", ["v", "def"])
def test_the_hand_off_writes_a_macros_bus_in_its_libertys_order(tmp_path, form, openroad_ready):
    ram = lef(tmp_path / "ram.lef", master("RAM", 0.5, 0.5, "BLOCK", pins=("D[0]", "D[1]", "Y")))
    (lib := tmp_path / "ram.lib").write_text(
        "library(l) { type(up) { bit_from : 0; bit_to : 1; } cell(RAM) { bus(D) { bus_type : up; } } }"
    )
    (tmp_path / "t.v").write_text("module t(a, b); input a, b; RAM m(.D({a, b})); DEMO_INV u(.A(a)); endmodule")
    design = Def(components=["m RAM", "u DEMO_INV"]).connect("a", "m D[0]", "u A").connect("b", "m D[1]")
    design.write(tmp_path, "t.def")
    words = "partition", tmp_path / f"t.{form}", "--lef", DEMO_LEF, ram, "--lib", lib, "-o", tmp_path / "out"
    (pins := tmp_path / "pins").write_text("m 1\nu 1\n")  # on the top die, the bus would be on the HBTs' nets
    assert main([*map(str, words), "--effort", "fast", "--macro-halo", "0", "--pin-tiers", str(pins)]) == 0
    assert ".D({a, b})" in "".join((tmp_path / "out" / f"{side}.v").read_text() for side in ("top", "bottom"))


def users(folder, base, text):
    (folder / "p.toml").write_text(f'format_version = 5\nextends = "{base}"\n{text}')
    return str(folder / "p.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[power]\nstripes = [["M5", 0.12, 0.072, 0.0001, 0.3]]', "0.0001 in power.stripes"),
        ('[power]\nstripes = [["M5", 0.12, 0.072, 0.383, 0.3]]', "pitch cannot hold a pair .* 0.384 µm"),
        ('[top.power]\nstripes = [["M5", 0.12, 0.001, 5.4, 0.3]]', "too close"),
        ('[power]\nrails = [["M1", 0.26]]', "power.rails: that must be at most 0.135"),
        ('[routing]\ntracks = [["M4", 0, 1e-9, 0, 0.048]]', "routing.tracks"),
        ('[routing]\ntracks = [["M4", 0, 1000, 0, 0.048]]', "routing.tracks"),
        ("[routing.layer_rc]\nM3 = [30, 1e5]", "routing.layer_rc.M3"),
        ("[bond]\nsize = 1e5", "bond.size"),
        ("[taps]\ndistance = 1e-9", "taps.distance"),
        ("[supply]\nmax_drop = 1e-300", "supply.max_drop"),
        ("die_thickness = 1e-300", "die_thickness"),
    ],
)
def test_an_absurd_number_is_refused_with_its_key(tmp_path, text, message):
    library = library_of(load_platform("asap7"))
    with pytest.raises(InputError, match=message):
        power_grid(platform_for(users(tmp_path, "asap7", text), library)[0], TOP, library, Journal())


def test_ihp_suits_its_layers_either_way_round(tmp_path):
    plain = library_of(load_platform("ihp-sg13g2"))
    layers = {name: layer._replace(horizontal=not layer.horizontal) for name, layer in plain.layers.items()}
    turned = replace(plain, layers=layers)
    for library, name in product((plain, turned), (None, users(tmp_path, "ihp-sg13g2", ""))):
        platform, warnings = platform_for(name, library)
        across = [each.layer.horizontal for each in power_grid(platform, TOP, library, Journal()).stripes]
        assert not warnings and not across[0] and all(one != other for one, other in pairwise(across))
        assert [library.layers[name].horizontal for name in platform.routing.io_layers] == [True, False]
    own = load_platform(users(tmp_path, "ihp-sg13g2", '[power]\nstripes = [["Metal5", 2, 2, 40, 5]]'))
    assert [each.layer.name for each in power_grid(own, TOP, turned, Journal()).stripes] == ["Metal5"]


def test_ihp_and_sky130_have_their_pdks_resistances():
    ihp = load_platform("ihp-sg13g2")
    assert ihp.routing.layer_rc["Metal1"][0] * ihp.technology.widths["Metal1"] == pytest.approx(0.135, rel=0.01)
    assert (ihp.routing.layer_rc["Metal2"][0], ihp.routing.via_resistance["Via1"]) == (0.44, 20)
    for name in ("sky130hd", "sky130hs"):
        assert [load_platform(name).routing.via_resistance[cut] for cut in ("via3", "via4")] == [3.41, 0.38]


def test_only_stripes_that_bring_power_to_face_ground_are_a_short():
    layer, core = Layer("m", 4, False, 100, 100, (200, 200), (0, 0), 0), (0, 0, 5000, 5000)
    stripes = Stripes(layer, 200, 1000, 2400, 600)  # ground at 600 and 3000, power at 1800 and 4200

    def short(pad=layer, **changes):
        grids = (PowerGrid(stripes=(own,)) for own in (stripes, stripes._replace(**changes)))
        return find_short(*(planned_face(grid, core, pad) for grid in grids))

    assert short() is short(offset=1200) is short(pitch=4800) is None
    assert short(offset=1800) == ("m", 1800, 2500)
    assert short(pitch=3600) == ("m", 4200, 2500)
    assert short(offset=1600) is not None  # their edges touch
    assert short(layer=layer._replace(horizontal=True)) is not None
    assert short(pad=layer._replace(level=5), offset=1800) is None


def test_placing_refuses_stripes_that_would_short_across_the_bond(openroad_ready, tmp_path):
    grids = "".join(
        f'[{side}.power]\nstripes = [["M8", 0.2, 0.4, 1.2, {offset}]]\n'
        for side, offset in (("top", 0.3), ("bottom", 0.9))
    )
    design, settings = Def().chain(["DEMO_INV"]).write(tmp_path), settings_for(platform=users(tmp_path, "asap7", grids))
    with (
        OpenDbSource(design, settings, Journal()) as source,
        pytest.raises(InputError, match="faces the other's ground"),
    ):
        source.problem()
