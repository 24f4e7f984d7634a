# One 3D step of ORFS. OR3D_JOB is place or partition, and each variable D2D_<SETTING> is an option of that command.

source [file join [file dirname [file normalize [info script]]] .. tcl or3d.tcl]
source [file join $or3d::root flow_scripts not_obeyed.tcl]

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

# What ORFS gave global_placement. Buffering has since changed the area from which PLACE_DENSITY_LB_ADDON counts.
proc density_of_orfs { } {
  set log $::env(LOG_DIR)/3_3_place_gp.log
  set is_placed [regexp {^(3_[3-9]_|3_place|[4-9]_)} $::env(D2D_INPUT)]
  if { $is_placed && [file readable $log] } {
    set file [open $log r]
    set text [read $file]
    close $file
    # The last -density counts, as GLOBAL_PLACEMENT_ARGS may give another.
    if { [regexp -line {^global_placement.* -density ([\d.]+)} $text -> density] } { return $density }
  }
  return [place_density_with_lb_addon]
}

proc variable_of_orfs { name } {
  return [expr { [info exists ::env($name)] ? [string trim $::env($name)] : "" }]
}

if { "-density" ni $words } {
  lappend words -density [density_of_orfs]
}
# ORFS has a halo in x and one in y, and or3d keeps the larger all round.
if { "-macro_halo" ni $words && [llength [set halo [variable_of_orfs MACRO_PLACE_HALO]]] } {
  lappend words -macro_halo [tcl::mathfunc::max {*}$halo]
}
if { "-cell_padding" ni $words && [set padding [variable_of_orfs CELL_PAD_IN_SITES_DETAIL_PLACEMENT]] ni {"" 0} } {
  lappend words -cell_padding $padding
}
or3d::log_line "d2d_$job $words"
or3d::orfs::note_not_obeyed ${job}_3d

d2d_$job -output_dir $::env(RESULTS_DIR)/3_${job}_3d {*}$words
