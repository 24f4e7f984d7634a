# The variables of ORFS's that would shape a finished 2D chip, and that or3d does not obey. See docs/orfs.md.

namespace eval or3d::orfs {
  # Patterns of names, by the first step that they would act on. Those of synthesis and of the floorplan are not here,
  # since their work comes with the input, nor are those that only report or check.
  variable placing {
    AUTO_MEMORIES LIB_MODEL SET_RC_TCL LAYER_PARASITICS_FILE
    PDN_TCL PRE_PDN_TCL POST_PDN_TCL
    FASTROUTE_TCL MIN_ROUTING_LAYER MAX_ROUTING_LAYER ROUTING_LAYER_ADJUSTMENT
    MACRO_BLOCKAGE_HALO MACRO_ROWS_HALO_?
    GLOBAL_PLACEMENT_ARGS GPL_* MIN_PLACE_STEP_COEF MAX_PLACE_STEP_COEF CELL_PAD_IN_SITES_GLOBAL_PLACEMENT
    DETAIL_PLACEMENT_ARGS BALANCE_ROWS ENABLE_DPO DPO_MAX_DISPLACEMENT
  }
  # These count too unless the outline is kept, since only then do the macros stay where they are.
  variable macros {
    MACRO_PLACEMENT_TCL PRE_MACRO_PLACE_TCL POST_MACRO_PLACE_TCL
    RTLMP_ARGS RTLMP_*_WT RTLMP_FENCE_* RTLMP_MIN_* RTLMP_MAX_* RTLMP_DEAD_SPACE RTLMP_SIGNATURE_NET_THRESHOLD
  }
  variable finishing {
    CTS_ARGS CTS_BUF_* CTS_CLUSTER_* CTS_LIB_NAME PRE_CTS_TCL POST_CTS_TCL
    TNS_END_PERCENT MATCH_CELL_FOOTPRINT CAP_MARGIN SLEW_MARGIN RECOVER_POWER TIE_SEPARATION OPT_POST_GRT_WNS
    SETUP_MOVE_SEQUENCE SETUP_REPAIR_SEQUENCE SKIP_CTS_REPAIR_TIMING SKIP_INCREMENTAL_REPAIR SKIP_BUFFER_REMOVAL
    SKIP_GATE_CLONING SKIP_LAST_GASP SKIP_PIN_SWAP SKIP_VT_SWAP SKIP_CRIT_VT_SWAP
    GLOBAL_ROUTE_* GRT_SEED ENABLE_RESISTANCE_AWARE MIN_CLK_ROUTING_LAYER MACRO_EXTENSION
    DETAILED_ROUTE_* SKIP_DETAILED_ROUTE OR_K OR_SEED DISABLE_VIA_GEN VIA_IN_PIN_* REPAIR_PDN_VIA_LAYER
    SKIP_ANTENNA_REPAIR* MAX_REPAIR_ANTENNAS_ITER_*
    PRE_*_ROUTE_TCL POST_*_ROUTE_TCL PRE_FILLCELL_TCL POST_FILLCELL_TCL PRE_DENSITY_FILL_TCL POST_DENSITY_FILL_TCL
    PRE_FINAL_REPORT_TCL POST_FINAL_REPORT_TCL PWR_NETS_VOLTAGES GND_NETS_VOLTAGES SEAL_GDS
  }
  # or3d's platform takes the place of ORFS's, but has nothing like these. So they count even if a platform set them.
  variable off_by_default {MATCH_CELL_FOOTPRINT}
}

# What ORFS gives these variables for a design that leaves them alone: the platform's values, and else its own.
# ORFS's variables.mk is asked. If it fails, none has a default.
proc or3d::orfs::defaults { names } {
  set unset [concat {*}[lmap name [list MAKEFLAGS {*}$names] { list -u $name }]]
  set rule [string cat {or3d_defaults: ; @:$(foreach name,} $names {,$(info or3d_default $(name)=$($(name))))}]
  catch { exec env {*}$unset make -f $::env(SCRIPTS_DIR)/variables.mk --eval $rule or3d_defaults 2>@1 } said
  set found {}
  foreach {- name value} [regexp -all -inline -line {^or3d_default (\w+)=(.*)$} $said] { dict set found $name $value }
  return $found
}

proc or3d::orfs::words_of { value } {
  return [join [regexp -all -inline {\S+} $value]]
}

proc or3d::orfs::is_set { variable } {
  return [expr { [info exists ::env($variable)] && [string is true -strict [string trim $::env($variable)]] }]
}

# Have the next command warn of those that the design sets. `step` is the make target.
proc or3d::orfs::note_not_obeyed { step } {
  variable placing
  variable macros
  variable finishing
  variable off_by_default
  set patterns $placing
  if { ![is_set D2D_KEEP_OUTLINE] } { lappend patterns {*}$macros }
  if { $step eq "finish_3d" } { lappend patterns {*}$finishing }
  set names [lsort -unique [concat {*}[lmap pattern $patterns { array names ::env $pattern }]]]
  set defaults [dict remove [defaults $names] {*}$off_by_default]
  set settings {}
  foreach name $names {
    set value [words_of $::env($name)]
    set default [words_of [expr { [dict exists $defaults $name] ? [dict get $defaults $name] : "" }]]
    # `==` compares numbers as numbers. A switch with no default is off.
    if { $value == $default || ($value in {"" 0} && $default in {"" 0}) } continue
    lappend settings $name=$value
  }
  if { [llength $settings] } {
    lappend ::or3d::not_obeyed "$step does not obey these variables of ORFS's: [join $settings {, }]"
  }
}
