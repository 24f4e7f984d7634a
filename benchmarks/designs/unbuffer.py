"""Turn a placed and buffered design back into a netlist in its floorplan, in OpenDB."""

from collections.abc import Sequence
from pathlib import Path

from or3d.runtime import engine, tcl
from or3d.runtime.child import Child


def unbuffer(lefs: Sequence[Path], libs: Sequence[Path], placed: Path, target: Path) -> None:
    """Write `target`, a DEF with no buffers, whose movable instances are unplaced. It appears only when whole."""
    draft = target.with_name(f"draft-{target.name}")
    with Child(f"removing the buffers of {placed.name}") as child:
        child.call(_unbuffer, lefs, libs, placed, draft)
    draft.replace(target)


def _unbuffer(lefs: Sequence[Path], libs: Sequence[Path], placed: Path, target: Path) -> None:
    design = engine.new_design()
    for command, paths in (("read_lef", lefs), ("read_liberty", libs), ("read_def", [placed])):
        for path in paths:
            tcl.run(design, command, path)
    tcl.run(design, "remove_buffers")
    for instance in design.getBlock().getInsts():
        if not instance.isFixed():
            instance.setPlacementStatus("NONE")
    tcl.run(design, "write_def", target)
