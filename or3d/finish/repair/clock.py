"""The clock trees, by TritonCTS on the projected block."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from or3d.design.opendb.build import touchable
from or3d.timing.sta.opensta import OpenSta

#: In database units: enough to tell two places apart in single precision.
SINK_SHIFT = 8


def build_clock_trees(sta: OpenSta) -> None:
    """This may replace the SDC's clocks with plain ones, so load the design again afterwards."""
    sinks = [pin for name in sta.clock_nets() for pin in sta.block.findNet(name).getITerms() if pin.isInputSignal()]
    if sinks and sta.script("all_registers -clock_pins"):
        sta.run("or3d::one_plain_clock_a_source")
        options = "-sink_clustering_enable", "-balance_levels", "-repair_clock_nets", "-apply_ndr", "none"
        # A dont-touch register still needs its branch of the tree.
        with _sinks_apart(sinks), touchable(pin.getInst() for pin in sinks):
            sta.run("clock_tree_synthesis", *options, *_clock_buffers(sta))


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


def _clock_buffers(sta: OpenSta) -> list[str]:
    """TritonCTS chooses its own, but crashes on a buffer that Liberty has and the LEF files lack."""
    names = [name for (name,) in sta.rows("or3d::buffer_cells")]
    present = [name for name in names if sta.design.getDb().findMaster(name)]
    banned = sta.banned()
    return [] if present == names else ["-buf_list", " ".join(name for name in present if name not in banned)]
