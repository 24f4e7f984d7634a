"""Awkward and messy designs, all the way to two dies that pass check_placement and or3d's own check."""

import resource
from dataclasses import replace

import numpy as np
import pytest
from opendb_cases import DEMO_LEF, ROW, Def, extra_lef, lef, master, placed, settings_for, site

from or3d.design.fold.layout import FIXED, HBT_MASTER
from or3d.design.opendb import files
from or3d.errors import InputError
from or3d.formats.platform import PLACED_FILE
from or3d.model import lengths
from or3d.model.netlist import BOTTOM, MACRO, TOP
from or3d.model.stage.journal import Journal
from or3d.run.source import FILES, OpenDbSource
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child
from or3d.runtime.disk import noticing_full_disk
from or3d.settings import Settings

pytestmark = pytest.mark.usefixtures("openroad_ready")


def masters_of(die):
    return dict(zip(die.instances.names, (die.masters[k].name for k in die.instances.master), strict=True))


def route(path):
    design = engine.new_design()
    files.read_odb(design, path)
    tcl.script(design, "set_routing_layers -signal M2-M7; global_route")
    return sum(bool(net.getGuides()) for net in design.getBlock().getNets())


@pytest.fixture(scope="module")
def awkward(tmp_path_factory, openroad_ready):
    """Odd names, nets and ports, in a die that is not at the origin."""
    folder, design = tmp_path_factory.mktemp("awkward"), Def(14, 70, (-5400, 2700))
    x0, y0, x1, _ = design.outline
    design.chain(["DEMO_NAND2"] * 60).chain(["DEMO_BUF", "SHIFTED"] * 20, r"top/a\[3\].b$c/r", r"\/x")
    design.components += ["hbt_1 DEMO_INV", "tap_top_0 DEMO_INV"]
    design.connect("no_pin").connect("one_pin", "hbt_1 A").connect("wide", *(f"u{k} B" for k in range(60)))
    design.port("in[0]", "u_n0", (x0 + 42, y0 + 2000)).port("wide", "wide", (x0 + 42, y0 + 2000))
    design.port("in[1]", "through", (x0 + 42, y0 + 900)).port("out", "through", (x1 - 42, y0 + 900), direction="OUTPUT")
    design.port("two", "u_n60", (x1 - 42, y0 + 3000), (x0 + 42, y0 + 4000), direction="OUTPUT")
    design.port("none", "u_n30", direction="OUTPUT")
    lefs = DEMO_LEF, extra_lef(folder)
    result = placed(design.write(folder), folder / "out", settings_for(lefs[1]))
    result.lefs, result.input = lefs, folder / "small.def"
    return result


def test_awkward_names_nets_and_ports_are_kept(awkward):
    top, bottom = awkward.dies
    assert r"top/a\[3\].b$c/r7\/x" in masters_of(top) | masters_of(bottom)
    assert {"no_pin", "through"} <= set(bottom.nets.names) - set(top.nets.names)
    assert {"in[0]", "two", "none", "out"} <= {port.name for port in bottom.ports if len(port.shapes) == 1}
    assert awkward.verdict.hpwl * 1000 == pytest.approx(lengths.d2d_hpwl(awkward.problem.netlist, awkward.placement))


def test_the_scorer_agrees(awkward, score_def):
    found = score_def(awkward.lefs, awkward.input, awkward.folder)
    assert (found["errors"], found["hbts"]) == ([], awkward.verdict.hbts)
    assert found["hpwl_um"] == pytest.approx(awkward.verdict.hpwl, abs=0.051)


def test_an_hbt_is_an_output_on_its_drivers_die(awkward):
    top, bottom = ({port.name: port for port in die.ports} for die in awkward.dies)
    assert len(top) == awkward.verdict.hbts > 0
    die = awkward.dies[TOP]
    driven = {
        net
        for net, k, term in zip(*die.pins, strict=True)
        if die.masters[die.instances.master[k]].terms[term].name == "Y"
    }
    for name, port in top.items():
        assert masters_of(die)[name] == HBT_MASTER and port.shapes == bottom[name].shapes
        assert (port.direction == "OUTPUT") == (port.net in driven) == (bottom[name].direction == "INPUT")


def test_both_dies_route_in_plain_openroad(awkward):
    with Child("routing") as child:
        assert all(child.call(route, awkward.folder / f"{side}.odb") > 5 for side in ("top", "bottom"))


def test_the_same_seed_gives_the_same_bytes(awkward, tmp_path):
    placed(awkward.input, tmp_path, settings_for(awkward.lefs[1]))
    for name in set(FILES) - {"top.odb", "bottom.odb", PLACED_FILE}:  # no platform is named
        assert (tmp_path / name).read_bytes() == (awkward.folder / name).read_bytes(), name


def test_writing_notices_an_overlap_and_a_full_disk(awkward, tmp_path):
    with OpenDbSource(awkward.input, settings_for(awkward.lefs[1]), Journal()) as source:
        source.problem()
        assert source.write(awkward.placement, tmp_path) == source.hand_off(tmp_path) == []
        heaped = awkward.placement.xy.copy()
        heaped[:60] = heaped[0]
        assert any(
            "Overlap check failed" in each for each in source.write(replace(awkward.placement, xy=heaped), tmp_path)
        )
        # A limit on the size of files stands in for a full disk: the small files fit, and the DEFs do not.
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        limit = (tmp_path / "design.npz").stat().st_size + 100, before[1]
        assert limit[0] < (tmp_path / "top.def").stat().st_size
        try:
            for process in (0, *(child.pid for child in source.hosts)):
                resource.prlimit(process, resource.RLIMIT_FSIZE, limit)
            with pytest.raises(OSError, match="File too large"), noticing_full_disk(tmp_path):
                source.write(awkward.placement, tmp_path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_one_cell_and_no_net(tmp_path):
    result = placed(Def(1, 3, components=["u DEMO_INV"]).write(tmp_path), tmp_path / "out", settings_for())
    assert (result.verdict.hpwl, result.verdict.hbts) == (0, 0)


def test_a_nearly_full_design_in_a_library_with_no_filler_of_one_site(tmp_path):
    text = DEMO_LEF.read_text()
    (library := tmp_path / "no_fill.lef").write_text(text[: text.index("MACRO DEMO_FILL")] + "END LIBRARY\n")
    design = Def().chain(["DEMO_BUF", "DEMO_INV"] * 82)  # 91% full
    settings = Settings(lef=[library], threads=1, effort="fast")
    # OpenROAD's legaliser gives up on such a design, even a legal one, so the gaps are all ours to close.
    result = placed(design.write(tmp_path), tmp_path / "out", settings)
    for die in result.dies:
        boxes = die.boxes()[die.having([each.in_rows for each in die.masters])].tolist()
        assert not {(x1 + 54, y0) for _, y0, x1, _ in boxes} & {(x0, y0) for x0, y0, _, _ in boxes}


def make_orfs_database(path, settings, target):
    """What ORFS leaves after floorplanning: hierarchy, fixed macros, cut rows, taps, a power grid, no IO places."""
    design = engine.new_design()
    for each in settings.lef:
        files.read_lef(design, each)
    tcl.run(design, "read_verilog", path)
    tcl.script(
        design,
        """
        link_design -hier top
        initialize_floorplan -die_area {0 0 12 12} -core_area {1.08 1.08 11 11} -site asap7sc7p5t
        make_tracks
        place_macro -macro_name m0 -location {2.16 2.16}
        place_macro -macro_name m1 -location {7.02 7.02}
        tapcell -distance 2 -tapcell_master DEMO_TAP -endcap_master DEMO_TAP -halo_width_x 0.5 -halo_width_y 0.5
        add_global_connection -net VDD -pin_pattern {^VDD$} -power
        add_global_connection -net VSS -pin_pattern {^VSS$} -ground
        global_connect
        set_voltage_domain -power VDD -ground VSS
        define_pdn_grid -name grid -pins M1
        add_pdn_stripe -layer M1 -width 0.018 -followpins
        pdngen
        """,
    )
    block = design.getBlock()
    block.findNet("n1").setWeight(5)
    block.findNet("n2").setDoNotTouch(True)
    block.findInst("t3").setDoNotTouch(True)
    files.write_odb(design, target)


@pytest.fixture(scope="module")
def orfs_database(tmp_path_factory, openroad_ready):
    folder = tmp_path_factory.mktemp("orfs")
    stages = [
        ("RAM", "m0"),
        ("RAM", "m1"),
        *(("TALL", f"t{k}") for k in range(2, 8)),
        *(("pair", f"p{k}") for k in range(60)),
    ]
    (folder / "top.v").write_text(
        "module pair(A, Y); input A; output Y; wire n; DEMO_BUF b(.A(A), .Y(n)); DEMO_INV i(.A(n), .Y(Y)); endmodule\n"
        f"module top(n0, n{len(stages)}); input n0; output n{len(stages)};\n"
        + "".join(f"{kind} {name}(.A(n{k}), .Y(n{k + 1}));\n" for k, (kind, name) in enumerate(stages))
        + "endmodule\n"
    )
    with Child("making a database") as child:
        child.call(make_orfs_database, folder / "top.v", settings_for(extra_lef(folder)), folder / "2_floorplan.odb")
    (folder / "p.toml").write_text('format_version = 1\nextends = "asap7"\nmacro_halo = 0.3\n[taps]\ndistance = 2')
    return folder / "2_floorplan.odb", {"platform": str(folder / "p.toml"), "threads": 1, "effort": "fast"}


def test_an_orfs_database_gets_its_taps_rows_and_supplies_again(orfs_database, tmp_path):
    path, options = orfs_database
    result = placed(path, tmp_path, Settings(**options))
    assert all(word in result.said for word in ("tap and filler cells", "power grid", "module boundaries", "anew: m0"))
    netlist = result.problem.netlist
    assert "p7/b" in netlist.cell_names and netlist.net_weight[netlist.net_names.index("n1")] == 5
    untouchable, weights = set(), set()
    for die in result.dies:
        boxes, is_tap = die.boxes(), die.having([each.name == "DEMO_TAP" for each in die.masters])
        rows = [row for row in die.floorplan.rows if row.site == "asap7sc7p5t"]
        assert {(x0, y) for _, x0, _, y, _ in rows} < set(map(tuple, boxes[is_tap, :2].tolist()))
        assert {(x1, y) for _, _, x1, y, _ in rows} < set(map(tuple, boxes[is_tap][:, [2, 1]].tolist()))
        for x0, y0, x1, y1 in boxes[die.having([each.name == "RAM" for each in die.masters])]:
            assert not any(row.x0 < x1 and x0 < row.x1 and y0 - ROW < row.y < y1 for row in rows)
        powered = die.pins.instance[die.pins.net == die.nets.names.index("VDD")]
        assert set(powered) == set(np.flatnonzero(die.having([each.name.startswith("DEMO") for each in die.masters])))
        assert {rule.net for rule in die.supply_rules} == {"VDD", "VSS"}
        for table in (die.instances, die.nets):
            untouchable |= {table.names[k] for k in np.flatnonzero(table.dont_touch)}
        weights |= {(die.nets.names[k], die.nets.weight[k]) for k in np.flatnonzero(die.nets.weight > 1)}
    assert (untouchable, weights) == ({"t3", "n2"}, {("n1", 5)})


def test_a_kept_outline_keeps_fixed_macros_and_lets_cells_face_them(orfs_database, tmp_path):
    path, options = orfs_database
    result = placed(path, tmp_path, Settings(keep_outline=True, **options))
    macros = result.problem.netlist.kind == MACRO
    assert result.problem.outline == (0, 0, 12000, 12000) and (result.placement.tier[macros] == BOTTOM).all()
    assert np.abs(result.placement.xy[macros] - [[2160] * 2, [7020] * 2]).max() < 100  # place_macro snaps to tracks
    top, bottom = ([row for row in die.floorplan.rows if row.site == "asap7sc7p5t"] for die in result.dies)
    assert len(top) == len({row.y for row in top}) < len(bottom)


def test_overlapping_fixed_cells_a_pad_and_a_blockage_with_no_movable_cell(tmp_path):
    design = Def(more="BLOCKAGES 1 ;\n- PLACEMENT RECT ( 3000 3000 ) ( 4000 4000 ) ;\nEND BLOCKAGES")
    design.chain(["DEMO_BUF", "DEMO_BUF", "IOPAD"]).port("a", "u_n0", (42, 2000), (42, 3000))
    places = design.fixed(3, 1), design.fixed(5, 1), "+ FIXED ( 0 0 ) N"
    design.components = [f"{component} {place}" for component, place in zip(design.components, places, strict=True)]
    result = placed(design.write(tmp_path), tmp_path / "out", settings_for(extra_lef(tmp_path), keep_outline=True))
    assert result.verdict.hbts == 2 and len(result.dies[BOTTOM].ports[0].shapes) == 2
    for die in result.dies:
        assert die.floorplan.blockages == [(3000, 3000, 4000, 4000)] and (die.instances.status == FIXED).all()


def two_technologies(folder, pins='Y = "ZN"'):
    lef(
        folder / "tall.lef",
        site("tall", 0.06, 0.36),
        master("T_INV", 0.18, 0.36, site="tall", pins=("I", "ZN")),
        master("DEMO_BUF", 0.36, 0.36, site="tall", pins=("A", "ZN")),
        master("T_FILL", 0.06, 0.36, "CORE SPACER", site="tall", pins=()),
    )
    (folder / "two.toml").write_text(
        'format_version = 1\nextends = "asap7"\n[top]\nlef = ["tall.lef"]\n'
        f'[top.masters]\nDEMO_INV = "T_INV"\n[top.pins]\n"DEMO_INV/A" = "I"\n{pins}\n'
    )
    design = Def(16, 80).chain(["DEMO_INV", "DEMO_BUF"] * 75 + ["DEMO_NAND2"] * 5)
    return design.write(folder), settings_for(platform=str(folder / "two.toml"))


def test_each_die_has_its_own_library_and_row_height(tmp_path):
    path, settings = two_technologies(tmp_path)
    result = placed(path, tmp_path / "out", settings)
    top, bottom = result.dies
    assert [(die.row_height, die.site_width) for die in result.problem.dies] == [(360, 60), (270, 54)]
    assert result.problem.netlist.size[:, 1].tolist() == [[360, 360], [270, 270]]
    assert {each.name: each.height for each in top.masters} == {"T_INV": 360, "DEMO_BUF": 360, HBT_MASTER: 100}
    assert {row.site for row in top.floorplan.rows} == {"tall"}
    assert masters_of(bottom)["u152"] == "DEMO_NAND2" and "only the bottom die has a cell for DEMO_NAND2" in result.said


def test_a_pin_without_a_counterpart_is_refused(tmp_path):
    with OpenDbSource(*two_technologies(tmp_path, pins=""), Journal()) as source:  # noqa: SIM117
        with pytest.raises(InputError, match=r"pin Y of DEMO_INV .* T_INV.*\[top.pins\]"):
            source.problem()
