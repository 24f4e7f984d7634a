"""Macros and fixed cells that are not on the rows' grid. `placed` requires OpenROAD's check_placement to pass."""

import subprocess

import pytest
from support.opendb_cases import MARGIN, ROW, SITE, Def, lef, master, placed, settings_for

from or3d.model.netlist import BOTTOM

CELLS = 110


def crowded(tmp_path, design, *masters, **options):
    """With cells all round the macros, whose names come first, as in OpenROAD's check."""
    design.chain(["DEMO_NAND2"] * CELLS, prefix="a")
    design.connect("a_n0", "z0 Y").connect(f"a_n{CELLS}", "z0 A")
    (tmp_path / "pins").write_text("".join(f"{each.split()[0]} 1\n" for each in design.components))
    own = lef(tmp_path / "own.lef", *masters)
    settings = settings_for(own, keep_outline=True, pin_tiers=tmp_path / "pins", density=1, **options)
    return placed(design.write(tmp_path), tmp_path / "out", settings)


def corner_of(result, name):
    instances = result.dies[BOTTOM].instances
    return instances.xy[instances.names.index(name)].tolist()


@pytest.mark.parametrize("rise", [40, 200])
def test_a_fixed_macro_between_rows_and_sites_stays(openroad_ready, tmp_path, rise):
    x, y = MARGIN + 20 * SITE + 17, MARGIN + 3 * ROW + rise
    design = Def(rows=12, sites=60, components=[f"z0 ROM + FIXED ( {x} {y} ) N"])
    result = crowded(tmp_path, design, master("ROM", 1.0, 0.84, "BLOCK"))
    assert corner_of(result, "z0") == [x, y]


@pytest.mark.parametrize("row", [0, 4])
def test_fixed_macros_may_take_whole_rows(launcher, tmp_path, row):
    design = Def(rows=20, sites=60)
    design.components += [f"z{k} BAR {design.fixed(0, row + 4 * k)}" for k in range(2)]
    result = crowded(tmp_path, design, master("BAR", 3.24, 1.08, "BLOCK"))
    assert corner_of(result, "z1") == [MARGIN, MARGIN + (row + 4) * ROW]
    script = "read_db bottom.odb; source bottom.pdn.tcl; pdngen; check_power_grid -net VDD -dont_require_terminals"
    (result.folder / "power.tcl").write_text(script)
    powered = subprocess.run([launcher, "-exit", "power.tcl"], cwd=result.folder, capture_output=True, text=True)
    assert "All shapes on net VDD are connected" in powered.stdout


def test_a_fixed_cell_off_the_grid_or_just_over_such_a_macro_is_placed_anew(openroad_ready, tmp_path):
    design = Def(rows=12, sites=70)
    design.components += [
        f"z0 ROM + FIXED ( {MARGIN} {MARGIN + 200} ) N",
        f"b0 DEMO_INV {design.fixed(2, 4)}",
        f"b1 DEMO_INV + FIXED ( {MARGIN + 40 * SITE + 5} {MARGIN + 30} ) N",
    ]
    result = crowded(tmp_path, design, master("ROM", 1.0, 0.84, "BLOCK"))
    assert "are placed anew: b0, b1" in result.said
