"""Make OpenROAD's antenna check count the HBTs. These functions run in a die's child process.

Before bonding, a net's landing, its pad and the vias between them are metal on that net. The check reads only a net's
wire, and a pad is on no net. So for the time of a check or a repair, each such wire has those shapes as patches.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from or3d.design.fold.layout import HBT_PIN
from or3d.design.opendb.connectivity import hbts
from or3d.runtime import engine, tcl


def violations(design: Any) -> int:
    """The number of nets that break a rule."""
    if not any(net.getWire() for net in design.getBlock().getNets()):
        return 0
    with counting_hbts(design):
        return int(tcl.run(design, "check_antennas"))


@contextmanager
def counting_hbts(design: Any) -> Iterator[None]:
    """Afterwards each net has its own wire again, unless a repair has taken the wire away to be routed anew."""
    _, odb = engine.load()
    set_aside = []
    for pad, landing in hbts(design.getBlock()).values():
        if wire := (net := landing.getNet()).getWire():
            wire.detach()
            set_aside.append((net, wire))
            (copy := odb.dbWire.create(net)).append(wire)
            encoder = odb.dbWireEncoder()
            encoder.append(copy)
            _add_patches(encoder, pad.getMaster().findMTerm(HBT_PIN).getMPins(), pad.getOrigin())
            _add_patches(encoder, landing.getBPins(), None)
            encoder.end()
    try:
        yield
    finally:
        for net, wire in set_aside:
            if copy := net.getWire():
                odb.dbWire.destroy(copy)
            wire.attach(net)
            if not copy:
                odb.dbWire.destroy(wire)


def _add_patches(encoder: Any, pins: list[Any], origin: tuple[int, int] | None) -> None:
    """The pins are a master's, which is never turned, about its origin. With no origin they are a port's."""
    for box in (box for pin in pins for box in (pin.getGeometry() if origin else pin.getBoxes())):
        x, y = origin or (0, 0)
        encoder.newPath(box.getTechLayer(), "ROUTED")
        encoder.addPoint(x + box.xMin(), y + box.yMin())
        encoder.addRect(0, 0, box.xMax() - box.xMin(), box.yMax() - box.yMin())
