# Questions to OpenSTA. Most answer with rows: lines, with tabs between their fields. Times are seconds.

namespace eval or3d {}

# The design's limits, as the SDC sets them. OpenSTA has no way to ask, and `write_sdc` crashes on some ports.
proc or3d::note_limit { name call _ } {
  if { [lindex $call end-1] eq "max" } { set ::or3d::most($name) [lindex $call end] }
}
array set or3d::most {slew inf load inf}
trace add execution sta::set_slew_limit_cell enter {or3d::note_limit slew}
trace add execution sta::set_cell_capacitance_limit enter {or3d::note_limit load}

proc or3d::clock_nets { } {
  join [lmap net [sta::find_all_clk_nets] { $net getName }] \n
}

# The ends of the worst setup paths, one for each endpoint and group, and the worst first.
proc or3d::worst_ends { count } {
  find_timing_paths -path_delay max -sort_by_slack -endpoint_path_count 1 -group_path_count $count
}

proc or3d::endpoint_slacks { } {
  lmap end [worst_ends 1073741824] { $end slack }
}

# For each path a row of its slack, period and clock, then one for each pin: its arrival, instance and name.
proc or3d::worst_paths { count } {
  set rows {}
  foreach end [lrange [worst_ends $count] 0 $count-1] {
    set clock [$end target_clk]
    set captured "0\t"
    if { $clock ne "NULL" } { set captured "[$clock period]\t[get_name $clock]" }
    lappend rows "path\t[$end slack]\t$captured"
    foreach point [get_property $end points] { lappend rows "pin\t[$point arrival]\t[terminal [$point pin]]" }
  }
  join $rows \n
}

# OpenDB's names of a pin's instance, which a port has not, and of the pin.
proc or3d::terminal { pin } {
  if { [$pin is_top_level_port] } { return "\t[[sta::sta_to_db_port [$pin port]] getName]" }
  set term [sta::sta_to_db_pin $pin]
  return "[[$term getInst] getName]\t[[$term getMTerm] getName]"
}

# Each instance of a buffer: OpenSTA's handle, and OpenDB's name.
proc or3d::buffers { } {
  join [lmap cell [get_cells *] {
    if { [$cell liberty_cell] eq "NULL" || ![[$cell liberty_cell] is_buffer] } continue
    format "%s\t%s" $cell [[sta::sta_to_db_inst $cell] getName]
  }] \n
}

# Each library cell, and the resistance of its output in ohms.
proc or3d::drive_resistances { } {
  join [lmap pin [get_lib_pins -quiet -filter direction==output */*/*] {
    format "%s\t%s" [[$pin cell] name] [sta::resistance_ui_sta [get_property $pin drive_resistance]]
  }] \n
}
