"""The projected block: the whole circuit in one OpenROAD, each cell at its place whatever its die.

OpenSTA, the resizer and TritonCTS work on it as on any design, under the user's own constraints. These functions run in
one child process, in order. Times are in ps.
"""

import gc
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from or3d.errors import InputError, InternalError, some
from or3d.evaluate import figures
from or3d.finish.recovery import Recovery
from or3d.fold.layout import Layout
from or3d.model.arrays import Ints
from or3d.model.orientation import NAMES
from or3d.opendb import constraints, files
from or3d.opendb.build import Block
from or3d.opendb.extract import extract
from or3d.runtime import tcl
from or3d.timing import reference
from or3d.timing.reference import PICO, UNCONSTRAINED, CellPinNames, NetNames, RcTrees

#: In database units: enough to tell two places apart in single precision.
SINK_SHIFT = 8


class Slacks(NamedTuple):
    worst: float  # infinite if no path is constrained
    total: float  # of the negative ones


class Standing(NamedTuple):
    setup: Slacks
    hold: Slacks
    period: float  # the shortest
    latency: float  # the longest
    power_mw: float


@dataclass
class _State:
    design: Any = None


_state = _State()


def load(
    die: Path, layout: Layout, scratch: Path, liberty: Sequence[Path], sdc: Path, dont_use: Sequence[str]
) -> list[str]:
    """With the library of `die`. Returns OpenSTA's warnings about the constraints."""
    gc.disable()
    design = files.open_database(die)
    files.drop_chip(design)
    Block(design.getDb(), layout)
    files.write_odb(design, scratch)  # OpenSTA finds ports and constants when a database is read
    design = _state.design = files.open_database(scratch)
    for path in liberty:
        constraints.read_liberty(design, path)
    warnings = constraints.read_sdc(design, sdc)
    if not tcl.script(design, "all_clocks"):
        raise InputError(f"{sdc} defines no clock, so the stack cannot be timed: add a create_clock")
    if held := [net.getName() for net in _clock_nets() if net.isDoNotTouch() and len(net.getITerms()) > 2]:
        raise InputError(f"clock net {some(held)} is dont-touch, so it can get no tree: use unset_dont_touch in {sdc}")
    tcl.script(design, "set_cmd_units -time ps -resistance kohm -capacitance fF -distance um")
    for pattern in dont_use:
        if cells := tcl.run(design, "get_lib_cells", "-quiet", pattern):
            tcl.run(design, "set_dont_use", cells)
    return warnings


def layer_rc() -> dict[str, tuple[float, float]]:
    return reference.layer_rc(_state.design)


def set_wire_rc(kilohms: float, femtofarads: float) -> None:
    """For each µm of a net that a repair changes."""
    tcl.run(_state.design, "set_wire_rc", "-resistance", kilohms, "-capacitance", femtofarads)


def wire(xy: Ints, orient: Ints, trees: RcTrees, names: NetNames, library: CellPinNames) -> Standing:
    """Move the cells, and give the nets their 3D wires. A net keeps those until a repair changes it."""
    design, block = _state.design, _state.design.getBlock()
    for name, (x, y), turn in zip(names.cells, xy.tolist(), orient.tolist(), strict=False):
        if not (inst := block.findInst(name)).isFixed():
            inst.setOrient(NAMES[turn])
            inst.setLocation(x, y)
            inst.setPlacementStatus("PLACED")
    tcl.run(design, "estimate_parasitics", "-placement")  # or the resizer would not follow its own changes
    if complaints := constraints.annotate(
        design, reference.networks(trees, names, reference.terminals(names, library))
    ):
        raise InternalError(f"OpenSTA did not take all the wires: {complaints[0]}")
    periods = tcl.script(design, "lmap clock [all_clocks] { $clock period }").split()
    return Standing(
        setup=_slacks("max"),
        hold=_slacks("min"),
        period=min(map(float, periods)) / PICO,
        latency=max((most for _, most in figures.clock_latencies(design).values()), default=0.0),
        power_mw=figures.power(design)["power_mw"],
    )


def _slacks(kind: str) -> Slacks:
    worst, total = (
        float(tcl.run(_state.design, f"sta::{name}_slack_cmd", kind)) for name in ("worst", "total_negative")
    )
    return Slacks(worst / PICO if worst < UNCONSTRAINED else math.inf, total / PICO)


def layout() -> Layout:
    return extract(_state.design.getBlock())


def repair_limits(margin: float) -> None:
    """Of slew, load and fanout. `margin` is a share of each limit."""
    tcl.run(_state.design, "repair_design", "-slew_margin", 100 * margin, "-cap_margin", 100 * margin)


def build_clock_trees() -> None:
    design = _state.design
    if tcl.script(design, "all_registers -clock_pins") and _clock_nets():
        options = "-sink_clustering_enable", "-balance_levels", "-repair_clock_nets", "-apply_ndr", "none"
        with _sinks_apart(_clock_sinks()), _touchable(_clock_sinks()):
            tcl.run(design, "clock_tree_synthesis", *options, *_clock_buffers(design))
    propagate_clocks()


def _clock_nets() -> list[Any]:
    names = tcl.script(_state.design, r"join [lmap net [sta::find_all_clk_nets] {$net getName}] \n").splitlines()
    return [_state.design.getBlock().findNet(name) for name in sorted(names)]


def _clock_sinks() -> list[Any]:
    return [pin for net in _clock_nets() for pin in net.getITerms() if pin.isInputSignal()]


@contextmanager
def _touchable(sinks: list[Any]) -> Iterator[None]:
    """A register that must not be changed still needs its branch of the tree."""
    marked = [pin.getInst() for pin in sinks if pin.getInst().isDoNotTouch()]
    for inst in marked:
        inst.setDoNotTouch(False)
    yield
    for inst in marked:
        inst.setDoNotTouch(True)


@contextmanager
def _sinks_apart(sinks: list[Any]) -> Iterator[None]:
    """TritonCTS knows a sink by its place, and of two that lie over each other it leaves one with no clock."""
    taken, moved = set[tuple[int, int]](), []
    for pin in sinks:
        (_, x, y), shift = pin.getAvgXY(), 0
        while (x + shift, y) in taken:
            shift += SINK_SHIFT
        taken.add((x + shift, y))
        if shift:
            moved.append((pin.getInst(), shift))
            _shift(*moved[-1])
    yield
    for inst, shift in moved:
        _shift(inst, -shift)


def _shift(inst: Any, distance: int) -> None:
    (x, y), status = inst.getLocation(), inst.getPlacementStatus()
    inst.setPlacementStatus("PLACED")
    inst.setLocation(x + distance, y)
    inst.setPlacementStatus(status)


def _clock_buffers(design: Any) -> list[str]:
    """TritonCTS chooses its own, but crashes on a buffer that Liberty has and the LEF files lack."""
    names = tcl.script(
        design, "lmap cell [get_lib_cells *] { if {[$cell is_buffer]} { $cell name } else continue }"
    ).split()
    present = [name for name in names if design.getDb().findMaster(name)]
    return [] if present == names else ["-buf_list", " ".join(present)]


def propagate_clocks() -> None:
    figures.propagate_clocks(_state.design)


def rebuffer() -> None:
    """Every net's buffers anew, for its present wires. On a design far from its clock, this is the quicker start."""
    tcl.run(_state.design, "rsz::fully_rebuffer", "NULL")


def repair_setup(margin: float) -> None:
    tcl.run(_state.design, "repair_timing", "-setup", "-setup_margin", margin, "-repair_tns", 100)


def repair_hold(margin: float) -> None:
    """A chip with a hold violation works at no speed, so this may cost setup slack."""
    options = "-hold_margin", margin, "-allow_setup_violations", "-max_buffer_percent", 100
    try:
        tcl.run(_state.design, "repair_timing", "-hold", *options)
    except tcl.TclError as error:
        if "RSZ-0060" not in str(error):  # it has added as many buffers as there were cells: the sign-off will tell
            raise


def recover_power(least_slack: float) -> None:
    recovery = Recovery(_state.design, least_slack * PICO)
    recovery.remove_buffers()
    recovery.shrink_gates()
