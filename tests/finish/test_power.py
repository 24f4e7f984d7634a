"""Grids for macros and rows that the regular stripes miss, judged by OpenROAD's check and by their geometry."""

from dataclasses import replace

import numpy as np
import pytest
from opendb_cases import MARGIN, Def, lef, master, placed, settings_for

from or3d.design.fold.layout import SUPPLY_USES
from or3d.design.fold.metal.landing import bond_layers, make_landing
from or3d.design.fold.metal.power import power_grid
from or3d.design.opendb.die import placement_faults, power_faults
from or3d.design.opendb.read import read_block
from or3d.errors import InputError
from or3d.finish.power.feeders import LOAD, STRIPE, VIA, Feeding, Obstacles, Piece
from or3d.finish.power.grid import PoweredDie
from or3d.finish.power.shapes import other_metal, supply_metal
from or3d.formats.platform import load_platform
from or3d.model.netlist import BOTTOM
from or3d.model.stage.journal import Journal
from or3d.runtime.child import Child

RAILS = "M1", "M2"
ALONG_X = "0.1 0.6 1.9 0.76", "0.1 1.3 1.9 1.46"
ALONG_Y = "0.6 0.4 0.76 1.9", "1.3 0.4 1.46 1.9"
#: The layer and the shapes of each macro's supply pins. The stripes are on M5 and M6.
SUPPLIES = {
    "LOW": (2, ALONG_X),
    "USUAL": (4, ALONG_X),
    "TURNED": (4, ALONG_Y),
    "ON_STRIPES": (5, ALONG_Y),
    "ON_TOP": (6, ALONG_X),
    "ABOVE": (7, ALONG_Y),
}


def ram(name, level, boxes, lid=0):
    """2 µm wide, so it fits between two pairs of stripes. It is solid under its supply pins, and on layer `lid`."""
    pins = "".join(
        f"PIN {pin}\nUSE {use} ;\nPORT\nLAYER M{level} ;\nRECT {box} ;\nEND\nEND {pin}\n"
        for pin, use, box in zip(("VDD", "VSS"), ("POWER", "GROUND"), boxes, strict=True)
    )
    solid = "".join(f"LAYER M{k} ;\nRECT 0 0.3 2 2 ;\n" for k in (*range(1, level), lid) if k)
    return master(name, 2, 2, "BLOCK").replace(f"END {name}", f"{pins}OBS\n{solid}END\nEND {name}")


@pytest.fixture(scope="module")
def result(openroad_ready, tmp_path_factory):
    """Each macro stands between the stripes, and cuts off a piece of the rows that no stripe crosses."""
    folder = tmp_path_factory.mktemp("power")
    masters = [ram(name, *rest) for name, rest in SUPPLIES.items()] + [ram("SHUT", 4, ALONG_X, lid=5)]
    design = Def(44, 330).chain(["DEMO_NAND2"] * 20)
    for k, name in enumerate(SUPPLIES):
        x, y = MARGIN + 1890 + 5400 * (k % 3), MARGIN + 2160 + 5400 * (k // 3)
        design.components.append(f"m{k} {name} + FIXED ( {x} {y} ) {('N', 'FS', 'S')[k % 3]}")
    design.components.append(f"penalty USUAL + FIXED ( {MARGIN + 4320} {MARGIN + 2160} ) N")
    settings = settings_for(lef(folder / "rams.lef", *masters), keep_outline=True)
    return placed(design.write(folder), folder / "out", settings)


def built(path, core, change):
    """In a child. Returns the faults, the shapes of the grid, those of macros and pads, and the layers."""
    die, library = read_block(path)
    die, platform = change(die, library), load_platform("asap7")
    powered, landing = PoweredDie(path, library), make_landing(bond_layers(library, platform, BOTTOM), (64, 64), 1)
    powered.build(die, power_grid(platform, BOTTOM, library, Journal()), core, landing, {}, platform.routing)
    others = list(other_metal(powered.block, replace(die, ports=[]), library, powered.nets, False))
    return power_faults(powered.design), supply_metal(powered.nets)[0], others, library.layers


def as_placed(die, _):
    return die


def without_rows(die, _):
    macros = die.with_instances(die.having([each.type == "BLOCK" for each in die.masters]))
    return replace(macros, floorplan=replace(die.floorplan, rows=[]), ports=[])


def with_a_lid(die, library):
    return replace(die, masters=[library.masters["SHUT"] if each.name == "TURNED" else each for each in die.masters])


def gaps(one, other):
    one, other = (np.array([each.box for each in own]).reshape(-1, 4) for own in (one, other))
    return np.maximum(one[:, None, :2] - other[:, 2:], other[:, :2] - one[:, None, 2:]).max(axis=2)


@pytest.mark.parametrize("change", [as_placed, without_rows])
def test_every_macro_and_row_is_fed_and_no_supply_comes_near_other_metal(result, change):
    assert {each.name for each in result.dies[BOTTOM].masters} >= SUPPLIES.keys()
    with Child("powering") as child:
        found, grid, others, layers = child.call(built, result.folder / "bottom.odb", result.problem.core, change)
    assert found == []
    for name, layer in layers.items():
        power, ground = ([each for each in grid if (each.layer, each.use) == (name, use)] for use in SUPPLY_USES)
        assert (gaps(power, ground) >= layer.spacing).all(), name
        for use, own in zip(SUPPLY_USES, (power, ground), strict=True):
            foreign = [each for each in others if each.layer == name and each.use != use]
            # The rails are part of the rows, which go right up to a fixed macro.
            assert name in RAILS or (gaps(own, foreign) >= layer.spacing).all(), name


def test_a_macro_whose_supply_pins_are_shut_in_is_refused_by_name(result):
    with Child("powering") as child, pytest.raises(InputError, match=r"to macro m2: .* pins on M4\. Leave the layers"):
        child.call(built, result.folder / "bottom.odb", result.problem.core, with_a_lid)


def faults_with_stripes_along_the_rails(path, core):
    """In a child. Returns the faults of the placement and of the grid, and the grid's shapes on M3."""
    die, library = read_block(path)
    platform = load_platform("asap7")
    power = replace(platform.power, stripes=(("M4", 0.12, 0.072, 5.4, 0.4), *platform.power.stripes))
    powered, landing = PoweredDie(path, library), make_landing(bond_layers(library, platform, BOTTOM), (64, 64), 1)
    grid = power_grid(replace(platform, power=power), BOTTOM, library, Journal())
    powered.build(die, grid, core, landing, {}, platform.routing)
    on_m3 = [each for each in supply_metal(powered.nets)[0] if each.layer == "M3"]
    return placement_faults(powered.design) + power_faults(powered.design), on_m3


def test_a_feeders_vias_may_stand_over_cells_that_have_pins_on_the_second_layer(openroad_ready, tmp_path):
    """Each cell fills a row, so the vias of the feeders to its rails are over it."""
    wide = master("WIDE", 1.62, 0.27).replace("LAYER M1", "LAYER M2")
    design = Def(6, 30).chain(["WIDE", "WIDE", "WIDE", "DEMO_INV"])
    settings = settings_for(lef(tmp_path / "wide.lef", wide), keep_outline=True, one_die=True)
    result = placed(design.write(tmp_path), tmp_path / "out", settings)
    with Child("powering") as child:
        faults, on_m3 = child.call(
            faults_with_stripes_along_the_rails, result.folder / "bottom.odb", result.problem.core
        )
    assert faults == [] and len(on_m3) >= 6


def test_a_feeder_keeps_off_the_other_supply_on_the_other_dies_face(result):
    with Child("reading") as child:
        library = child.call(read_block, result.folder / "bottom.odb")[1]
    grid = power_grid(load_platform("asap7"), BOTTOM, library, Journal())
    metal = [Piece("M6", (0, 0, 4000, 288), "POWER", STRIPE), Piece("M6", (5000, 0, 5500, 288), "POWER", LOAD)]
    own, other = (
        Feeding(metal, [Piece("M6", (4400, -900, 4600, 900), use, STRIPE)], grid, library) for use in SUPPLY_USES
    )
    assert [each.wires[0].layer for each in own.feeders] == ["M6"] and not own.unfed
    assert not other.feeders and other.unfed == [metal[1:]]  # its only way is along M6


def test_the_obstacles_near_a_box_are_those_that_a_look_at_all_finds():
    random = np.random.default_rng(0)
    corners, kinds = random.integers(0, 200, (900, 2)), random.choice([VIA, VIA, STRIPE], 900)
    far_corners, spacings = corners + random.integers(1, 20, (900, 2)), random.integers(0, 9, 900)
    rows = np.column_stack([corners, far_corners, spacings, np.arange(900), kinds])
    obstacles, known = Obstacles(rows[:600]), rows[:700]
    obstacles.add(rows[600:700])
    for *box, spacing, _, _ in rows[700:].tolist():
        gaps = np.maximum(known[:, :2] - box[2:], box[:2] - known[:, 2:4]).max(axis=1)
        due = known[gaps < np.maximum(known[:, 4], spacing)]
        assert sorted(obstacles.near(tuple(box), spacing).tolist()) == sorted(due.tolist())
