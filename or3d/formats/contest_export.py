"""Any problem as an ICCAD case, for other placers. The format has no IO pins, fixed cells, sites or flips."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from or3d.formats.contest import DIE_PREFIXES
from or3d.model.arrays import Ints
from or3d.model.netlist import MACRO, PORT
from or3d.model.problem import Problem

NAMES_SUFFIX = ".names"
TECHS = ("TA", "TB")  # by tier


def write_case(problem: Problem, path: Path) -> None:
    """Write the case, and to `path` + ".names" the design's own name for each instance and net.

    Names are C1, N1, MC1 and P1, counting up, because many contest placers read the number out of a name.
    """
    netlist = problem.netlist
    cells = np.flatnonzero(netlist.kind != PORT)
    on_cell = netlist.kind[netlist.pin_cell] != PORT
    degree = np.bincount(netlist.pin_net[on_cell], minlength=netlist.nets)
    nets, pins = np.flatnonzero(degree > 1), np.flatnonzero(on_cell & (degree[netlist.pin_net] > 1))
    pin_cell = np.searchsorted(cells, netlist.pin_cell[pins])

    # Cells of one size share a LibCell, which has the pins of them all. Multi-row cells can only be macros.
    row_height = np.array([[die.row_height] for die in problem.dies])
    macro = (netlist.kind[cells] == MACRO) | (netlist.size[:, cells, 1] > row_height).any(axis=0)
    masters, master = np.unique(np.column_stack([macro, *netlist.size[:, cells]]), axis=0, return_inverse=True)
    offsets = np.rint(netlist.pin_offset[:, pins]).astype(np.int64)
    master_pins, pin = np.unique(np.column_stack([master[pin_cell], *offsets]), axis=0, return_inverse=True)
    first_pin = np.searchsorted(master_pins[:, 0], np.arange(len(masters) + 1))
    form_2023 = bool(macro.any() or problem.bond.score_cost)

    with path.open("w", newline="\n") as file:
        file.writelines(_technologies(masters, np.split(master_pins[:, 1:], first_pin[1:-1]), form_2023))
        file.writelines(_rules(problem, form_2023))
        file.write(f"\nNumInstances {len(cells)}\n")
        file.writelines(f"Inst C{cell} MC{kind + 1}\n" for cell, kind in enumerate(master.tolist(), 1))
        file.write(f"\nNumNets {len(nets)}\n")
        ends = zip((pin_cell + 1).tolist(), (pin - first_pin[master[pin_cell]] + 1).tolist(), strict=True)
        for net, count in enumerate(degree[nets].tolist(), 1):
            file.write(f"Net N{net} {count}\n")
            file.writelines("Pin C{}/P{}\n".format(*next(ends)) for _ in range(count))
    with Path(f"{path}{NAMES_SUFFIX}").open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"C{number} {netlist.cell_names[cell]}\n" for number, cell in enumerate(cells.tolist(), 1))
        file.writelines(f"N{number} {netlist.net_names[net]}\n" for number, net in enumerate(nets.tolist(), 1))


def _technologies(masters: Ints, pins: list[Ints], form_2023: bool) -> Iterator[str]:
    yield f"NumTechnologies {len(TECHS)}\n"
    for tier, tech in enumerate(TECHS):
        yield f"Tech {tech} {len(masters)}\n"
        columns = slice(2 * tier, 2 * tier + 2)
        for index, (macro, *sizes) in enumerate(masters.tolist()):
            width, height = sizes[columns]
            mark = ("Y " if macro else "N ") if form_2023 else ""
            yield f"LibCell {mark}MC{index + 1} {width} {height} {len(pins[index])}\n"
            yield from (f"Pin P{n} {x} {y}\n" for n, (x, y) in enumerate(pins[index][:, columns].tolist(), 1))


def _rules(problem: Problem, form_2023: bool) -> Iterator[str]:
    """The die is the core, moved to the origin."""
    x0, y0, x1, y1 = problem.core
    dies = list(zip(DIE_PREFIXES, problem.dies, TECHS, strict=True))
    yield f"\nDieSize 0 0 {x1 - x0} {y1 - y0}\n\n"
    for prefix, die, _ in dies:
        # Rounded up: what fits the design's dies must fit the case's.
        yield f"{prefix}MaxUtil {min(-(-100 * die.max_area // ((x1 - x0) * (y1 - y0))), 100)}\n"
    yield "\n"
    for prefix, die, _ in dies:
        left, right, low, high = die.rows[:, 0].min(), die.rows[:, 1].max(), die.rows[:, 2].min(), die.rows[:, 2].max()
        count = (high - low) // die.row_height + 1
        yield f"{prefix}Rows {left - x0} {low - y0} {right - left} {die.row_height} {count}\n"
    yield "\n"
    yield from (f"{prefix}Tech {tech}\n" for prefix, _, tech in dies)
    bond = problem.bond
    yield f"\nTerminalSize {bond.size[0]} {bond.size[1]}\nTerminalSpacing {bond.spacing}\n"
    if form_2023:
        yield f"TerminalCost {bond.score_cost or round(bond.cost or 0)}\n"
