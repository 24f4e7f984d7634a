# Slow a die's cells by derating each instance. In OpenSTA such a derate replaces those of the constraints, so these are
# noted as they are set, and multiplied.

namespace eval or3d::slowing {
  # By instance, by library cell, or under "" for all: the words of each derate that the constraints have set.
  variable given {}
  # By die, its instances.
  variable cells
}

proc or3d::slowing::note { call _ } {
  variable given
  set words [lrange $call end-4 end]
  if { [lindex $words 0] in {cell_delay cell_check} } {
    dict lappend given [expr { [llength $call] > 6 ? [lindex $call 1] : "" }] $words
  }
}

proc or3d::slowing::watch { action } {
  foreach command {sta::set_timing_derate_cmd sta::set_timing_derate_cell_cmd sta::set_timing_derate_inst_cmd} {
    trace $action execution $command enter or3d::slowing::note
  }
}
or3d::slowing::watch add
trace add execution sta::unset_timing_derate_cmd enter {apply { { args } { set ::or3d::slowing::given {} } }}

# Each die's instances, by OpenDB's names. Call it again when the circuit has changed. Other instances are never slowed.
proc or3d::slowing::take_dies { args } {
  variable cells
  foreach cell [or3d::sdc::items [sta::leaf_instance_iterator]] {
    set handles([[sta::sta_to_db_inst $cell] getName]) $cell
  }
  foreach die {bottom top} names $args {
    set cells($die) [lmap name $names { if { ![info exists handles($name)] } continue; set handles($name) }]
  }
}

proc or3d::slowing::slow { die factor } {
  variable cells
  variable given
  watch remove
  set common {}
  foreach type {cell_delay cell_check} {
    foreach path {clk data} { lappend common [list $type $path rise_fall min 1] [list $type $path rise_fall max 1] }
  }
  if { [dict exists $given ""] } { lappend common {*}[dict get $given ""] }
  set has_own [expr { [dict size $given] > [dict exists $given ""] }]
  foreach cell $cells($die) {
    # Later ones win, as the more specific do in OpenSTA.
    set derates $common
    foreach key [expr { $has_own ? [list [$cell liberty_cell] $cell] : "" }] {
      if { [dict exists $given $key] } { lappend derates {*}[dict get $given $key] }
    }
    foreach derate $derates {
      lassign $derate type path edge bound own
      sta::set_timing_derate_inst_cmd $cell $type $path $edge $bound [expr { $own * $factor }]
    }
  }
  watch add
}
