"""What OpenSTA says of a design whose wires it has been given. These functions run in the timer's child process."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from or3d.runtime import tcl
from or3d.timing.reference import PICO, UNCONSTRAINED

PATHS_SHOWN = 5
_LATENCY = re.compile(r"(?ms)^Clock (\S+)$.*?^-+\n *(\S+) +(\S+) latency$")
_LIMITS = "slew", "capacitance"
_WORST = "find_timing_paths -path_delay max -sort_by_slack -endpoint_path_count 1 -group_path_count"
#: For each of the worst paths a line of its slack, period and clock, then one for each pin: arrival, instance and pin.
_PATHS = rf"""apply {{{{}} {{
    set lines {{}}
    foreach end [lrange [{_WORST} {PATHS_SHOWN}] 0 {PATHS_SHOWN - 1}] {{
        set clock [$end target_clk]
        set captured "0\t"
        if {{$clock ne "NULL"}} {{ set captured "[$clock period]\t[get_name $clock]" }}
        lappend lines "path\t[$end slack]\t$captured"
        foreach point [get_property $end points] {{
            set pin [$point pin]
            if {{[$pin is_top_level_port]}} {{
                set name "\t[[sta::sta_to_db_port [$pin port]] getName]"
            }} else {{
                set term [sta::sta_to_db_pin $pin]
                set name "[[$term getInst] getName]\t[[$term getMTerm] getName]"
            }}
            lappend lines "pin\t[$point arrival]\t$name"
        }}
    }}
    join $lines \n
}}}}"""

#: From an instance ("" for a port) and a pin to its die, where it is, and where its net's HBT is, in µm.
Locate = Callable[[str, str], dict[str, Any]]


class Timed(NamedTuple):
    figures: dict[str, float | None]  # the times are None if no path is constrained
    paths: list[dict[str, Any]]  # the worst first
    slacks: list[float]  # of every endpoint


def measure(design: Any, locate: Locate) -> Timed:
    paths = _paths(design, locate)
    slack, total = (float(tcl.run(design, f"sta::{name}_slack_cmd", "max")) for name in ("worst", "total_negative"))
    times = {"worst_slack_ps": slack, "wns_ps": min(slack, 0.0), "tns_ps": total}
    figures = {
        "period_ps": paths[0]["period_ps"] if paths else None,
        **{name: _picoseconds(seconds) if slack < UNCONSTRAINED else None for name, seconds in times.items()},
        "hold_slack_ps": _picoseconds(tcl.run(design, "sta::worst_slack_cmd", "min")),
        **{f"{name}_violations": int(tcl.run(design, f"sta::max_{name}_violation_count")) for name in _LIMITS},
        **power(design),
    }
    slacks = tcl.script(design, f"lmap end [{_WORST} {2**30}] {{$end slack}}").split()
    return Timed(figures, paths, [float(each) / PICO for each in slacks])


def propagate_clocks(design: Any) -> None:
    tcl.script(design, "foreach clock [all_clocks] { if {![$clock is_virtual]} { set_propagated_clock $clock } }")


def clock_latencies(design: Any) -> dict[str, tuple[float, float]]:
    """By clock that reaches a register: the least and the greatest latency in ps, of the first edge that does."""
    tcl.script(design, "set_cmd_units -time ps")
    found = _LATENCY.findall(_report(design, "report_clock_latency -digits 2"))
    return {clock: (float(least), float(most)) for clock, least, most in found}


def _report(design: Any, command: str) -> str:
    return tcl.script(design, f"with_output_to_variable ::or3d_report {{{command}}}; set ::or3d_report")


def _picoseconds(seconds: str | float) -> float | None:
    return round(float(seconds) / PICO, 2) if abs(float(seconds)) < UNCONSTRAINED else None


def _paths(design: Any, locate: Locate) -> list[dict[str, Any]]:
    paths: list[dict[str, Any]] = []
    for kind, time, first, second in (line.split("\t") for line in tcl.script(design, _PATHS).splitlines()):
        if kind == "path":
            period = _picoseconds(float(first) - float(time)) if second else None
            paths.append(
                {
                    "clock": second or None,
                    "slack_ps": _picoseconds(time),
                    "period_ps": period,
                    "crossings": 0,
                    "pins": [],
                }
            )
            continue
        pins, place = paths[-1]["pins"], locate(first, second)
        hbt = place.pop("hbt_um", None)
        pin = {"pin": f"{first}/{second}" if first else second, "arrival_ps": _picoseconds(time), **place}
        if pins and pins[-1]["die"] != pin["die"]:
            pin["hbt_um"], paths[-1]["crossings"] = hbt, paths[-1]["crossings"] + 1
        pins.append(pin)
    return paths


def power(design: Any) -> dict[str, float]:
    # The last row of the report has the internal, switching, leakage and total watts.
    report = _report(design, "report_power -digits 6")
    row = next(line.split() for line in report.splitlines() if line.startswith("Total "))
    internal, switching, leakage, total = map(float, row[1:5])
    watts = {"power": total, "internal_power": internal, "switching_power": switching, "leakage_power": leakage}
    return {f"{name}_mw": float(f"{value * 1e3:.6g}") for name, value in watts.items()}
