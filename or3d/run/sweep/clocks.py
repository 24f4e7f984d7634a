"""Constraints for one period of a sweep: the user's own, with every clock scaled by one factor.

An SDC file is a program, so it is not rewritten. It runs as it is, while a wrapper changes what `create_clock` is told.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from or3d.errors import InputError
from or3d.formats.text import plain_bytes
from or3d.runtime.tcl import quote

FOLDER = "clocks"
#: A period is taken to be in ns if it is below this many ps, and also so many times shorter than the SDC's.
SHORT_PS, FAR_SHORTER = 100, 30
#: The file starts with this.
_MARK = "set ::or3d_sweep_scale"
#: A named clock gets its period from the table, since the SDC may compute it from a clock that is scaled already.
_WRAPPER = """\
lappend ::or3d_sweep_plain ::or3d_sweep_create_clock_[incr ::or3d_sweep_wrapped]
rename ::create_clock [lindex $::or3d_sweep_plain end]
interp alias {} ::create_clock {} apply { { plain scale periods args } {
  sta::parse_key_args create_clock args keys {-name -period -waveform -comment} flags {-add}
  if { [info exists keys(-name)] && [dict exists $periods $keys(-name)] } {
    set scale [expr { [dict get $periods $keys(-name)] * 1e-12 / [sta::time_ui_sta 1.0] / $keys(-period) }]
  }
  foreach key [array names keys -regexp {^-(period|waveform)$}] {
    set keys($key) [lmap time $keys($key) { format %.7g [expr { $time * $scale }] }]
  }
  $plain {*}[array get keys] {*}[array names flags] {*}$args
} } [lindex $::or3d_sweep_plain end] $::or3d_sweep_scale $::or3d_sweep_periods
"""
_UNWRAP = """\
rename ::create_clock {}
rename [lindex $::or3d_sweep_plain end] ::create_clock
set ::or3d_sweep_plain [lrange $::or3d_sweep_plain 0 end-1]
"""

#: By name, the period in ps that the user's SDC gives each clock.
Clocks = Mapping[str, float]


def check_periods(periods: Sequence[float], clocks: Clocks, sdc: Path) -> None:
    shortest = min(clocks.values())
    for period in periods:
        if period < min(SHORT_PS, shortest / FAR_SHORTER):
            raise InputError(
                f"--periods {period:g}: periods are in ps, and the shortest clock of {sdc} has {shortest:,g} ps. "
                f"For {period:g} ns, give {1000 * period:g}"
            )


def write_constraints(folder: Path, sdc: Path, clocks: Clocks, period: float) -> Path:
    """Into the sweep's `folder`. The shortest clock gets the `period`, in ps."""
    path, scale = folder / FOLDER / f"period-{period:.12g}.sdc", period / min(clocks.values())
    if path.parent.is_file() or (path.exists() and not _is_own(path)):
        raise InputError(f"{path if path.exists() else path.parent} is not from a sweep: move it, or write elsewhere")
    table = " ".join(f"{quote(name)} {own * scale:.9g}" for name, own in clocks.items())
    commands = [f"{_MARK} {scale:.9g}", f"set ::or3d_sweep_periods [list {table}]", *_WRAPPER.splitlines()]
    # All share the original's first line, so that a message gives the line that the original has.
    head = "".join(f"{each.strip()}; " for each in (*commands, f"info script {quote(sdc)}"))
    tail = f"\n\n# `or3d sweep` has scaled these clocks, in line 1, so that the shortest has {period:g} ps.\n{_UNWRAP}"
    path.parent.mkdir(exist_ok=True)
    draft = path.with_name(f".{path.name}.part")
    draft.write_bytes(b"".join([head.encode(errors="surrogateescape"), *plain_bytes(sdc), tail.encode()]))
    return draft.replace(path)


def _is_own(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(_MARK.encode())
