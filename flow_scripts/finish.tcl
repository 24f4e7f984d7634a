# ORFS's step finish_3d. The Liberty files, the constraints and the platform are those that place_3d had.

source [file join [file dirname [file normalize [info script]]] .. tcl or3d.tcl]
source [file join $or3d::root flow_scripts not_obeyed.tcl]
source [file join $or3d::root flow_scripts corners.tcl]

utl::set_metrics_stage "finish3d__{}"

set words {}
foreach {key name} {
  -rcx_rules FINISH_3D_RCX_RULES -dont_use FINISH_3D_DONT_USE -filler FINISH_3D_FILLERS -diode FINISH_3D_DIODE
  -tie_high FINISH_3D_TIE_HIGH -tie_low FINISH_3D_TIE_LOW -cdl FINISH_3D_CDL -threads D2D_THREADS
} {
  if { [set value [string trim $::env($name)]] eq "" } continue
  # ORFS names a tie as a cell and its pin.
  lappend words $key [expr { [string match -tie_* $key] ? [join $value /] : $value }]
}
lappend words {*}[or3d::orfs::corner_words FINISH_3D]
if { [string trim $::env(FINISH_3D_GDS)] ne "" } {
  lappend words -gds $::env(FINISH_3D_GDS)
  if { [set map [string trim $::env(FINISH_3D_LAYER_MAP)]] ne "" } { lappend words -layer_map $map }
  if { [set fill [string trim $::env(FINISH_3D_FILL_RULES)]] ne "" } { lappend words -fill_rules $fill }
  # ORFS's is a regular expression for the start of a name.
  if { [set empty [string trim $::env(FINISH_3D_GDS_ALLOW_EMPTY)]] ne "" } {
    lappend words -gds_allow_empty [list "^(?:$empty)"]
  }
}
foreach flag {estimate keep_placement compare_2d compare_one_die} {
  set name FINISH_3D_[string toupper $flag]
  set value [string trim $::env($name)]
  if { ![string is boolean $value] } {
    or3d::fail 9006 "$name is $value: give 0 or 1."
  } elseif { $value ne "" && $value } {
    lappend words -$flag
  }
}

# ORFS's margins are in the time unit of the first Liberty file that it reads, and or3d's are in ps.
proc picoseconds_of_orfs { time } {
  if { ![sta::liberty_libraries_exist] } {
    uplevel #0 {
      source $::env(SCRIPTS_DIR)/util.tcl
      source_env_var_if_exists PLATFORM_TCL
      source $::env(SCRIPTS_DIR)/read_liberty.tcl
    }
  }
  return [format %.6g [expr { $time * [sta::time_ui_sta 1.0] * 1e12 }]]
}

foreach check {setup hold} {
  set name FINISH_3D_[string toupper $check]_MARGIN
  if { [set value [string trim $::env($name)]] eq "" } continue
  # NaN is a double to Tcl, and is not equal to itself.
  if { ![string is double $value] || $value != $value } {
    or3d::fail 9008 "$name, or else [string toupper $check]_SLACK_MARGIN, is $value: give a time in the library's unit."
  }
  if { $value != 0 } { lappend words -${check}_margin [picoseconds_of_orfs $value] }
}
or3d::log_line "d2d_finish $words"
or3d::orfs::note_not_obeyed finish_3d

d2d_finish -input_dir $::env(RESULTS_DIR)/3_place_3d -output_dir $::env(RESULTS_DIR)/6_finish_3d {*}$words
