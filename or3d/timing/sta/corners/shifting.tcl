# The delay of signals that cross between two voltages. It is added to that of the wire, from the driver to each pin on
# the other die. No cell is built that ensures it, so a signal may also cross with no delay: only the late one gets it.

# A pin's instance and its own name, as OpenDB has them. A port has an empty instance.
proc or3d::pin_names { pin } {
  if { [$pin is_top_level_port] } { return [list "" [[sta::sta_to_db_port [$pin port]] getName]] }
  list [[sta::sta_to_db_inst [$pin instance]] getName] [[[sta::sta_to_db_pin $pin] getMTerm] getName]
}

# Returns, as JSON, each wire's two ends and its delays in the first corner.
proc or3d::shift_levels { delay nets top_names } {
  foreach name $top_names { set on_top($name) 1 }
  sta::find_delays
  set crossings {}
  foreach name $nets {
    foreach pin [or3d::sdc::items [[or3d::sdc::handle net $name] connected_pin_iterator]] {
      if { ![$pin is_driver] } continue
      set driver [pin_names $pin]
      foreach edge [or3d::sdc::items [[lindex [$pin vertices] end] out_edge_iterator]] {
        if { [$edge role] ne "wire" } continue
        set sink [pin_names [$edge to_pin]]
        if { [info exists on_top([lindex $driver 0])] == [info exists on_top([lindex $sink 0])] } continue
        lappend crossings $edge [concat $driver $sink] [lmap arc [$edge timing_arcs] { $edge arc_delays $arc }]
      }
    }
  }
  # OpenSTA keeps a least and a most delay for each corner.
  set rows {}
  foreach {edge ends by_arc} $crossings {
    foreach arc [$edge timing_arcs] delays $by_arc {
      foreach corner [or3d::corners] {least most} $delays {
        sta::set_arc_delay $edge $arc $corner min $least
        sta::set_arc_delay $edge $arc $corner max [expr { $most + $delay }]
      }
      lappend ends [lindex $delays 0] [expr { [lindex $delays 1] + $delay }]
    }
    lappend rows [or3d::binding::json_list [lmap each $ends { or3d::binding::json $each }]]
  }
  or3d::binding::json_list $rows
}
