"""No HBT carries a constant, whatever the input's tie cells are and wherever its cells lie."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from ready_to_finish import read_placed, timer_of
from stacks import make_result

from or3d.finish.circuit.constants import crossing_constants, warn_of_crossing_constants, with_local_ties
from or3d.finish.circuit.refit import refit
from or3d.finish.circuit.ties import with_tie_cells
from or3d.finish.inputs.request import Request
from or3d.model.check import violations
from or3d.model.netlist import BOTTOM, FREE, TOP
from or3d.model.rows import table
from or3d.model.stage.journal import Journal
from or3d.run import job
from or3d.settings import Settings
from or3d.signoff.verify.equivalence import differences

#: A cell's name ends in that of its die.
CELLS = """
DEMO_TIEHI both_t (.Y(n0));
DEMO_TIELO lone_b (.Y(n1));
DEMO_NAND3 g0_t (.A(a), .B(n0), .C(n1), .Y(x0));
DEMO_NAND3 g1_b (.A(x0), .B(n0), .C(n3), .Y(x1));
DEMO_TIEHI root_t (.Y(n2));
DEMO_INV turn_b (.A(n2), .Y(n4));
DEMO_BUF buffer_t (.A(n4), .Y(n3));
DEMO_DFF r_b (.CLK(clk), .D(x1), .Y(x2));
DEMO_NAND2 bare_t (.A(x2), .B(1'b1), .Y(z));
DEMO_TIELO port_t (.Y(low));
DEMO_NAND2 watch_t (.A(a), .B(low));
"""
SDC = "create_clock -period 500 clk\n"


def on_dies(chip, tier):
    """Pinned cells stay."""
    tier = np.where(chip.netlist.pinned_tier == FREE, tier, chip.placement.tier).astype(np.int8)
    moved = replace(chip, placement=replace(chip.placement, tier=tier))
    return refit(moved, moved.layout, chip)


@contextmanager
def tied(demo, folder, cells=CELLS, sdc=SDC):
    """The chip as placed, the chip with a tie cell for each bare constant, and the inputs."""
    (folder / "t.v").write_text(f"module t (clk, a, z, low); input clk, a; output z, low; {cells} endmodule\n")
    (folder / "t.sdc").write_text(sdc)
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": folder / "t.sdc", "no_timing_driven": True}
    placed = make_result(folder / "t.v", folder / "placed", utilization=0.15, no_handoff=True, **values)
    chip, inputs = read_placed(placed, Request(demo.folder / "demo.rules"))
    chip = on_dies(chip, [TOP if name.endswith("_t") else BOTTOM for name in chip.netlist.cell_names])
    with timer_of(chip, inputs) as timer:
        yield chip, refit(chip, with_tie_cells(chip.layout, inputs.common.ties)), timer.inputs


@pytest.fixture(scope="module")
def plain(demo, tmp_path_factory):
    with tied(demo, tmp_path_factory.mktemp("ties")) as found:
        return found


def retied(placed, chip, inputs):
    """It is proved and legal. Also the names of the nets that still carry a constant across."""
    chip = with_local_ties(chip, inputs)
    assert [*differences(placed.layout, chip.layout, inputs.common.logic)] == []
    assert [*violations(chip.problem, chip.placement)] == []
    assert inputs.constraints.lost_in(chip.layout) == []
    return chip, {chip.netlist.net_names[net] for net in crossing_constants(chip, inputs.common.logic)}


def tiers(chip):
    return dict(zip(chip.netlist.cell_names, chip.placement.tier.tolist(), strict=True))


def cut_nets(chip):
    return {chip.netlist.net_names[net] for net in np.flatnonzero(chip.placement.cut(chip.netlist))}


def test_a_tie_cell_moves_to_its_loads_or_gets_a_twin(plain):
    placed, chip, inputs = plain
    assert {"n0", "n1", "n2", "n3", "n4", "low"} < cut_nets(chip)
    new, _ = retied(*plain)
    assert cut_nets(new) == {"a", "x0", "x2", "z"}
    assert (tiers(new)["both_t"], tiers(new)["lone_b"]) == (TOP, TOP)
    assert not {"root_t", "turn_b", "buffer_t"} & tiers(new).keys(), "they drive nothing any more"
    assert tiers(new).items() >= {name: tier for name, tier in tiers(placed).items() if name[0] == "g"}.items()
    assert [new.layout.nets.names[port.net] for port in new.layout.ports if port.name == "low"] == ["low"]
    assert with_local_ties(new, inputs) is new


def test_it_holds_again_after_cells_have_changed_dies(plain):
    placed, _, inputs = plain
    chip, _ = retied(*plain)
    for seed in range(5):
        moved = on_dies(chip, np.random.default_rng(seed).integers(2, size=chip.netlist.cells))
        assert crossing_constants(moved, inputs.common.logic)
        chip, left = retied(placed, moved, inputs)
        assert left == set()


def test_what_is_dont_touch_or_named_stays_and_is_told(demo, tmp_path):
    cells = CELLS.replace("DEMO_TIEHI both_t", "(* dont_touch *) DEMO_TIEHI both_t")
    sdc = f"{SDC}set_dont_touch [get_nets {{low n1}}]\nset_false_path -through buffer_t/Y\n"
    with tied(demo, tmp_path, cells, sdc) as (placed, chip, inputs):
        new, left = retied(placed, chip, inputs)
    assert left == {"n0", "low"}, "n1 keeps its pins, but its tie cell may move"
    assert "buffer_t" in tiers(new)
    warn_of_crossing_constants(new, inputs.common.logic, journal := Journal())
    assert "HBTs carry constants" in journal.warnings[0]


MEMORY = """
DEMO_SRAM_16X8 memory (.CLK(clk), .WE(1'b1), .A({a, 3'b0}), .D(8'h0f), .Q({z, low, q5, q4, q3, q2, q1, q0}));
DEMO_INV one (.A(a));
"""


@pytest.fixture(scope="module")
def memory(demo, tmp_path_factory):
    """Its tie cells are all under the macro, on the other die."""
    folder = tmp_path_factory.mktemp("memory")
    (folder / "t.v").write_text(f"module t (clk, a, z, low); input clk, a; output z, low; {MEMORY} endmodule\n")
    (folder / "t.sdc").write_text(SDC)
    (folder / "tiers.txt").write_text("memory top\n")
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": folder / "t.sdc", "pin_tiers": folder / "tiers.txt"}
    settings = Settings(
        threads=1, die_area=(0, 0, 10, 8), effort="fast", no_timing_driven=True, no_handoff=True, **values
    )
    job.run(folder / "t.v", folder / "placed", settings, Journal())
    placed, inputs = read_placed(folder / "placed", Request(demo.folder / "demo.rules"))
    below = replace(placed, empty_dies=replace(placed.empty_dies, new_tier=BOTTOM))
    chip = refit(below, with_tie_cells(placed.layout, inputs.common.ties))
    with timer_of(placed, inputs) as timer:
        assert len(crossing_constants(chip, inputs.common.logic)) == 12
        return placed, chip, timer.inputs


def freed(chip, empty_dies):
    pinned = np.where([name.startswith("tie_") for name in chip.layout.instances.names], FREE, chip.pinned_tier)
    return replace(chip, empty_dies=empty_dies, folded=empty_dies.with_circuit(chip.layout, pinned.astype(np.int8)))


def test_a_macros_pins_share_tie_cells_that_are_pinned_to_its_die(memory):
    placed, chip, inputs = memory
    new, left = retied(placed, freed(chip, placed.empty_dies), inputs)
    ties = [k for k, name in enumerate(new.layout.instances.names) if "tie_" in name]
    assert left == set()
    assert new.pinned_tier[ties].tolist() == [TOP] * 2


@pytest.mark.parametrize("has_rows", [True, False], ids=["memory on logic", "no room"])
def test_a_die_that_can_take_no_tie_cell_gets_one_hbt_for_each_value(memory, has_rows):
    placed, chip, inputs = memory
    if not has_rows:
        top, bottom = placed.empty_dies.plans
        chip = freed(chip, replace(placed.empty_dies, plans=(replace(top, rows=table([])), bottom)))
    new = with_local_ties(chip, inputs)
    assert [*differences(placed.layout, new.layout, inputs.common.logic)] == []
    assert len(crossing_constants(new, inputs.common.logic)) == 2
    assert [tier for name, tier in tiers(new).items() if name.startswith("tie_")] == [BOTTOM] * 2


def test_the_finished_stack_has_no_constant_on_an_hbt(done):
    for die in done.dies.values():
        ties = die.having([master.name.startswith("DEMO_TIE") for master in die.masters])
        constants = set(die.pins.net[ties[die.pins.instance]].tolist())
        assert [
            port.name for port in die.ports if port.net in constants and "hbt_" in port.name and not port.is_supply
        ] == []
