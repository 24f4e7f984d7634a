"""The sizer, against every size and order of pins for a few gates between registers.

One design holds many such islands, which share no net. The paths' weights are fixed: an endpoint's is shared evenly
among the arcs into each gate. So this is the problem that one round of Lagrangian relaxation gives the sizer.
"""

import random
import re
from bisect import bisect
from itertools import product
from statistics import mean
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from ready_to_finish import read_placed, timer_of
from stacks import make_result

from or3d.finish.inputs.request import Request
from or3d.finish.synthesis.plan import first_draft
from or3d.finish.synthesis.prices import DraftTiming, Rates, slew_energy
from or3d.finish.synthesis.sizing import Sizes, resized
from or3d.timing.fast.timer import SETUP_BY_SLEW, propagate, sensitivity
from or3d.timing.fast.wires import no_wires

RATES = Rates(
    by_energy=1.0,
    by_load=0.25,
    by_length=0.0,
    by_hbt=0.0,
    by_area=2e-6,
    by_new_cell=0.0,
    by_excess=0.0,
    most_weight=0.0,
)
#: The number of gates in each island.
ISLANDS = [1] * 30 + [4] * 20
SWEEPS = 4
#: With this softness, in ps, all arcs into a gate are equally critical.
EVEN = 1e12


class Gate(NamedTuple):
    name: str
    master: str
    nets: dict[str, str]  # by pin


def random_island(draw, name, gates):
    """Two registers feed a chain of gates. A gate's second input is on any earlier net, and a register ends it."""
    nets = [f"{name}_p", f"{name}_q"]
    cells = [Gate(f"{net}_reg", "DEMO_DFF", {"CLK": "clk", "D": "a", "Y": net}) for net in nets]
    for k in range(gates):
        kind = draw.choice(["INV", "BUF", "NAND2", "NOR2", "AND2", "XOR2"])
        second = {"B": draw.choice(nets[:-1])} if kind[-1] == "2" else {}
        cells.append(Gate(f"{name}_g{k}", f"DEMO_{kind}", {"A": nets[-1], **second, "Y": f"{name}_n{k}"}))
        nets.append(f"{name}_n{k}")
    return [*cells, Gate(f"{name}_reg", "DEMO_DFF", {"CLK": "clk", "D": nets[-1]})]


@pytest.fixture(scope="module")
def design(demo, tmp_path_factory):
    """In its library no two pins have the same capacitance, so that their order matters."""
    folder, draw = tmp_path_factory.mktemp("islands"), random.Random(0)
    islands = [random_island(draw, f"i{k}", gates) for k, gates in enumerate(ISLANDS)]
    lines = [
        f"{gate.master} {gate.name} ({', '.join(f'.{pin}({net})' for pin, net in gate.nets.items())});\n"
        for island in islands
        for gate in island
    ]
    (folder / "t.v").write_text(f"module t (clk, a);\ninput clk, a;\n{''.join(lines)}endmodule\n")
    (sdc := folder / "t.sdc").write_text("create_clock -period 200 clk\nset_dont_touch [get_cells *_reg]\n")
    (lib := folder / "t.lib").write_text(
        re.sub(
            r"(?<=\bcapacitance : )[\d.]+", lambda c: f"{float(c[0]) * draw.uniform(0.7, 1.4)}", demo.lib.read_text()
        )
    )
    values = {"lef": [demo.lef], "lib": [lib], "sdc": sdc, "no_timing_driven": True, "no_handoff": True}
    placed = make_result(folder / "t.v", folder / "placed", utilization=0.3, **values)
    chip, inputs = read_placed(placed, Request(demo.folder / "demo.rules"))
    with timer_of(chip, inputs) as timer:
        draft = first_draft(chip, timer)
    draft = draft.keeping_graph(extra_delay=np.zeros_like(draft.pins.extra_delay))
    nets = draft.netlist.net_names
    return SimpleNamespace(
        islands=islands,
        draft=draft,
        toggles=dict(zip(nets, draft.toggles.tolist(), strict=True)),
        wire_load={net: draw.choice([0.1, 1, 8]) for net in nets},
        weight={island[-1].name: 10 ** draw.uniform(-2.5, -0.5) for island in islands},
    )


@pytest.fixture(scope="module")
def sized(design):
    """Each gate by its name, as the sizer leaves it."""
    draft, netlist, sizes = design.draft, design.draft.netlist, Sizes.of(design.draft)
    wires = no_wires(netlist)._replace(capacitance=np.array([design.wire_load[net] for net in netlist.net_names]))
    of_cells = np.array([design.weight.get(name, 0) for name in netlist.cell_names])[netlist.pin_cell]
    at_ends = np.outer(of_cells * (draft.graph.is_sink & ~draft.is_clock[netlist.pin_net]), [1.0, 1.0])
    for _ in range(SWEEPS):
        arrivals = propagate(sizes.graph, wires, draft.pins.extra_delay)
        by_slew = RATES.by_energy * slew_energy(draft, sizes.terms)[:, None] / 2
        weights = sensitivity(sizes.graph, wires, arrivals, at_ends, EVEN, by_slew)
        timed = DraftTiming(sizes.graph, wires, arrivals, np.full_like(at_ends, np.inf), 0.0, 0.0)
        sizes = resized(draft, sizes, timed, weights, RATES)
    edit, gates = sizes.edit(draft), {}
    for cell, net, term in zip(netlist.pin_cell, netlist.pin_net, edit.pin_term, strict=True):
        if term >= 0:
            name, master = netlist.cell_names[cell], draft.context.catalogue.masters[edit.master[cell]]
            gates.setdefault(name, Gate(name, master.name, {})).nets[master.terms[term].name] = netlist.net_names[net]
    return gates


def looked_up(table, slew, load):
    def between(axis, value):
        low = min(max(bisect(axis, value) - 1, 0), len(axis) - 2)
        share = (value - axis[low]) / (axis[low + 1] - axis[low])
        return (low, 1 - share), (low + 1, share)

    corners = product(between(table.slews, slew), between(table.loads, load))
    return sum(table.values[i][j] * u * v for (i, u), (j, v) in corners)


def cost_of(design, island):
    """Power, area and weighted delay, with the delays from Liberty's own tables."""
    catalogue, cost = design.draft.context.catalogue, 0.0
    cells, costs, number = catalogue.cells, catalogue.costs, {m.name: k for k, m in enumerate(catalogue.masters)}
    time, slew = ({("clk", edge): 0.0 for edge in range(2)} for _ in range(2))  # by net and edge
    for gate in island[:-1]:
        net = gate.nets["Y"]
        sinks = [cells[each.master].pins[pin] for each in island for pin, on in each.nets.items() if on == net]
        for edge in range(2):
            load = design.wire_load[net] + sum(pin.capacitance[edge] for pin in sinks)
            cost += RATES.by_load * design.toggles[net] * load / 2
            arcs = [(a, (gate.nets[a.source], a.source_edge)) for a in cells[gate.master].arcs if a.target_edge == edge]
            time[net, edge] = sum(time[at] + looked_up(arc.delay, slew[at], load) for arc, at in arcs) / len(arcs)
            slew[net, edge] = max(looked_up(arc.slew, slew[at], load) for arc, at in arcs)
    for gate in island:
        master = number[gate.master]
        cost += costs.leakage[master] + RATES.by_area * costs.area[master]
        slews = {
            pin: (slew.get((net, 0), 0) + slew.get((net, 1), 0)) / 2 for pin, net in gate.nets.items() if pin != "Y"
        }
        slews["Y"] = sum(slews.values()) / len(slews)
        for k, term in enumerate(catalogue.masters[master].terms, catalogue.tables.term_start[master]):
            if term.name in gate.nets and gate.nets[term.name] != "clk":
                energy = costs.energy[k] + costs.energy_by_slew[k] * slews[term.name]
                cost += RATES.by_energy * design.toggles[gate.nets[term.name]] * energy
    ends = [(island[-1].nets["D"], edge) for edge in range(2)]
    return cost + design.weight[island[-1].name] * sum(time[at] + SETUP_BY_SLEW * slew[at] for at in ends)


def choices(gate):
    if gate.master == "DEMO_DFF":
        return [gate]
    if "B" not in gate.nets:
        return [gate._replace(master=gate.master + size) for size in ("", "_X2", "_X4", "_X8")]
    orders = gate.nets, gate.nets | {"A": gate.nets["B"], "B": gate.nets["A"]}
    return [Gate(gate.name, gate.master + size, nets) for size in ("", "_X2") for nets in orders]


def over_the_best(design, sized, gates):
    """For each island of so many gates: its cost as it was and as it is sized, over the least that there is."""
    for island, count in zip(design.islands, ISLANDS, strict=True):
        if count == gates:
            every, own = list(product(*map(choices, island))), tuple(sized[gate.name] for gate in island)
            assert own in every
            least = min(cost_of(design, each) for each in every)
            yield cost_of(design, island) / least, cost_of(design, own) / least


def test_a_lone_gate_gets_its_best_size_and_order_of_pins(design, sized):
    before, after = zip(*over_the_best(design, sized, 1), strict=True)
    assert sum(ratio > 1 for ratio in before) > len(before) / 2
    assert after == pytest.approx([1] * len(after))


def test_four_gates_come_near_their_best(design, sized):
    """It changes one gate at a time, so it can stop short of the best: by 0.03% at worst, from 8.6% on average."""
    before, after = zip(*over_the_best(design, sized, 4), strict=True)
    assert mean(before) > 1.05
    assert max(after) < 1.001
