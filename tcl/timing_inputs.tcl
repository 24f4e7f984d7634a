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

# OpenSTA writes no activities with the constraints, and tells them only after a long pass. So from now on they are noted
# as they are given, each as a command and its first words, and then a density and a duty if it has them.
if { ![info exists or3d::given_activities] } {
  set or3d::given_activities {}
  set or3d::had_activities 0
  foreach {or3d::command or3d::words} {
    sta::set_power_global_activity {set_power_activity -global}
    sta::set_power_input_activity {set_power_activity -input}
    sta::set_power_input_port_activity {set_power_activity -input_ports}
    sta::set_power_pin_activity {set_power_activity -pins}
    sta::unset_power_global_activity {unset_power_activity -global}
    sta::unset_power_input_activity {unset_power_activity -input}
    sta::unset_power_input_port_activity {unset_power_activity -input_ports}
    sta::unset_power_pin_activity {unset_power_activity -pins}
    sta::read_vcd_file read_vcd
    sta::read_saif_file read_saif
  } {
    if { [namespace which $or3d::command] eq "" } continue
    trace add execution $or3d::command leave [list or3d::note_activity $or3d::words]
  }
}

proc or3d::note_activity { words call status args } {
  if { $status != 0 } return
  set values [lrange $call 1 end]
  if { [string match read_* $words] } {
    lappend words -scope [lindex $values 1] [file normalize [lindex $values 0]]
    set values {}
  } elseif { [lindex $words end] in {-pins -input_ports} } {
    set values [lassign $values object]
    lappend words [get_full_name $object]
  }
  lappend ::or3d::given_activities [list $words {*}$values]
}

# Whether any pin has an activity of its own. This takes no pass.
proc or3d::has_pin_activities { } {
  set chip [[ord::get_db] getChip]
  if { $chip eq "NULL" || [$chip getBlock] eq "NULL" || ![sta::liberty_libraries_exist] } { return 0 }
  if { [namespace which ::report_activity_annotation] eq "" } { return 0 }
  with_output_to_variable report report_activity_annotation
  regexp -line {^(vcd|saif|input) } $report
}

# The activities in force, as they would have been noted. A simulated signal's is that of its driver.
proc or3d::found_activities { } {
  set found {}
  foreach {key objects} [list -input_ports [all_inputs] -pins [get_pins -hierarchical *]] {
    foreach object $objects {
      if { $key eq "-pins" && ([$object is_hierarchical] || [$object vertices] eq "") } continue
      lassign [get_property $object activity] density duty origin
      if { $origin in {global input} } {
        dict set found [list set_power_activity -$origin] [list $density $duty]
      } elseif { $origin eq "user" || ($origin in {vcd saif} && ($key ne "-pins" || [$object is_driver])) } {
        dict set found [list set_power_activity $key [get_full_name $object]] [list $density $duty]
      }
    }
  }
  lmap {words values} $found { list $words {*}$values }
}

# The lines of an SDC file that give the session's activities.
proc or3d::activity_lines { } {
  variable given_activities
  join [lmap each [expr { $::or3d::had_activities ? [found_activities] : $given_activities }] {
    lassign $each words density duty
    if { $density ne "" } { lappend words -density [expr { $density * [sta::time_ui_sta 1.0] }] -duty $duty }
    string cat $words \n
  }] ""
}

# Those of pins may have been given before this file was read.
if { ![llength $or3d::given_activities] } { set or3d::had_activities [or3d::has_pin_activities] }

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
  puts -nonewline $file "set_cmd_units $units\n$text[activity_lines]"
  close $file
  return 1
}
