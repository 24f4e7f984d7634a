# One 3D step of ORFS. OR3D_JOB is place or partition, and each variable D2D_<SETTING> is an option of that command.

source [file join [file dirname [file normalize [info script]]] .. tcl or3d.tcl]

set job $::env(OR3D_JOB)
utl::set_metrics_stage "${job}3d__{}"

set words {}
foreach {name value} [array get ::env D2D_*] {
  set key -[string tolower [string range $name [string length D2D_] end]]
  set value [string trim $value]
  if { $name eq "D2D_INPUT" || $value eq "" } {
    continue
  } elseif { ![dict exists $or3d::options $key] } {
    or3d::fail 9005 "$name is not a setting of or3d: see docs/orfs.md."
  } elseif { $key ni [or3d::keys_of_shape flag] } {
    lappend words $key $value
  } elseif { ![string is boolean $value] } {
    or3d::fail 9006 "$name is $value: give 0 or 1."
  } elseif { $value } {
    lappend words $key
  }
}

# ORFS's own loader, which knows whether the database keeps its hierarchy.
source $::env(SCRIPTS_DIR)/load.tcl
load_design $::env(D2D_INPUT) 2_floorplan.sdc

d2d_$job -output_dir $::env(RESULTS_DIR)/3_${job}_3d {*}$words
