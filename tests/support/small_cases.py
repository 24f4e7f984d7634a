"""Small problems: a contest case with a known structure, and a random placement."""

from dataclasses import replace

import numpy as np

from or3d.model.room import movable
from or3d.model.sample import sample_problem
from or3d.placer import flow
from or3d.placer.place.coplace import centre_hbts


def two_rings(cells=20, bridges=1, top_util=70, bottom_util=70, top_width=10, nets=True):
    """Two rings of `cells` cells, each joined to its two next neighbours, with `bridges` nets between the rings."""
    names = [[f"{ring}{k}" for k in range(cells)] for ring in "ab"]
    wires = [[ring[k], ring[(k + 1) % cells], ring[(k + 2) % cells]] for ring in names for k in range(cells)]
    wires = wires + [[names[0][k], names[1][k]] for k in range(bridges)] if nets else []
    rows = int((2 * cells) ** 0.5) + 1
    lines = ["NumTechnologies 2"]
    for tech, width in (("TA", top_width), ("TB", 10)):
        lines += [f"Tech {tech} 1", f"LibCell M {width} 10 4", *(f"Pin P{k} {2 * k + 1} {k + 3}" for k in range(4))]
    lines += [f"DieSize 0 0 {10 * rows} {10 * rows}", f"TopDieMaxUtil {top_util}", f"BottomDieMaxUtil {bottom_util}"]
    lines += [f"{die}DieRows 0 0 {10 * rows} 10 {rows}" for die in ("Top", "Bottom")]
    lines += ["TopDieTech TA", "BottomDieTech TB", "TerminalSize 4 4", "TerminalSpacing 2"]
    lines += [f"NumInstances {2 * cells}", *(f"Inst {name} M" for ring in names for name in ring)]
    lines += [f"NumNets {len(wires)}"]
    for net, wire in enumerate(wires):
        lines += [
            f"Net n{net} {len(wire)}",
            *(f"Pin {name}/P{k if len(wire) == 3 else 3}" for k, name in enumerate(wire)),
        ]
    return "\n".join(lines) + "\n"


def scattered(seed, cells=60, two_technologies=True):
    """Random tiers and whole pin positions, on cells that are never mirrored."""
    problem, random = sample_problem(seed, cells, 0, two_technologies, fill=0.5), np.random.default_rng(seed)
    netlist = problem.netlist
    netlist = replace(netlist, orientations=np.ones_like(netlist.orientations), size=netlist.size // 2 * 2)
    dies = tuple(replace(die, rows=die.rows * [1, 1, 1, 0]) for die in problem.dies)
    problem, start, own = replace(problem, netlist=netlist, dies=dies), flow.start(problem), movable(problem)
    xy = random.integers(problem.core[:2], np.array(problem.core[2:]) - 20, (netlist.cells, 2))
    tier = np.where(own, random.integers(2, size=netlist.cells), start.tier).astype(np.int8)
    return problem, centre_hbts(problem, replace(start, tier=tier, xy=np.where(own[:, None], xy, start.xy)))
