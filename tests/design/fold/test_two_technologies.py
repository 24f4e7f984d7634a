"""Folding onto dies of two technologies: their twins, their grids and the refusals."""

import re

import numpy as np
import pytest
from other_technology import other_cells, stack_platform

from or3d.design.fold.layout import Layer
from or3d.design.fold.metal.faces import planned_short
from or3d.design.fold.metal.power import PowerGrid, Stripes
from or3d.design.fold.unlike.counterparts import counterparts
from or3d.design.fold.unlike.grids import meeting
from or3d.design.fold.unlike.twins import DescribedLibrary
from or3d.errors import InputError
from or3d.formats.lef import in_units
from or3d.formats.liberty import Liberty
from or3d.formats.platform import DieLibrary, load_platform, platform_text
from or3d.model.netlist import BOTTOM, FREE, TOP
from or3d.model.stage.journal import Journal
from or3d.run import prepare
from or3d.settings import Settings

NETLIST = """
module few (clk, a, b, s, y); input clk, a, b, s; output y; wire m, n, q;
  DEMO_MUX2 pick (.A(a), .B(b), .S(s), .Y(m));
  DEMO_AOI21_X2 gate (.A(a), .B(b), .C(m), .Y(n));
  DEMO_DFF keep (.CLK(clk), .D(n), .Y(q));
  DEMO_INV last (.A(q), .Y(y));
endmodule
"""


def folded(demo, folder, platform, text=NETLIST, **values):
    (netlist := folder / "small.v").write_text(text)
    settings, journal = (
        Settings(lef=[demo.lef], lib=[demo.lib], platform=str(platform), utilization=0.1, **values),
        Journal(),
    )
    with prepare.opened(netlist, settings, journal) as source:
        source.problem()
        return source._assembling.stack, journal.warnings


def test_twins_are_found_by_function_and_a_cell_with_none_stays(demo, tmp_path):
    stack, warnings = folded(demo, tmp_path, stack_platform(demo, tmp_path))
    twins = {own.name: twin for own, twin in zip(stack.circuit.layout.masters, stack.circuit.masters[TOP], strict=True)}
    # The other cells are twice as strong, so the smallest one stands for an X2.
    assert [twins[name].name for name in ("DEMO_AOI21_X2", "DEMO_DFF")] == ["other_AOI21", "other_DFF"]
    aoi = next(each for each in stack.circuit.layout.masters if each.name == "DEMO_AOI21_X2")
    pins = {old.name: new.name for old, new in zip(aoi.terms, twins[aoi.name].terms, strict=True)}
    assert (pins["C"], pins["Y"], pins["VDD"], pins["VSS"]) == ("I3", "Z", "VPWR", "VGND")
    pinned = dict(zip(stack.circuit.layout.instances.names, stack.circuit.pinned_tier.tolist(), strict=True))
    assert pinned == {"pick": BOTTOM, "gate": FREE, "keep": FREE, "last": FREE}
    assert any("only the bottom die has a cell for DEMO_MUX2" in each for each in warnings)
    assert [die.row_height for die in stack.problem.dies] == [540, 270]
    assert [each.layers.pad.name for each in stack.bonding.landings] == ["met6", "M8"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("", r"top die runs on 0\.9 V and the bottom die on 0\.7 V.*bond\.level_shift"),
        (
            'masters = { DEMO_INV = "other_INV" }\npins = { VDD = "VGND" }\n',
            "maps the power pin VDD of .* to VGND on the top die, which is no power pin",
        ),
        ('masters = { DEMO_INV = "other_BUF" }\n', "maps DEMO_INV to other_BUF on the top die, but by Liberty"),
        (
            'masters = { DEMO_AOI21_X2 = "other_AOI21" }\npins = { "DEMO_AOI21_X2/C" = "I1" }\n',
            "maps DEMO_AOI21_X2 to other_AOI21 on the top die, C to I1, but",
        ),
    ],
)
def test_unvouched_voltages_and_wrong_maps_are_refused(demo, tmp_path, more, message):
    with pytest.raises(InputError, match=message):
        folded(demo, tmp_path, stack_platform(demo, tmp_path, more + "[bond]\nlevel_shift = 7\n" * bool(more)))


def test_another_technology_gets_its_own_taps_and_none_of_its_dont_use_cells(demo, tmp_path):
    platform, (liberty, own) = stack_platform(demo, tmp_path), (tmp_path / "other.lib", tmp_path / "other.toml")
    liberty.write_text(re.sub(r"cell \(other_AOI21\w*\) {", r"\g<0> dont_use : true;", liberty.read_text()))
    own.write_text(own.read_text() + "[taps]\ndistance = 1.0\n")
    stack, warnings = folded(demo, tmp_path, platform)
    assert [plan.tap_cells.tap and plan.tap_cells.tap.name for plan in stack.plans] == ["other_TAP", None]
    assert len(stack.plans[TOP].taps.spans) and any("a cell for" in each and "AOI21" in each for each in warnings)


def test_only_a_bundled_platforms_dont_use_cell_is_a_last_resort(demo, tmp_path):
    stack, liberty = folded(demo, tmp_path, "asap7")[0], Liberty([demo.lib])
    layout, library = stack.circuit.layout, stack.plans[BOTTOM].library
    source, die = DescribedLibrary(library, liberty), DieLibrary(platform="asap7", rename=("DEMO", "NONE"))
    for is_advice in (True, False):
        target, journal = DescribedLibrary(library, liberty, ["*AOI21*", "DEMO_INV"], is_advice), Journal()
        twins = counterparts(layout, source, target, die, TOP, journal)
        found = {own.name: twin and twin.name for own, twin in zip(layout.masters, twins, strict=True)}
        assert found["DEMO_INV"] == "DEMO_INV_X2" and found["DEMO_AOI21_X2"] == ("DEMO_AOI21_X2" if is_advice else None)
        assert any("may get DEMO_AOI21_X2" in each for each in journal.warnings) == is_advice


def test_a_macro_stays_on_the_die_of_its_voltage(demo, tmp_path):
    text = (demo.folder / "scratchpad.v").read_text()
    stack, _ = folded(demo, tmp_path, other_cells(demo, tmp_path, 0.9), text)
    is_macro = stack.circuit.layout.having([not master.in_rows for master in stack.circuit.layout.masters])
    assert (
        stack.circuit.pinned_tier[is_macro].tolist() == [BOTTOM]
        and (stack.circuit.pinned_tier[~is_macro] == FREE).all()
    )


def test_one_die_of_a_coarser_technology_is_as_full_as_the_input(demo, tmp_path):
    text, fills = demo.netlist.read_text().replace("DEMO_MUX2", "DEMO_NAND3").replace(".S(", ".C("), []
    for side in ("top", "bottom"):
        fills.append(folded(demo, tmp_path, stack_platform(demo, tmp_path, side=side), text, one_die=True)[0].fill)
    assert fills[1] == pytest.approx(fills[0], rel=0.1)


def test_a_dies_platform_gives_it_its_files_and_the_coarser_bond(demo, tmp_path, monkeypatch):
    platform = load_platform(stack_platform(demo, tmp_path))
    own = platform.top.tech_lef.name, platform.top.lib[0].name, platform.top.rcx_rules.name
    assert own == ("other_tech.lef", "other.lib", "other.rules")
    assert (platform.bond.size, platform.bond.resistance, platform.bond.level_shift) == (0.2, 10, 7)
    assert [platform.of_die(tier).routing.min_layer for tier in (TOP, BOTTOM)] == ["met2", "M2"]
    (copy := tmp_path / "copy.toml").write_text(platform_text(platform))
    assert (again := load_platform(copy)).dies == platform.dies and again.bond == platform.bond

    monkeypatch.delenv("FLOW_HOME", raising=False)
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "gone.toml").write_text('format_version = 7\nextends = "nangate45"\n[top]\nplatform = "asap7"')
    assert load_platform(path).of_die(TOP).top.max_layer is None  # nangate45's was for its own layers
    with pytest.raises(InputError, match=r"LEF files of platform asap7, for the top die, are not found"):
        folded(demo, tmp_path, path)


def test_a_grid_that_the_inputs_units_cannot_hold_is_refused(tmp_path):
    text = "UNITS DATABASE MICRONS 2000 ; END UNITS\nMANUFACTURINGGRID 0.0025 ;\nLAYER m TYPE ROUTING ; END m"
    assert re.search("MICRONS 4000 ;", in_units(text, 4000, tmp_path))
    with pytest.raises(InputError, match="DATABASE MICRONS of 2000"):
        in_units(text, 1000, tmp_path)


def grid(width, spacing, pitch, offset, horizontal=True):
    layer = Layer("high", 5, horizontal, 20, 20, (40, 40), (0, 0), 0)
    return PowerGrid(stripes=(Stripes(layer, width, spacing, pitch, offset),))


CORE = 0, 0, 100_000, 100_000
FINE, WIDE = grid(288, 96, 5400, 513), grid(1400, 13600, 30000, 2000)


@pytest.mark.parametrize("on_face", [False, True])
@pytest.mark.parametrize("bond", ["", "level_shift = 1"])
@pytest.mark.parametrize("grids", [(FINE, WIDE), (WIDE, FINE), (FINE, FINE), (WIDE, WIDE)])
def test_each_supply_hbt_finds_its_stripe_on_both_dies(tmp_path, grids, bond, on_face):
    (path := tmp_path / "p.toml").write_text(f'format_version = 7\nextends = "asap7"\n[bond]\n{bond}')
    pads = [each.stripes[-1].layer._replace(level=5 if on_face else 6) for each in grids]
    top, bottom = meeting(grids, (CORE, CORE), 1, pads, load_platform(path))
    ground, power = np.array(bottom.for_hbts.stripes[-1].pairs(CORE)).T
    above, below = (np.array(each.stripes[-1].pairs(CORE)).T for each in (top, bottom))
    assert len(ground) >= 3 and np.isin(ground, above[0]).all() and np.isin(ground, below[0]).all()
    assert np.isin(power[:-1], above[1]).all() and not planned_short((top, bottom), (CORE, CORE), pads)
    if bond:  # a third stripe, clear of the bottom die's own
        third = [sum(shape.box[1::2]) // 2 for shape in bottom.passing(CORE)]
        assert third[:2] == power[:2].tolist()
        assert np.abs(below.ravel()[:, None] - third).min() >= bottom.stripes[-1].width + 20
    else:
        assert np.isin(power[:-1], below[1]).all() and not bottom.passing(CORE)


def test_a_core_narrower_than_the_pitch_has_the_third_stripe_in_the_gap_that_it_holds(tmp_path):
    (path := tmp_path / "p.toml").write_text('format_version = 7\nextends = "asap7"\n[bond]\nlevel_shift = 1')
    core, coarse = (0, 0, 52_000, 52_000), grid(1800, 15_840, 75_600, 17_640)
    _, bottom = meeting((WIDE, coarse), (core, core), 1, [coarse.stripes[0].layer] * 2, load_platform(path))
    assert [shape.box[1::2] for shape in bottom.passing(core)] == [(25_560, 27_360)]


def test_of_stripes_that_cross_one_die_drops_its_highest_if_it_has_others():
    across, pads = grid(288, 96, 5400, 513, False), [FINE.stripes[0].layer._replace(level=6)] * 2
    both = PowerGrid(stripes=(*FINE.stripes, *across.stripes))
    assert meeting((both, FINE), (CORE, CORE), 1, pads, load_platform("asap7")) == (FINE, FINE)
    assert meeting((FINE, both), (CORE, CORE), 1, pads, load_platform("asap7")) == (FINE, FINE)
    with pytest.raises(InputError, match="cannot be made to meet"):
        meeting((FINE, across), (CORE, CORE), 1, pads, load_platform("asap7"))
