"""metrics.json: the record of a result. It also lists the result's files, and carries the folder's format version."""

import json
import resource
import sys
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from or3d.errors import InputError
from or3d.formats.results.designs import STACK
from or3d.formats.text import read_text
from or3d.model.lengths import d2d_hpwl, flat_hpwl
from or3d.model.netlist import MACRO, PORT, TIER_NAMES
from or3d.model.placement import Placement, used_in_cores
from or3d.model.problem import Problem
from or3d.model.stage.journal import Journal
from or3d.runtime.starting import Fork
from or3d.settings import Settings

FILE = "metrics.json"
#: A placed result is written in the older of these, so that an or3d that cannot finish still reads it.
FORMAT_VERSION, FINISHED_VERSION = 2, 7
FINISH = "finish"
CONTEST, OPENDB = "contest", "opendb"
#: What is said of a stack whose dies have one size.
BLOCK = "this is a block: its pins lie under the top die, and need a way out (--top-area, or a pad ring)"
Metrics = dict[str, Any]
#: What readers of a result may rely on. The tables hold numbers.
TYPES = {"design": str, "input": str, "legal": bool, "hbts": int, "hbt_limit": int}
NUMBERS = ("hpwl", "flat_hpwl", "score", "density")
TABLES = {"instances": TIER_NAMES, "utilization": TIER_NAMES, "stage_seconds": ()}


def or3d_version() -> str:
    try:
        return version("or3d")
    except PackageNotFoundError:
        return "unknown"


def measure(
    design: Path, settings: Settings, problem: Problem, placement: Placement, journal: Journal, partition_only: bool
) -> Metrics:
    """The metrics of a placement that has passed the check."""
    netlist, scale = problem.netlist, problem.units_per_micron

    def length(units: float) -> float:
        return round(units / scale, 4) if scale else round(units)

    hpwl, hbts = d2d_hpwl(netlist, placement), int(placement.cut(netlist).sum())
    used, instance = used_in_cores(problem, placement), netlist.kind != PORT
    cores = [(x1 - x0) * (y1 - y0) for x0, y0, x1, y1 in problem.cores]
    return {
        "format_version": FORMAT_VERSION,
        "or3d_version": or3d_version(),
        "design": problem.name,
        "input": str(design),
        "kind": OPENDB if scale else CONTEST,
        "command": "partition" if partition_only else "place",
        "legal": True,
        "unit": "um" if scale else "contest units",
        "hpwl": length(hpwl),
        "flat_hpwl": length(flat_hpwl(netlist, placement)),
        "hbts": hbts,
        "hbt_limit": int(problem.hbt_limit),
        "score": length(hpwl + problem.bond.score_cost * hbts),
        "outline": [length(int(side)) for side in problem.outline],
        "core": [length(int(side)) for side in problem.core],
        **({"top_outline": [length(int(side)) for side in problem.bond.area]} if problem.bond.area else {}),
        **({"block": BLOCK} if scale and not (settings.one_die or problem.bond.area) else {}),
        "density": problem.density,
        "instances": {name: int((instance & (placement.tier == tier)).sum()) for tier, name in enumerate(TIER_NAMES)},
        "cells": int(instance.sum()),
        "macros": int((netlist.kind == MACRO).sum()),
        "nets": netlist.nets,
        "utilization": {name: round(float(used[tier] / cores[tier]), 4) for tier, name in enumerate(TIER_NAMES)},
        "milestones": [
            {"stage": stage, "d2d_hpwl": length(d2d), "flat_hpwl": length(flat), "hbts": int(count)}
            for stage, d2d, flat, count in journal.milestones
        ],
        "settings": settings.absolute().values(),
        **costs(journal),
    }


def costs(journal: Journal) -> Metrics:
    """The part of the metrics that goes on changing until the run ends."""
    # Linux gives ru_maxrss in KiB. For children it is that of the largest one that has ended.
    own, child = (resource.getrusage(who).ru_maxrss // 1024 for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    child = max(child, Fork.peak_memory // 1024)
    return {
        "warnings": list(journal.warnings),
        **({"untimed": journal.untimed} if journal.untimed else {}),
        "stage_seconds": {stage: round(seconds, 3) for stage, seconds in journal.stage_seconds.items()},
        "peak_memory_mb": own,
        "peak_child_memory_mb": child,
    }


def write_metrics(folder: Path, metrics: Metrics) -> None:
    (folder / FILE).write_text(json.dumps(metrics, indent=2, allow_nan=False) + "\n")


def find_metrics(folder: Path) -> Metrics | None:
    """The metrics in a folder, or None if it has none of or3d's. Those of a newer format are refused."""
    try:
        metrics = json.loads(read_text(folder / FILE))
    except (InputError, ValueError, RecursionError):
        return None
    if not isinstance(metrics, dict) or "or3d_version" not in metrics or type(metrics.get("format_version")) is not int:
        return None
    if metrics["format_version"] > FINISHED_VERSION:
        raise InputError(
            f"{folder} holds a result of format {metrics['format_version']}, from or3d {metrics['or3d_version']}, "
            f"and this or3d knows formats up to {FINISHED_VERSION}: upgrade or3d"
        )
    files = metrics.get("files")
    # Names from this list get replaced and removed, so none may lead out of the folder.
    plain = isinstance(files, list) and all(
        isinstance(name, str) and name.isprintable() and "/" not in name and name[:1] not in ("", ".") for name in files
    )
    sound = plain and metrics.get("kind") in (CONTEST, OPENDB) and isinstance(metrics.get("settings"), dict)
    return metrics if sound else None


def _complete(metrics: Metrics) -> bool:
    def is_table(table: Any, keys: tuple[str, ...]) -> bool:
        return isinstance(table, dict) and table.keys() >= {*keys} and all(map(is_number, table.values()))

    def is_number(value: Any) -> bool:
        return isinstance(value, int | float) and abs(value) < sys.float_info.max

    return (
        all(isinstance(metrics.get(key), kind) for key, kind in TYPES.items())
        and all(is_number(metrics.get(key)) for key in NUMBERS)
        and all(is_table(metrics.get(key), keys) for key, keys in TABLES.items())
        and (not is_finished(metrics) or _has_findings(metrics))
    )


def _has_findings(metrics: Metrics) -> bool:
    findings, digests = metrics.get(FINISH), metrics.get("sha256")
    has_digests = isinstance(digests, dict) and digests.keys() <= set(metrics["files"])
    return (
        has_digests
        and isinstance(findings, dict)
        and isinstance(findings.get("faults"), list)
        and isinstance(findings.get(STACK), dict)
    )


def instances(metrics: Metrics) -> int:
    return int(sum(metrics["instances"].values()))


def hold_faults(corners: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """From each corner's figures. A chip that misses hold works at no speed."""
    return [
        f"hold is missed by {-slack:,.2f} ps{f' in corner {name}' if name else ''}"
        for name, figures in corners.items()
        if isinstance(slack := figures.get("hold_slack_ps"), float) and slack < 0
    ]


def is_finished(metrics: Metrics) -> bool:
    return metrics.get("command") == FINISH


def is_estimate(metrics: Metrics) -> bool:
    """It is the work of `finish`, but has no routes and no sign-off."""
    findings = metrics.get(FINISH)
    return is_finished(metrics) and isinstance(findings, dict) and bool(findings.get("estimate"))


def is_routed(metrics: Metrics) -> bool:
    return is_finished(metrics) and not is_estimate(metrics)


def read_whole(folder: Path) -> Metrics:
    """The metrics of a result that has all its files."""
    metrics = read_metrics(folder)
    if missing := [name for name in metrics["files"] if not (folder / name).is_file()]:
        raise InputError(f"the result in {folder} is not whole: it lacks {', '.join(missing)}")
    return metrics


def read_metrics(folder: Path) -> Metrics:
    if (metrics := find_metrics(folder)) and _complete(metrics):
        return metrics
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder" if folder.exists() else f"there is no folder {folder}")
    fault = f"its {FILE} is damaged or another program's" if (folder / FILE).exists() else f"it has no {FILE}"
    raise InputError(f"{folder} is not a result of or3d: {fault}")


def _slack(timing: Mapping[str, Any]) -> str:
    if timing.get("lacks_buffers"):
        return "not known, as the netlist lacks its buffers: `or3d finish --estimate` adds them, and times it"
    return f"{timing['worst_slack_ps']:,.1f} ps, on estimated wires"


def summary(metrics: Metrics) -> str:
    """A result in a few lines."""
    contest = metrics["kind"] == CONTEST
    timing = metrics.get("estimated_timing")

    def length(key: str) -> str:
        return f"{metrics[key]:,}" if contest else f"{metrics[key]:,.1f} um"

    rows = {
        "design": metrics["design"],
        "legal": "yes" if metrics["legal"] else "no",
        "D2D HPWL": f"{length('hpwl')} (flat projection: {length('flat_hpwl')})",
        "HBTs": f"{metrics['hbts']:,} of at most {metrics['hbt_limit']:,}",
        **({"score": length("score")} if contest else {}),
        **{
            f"{side} die": f"{metrics['instances'][side]:,} instances, {metrics['utilization'][side]:.1%} of the core"
            for side in TIER_NAMES
        },
        **({"way in": metrics["block"]} if "block" in metrics else {}),
        **({"setup slack": _slack(timing)} if timing else {}),
        "time": f"{sum(metrics['stage_seconds'].values()):.1f} s",
    }
    return "\n".join(f"{name:<12}{value}" for name, value in rows.items())
