"""Take out the buffers that shorter wires have left with nothing to do. This runs in the projected block's process."""

from typing import Any

from or3d.runtime import engine, tcl

#: Without its buffer, a driver may come to this share of its limits on load and slew.
MOST_OF_LIMIT = 0.6
ROUNDS = 3
#: A path may lose about this many buffers in one round.
BUFFERS_ON_A_PATH = 2
_BUFFERS = r"""join [lmap cell [get_cells *] {
    if {[$cell liberty_cell] eq "NULL" || ![[$cell liberty_cell] is_buffer]} continue
    format "%s\t%s" $cell [[sta::sta_to_db_inst $cell] getName]
}] \n"""


def remove_idle(design: Any, least_slack: float) -> None:
    """Those whose paths would keep this slack, in seconds. OpenSTA starts anew after a removal, so they go in rounds.

    Buffers at ports stay: they stand for drivers and loads outside, of which the constraints may say nothing.
    """
    timing, block = engine.load()[0].Timing(design), design.getBlock()
    for _ in range(ROUNDS):
        chosen, touched = [], set[str]()
        for line in tcl.script(design, _BUFFERS).splitlines():
            handle, name = line.split("\t")
            if _is_free(design, buffer := block.findInst(name)):
                nets = {pin.getNet().getName() for pin in _ends(buffer)}
                if not nets & touched and _slack_without(timing, buffer) >= least_slack:
                    chosen.append(handle)
                    touched |= nets
        if not chosen:
            return
        tcl.run(design, "remove_buffers", *chosen)


def _ends(buffer: Any) -> tuple[Any, Any]:
    return next(pin for pin in buffer.getITerms() if pin.isInputSignal()), buffer.getFirstOutput()


def _is_free(design: Any, buffer: Any) -> bool:
    if buffer.isDoNotTouch() or buffer.isFixed() or design.isInClock(buffer):
        return False
    nets = [pin.getNet() for pin in _ends(buffer)]
    if not all(net and not (net.isDoNotTouch() or net.getBTerms()) for net in nets):
        return False
    pins = [pin for net in nets for pin in net.getITerms()]
    return sum(pin.isOutputSignal() for pin in pins) == len(nets) and not any(
        pin.getInst().isDoNotTouch() for pin in pins
    )


def _slack_without(timing: Any, buffer: Any) -> float:
    """The driver's slew grows with its load. Its delay, and the next cells', together grow by about that slew."""
    (entry, exit_), corner = _ends(buffer), timing.cmdCorner()
    driver = entry.getNet().getFirstOutput()
    load, behind = (timing.getNetCap(pin.getNet(), corner, timing.Max) for pin in (entry, exit_))
    new_load = load + behind - timing.getPortCap(entry, corner, timing.Max)
    sinks = [
        pin for pin in entry.getNet().getITerms() if pin.isInputSignal() and pin.getInst().getName() != buffer.getName()
    ]
    slew = timing.getPinSlew(driver)
    new_slew = slew * new_load / load if load > 0 else slew
    loads = [pin for pin in exit_.getNet().getITerms() if pin.isInputSignal()]
    slew_limit = min(
        filter(None, (timing.getMaxSlewLimit(pin.getMTerm()) for pin in (driver, *sinks, *loads))),
        default=new_slew / MOST_OF_LIMIT,
    )
    load_limit = timing.getMaxCapLimit(driver.getMTerm()) or new_load / MOST_OF_LIMIT
    if new_slew > MOST_OF_LIMIT * slew_limit or new_load > MOST_OF_LIMIT * load_limit:
        return -float("inf")

    def slack(pin: Any) -> float:
        return float(min(timing.getPinSlack(pin, edge, timing.Max) for edge in (timing.Rise, timing.Fall)))

    return min([slack(entry), *map(slack, sinks)]) - BUFFERS_ON_A_PATH * (new_slew - slew)
