"""A sweep's record for people: a line for a trial, a table of the estimates, and the plot."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from or3d.run.sweep.folder import Record
from or3d.run.sweep.ranking import COMPARED, Entry, estimate_of

HEADINGS = "trial", "clock ps", "period ps", "power mW", "silicon um2"


def describe(entry: Entry) -> str:
    text = f"HPWL {entry['hpwl']:,.1f}, {entry['hbts']:,} HBTs"
    text += f", score {entry['score']:,.1f}" if entry["score"] != entry["hpwl"] else ""
    if found := estimate_of(entry):
        period, power, _ = _figures(found)
        text += f"; estimated period {period} ps, power {power} mW"
    return text


def _figures(found: Mapping[str, Any]) -> list[str]:
    period = "-" if found["period_ps"] is None else f"{found['period_ps']:,.1f}"
    return [period, f"{found['power_mw']:#.4g}".rstrip("."), f"{found['silicon_um2']:,.1f}"]


def table(record: Record) -> str:
    """Each control follows the stacks that it is for."""
    trials: dict[str, Entry] = record["trials"]

    def order(name: str) -> list[float]:
        return [trials[name].get(axis, 0) for axis in ("period", "density", "seed", "one_die", "hbt_cost", "pitch")]

    names = sorted(trials, key=order)
    rows = [[*HEADINGS, ""], *([name, *_cells(trials[name]), _note(name, record)] for name in names)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]]).rstrip() for row in rows
    ]
    is_compared = any("against_one_die" in entry for entry in trials.values())
    key = " In brackets is the stack over one die." if is_compared else ""
    return "\n".join(["", *lines, f"These are estimates from global routes, and are not signed off.{key}", ""])


def _cells(entry: Entry) -> list[str]:
    if not (found := estimate_of(entry)):
        return ["-"] * (len(HEADINGS) - 1)
    ratios = [entry.get("against_one_die", {}).get(figure) for figure in COMPARED]
    # A control's figures stand under those of its stacks.
    blank = " " * len(" (1.00)") if entry.get("one_die") else ""
    texts = (f" ({ratio:.2f})" if ratio else blank for ratio in ratios)
    return [f"{found['clock_ps']:,g}", *map(str.__add__, _figures(found), texts)]


def _note(name: str, record: Record) -> str:
    """In a few words. The record and the warnings have the whole reason."""
    entry = record["trials"][name]
    found: Mapping[str, Any] = estimate_of(entry) or {}
    notes = {
        "best": name == record["best"],
        "failed": not entry["legal"],
        "bond breaks its rules": entry.get("bond_faults"),
        "estimate failed" if "estimate" in entry else "no estimate": entry["legal"] and not found,
        "faults": found.get("faults") and not entry.get("bond_faults"),
        "overflow": found.get("overflow"),
        "misses its clock": found and not found["meets_clock"],
    }
    return ", ".join(note for note, holds in notes.items() if holds)


def plot(path: Path, record: Record) -> None:
    from or3d.report import plots

    trials: dict[str, Entry] = {name: entry for name, entry in record["trials"].items() if entry["legal"]}
    points: dict[str, list[plots.SweepPoint]] = {}
    for name, entry in trials.items():
        found, is_control = estimate_of(entry) or {}, bool(entry.get("one_die"))
        words = [word for word in name.split("_") if not word.startswith("seed-")]
        if not record["by_estimate"]:
            label, x, y = " ".join(words) or "seeds", entry["hbts"], entry["hpwl"]
        elif found.get("period_ps"):
            kind = [] if is_control else ["one die" if record["inputs"].get("one_die") else "stack"]
            label = ", ".join(kind + [word.replace("-", " ") for word in words if not word.startswith("period-")])
            x, y = found["period_ps"], found["power_mw"]
        else:
            continue
        misses = record["by_estimate"] and not found["meets_clock"]
        is_unusable = entry.get("bond_faults") or (record["by_estimate"] and (found["faults"] or found["overflow"]))
        point = plots.SweepPoint(
            x, y, name == record["best"], bool(is_unusable), is_control, misses, found.get("clock_ps")
        )
        points.setdefault(label, []).append(point)
    if not points:
        path.unlink(missing_ok=True)
    elif record["by_estimate"]:
        plots.power_against_period(path, record["design"], points, record["rank"])
    else:
        plots.hpwl_against_hbts(path, record["design"], points)
