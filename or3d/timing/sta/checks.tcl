# What OpenSTA's worst slacks leave out, or would hide: the limits on a clock's slew, and latencies that stand for a tree.

namespace eval or3d::checks {
  # By clock and edge.
  variable slew_limits {}
  # The keys are a clock, or NULL, and a pin.
  variable latencies {}
}

trace add execution sta::set_slew_limit_clk enter {apply { { call _ } {
  lassign $call _ clock edges kind _ limit
  if { $kind ne "clk" } return
  foreach edge [expr { $edges eq "rise_fall" ? {rise fall} : $edges }] {
    dict set ::or3d::checks::slew_limits [list $clock $edge] $limit
  }
} }}

trace add execution sta::set_clock_latency_cmd enter {apply { { call _ } {
  if { [lindex $call 2] ne "NULL" } { dict set ::or3d::checks::latencies [lrange $call 1 2] "" }
} }}

# A latency on a port or a pin is an estimate of the tree behind it. OpenSTA would keep that tree ideal for good.
proc or3d::checks::drop_network_latencies { } {
  variable latencies
  foreach key [dict keys $latencies] {
    lassign $key clock pin
    if { $clock eq "NULL" || $clock in [all_clocks] } { sta::unset_clock_latency_cmd $clock $pin }
  }
  set latencies {}
}

# Rows of a clock, an edge and the limit on its slew.
proc or3d::checks::clock_slew_limits { } {
  join [dict values [dict map {key limit} $::or3d::checks::slew_limits {
    if { [lindex $key 0] ni [all_clocks] } continue
    join [list {*}$key $limit] \t
  }]] \n
}

# The pins of the clock trees that are over their clock's own limit. OpenSTA never checks those.
proc or3d::checks::slow_clock_pins { } {
  variable slew_limits
  set found {}
  foreach net [expr { [dict size $slew_limits] ? [sta::find_all_clk_nets] : {} }] {
    foreach pin [or3d::sdc::items [[or3d::sdc::handle net [$net getName]] pin_iterator]] {
      if { [$pin is_top_level_port] || ![llength [$pin vertices]] } continue
      foreach clock [get_property $pin clocks] {
        foreach edge {rise fall} {
          if { ![dict exists $slew_limits [set key [list $clock $edge]]] } continue
          if { [[lindex [$pin vertices] 0] slew $edge max] > [dict get $slew_limits $key] } {
            dict set found [get_full_name $pin] ""
          }
        }
      }
    }
  }
  join [dict keys $found] \n
}
