"""`or3d evaluate` on the real router and timer."""

import json
import re
import shutil
from operator import ne

import pytest
from opendb_cases import Def, extra_lef
from stacks import awkward_result, make_result, top_library

from or3d.errors import InputError
from or3d.formats import spef
from or3d.formats.platform import load_platform
from or3d.model.stage.journal import Journal
from or3d.report.text import table
from or3d.run import job
from or3d.run.flat2d import place_2d
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child
from or3d.settings import Settings
from or3d.timing.sta.untimed import WARNINGS_SHOWN

PWM_PERIOD = 150


def run(folder, compare_2d=False, **values):
    return job.evaluate(folder, values | {"threads": 1}, Journal(), compare_2d)


def with_bond(folder, resistance, capacitance):
    bond = f"[bond]\nresistance = {resistance}\ncapacitance = {capacitance}\n"
    (path := folder / "bond.toml").write_text(f'format_version = 1\nextends = "asap7"\n{bond}')
    return str(path)


@pytest.fixture(scope="module")
def result(demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pwm")
    return make_result(demo.netlist, folder, lef=[demo.lef], lib=[demo.lib], sdc=demo.sdc, utilization=0.5)


@pytest.fixture(scope="module")
def findings(result):
    return run(result, compare_2d=True)


def plain_openroad(database, lib=None, sdc=None):
    """What a user gets by hand, with no SPEF in between: the routed length is in the log."""
    design, rules = engine.new_design(), load_platform("asap7").routing
    tcl.run(design, "read_db", database)
    tcl.script(design, "set_routing_layers -signal M2-M7; set_global_routing_layer_adjustment M2-M7 0.25")
    tcl.script(design, "global_route -verbose")
    if lib is None:
        return None
    tcl.run(design, "read_liberty", lib)
    tcl.run(design, "read_sdc", sdc)
    for layer, (ohms, farads) in rules.layer_rc.items():
        tcl.run(design, "set_layer_rc", "-layer", layer, "-resistance", ohms / 1000, "-capacitance", farads)
    for via, ohms in rules.via_resistance.items():
        tcl.run(design, "set_layer_rc", "-via", via, "-resistance", ohms / 1000)
    tcl.script(design, "estimate_parasitics -global_routing")
    watts = tcl.script(design, "lindex [sta::design_power [sta::cmd_corner]] 3")
    return float(tcl.script(design, "worst_slack")), float(tcl.script(design, "total_negative_slack")), float(watts)


def test_the_2d_figures_are_those_of_plain_openroad(demo, findings, tmp_path):
    settings = Settings(lef=[demo.lef], lib=[demo.lib], sdc=demo.sdc, utilization=0.5, threads=1)
    assert place_2d(demo.netlist, tmp_path / "2d.odb", settings) > 0
    with Child("timing by hand") as child:
        slack, total, watts = child.call(plain_openroad, tmp_path / "2d.odb", demo.lib, demo.sdc)
        assert f"Total wirelength: {findings['2d']['routed_length_um']} um" in child.log()
    found = [findings["2d"][name] for name in ("wns_ps", "tns_ps", "power_mw")]
    assert found == pytest.approx([slack, total, watts * 1000], rel=0.005)


def test_a_2d_placement_with_constraints_is_timing_driven_and_keeps_its_netlist(demo, tmp_path):
    def placed(**timing):
        place_2d(demo.netlist, tmp_path / "2d.def", Settings(lef=[demo.lef], utilization=0.5, threads=1, **timing))
        return re.findall(r"- (\S+ DEMO_\S+) .*\( (\d+ \d+) \)", (tmp_path / "2d.def").read_text())

    plain, timed = dict(placed()), dict(placed(lib=[demo.lib], sdc=demo.sdc))
    assert plain.keys() == timed.keys() and plain != timed


def test_both_dies_route_in_plain_openroad_as_reported(result, findings):
    stack = findings["3d"]
    assert stack["overflow"] == 0
    assert stack["routed_length_um"] == stack["bottom"]["routed_length_um"] + stack["top"]["routed_length_um"]
    with Child("routing by hand") as child:
        for die in ("bottom", "top"):
            start = len(child.log())
            child.call(plain_openroad, result / f"{die}.odb")
            assert f"Total wirelength: {stack[die]['routed_length_um']} um" in child.log()[start:]


def test_the_stack_has_the_cells_of_the_2d_design_and_its_own_wires(findings):
    stack, flat = findings["3d"], findings["2d"]
    for name in ("internal_power_mw", "leakage_power_mw"):
        assert stack[name] == pytest.approx(flat[name], rel=1e-4)
    assert stack["routed_length_um"] > 2 * flat["routed_length_um"]  # its cells are in no useful order
    assert stack["switching_power_mw"] > flat["switching_power_mw"]
    assert stack["wns_ps"] < flat["wns_ps"] < 0


def test_the_findings_are_stored_and_shown(result, findings):
    assert json.loads((result / "evaluation.json").read_text()) == findings
    assert "routed length" in (result / "report.html").read_text()
    header, length, *_ = (line.split() for line in table(findings).splitlines())
    assert dict(zip(header, length[1:], strict=True))["2D"] == str(findings["2d"]["routed_length_um"])


def test_the_worst_path_gives_the_period_and_crosses_where_its_pins_change_dies(result, findings):
    stack, path = findings["3d"], findings["worst_paths"]["3d"][0]
    assert (path["slack_ps"], path["period_ps"]) == (stack["worst_slack_ps"], stack["period_ps"])
    assert stack["period_ps"] == pytest.approx(PWM_PERIOD - stack["worst_slack_ps"], abs=0.02)
    assert stack["hold_slack_ps"] < stack["period_ps"] and stack["slew_violations"] == 0
    top = (result / "top.def").read_text()
    on_top = [f"- {pin['pin'].rpartition('/')[0]} DEMO_" in top for pin in path["pins"]]
    assert [pin["die"] == "top" for pin in path["pins"]] == on_top
    assert path["crossings"] == sum(map(ne, on_top, on_top[1:])) == sum("hbt_um" in pin for pin in path["pins"]) > 0
    assert findings["worst_paths"]["2d"][0]["crossings"] == 0
    assert sum(findings["slack_histogram"]["3d"]) == sum(findings["slack_histogram"]["2d"]) > 0
    page = (result / "report.html").read_text()
    titles = "Critical path, top die", "Critical path, bottom die", "Endpoints by setup slack", "Congestion, 2D"
    assert [title for title in titles if title not in page] == []


def test_an_input_that_is_placed_is_measured_as_it_stands(demo, findings, tmp_path):
    place_2d(demo.netlist, tmp_path / "2d.def", Settings(lef=[demo.lef], utilization=0.5, density=0.55, threads=1))
    found = run(make_result(tmp_path / "2d.def", tmp_path / "out", lef=[demo.lef]), compare_2d=True)
    assert (found["2d_placed_by"], findings["2d_placed_by"]) == ("input", "openroad")
    assert found["2d"]["routed_length_um"] != findings["2d"]["routed_length_um"]  # which had the result's density


def test_an_hbt_delays_by_its_resistance_and_draws_power_by_its_capacitance(result, findings, tmp_path):
    folder, base = shutil.copytree(result, tmp_path / "copy"), findings["3d"]
    resistive = run(folder, platform=with_bond(tmp_path, 5000, 0.1))["3d"]
    assert resistive["wns_ps"] < base["wns_ps"] - 10
    assert resistive["switching_power_mw"] == pytest.approx(base["switching_power_mw"], rel=0.01)
    capacitive = run(folder, platform=with_bond(tmp_path, 63, 2))["3d"]
    assert capacitive["switching_power_mw"] > 1.2 * base["switching_power_mw"]


def test_a_cut_net_is_both_wires_with_the_hbt_between(tmp_path):
    for die, pin in (("a", r"u\/v\$:Y O"), ("b", "w:A I")):
        name = pin.split()[0]
        lines = ["*D_NET n 3", "*CONN", f"*I {pin} *D X", "*P h O", "*CAP", "1 n:1 2", "*RES"]
        (tmp_path / die).write_text("\n".join([*lines, f"1 {name} n:1 10", "2 h n:1 20", "*END"]))
    ((name, net),) = spef.stacked([tmp_path / "a", tmp_path / "b"], {"n": "h"}, 63, 0.5)
    assert (name, list(net.terminals.values())) == ("n", [("u/v$", "Y", "O"), ("w", "A", "I")])
    assert net.capacitance == [0.5, 0.75, 2] * 2
    assert net.resistors == [(0, 2, 10), (1, 2, 20), (3, 5, 10), (4, 5, 20), (1, 4, 63)]


def test_awkward_names_are_timed_and_each_die_by_its_own_liberty(demo, tmp_path):
    folder = awkward_result(demo, tmp_path, platform=top_library(demo, tmp_path, "DEMO_"))
    alike = run(folder, lib=[demo.lib], sdc=tmp_path / "odd.sdc")
    assert alike["untimed"]["unclocked_registers"]["count"] == alike["untimed"]["nets_without_parasitics"]["count"] == 0
    assert all(warning.startswith("no constraint") for warning in alike["warnings"])
    top_library(demo, tmp_path, "DEMO_", slowdown=10)
    slow = run(folder, lib=[demo.lib], sdc=tmp_path / "odd.sdc")
    path, slow_path = (50 - found["3d"]["worst_slack_ps"] for found in (alike, slow))
    assert 2 * path < slow_path < 9 * path  # only the cells on top are ten times slower


def test_a_result_whose_constraints_are_gone_is_routed_and_not_timed(result, tmp_path):
    folder, journal = shutil.copytree(result, tmp_path / "moved"), Journal()
    metrics = json.loads((folder / "metrics.json").read_text())
    metrics["settings"]["sdc"] = str(tmp_path / "gone.sdc")
    (folder / "metrics.json").write_text(json.dumps(metrics))
    found = job.evaluate(folder, {"threads": 1}, journal)["3d"]
    assert found["routed_length_um"] > 0 and found.get("wns_ps") is None
    assert "gone.sdc" in journal.warnings[0]


def test_without_a_clock_there_is_no_slack(result, tmp_path):
    (sdc := tmp_path / "empty.sdc").write_text("set_load 1 [get_ports nowhere]\n")
    found = run(shutil.copytree(result, tmp_path / "copy"), sdc=sdc)
    assert found["3d"]["wns_ps"] is None
    assert [word for word in ("nowhere", "constrains no path") if word not in " ".join(found["warnings"])] == []


@pytest.mark.parametrize(
    ("setting", "text", "message"),
    [
        ("sdc", "create_clock -period 10 [get_ports clk]\nnonsense\n", "bad.*nonsense"),
        ("lib", "library (empty) { }\n", "no Liberty file has DEMO_|bad"),
        ("lib", None, "no file .*bad"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_findings(result, findings, tmp_path, setting, text, message):
    path = tmp_path / "bad"
    if text:
        path.write_text(text)
    with pytest.raises(InputError, match=message):
        run(result, **{setting: [path] if setting == "lib" else path})
    assert json.loads((result / "evaluation.json").read_text()) == findings


def test_the_2d_placement_loses_its_grid_and_fillers_and_takes_the_density_that_it_needs(demo, tmp_path):
    grid = "SPECIALNETS 1 ;\n- VDD + USE POWER + ROUTED M4 48 ( 2000 2000 ) ( 3000 * ) ;\nEND SPECIALNETS"
    design = Def(20, 100, more=grid).chain(["DEMO_BUF"] * 200).port("a", "u_n0", (42, 2000))
    design.components.append("filler DEMO_FILL + PLACED ( 1080 1080 ) N")
    place_2d(design.write(tmp_path), tmp_path / "2d.def", Settings(lef=[demo.lef], density=0.2, threads=1))
    text = (tmp_path / "2d.def").read_text()
    assert text.count("DEMO_BUF + PLACED") == 200
    assert "ROUTED" not in text and "DEMO_FILL" not in text


def test_warnings_beyond_the_first_few_are_counted(result, tmp_path):
    lines = [f"set_load 1 [get_ports nowhere{k}]\n" for k in range(WARNINGS_SHOWN + 3)]
    (sdc := tmp_path / "many.sdc").write_text("".join(lines))
    assert "3 more warnings" in " ".join(run(shutil.copytree(result, tmp_path / "copy"), sdc=sdc)["warnings"])


def test_a_macro_that_leaves_no_room_for_a_halo_is_placed_in_2d(demo, tmp_path):
    design = Def(12, 200).chain(["RAM", *["DEMO_BUF"] * 20]).port("a", "u_n0", (42, 2000))
    settings = Settings(lef=[demo.lef, extra_lef(tmp_path)], threads=1)
    place_2d(design.write(tmp_path), tmp_path / "2d.def", settings)
    assert re.search(r"u0 RAM \+ (FIXED|PLACED)", (tmp_path / "2d.def").read_text())
