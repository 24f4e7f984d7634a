"""Run Tcl in an OpenROAD design. `evalTclString` alone swallows errors and takes any text as code."""

import re
from collections.abc import Callable
from typing import Any

_SPECIAL = re.compile(r"[^\w./:+=,@%\x80-\U0010ffff-]", re.ASCII)

#: Every command that or3d calls and OpenROAD does not document. Any release may drop one.
PRIVATE = (
    "gpl::get_global_placement_uniform_density",
    "pdn::allow_repair_channels",
    "rsz::fully_rebuffer",
    "sta::Instance_find_pin",
    "sta::Instance_is_leaf",
    "sta::Path_slack",
    "sta::Pin_port_name",
    "sta::Pin_vertices",
    "sta::VertexPathIterator_finish",
    "sta::VertexPathIterator_has_next",
    "sta::VertexPathIterator_next",
    "sta::Vertex_path_iterator",
    "sta::check_argc_eq0",
    "sta::define_cmd_args",
    "sta::find_all_clk_nets",
    "sta::find_clock",
    "sta::find_delays",
    "sta::find_liberty_cell",
    "sta::find_requireds",
    "sta::get_cells",
    "sta::get_clocks",
    "sta::get_lib_cells",
    "sta::get_lib_pins",
    "sta::get_nets",
    "sta::get_pins",
    "sta::get_port_pin_error",
    "sta::get_ports",
    "sta::get_ports_or_pins",
    "sta::get_timing_edges",
    "sta::include_file",
    "sta::instance_power",
    "sta::is_object",
    "sta::leaf_instance_iterator",
    "sta::liberty_libraries_exist",
    "sta::liberty_library_iterator",
    "sta::max_capacitance_violation_count",
    "sta::max_fanout_violation_count",
    "sta::max_slew_violation_count",
    "sta::object_type",
    "sta::parse_key_args",
    "sta::read_saif_file",
    "sta::read_vcd_file",
    "sta::report_path_end",
    "sta::resistance_ui_sta",
    "sta::sdc_file_line",
    "sta::set_arc_delay",
    "sta::set_cell_capacitance_limit",
    "sta::set_cell_fanout_limit",
    "sta::set_clock_latency_cmd",
    "sta::set_cmd_unit_scale",
    "sta::set_net_wire_cap",
    "sta::set_power_global_activity",
    "sta::set_power_input_activity",
    "sta::set_power_input_port_activity",
    "sta::set_power_pin_activity",
    "sta::set_report_path_digits",
    "sta::set_report_path_format",
    "sta::set_report_path_no_split",
    "sta::set_slew_limit_cell",
    "sta::set_slew_limit_clk",
    "sta::set_timing_derate_cell_cmd",
    "sta::set_timing_derate_cmd",
    "sta::set_timing_derate_inst_cmd",
    "sta::sta_to_db_inst",
    "sta::sta_to_db_net",
    "sta::sta_to_db_pin",
    "sta::sta_to_db_port",
    "sta::sta_warn",
    "sta::time_ui_sta",
    "sta::top_instance",
    "sta::total_negative_slack_cmd",
    "sta::unit_scale",
    "sta::unit_scale_abbreviation",
    "sta::unset_clock_latency_cmd",
    "sta::unset_power_global_activity",
    "sta::unset_power_input_activity",
    "sta::unset_power_input_port_activity",
    "sta::unset_power_pin_activity",
    "sta::unset_timing_derate_cmd",
    "sta::update_generated_clks",
    "sta::worst_slack_cmd",
    "utl::close_metrics",
    "utl::error",
    "utl::metric_float",
    "utl::metric_integer",
    "utl::open_metrics",
    "utl::report",
    "utl::set_metrics_stage",
    "utl::teeStringBegin",
    "utl::teeStringEnd",
    "utl::warn",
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
    return logged(design, lambda: run(design, *words))


def logged(design: Any, action: Callable[[], object]) -> tuple[str, str | None]:
    """The same, for a function that runs commands."""
    run(design, "utl::teeStringBegin")
    try:
        action()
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
