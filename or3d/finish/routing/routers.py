"""Route the dies side by side, and show how far the routers are."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from or3d.errors import InputError
from or3d.finish.routing.die import DieRouter
from or3d.finish.routing.room import RoutingRoom
from or3d.finish.steps import Steps
from or3d.model.stage.journal import Journal
from or3d.runtime.child import Child
from or3d.runtime.patience import VERY_SLOW
from or3d.runtime.remote import Pending, Remote
from or3d.runtime.resources import cores
from or3d.signoff.global_routes import LayerUsage, layer_usage

DATABASE, REPORT, LOG = "die.odb", "drc.rpt", "router.log"
POLL_SECONDS = 1.0
#: Each iteration of the detailed router does about this share of the work that is left.
ITERATION_SHARE = 0.3
_ITERATION = re.compile(r"DRT-0195\] Start (\d+)")
_COMPLETED = re.compile(r"Completing (\d+)% with (\d+) violations|Number of violations = (\d+)")


def guided(side: str) -> str:
    return f"guided-{side}"


def routed(side: str) -> str:
    return f"routed-{side}"


def usage(steps: Steps, side: str) -> LayerUsage:
    """Of all layers, by the global router."""
    return layer_usage((steps[guided(side)] / LOG).read_text(errors="replace")).get("Total", LayerUsage(0, 0, 0))


def violations(steps: Steps, side: str) -> int:
    """The report and the log must both be clean: OpenROAD does not say when it fails to write a file."""
    listed = (steps[routed(side)] / REPORT).read_bytes().count(b"violation type:")
    return max(listed, progress((steps[routed(side)] / LOG).read_text(errors="replace"))[1])


def route(
    sources: Mapping[str, Path],
    steps: Steps,
    diodes: Mapping[str, str | None],
    threads: int,
    room: RoutingRoom,
    label: str,
    journal: Journal,
) -> None:
    """Make the steps `guided` and `routed` of each die that lacks them. `sources` and `diodes` are by die."""
    left = [side for side in sources if not steps.has(routed(side))]
    for side in sources.keys() - left:
        journal.info(f"the {side} die is routed already, by an earlier run")
    for group in [left] if cores(threads) > 1 else [[side] for side in left]:
        if group:
            # With no limit, each may use every core, so that none is idle once the other die is done.
            each = max(threads // len(group), 1) if threads else cores()
            _route_together({side: sources[side] for side in group}, steps, diodes, each, room, label, journal)


def _route_together(
    sources: Mapping[str, Path],
    steps: Steps,
    diodes: Mapping[str, str | None],
    threads: int,
    room: RoutingRoom,
    label: str,
    journal: Journal,
) -> None:
    with ExitStack() as stack:
        # The detailed router takes guides with an overflow only in the process that made them.
        for side in [side for side in sources if steps.has(guided(side)) and usage(steps, side).overflow]:
            steps.forget(guided(side))
        routers = {}
        for side, source in sources.items():
            child = Child(f"routing the {side} die", InputError, shares_cores=True, slowness=VERY_SLOW)
            latest = steps[guided(side)] / DATABASE if steps.has(guided(side)) else source
            routers[side] = Remote(stack.enter_context(child), DieRouter, latest, side, diodes[side], threads)
        if new := [side for side in sources if not steps.has(guided(side))]:
            with journal.stage(f"global route{label}"):
                handles = {
                    side: routers[side].submit(DieRouter.route_globally, steps.begin(guided(side)) / DATABASE)
                    for side in new
                }
                for side, handle in handles.items():
                    _end(steps, guided(side), handle)
        for side in sources:
            if fault := room.judge(side, usage(steps, side), journal):
                raise fault
        with journal.stage(f"detailed route{label}"):
            _route_in_detail(routers, steps, journal)


def _route_in_detail(routers: Mapping[str, Remote[DieRouter]], steps: Steps, journal: Journal) -> None:
    handles, shown = {}, None
    for side, router in routers.items():
        draft = steps.begin(routed(side))
        handles[side] = router.submit(DieRouter.route_in_detail, draft / DATABASE, draft / REPORT)
    running = dict(handles)
    while running:
        for side in [side for side, handle in running.items() if handle.done(POLL_SECONDS)]:
            _end(steps, routed(side), running.pop(side))
        if (now := {side: progress(handle.log()) for side, handle in handles.items()}) != shown:
            shown, done = now, min((now[side][0] for side in running), default=1.0)
            journal.step(done, **{f"{side} violations": count for side, (_, count) in now.items()})


def _end(steps: Steps, step: str, handle: Pending[None]) -> None:
    handle.result()
    (steps.draft(step) / LOG).write_text(handle.log(), encoding="utf-8")
    steps.end(step)


def progress(log: str) -> tuple[float, int]:
    """From the detailed router's log: the share of its work that is done, and the violations left."""
    if not (starts := list(_ITERATION.finditer(log))):
        return 0.0, 0
    found: Sequence[tuple[str, str, str]] = _COMPLETED.findall(log)
    within = _COMPLETED.findall(log, starts[-1].end())
    percent = int(within[-1][0] or 100) if within else 0
    iterations = int(starts[-1][1]) + percent / 100
    return 1 - (1 - ITERATION_SHARE) ** iterations, int(found[-1][1] or found[-1][2]) if found else 0
