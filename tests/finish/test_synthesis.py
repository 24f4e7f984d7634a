"""Physical synthesis on small circuits that each have one thing to gain or to lose. OpenSTA and the proof judge."""

import random
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from in_children import clock_arrivals
from ready_to_finish import read_placed, timer_of
from stacks import make_result

from or3d.errors import InputError
from or3d.finish.circuit.refit import refit
from or3d.finish.circuit.ties import with_tie_cells
from or3d.finish.inputs.request import Request
from or3d.finish.repair.resizer import Resizer
from or3d.finish.synthesis.clocks.short_paths import crossing_prices
from or3d.finish.synthesis.edits import NEW_REPEATER, Edit, edited
from or3d.finish.synthesis.plan import Synthesis, first_draft
from or3d.finish.synthesis.prices import failures
from or3d.model.check import violations
from or3d.model.netlist import BOTTOM
from or3d.model.stage.journal import Journal
from or3d.signoff.verify.equivalence import differences
from or3d.signoff.verify.protected import with_protected


@contextmanager
def opened(demo, folder, cells, sdc, ports="", dont_use=(), lib=None):
    names = ", ".join(word.strip(",;") for word in ports.split() if word not in ("input", "output"))
    (folder / "t.v").write_text(
        f"module t (clk, a, z{', ' * bool(names)}{names});\ninput clk, a; output z; {ports}\n{cells}\nendmodule\n"
    )
    (folder / "t.sdc").write_text(sdc)
    values = {
        "lef": [demo.lef],
        "lib": [lib or demo.lib],
        "sdc": folder / "t.sdc",
        "no_timing_driven": True,
        "effort": "fast",
    }
    placed = make_result(folder / "t.v", folder / "placed", utilization=0.3, no_handoff=True, **values)
    chip, inputs = read_placed(placed, Request(demo.folder / "demo.rules", dont_use))
    with timer_of(chip, inputs) as timer:
        yield refit(chip, with_tie_cells(with_protected(chip.layout, inputs.common.logic), inputs.common.ties)), timer


def synthesised(demo, folder, cells, sdc, **more):
    """It is proved, legal and within its limits, and has lost nothing that the constraints name."""
    with opened(demo, folder, cells, sdc, **more) as (placed, timer):
        synthesis = Synthesis(first_draft(placed, timer), timer, Journal())
        first = synthesis.work.timed().worst
        synthesis.with_ideal_clocks()
        synthesis.build_clock_trees()
        chip = synthesis.with_real_clocks().tidied()
        assert Resizer(timer, Journal()).within_limits(chip) is chip
        figures, clocks = timer.figures(chip, has_trees=True), timer.session.call(clock_arrivals)
        timer.require_constraints(chip)
    assert list(differences(placed.layout, chip.layout, timer.inputs.common.logic)) == []
    assert list(violations(chip.problem, chip.placement)) == []
    slack, instances = figures.setup.worst, chip.layout.instances
    assert synthesis.work.timed().worst == pytest.approx(slack, abs=0.01 * figures.period)
    masters = {name: chip.layout.masters[k].name for name, k in zip(instances.names, instances.master, strict=True)}
    return SimpleNamespace(chip=chip, first=first, slack=slack, masters=masters, clocks=clocks)


def register(name, data, output, clock="clk"):
    return f"DEMO_DFF {name} (.CLK({clock}), .D({data}), .Y({output}));\n"


def chain(name, source, count):
    """Its last net is `name` and `count`."""
    nets = [source, *(f"{name}{k + 1}" for k in range(count))]
    return "".join(f"DEMO_XOR2 {name}_{k} (.A({nets[k]}), .B(a), .Y({nets[k + 1]}));\n" for k in range(count))


@pytest.fixture(scope="module")
def fanned_out(demo, tmp_path_factory):
    """One register drives 300 others, of which a third are behind a clock gate."""
    cells = register("source", "a", "q") + "DEMO_ICG gate (.CLK(clk), .EN(a), .Y(gated));\nassign z = q0;\n"
    cells += "".join(register(f"r{k}", "q", f"q{k}", "clk" if k % 3 else "gated") for k in range(300))
    sdc = "create_clock -period 330 clk\nset_dont_touch {source r7}\nset_multicycle_path 1 -through [get_nets q]\n"
    return synthesised(demo, tmp_path_factory.mktemp("fan"), cells, sdc)


def test_a_net_of_many_sinks_gets_a_tree(fanned_out):
    assert fanned_out.first < -50 and fanned_out.slack > 0
    assert fanned_out.chip.netlist.degree.max() < 100


def test_gated_and_free_registers_get_their_clock_together(fanned_out):
    times = [fanned_out.clocks[f"r{k}"] for k in range(300)]
    assert np.ptp(times) < 0.25 * max(times)


def test_a_cluster_of_registers_needs_no_hbt(fanned_out):
    chip = fanned_out.chip
    netlist = chip.netlist
    is_register = np.array([fanned_out.masters.get(name, "").startswith("DEMO_DFF") for name in netlist.cell_names])
    registers = np.bincount(netlist.pin_net, is_register[netlist.pin_cell])
    clusters = netlist.is_clock & (registers > 3)
    assert registers[clusters].sum() > 290
    assert not chip.placement.cut(netlist)[clusters].any()


def test_a_long_stage_borrows_from_a_short_one(demo, tmp_path):
    cells = register("first", "a", "q") + chain("x", "q", 12) + register("middle", "x12", "m")
    cells += chain("y", "m", 3) + register("last", "y3", "z")
    found = synthesised(demo, tmp_path, cells, "create_clock -period 100 clk\n")
    borrowed = found.clocks["middle"] - found.clocks["first"]
    assert borrowed > 10 and found.slack > found.first + borrowed / 2


def test_a_clock_with_room_gets_no_skew(demo, tmp_path):
    cells = register("first", "a", "q") + chain("x", "q", 12) + register("middle", "x12", "m")
    cells += chain("y", "m", 3) + register("last", "y3", "z")
    found = synthesised(demo, tmp_path, cells, "create_clock -period 400 clk\n")
    assert found.slack > 0 and np.ptp([found.clocks[name] for name in ("first", "middle", "last")]) < 2


def test_a_short_path_pays_for_crossing_between_dies_that_differ(demo, tmp_path):
    cells = (
        register("first", "a", "q") + register("second", "q", "r") + chain("x", "r", 8) + register("last", "x8", "z")
    )
    sdc = "create_clock -period 400 clk\nset_clock_uncertainty -hold 40 clk\n"
    with opened(demo, tmp_path, cells, sdc) as (placed, timer):
        synthesis = Synthesis(first_draft(placed, timer), timer, Journal())
        draft = synthesis._calibrated(synthesis.work.draft, for_skew=True)
    prices = crossing_prices(replace(draft, context=replace(draft.context, dies_differ=True)))
    assert crossing_prices(draft) is None
    assert [name for name, price in zip(draft.netlist.net_names, prices, strict=True) if price > 0] == ["q"]


def test_only_what_nothing_names_is_removed(demo, tmp_path):
    names = ["idle", "turn", "back", "through", "loaded", "untouched", "also_idle", "at_port"]
    nets = ["q", *(f"n{k}" for k in range(len(names) - 1)), "z"]
    cells = register("r", "a", "q") + "".join(
        f"DEMO_{'INV' if name in ('turn', 'back') else 'BUF'}_X4 {name} (.A({nets[k]}), .Y({nets[k + 1]}));\n"
        for k, name in enumerate(names)
    )
    sdc = """create_clock -period 2000 clk
        set_output_delay 0 -clock clk z
        set_multicycle_path 2 -through through/Y
        set_load 1 [get_nets n4]
        set_dont_touch untouched
    """
    masters = synthesised(demo, tmp_path, cells, sdc).masters
    assert [name for name in names if name in masters] == ["through", "loaded", "untouched", "at_port"]
    assert (masters["through"], masters["untouched"], masters["at_port"]) == ("DEMO_BUF", "DEMO_BUF_X4", "DEMO_BUF_X4")


@pytest.mark.parametrize(("seed", "dont_use"), [(0, ()), (1, ("*INV*", "*_X2"))])
def test_a_random_circuit_keeps_its_function(demo, tmp_path, seed, dont_use):
    """It has runs of inverters, a ring, constants, a net with no sink, and outputs that also feed gates."""
    draw, nets = random.Random(seed), ["a", "1'b0", "ring", *(f"q{k}" for k in range(12))]
    cells = "DEMO_NAND2 set (.A(a), .B(turned), .Y(ring));\nDEMO_INV reset (.A(ring), .Y(turned));\n"
    kinds = {"INV": "A", "BUF": "A", "INV_X4": "A", "NAND2": "AB", "NOR3": "ABC", "AOI21": "ABC", "MUX2": "ABS"}
    for k in range(400):
        kind = draw.choice(list(kinds))
        pins = "".join(f".{pin}({draw.choice(draw.choice([nets[:5], nets[-30:], nets]))}), " for pin in kinds[kind])
        cells, nets = f"{cells}DEMO_{kind} g{k} ({pins}.Y(n{k}));\n", [*nets, f"n{k}"]
    cells += "".join(register(f"r{k}", draw.choice(nets[200:]), f"q{k}") for k in range(12))
    sdc = "create_clock -period 150 clk\nset_output_delay 0 -clock clk [all_outputs]\nset_load 3 [all_outputs]\n"
    found = synthesised(demo, tmp_path, cells + "assign z = q1;", sdc, ports="output q0, n390;", dont_use=dont_use)
    assert found.slack > found.first + 20
    if dont_use:
        new = [master for name, master in found.masters.items() if name.startswith("repeater")]
        assert new and not [master for master in found.masters.values() if master.endswith("_X2")]
        assert not [master for master in new if "INV" in master]


def test_a_path_that_nothing_mends_does_not_let_the_others_go(demo, tmp_path):
    cells = register("source", "a", "q") + register("lost", "a", "z")
    cells += "".join(register(f"r{k}", "q", f"q{k}") for k in range(100))
    sdc = "create_clock -period 140 clk\nset_output_delay 900 -clock clk z\n"
    with opened(demo, tmp_path, cells, sdc) as (placed, timer):
        synthesis = Synthesis(first_draft(placed, timer), timer, Journal())
        failing = len(failures(synthesis.work.draft, synthesis.work.timed()))
        synthesis.with_ideal_clocks()
    assert (failing, len(failures(synthesis.work.draft, synthesis.work.timed()))) == (101, 1)


def test_a_three_state_output_gets_no_buffer_and_the_proof_would_see_one(demo, tmp_path):
    text = demo.lib.read_text()
    at = text.index("function", text.index("cell (DEMO_AND2)"))
    (lib := tmp_path / "t.lib").write_text(f'{text[:at]}three_state : "!B"; {text[at:]}')
    cells = register("r", "a", "q") + "DEMO_AND2 driver (.A(q), .B(a), .Y(z));\n"
    sdc = "create_clock -period 100 clk\nset_output_delay 0 -clock clk z\nset_load 50 z\n"
    with opened(demo, tmp_path, cells, sdc, lib=lib) as (placed, timer):
        draft = first_draft(placed, timer)
        net, logic = draft.netlist.net_names.index("z"), timer.inputs.common.logic
    assert not draft.allowed_moves.may_split[net]
    edit = Edit.none(draft)._replace(added=np.array([(0, 0, 0, BOTTOM, net, net)], NEW_REPEATER))
    edit.pin_net[(edit.pin_net == net) & (edit.pin_term < 0)] = draft.netlist.nets
    (fault,) = differences(draft.chip.layout, edited(draft, edit).chip.tidied().layout, logic)
    assert fault == "the three-state driver of port z of the input is gone"


def test_a_clock_tree_keeps_the_limits_where_no_data_is_timed(demo, tmp_path):
    cells = register("half", "turned", "slow") + "DEMO_INV turn (.A(slow), .Y(turned));\nDEMO_INV out (.A(a), .Y(z));\n"
    cells += "".join(register(f"r{k}", "a", f"q{k}", "slow") for k in range(40))
    sdc = """create_clock -period 300 clk
        create_generated_clock -source clk -divide_by 2 half/Y
        set_max_fanout 6 [current_design]
    """
    with opened(demo, tmp_path, cells, sdc) as (placed, timer):
        synthesis = Synthesis(first_draft(placed, timer), timer, Journal())
        synthesis.with_ideal_clocks()
        synthesis.build_clock_trees()
    draft = synthesis.work.draft
    assert 4 < draft.netlist.degree[draft.is_clock].max() <= 7


def test_a_circuit_that_has_lost_a_named_cell_is_refused(demo, tmp_path):
    sdc = "create_clock -period 300 clk\nset_false_path -from r\n"
    with opened(demo, tmp_path, register("r", "a", "z"), sdc) as (placed, timer):
        cells = placed.layout.instances
        renamed = cells._replace(names=["other" if name == "r" else name for name in cells.names])
        with pytest.raises(InputError, match=r"a repair removed what a constraint needs \(cell r\)"):
            timer.require_constraints(placed.with_layout(replace(placed.layout, instances=renamed)))


def test_a_crowded_dies_wires_are_timed_with_more_capacitance(demo, tmp_path):
    cells = "wire a0; DEMO_INV first (.A(a), .Y(a0)); DEMO_DFF keep (.CLK(clk), .D(a0), .Y(z));"
    sdc = "create_clock -name clk -period 100 [get_ports clk]\nset_input_delay 0 -clock clk [get_ports a]"
    with opened(demo, tmp_path, cells, sdc) as (chip, timer):
        usual, slack = timer.rules, timer.figures(chip, False).setup.worst
        timer.expect_neighbours(0.2)
        assert timer.rules == usual
        timer.release()
        timer.expect_neighbours(0.6)
        assert timer.rules.capacitance == pytest.approx(1.35 * usual.capacitance)
        assert timer.figures(chip, False).setup.worst < slack
