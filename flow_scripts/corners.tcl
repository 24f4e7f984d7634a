# The corners of finish_3d and evaluate_3d.

namespace eval or3d::orfs {}

# The options for STEP_CORNERS, STEP_MIXED_CORNERS and STEP_DIE_MISMATCH.
proc or3d::orfs::corner_words { step } {
  set words {}
  # A corner is NAME=A.lib,B.lib, or a name alone for the files in NAME_LIB_FILES.
  foreach corner $::env(${step}_CORNERS) {
    if { [string first = $corner] < 0 } {
      set files [string toupper $corner]_LIB_FILES
      if { ![info exists ::env($files)] } { or3d::fail 9007 "Corner $corner has no $files: export that variable." }
      append corner = [join $::env($files) ,]
    }
    lappend words -corner [list $corner]
  }
  foreach {key name} [list -mixed_corner ${step}_MIXED_CORNERS -die_mismatch ${step}_DIE_MISMATCH] {
    if { [info exists ::env($name)] && [set value [string trim $::env($name)]] ne "" } { lappend words $key $value }
  }
  return $words
}
