"""Choose the best trial, and set each stack beside its one-die control. Both follow from the record alone."""

from collections.abc import Mapping
from typing import Any

from or3d.run.sweep.plan import control_of, name_of

HPWL, PERIOD, POWER = "hpwl", "period", "power"
#: By name, the figures of an estimate that are compared with the control's. The first two can be ranked by.
COMPARED = {PERIOD: "period_ps", POWER: "power_mw", "silicon": "silicon_um2"}
#: One trial's part of sweep.json.
Entry = dict[str, Any]


def estimate_of(entry: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """None if there was none, or if it failed."""
    found: Mapping[str, Any] | None = entry.get("estimate")
    return found if found and "message" not in found else None


def judge(record: dict[str, Any]) -> None:
    """Set `best`, and each trial's `excluded` and `against_one_die`. The order in which trials ended does not count."""
    trials: dict[str, Entry] = record["trials"]
    rank, by_estimate = record["rank"], record["by_estimate"]
    for entry in trials.values():
        for key, value in (("excluded", _bar(entry, rank, by_estimate)), ("against_one_die", _ratios(entry, trials))):
            entry.pop(key, None)
            entry |= {key: value} if value else {}
    allowed = [name for name in sorted(trials) if trials[name]["legal"] and "excluded" not in trials[name]]
    doubts = {name: doubts_of(trials[name], rank) if by_estimate else [] for name in allowed}
    least = min((list(map(bool, each)) for each in doubts.values()), default=[])
    for name, own in doubts.items():
        if worse := [doubt for doubt, is_common in zip(own, least, strict=True) if doubt and not is_common]:
            trials[name]["excluded"] = worse[0]
    left = (name for name in allowed if "excluded" not in trials[name])
    record["best"] = min(left, key=lambda name: _figures(trials[name], rank), default=None)


def doubts_of(entry: Entry, rank: str) -> list[str]:
    """What loses to any trial that is without it, the gravest first. Each is empty if it does not hold."""
    found = entry["estimate"]
    return [
        f"its global routes have an overflow of {found['overflow']:,}" if found["overflow"] else "",
        f"it misses its clock of {found['clock_ps']:,g} ps" if rank == POWER and not found["meets_clock"] else "",
    ]


def _bar(entry: Entry, rank: str, by_estimate: bool) -> str | None:
    """Why a legal trial is never the best, whatever the others are."""
    if not entry["legal"]:
        return None
    if entry.get("one_die"):
        return "it is a one-die control"
    if faults := entry.get("bond_faults"):
        return str(faults[0])
    if not by_estimate:
        return None
    if not (found := estimate_of(entry)):
        return f"its estimate failed: {entry['estimate']['message']}" if "estimate" in entry else "it has no estimate"
    if found["faults"]:
        return str(found["faults"][0])
    return "its estimate finds no shortest period" if rank == PERIOD and found["period_ps"] is None else None


def _figures(entry: Entry, rank: str) -> tuple[float, ...]:
    """The first decides, and the others break a tie."""
    lengths = entry["score"], entry["hbts"]
    if rank == HPWL:
        return lengths
    period, power = entry["estimate"]["period_ps"] or float("inf"), entry["estimate"]["power_mw"]
    return (period, power, *lengths) if rank == PERIOD else (power, period, *lengths)


def _ratios(entry: Entry, trials: Mapping[str, Entry]) -> dict[str, Any] | None:
    name = name_of(control_of(entry))
    own, control = estimate_of(entry), estimate_of(trials.get(name, {}))
    if entry.get("one_die") or not (own and control):
        return None
    return {"trial": name} | {
        figure: round(own[key] / control[key], 4) if own[key] and control[key] else None
        for figure, key in COMPARED.items()
    }
