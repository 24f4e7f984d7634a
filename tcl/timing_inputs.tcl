# The Liberty files and the constraints that OpenSTA has loaded. or3d.tcl and the Python API both ask here.

namespace eval or3d {}

# The files, in the order in which they were read.
proc or3d::loaded_liberty { } {
  set paths {}
  set libraries [sta::liberty_library_iterator]
  while { [$libraries has_next] } {
    set path [file normalize [get_property [$libraries next] filename]]
    if { $path ni $paths } { lappend paths $path }
  }
  $libraries finish
  return $paths
}

# Write the constraints to `path`, and say whether there are any.
proc or3d::save_constraints { path } {
  # Without a library there are no units, and OpenSTA takes no constraints.
  if { ![sta::liberty_libraries_exist] } { return 0 }
  if { [info exists ::or3d_wheel] && [llength [all_clocks]] } {
    # The wheel's write_sdc crashes on a constraint for a port such as `\a[3] `, which is no bit of a bus.
    foreach port [[ord::get_db_block] getBTerms] {
      if { [string first {\[} [$port getName]] >= 0 } {
        utl::warn PAR 9005 "This OpenROAD cannot save constraints beside the port [$port getName],\
          so the loaded ones are not used: give or3d the SDC file."
        return 0
      }
    }
  }
  write_sdc -no_timestamp -digits 6 $path
  set file [open $path r]
  set text [read $file]
  close $file
  if { ![regexp -line {^(?!\s*(#|current_design\M|$))} $text] } { return 0 }

  # The numbers are in this session's units, which need not be the first library's.
  set units {}
  foreach {kind symbol} {time s capacitance F resistance ohm voltage V current A power W distance m} {
    lappend units -$kind [sta::unit_scale_abbreviation $kind]$symbol
  }
  set file [open $path w]
  puts -nonewline $file "set_cmd_units $units\n$text"
  close $file
  return 1
}
