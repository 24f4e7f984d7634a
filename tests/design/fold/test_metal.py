"""What makes a die routable: HBT landings and sites, the power grid and macro pins, by OpenROAD's own tools."""

import re

import numpy as np
import pytest
from opendb_cases import Def, lef, master, placed, settings_for

from or3d.design.opendb import files
from or3d.errors import InputError
from or3d.model.check import overlapping
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.model.orientation import turned_offset
from or3d.model.placement import with_macro_keep_outs
from or3d.model.room import start
from or3d.runtime import tcl
from or3d.runtime.child import Child
from or3d.settings import Settings


def tangle(cells, rows=14, sites=70):
    """Gates whose nets cannot be split well."""
    design = Def(rows, sites).chain(["DEMO_NAND2"] * cells).port("a", "u_n0", (42, 2000))
    for k in range(cells):
        design.connect(f"u_n{(k * 37) % cells}", f"u{k} B")
    return design


def ram(name="RAM", top=""):
    """Its pins are along M4, and meet the tracks only if it stands 12 nm off the rows' grid."""
    pins = "".join(
        f"PIN {pin}\nDIRECTION {way} ;\nPORT\nLAYER M4 ;\nRECT 0 {y} 0.1 {y + 0.024:.3f} ;\nEND\nEND {pin}\n"
        for pin, way, y in (("A", "INPUT", 0.101), ("Y", "OUTPUT", 0.581))
    )
    return master(name, 1.5, 2.0, "BLOCK", pins=()).replace(f"END {name}", f"{pins}{top}END {name}")


def tracks_of(floorplan, layer, axis):
    return {t.start + k * t.step for t in floorplan.tracks if t[:2] == (layer, axis) for k in range(t.number)}


def site_centres(problem):
    sites = problem.hbt_sites
    return np.stack(np.meshgrid(sites.x, sites.y, indexing="ij"), axis=-1)[sites.free]


def run(path, script):
    """In a child. Returns the power stripes."""
    design = files.open_database(path)
    tcl.script(design, script)
    boxes = [box for net in design.getBlock().getNets() for wire in net.getSWires() for box in wire.getWires()]
    return [(b.getTechLayer().getName(), b.xMin(), b.yMin(), b.xMax(), b.yMax()) for b in boxes if not b.isVia()]


@pytest.mark.parametrize(("side", "grid"), [("top", True), ("bottom", False)])
def test_a_tiny_stack_routes_with_no_violation(tiny, side, grid):
    folder, report = tiny.folder, tiny.folder / f"{side}.rpt"
    power = f"source {tcl.quote(folder / f'{side}.pdn.tcl')}; pdngen" if grid else ""
    with Child("routing") as child:
        script = f"{power}; global_route; detailed_route -droute_end_iter 12 -output_drc {tcl.quote(report)}"
        stripes = child.call(run, folder / f"{side}.odb", script)
        vias = dict(re.findall(r"(?m)^ +(M\d) +(\d+)$", child.log()))
    assert report.read_text() == ""
    assert int(vias["M6"]) >= tiny.verdict.hbts > 5 and int(vias["M7"]) == 0
    on_m6 = np.array([box for layer, *box in stripes if layer == "M6"]).reshape(-1, 4)
    assert len(on_m6) == 2 * grid
    landings = np.array([port.box for port in tiny.dies[TIER_NAMES.index(side)].ports if port.name != "a"])
    assert overlapping(np.vstack([landings, on_m6]), 100) == []
    sites = re.findall(r"(?m)^  V(?:DD|SS) (\S+) (\S+)$", (folder / f"{side}.pdn.tcl").read_text())
    assert len(sites) == 4
    if grid:
        assert {round(1000 * float(y)) for _, y in sites} == set((on_m6[:, 1] + on_m6[:, 3]) // 2)


def test_a_macro_beside_the_rows_is_powered(openroad_ready, tmp_path):
    supplies = "".join(
        f"PIN {name}\nUSE {use} ;\nPORT\nLAYER M4 ;\nRECT 0.05 {y} 5.95 {y + 0.096} ;\nEND\nEND {name}\n"
        for name, use, y in (("VDD", "POWER", 1.0), ("VSS", "GROUND", 2.0))
    )
    cells = lef(tmp_path / "ram.lef", master("RAM", 6, 7, "BLOCK").replace("END RAM", f"{supplies}END RAM"))
    design, settings = tangle(60, 28, 240).chain(["RAM"], "m"), settings_for(cells, keep_outline=True)
    result = placed(design.write(tmp_path), tmp_path / "out", settings)
    side, die = next(each for each in zip(TIER_NAMES, result.dies, strict=True) if "m0" in each[1].instances.names)
    left, _, right, _ = die.boxes()[die.instances.names.index("m0")]
    assert all(row.x0 >= right or row.x1 <= left for row in die.floorplan.rows)
    checks = "foreach net {VDD VSS} {check_power_grid -net $net -dont_require_terminals}"
    with Child("powering") as child:
        script = f"source {tcl.quote(result.folder / f'{side}.pdn.tcl')}; pdngen; {checks}"
        stripes = child.call(run, result.folder / f"{side}.odb", script)
    on_m5 = sorted((x0 + x1) // 2 for layer, x0, _, x1, _ in stripes if layer == "M5")
    assert on_m5[0] == result.problem.core[0] + 300 and any(left < x < right for x in on_m5)


@pytest.fixture(scope="module")
def tiny(openroad_ready, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiny")
    return placed(tangle(36, 6, 170).write(folder), folder / "out", settings_for(density=0.5, hbt_cost=0))


@pytest.mark.parametrize(("size", "spacing"), [(0.1, 0.1), (0.04, 0), (0.5, 0.5), (0.33, 0.07), (1.0, 0.6)])
def test_every_site_of_any_bond_is_on_the_tracks_and_clear_of_the_supplies(openroad, tmp_path, size, spacing):
    stack = openroad.fold(tangle(9, 90, 400).write(tmp_path), settings_for(hbt_size=size, hbt_spacing=spacing)).stack
    centres, core = site_centres(stack.problem), stack.problem.core
    for plan in stack.plans:
        assert set(centres[:, 0]) <= tracks_of(plan.floorplan, "M7", 0)
        assert set(centres[:, 1]) <= tracks_of(plan.floorplan, "M6", 1)
    supplies = np.array([site[1:] for site in stack.bonding.supply_sites])
    pads = np.vstack([centres, supplies])
    assert 2 <= len(supplies) < 0.1 * len(centres)
    assert overlapping(np.hstack([pads, pads + round(1000 * (size + spacing))]), 500) == []
    stripes = np.add.outer(np.arange(core[1] + 513, core[3], 5400), [0, 384]).ravel()
    assert np.abs(centres[:, [1]] - stripes).min() >= 144 + 32 + 16  # half a stripe, the spacing, half a wire
    assert len(centres) > 0.6 * np.prod(stack.problem.bond.packing(stack.problem.outline))


def test_a_top_die_with_other_tracks_gets_them_through_the_sites(demo, tmp_path):
    text = re.sub(r"(?s)(LAYER M[67]\n.*?)PITCH 0.064", r"\1PITCH 0.08", demo.lef.read_text())
    (tmp_path / "top.lef").write_text(text)
    (platform := tmp_path / "p.toml").write_text(
        'format_version = 2\nextends = "asap7"\n[routing]\ntracks = []\n[top]\ntech_lef = "top.lef"\n'
    )
    result = placed(tangle(60).write(tmp_path), tmp_path / "out", settings_for(platform=str(platform)))
    top, bottom = ({port.name: port.centre for port in die.ports if port.name != "a"} for die in result.dies)
    assert top == bottom != {}
    for tier, pitch in ((TOP, 80), (BOTTOM, 64)):
        tracks = tracks_of(result.dies[tier].floorplan, "M7", 0)
        assert {x for x, _ in top.values()} <= tracks and pitch <= np.diff(sorted(tracks)).min() < 1.2 * pitch


def test_a_bond_on_the_top_metal_has_its_landings_on_the_layer_below(openroad, tmp_path):
    (platform := tmp_path / "p.toml").write_text('format_version = 1\nextends = "asap7"\n[bond]\nlayer = "M9"\n')
    stack = openroad.fold(tangle(9).write(tmp_path), settings_for(platform=str(platform))).stack
    layer, (x0, y0, x1, y1) = stack.bonding.landings[TOP].port(0, 0)
    assert layer == stack.plans[TOP].floorplan.routing.highest == "M8" and y1 - y0 == 40 <= x1 - x0
    assert "LAYER M9" in stack.hbt_lef and "LAYER V8" in stack.hbt_lef


def test_a_die_with_its_own_highest_layer_has_a_via_stack_and_routes_below_it(openroad_ready, tmp_path):
    (platform := tmp_path / "p.toml").write_text(
        'format_version = 4\nextends = "asap7"\n[routing]\nmin_layer = "M2"\nlayer_adjustment = {M3 = 0.4}\n'
        '[top]\nmax_layer = "M5"\n'
    )
    settings = settings_for(platform=str(platform), density=0.5, hbt_cost=0)
    result = placed(tangle(36, 6, 170).write(tmp_path), tmp_path / "out", settings)
    top, bottom = (die.floorplan.routing for die in result.dies)
    assert top == ("M2", "M5", (0.25, 0.4, 0.25, 0.25), "M4")
    assert bottom == ("M2", "M7", (0.25, 0.4, 0.25, 0.25, 0.25, 0.25), "M4")
    masters = dict(re.findall(r"(?s)MACRO (\S+)(.*?)END PAD", (result.folder / "hbt.lef").read_text()))
    for die, due in zip(result.dies, ("M6 M7 M8 V5 V6 V7", "M8 V7"), strict=True):
        (name,) = {each.name for each in die.masters} & masters.keys()
        assert sorted(re.findall(r"LAYER (\S+)", masters[name])) == due.split()
    with Child("routing") as child:
        power, report = f"source {tcl.quote(result.folder / 'top.pdn.tcl')}; pdngen", tmp_path / "top.rpt"
        script = f"{power}; global_route; detailed_route -droute_end_iter 12 -output_drc {tcl.quote(report)}"
        child.call(run, result.folder / "top.odb", script)
        lengths = dict(re.findall(r"Total wire length on LAYER (M\d) = (\d+)", child.log()))
    assert report.read_text() == "" and result.verdict.hbts > 0
    assert [lengths[name] for name in ("M1", "M6", "M7", "M8")] == ["0"] * 4 and set(lengths.values()) != {"0"}


def test_stripes_on_the_pads_layer_stay_whole_with_pads_at_the_least_spacing(openroad_ready, tmp_path):
    (platform := tmp_path / "p.toml").write_text(
        'format_version = 4\nextends = "asap7"\n[power]\n'
        'stripes = [["M5", 0.12, 0.072, 2.7, 0.3], ["M8", 0.2, 0.5, 1.4, 0.2]]\n'
    )
    settings = settings_for(platform=str(platform), density=0.5, hbt_cost=0, hbt_size=0.2, hbt_spacing=0.04)
    result = placed(tangle(150, 20, 170).write(tmp_path), tmp_path / "out", settings)
    kept = "if {[llength [[ord::get_db_block] getObstructions]]} {error left}; check_placement"
    names = " ".join(port.name for port in result.dies[TOP].ports)
    fixed = f"foreach name {{{names}}} {{if {{![[[ord::get_db_block] findInst $name] isFixed]}} {{error loose}}}}"
    with Child("powering") as child:
        script = f"source {tcl.quote(result.folder / 'top.pdn.tcl')}; pdngen; {kept}; {fixed}"
        stripes = np.array([box for layer, *box in child.call(run, result.folder / "top.odb", script) if layer == "M8"])
    pads = result.dies[TOP].boxes()[result.dies[TOP].is_bump()]
    gaps = np.maximum(pads[:, None, 1] - stripes[:, 3], stripes[:, 1] - pads[:, None, 3])
    assert 40 < gaps.min() < 80 and len(set(stripes[:, 1])) == len(stripes) > 2


@pytest.mark.parametrize("layer", ["M2", "metal4"])
def test_a_highest_layer_that_leaves_no_two_for_signals_is_refused(openroad, tmp_path, layer):
    (platform := tmp_path / "p.toml").write_text(f'format_version = 4\nextends = "asap7"\n[top]\nmax_layer = "{layer}"')
    with pytest.raises(InputError, match=f"top.max_layer of platform p is {layer}, .* above M2: M3, "):
        openroad.fold(tangle(9).write(tmp_path), settings_for(platform=str(platform)))


@pytest.mark.parametrize(
    ("size", "pitch", "warns"), [(0.1, (256, 256), 0), (0.066, (132, 192), 0), (0.04, (192, 192), 1)]
)
def test_tracks_are_respaced_if_that_keeps_half_of_the_bond_and_less_gets_a_warning(
    openroad, tmp_path, size, pitch, warns
):
    found = openroad.fold(tangle(9, 90, 400).write(tmp_path), settings_for(hbt_size=size, hbt_spacing=size))
    assert found.problem.bond.pitch == pitch
    assert found.said.count("of those that the bond's pitch of") == warns
    for plan in found.stack.plans:
        tracks = tracks_of(plan.floorplan, "M7", 0)
        assert set(site_centres(found.problem)[:, 0]) <= tracks and np.diff(sorted(tracks)).min() >= 64


def test_landings_lie_closest_only_where_sites_are_scarce(openroad, tmp_path):
    settings = settings_for(hbt_size=0.066, hbt_spacing=0.066, keep_outline=True)
    few, many = tangle(9, 4, 40), tangle(9, 4, 40)
    for k in range(2000):
        many.connect(f"idle{k}")
    pitches = [openroad.fold(design.write(tmp_path), settings).problem.bond.pitch for design in (few, many)]
    assert pitches == [(132, 192), (132, 132)]


def test_nangate45_keeps_over_half_of_its_bond_and_its_vias_their_spacing(openroad, shared):
    lefs = tuple(sorted((shared / "data/nangate45/lef").glob("*.lef")))
    stack = openroad.fold(shared / "data/placed/tinyRocket.def.gz", Settings(lef=lefs)).stack
    bond, (x0, y0, x1, y1) = stack.problem.bond, stack.problem.outline
    assert np.prod(bond.packing(stack.problem.outline)) > 0.6 * (x1 - x0) * (y1 - y0) / 3200**2
    assert min(bond.pitch) >= 1600 + 1760  # via9, and its spacing
    assert sorted(re.findall(r"LAYER (\S+)", stack.hbt_lef)) == ["metal10", "metal9", "via8", "via9"]


def test_dies_too_small_for_a_grid_get_a_warning(openroad, tmp_path):
    small, large = (openroad.fold(tangle(4, rows, 40).write(tmp_path), settings_for()).said for rows in (2, 20))
    assert "too small for a pair of power stripes" in small and "power stripes" not in large


def test_sites_avoid_obstructions_io_pins_and_high_macros(openroad, tmp_path):
    design = Def(30, 150, more="BLOCKAGES 1 ;\n- LAYER M7 RECT ( 4000 4000 ) ( 5000 5000 ) ;\nEND BLOCKAGES")
    design.chain(["RAM", "DEMO_INV"]).port("a", "u_n0", (7000, 4000), layer="M6")
    high = lef(tmp_path / "ram.lef", ram(top="OBS\nLAYER M6 ;\nRECT 0 0 1 1 ;\nEND\n"))
    problem = openroad.fold(design.write(tmp_path), settings_for(high, keep_outline=True)).problem
    placement = start(problem)
    placement.xy[0] = 2000, 5000
    before, after = (site_centres(each) for each in (problem, with_macro_keep_outs(problem, placement)))

    def within(centres, x0, y0, x1, y1):
        return ((centres > (x0 - 48, y0 - 48)) & (centres < (x1 + 48, y1 + 48))).all(axis=1).sum()

    assert within(before, 4000, 4000, 5000, 5000) == within(before, 6958, 3988, 7042, 4012) == 0
    assert within(after, 2000, 5000, 3500, 7000) == 0 < within(before, 2000, 5000, 3500, 7000)


def test_macros_stand_with_their_pins_on_the_tracks_and_the_router_reaches_them(openroad_ready, tmp_path):
    design = tangle(60, 50, 250).chain(["RAM"] * 3, prefix="m")
    design.nets["u_n5"] += design.nets.pop("m_n0")
    result = placed(
        design.write(tmp_path), tmp_path / "out", settings_for(lef(tmp_path / "ram.lef", ram()), macro_halo=0.3)
    )
    for side, die in zip(TIER_NAMES, result.dies, strict=True):
        for k in np.flatnonzero(die.having([each.name == "RAM" for each in die.masters])):
            offsets = turned_offset(
                np.array([[50.0, 113], [50, 593]]), np.array([[1500, 2000]] * 2), die.instances.orient[[k, k]]
            )
            assert set(die.instances.xy[k, 1] + offsets[:, 1]) <= tracks_of(die.floorplan, "M4", 1)
        with Child("finding pin access") as child:
            child.call(run, result.folder / f"{side}.odb", "pin_access")


def test_an_outline_with_too_few_sites_grows_with_one_warning_unless_it_is_fixed(openroad_ready, tmp_path):
    design, coarse = tangle(200, 14, 70).write(tmp_path), {"hbt_size": 0.4, "hbt_spacing": 0.4}
    result = placed(design, tmp_path / "out", settings_for(**coarse))
    assert len(re.findall("too few HBT sites.*: its area was grown by", result.said)) == result.said.count("grown") == 1
    with pytest.raises(InputError, match="HBTs fit or are allowed"):
        placed(design, tmp_path / "fixed", settings_for(die_area="0 0 4 4", **coarse))
