"""Run Tcl in an OpenROAD design. `evalTclString` alone swallows errors and takes any text as code."""

import re
from typing import Any

_SPECIAL = re.compile(r"[^\w./:+=,@%\x80-\U0010ffff-]", re.ASCII)

#: Every command that or3d calls and OpenROAD does not document. Any release may drop one.
PRIVATE = (
    "gpl::get_global_placement_uniform_density",
    "rsz::fully_rebuffer",
    "sta::find_all_clk_nets",
    "sta::find_liberty_cell",
    "sta::max_capacitance_violation_count",
    "sta::max_slew_violation_count",
    "sta::resistance_ui_sta",
    "sta::set_cell_capacitance_limit",
    "sta::set_slew_limit_cell",
    "sta::sta_to_db_inst",
    "sta::sta_to_db_pin",
    "sta::sta_to_db_port",
    "sta::total_negative_slack_cmd",
    "sta::worst_slack_cmd",
    "utl::teeStringBegin",
    "utl::teeStringEnd",
)


class TclError(RuntimeError):
    """A Tcl command failed. For OpenROAD's own errors the text is only a code, such as ODB-0007; the log has more."""


def quote(word: object) -> str:
    """`str(word)` as one Tcl word, in which nothing is substituted."""
    return _SPECIAL.sub(_escape, str(word)) or "{}"


def _escape(match: re.Match[str]) -> str:
    return f"\\{match[0]}" if match[0].isprintable() else f"\\u{ord(match[0]):04x}"


def run(design: Any, *words: object) -> str:
    """Run one command, each of whose words stays text, and return its result."""
    return script(design, " ".join(map(quote, words)))


def captured(design: Any, *words: object) -> tuple[str, str | None]:
    """Run one command. Returns what it printed, and its error if it failed."""
    run(design, "utl::teeStringBegin")
    try:
        run(design, *words)
        failure = None
    except TclError as error:
        failure = str(error)
    return run(design, "utl::teeStringEnd"), failure


def script(design: Any, text: str) -> str:
    """Run a script at global level and return its result."""
    answer = design.evalTclString(f'format "%d %s" [catch {quote(text)} ::or3d_result] $::or3d_result')
    code, _, result = answer.partition(" ")
    if code not in ("0", "2"):  # TCL_OK, TCL_RETURN
        raise TclError(result)
    return str(result)
