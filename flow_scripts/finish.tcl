# ORFS's step finish_3d. The Liberty files, the constraints and the platform are those that place_3d had.

source [file join [file dirname [file normalize [info script]]] .. tcl or3d.tcl]

utl::set_metrics_stage "finish3d__{}"

set words {}
foreach {key name} {-rcx_rules FINISH_3D_RCX_RULES -dont_use FINISH_3D_DONT_USE -threads D2D_THREADS} {
  if { [set value [string trim $::env($name)]] ne "" } { lappend words $key $value }
}
set compare [string trim $::env(FINISH_3D_COMPARE_2D)]
if { ![string is boolean $compare] } {
  or3d::fail 9006 "FINISH_3D_COMPARE_2D is $compare: give 0 or 1."
} elseif { $compare ne "" && $compare } {
  lappend words -compare_2d
}
or3d::log_line "d2d_finish $words"

d2d_finish -input_dir $::env(RESULTS_DIR)/3_place_3d -output_dir $::env(RESULTS_DIR)/6_finish_3d {*}$words
