# Questions to OpenSTA. Most answer with rows: lines, with tabs between their fields. Times are seconds.

namespace eval or3d {}

# The design's limits, as the SDC sets them. OpenSTA has no way to ask, and `write_sdc` crashes on some ports.
proc or3d::note_limit { name call _ } {
  if { [lindex $call end-1] eq "max" } { set ::or3d::most($name) [lindex $call end] }
}
array set or3d::most {slew inf load inf fanout inf}
trace add execution sta::set_slew_limit_cell enter {or3d::note_limit slew}
trace add execution sta::set_cell_capacitance_limit enter {or3d::note_limit load}
trace add execution sta::set_cell_fanout_limit enter {or3d::note_limit fanout}

proc or3d::clock_nets { } {
  join [lmap net [sta::find_all_clk_nets] { $net getName }] \n
}

# The ends of the worst paths, one for each endpoint and group, and the worst first. `kind` is min for hold.
proc or3d::worst_ends { count {kind max} args } {
  find_timing_paths -path_delay $kind -sort_by_slack -endpoint_path_count 1 -group_path_count $count {*}$args
}

proc or3d::endpoint_slacks { } {
  lmap end [worst_ends 1073741824] { $end slack }
}

proc or3d::has_propagated_clock { } {
  expr { 1 in [lmap clock [all_clocks] { $clock is_propagated }] }
}

# The worst slack of each pin as it rises and as it falls, read from its paths. `kind` is min for hold.
# `numbers` has, between commas, each pin's index into `cells` and into `names`. A port's cell is -1.
proc or3d::path_slacks { kind cells names numbers } {
  sta::find_requireds
  set cells [lmap name $cells { sdc::handle cell $name }]
  set slacks {}
  foreach {cell name} [split $numbers ,] {
    set name [lindex $names $name]
    set pin [if { $cell < 0 } { sdc::handle port $name } else { sta::Instance_find_pin [lindex $cells $cell] $name }]
    set vertices [if { $pin ni {"" NULL} } { sta::Pin_vertices $pin }]
    foreach edge {rise fall} {
      set worst Inf
      foreach vertex $vertices {
        set paths [sta::Vertex_path_iterator $vertex $edge $kind]
        while { [sta::VertexPathIterator_has_next $paths] } {
          set slack [sta::Path_slack [set path [sta::VertexPathIterator_next $paths]]]
          if { $slack < $worst } { set worst $slack }
          # SWIG makes a command of each handle. Those of all paths would take more memory than the timer does.
          catch { rename $path "" }
        }
        sta::VertexPathIterator_finish $paths
      }
      lappend slacks $worst
    }
    foreach vertex $vertices { catch { rename $vertex "" } }
  }
  return $slacks
}

# For each clock: its name, and the worst setup and hold slack of the paths that it captures.
proc or3d::clock_slacks { } {
  join [lmap clock [all_clocks] {
    join [list [get_name $clock] {*}[lmap kind {max min} {
      tcl::mathfunc::min inf {*}[lmap end [find_timing_paths -path_delay $kind -to $clock] { $end slack }]
    }]] \t
  }] \n
}

proc or3d::timed_endpoints { } {
  join [lmap end [worst_ends 1073741824] { get_full_name [$end pin] }] \n
}

# The period of the clock that captures a path, or of the one from which that is generated. It is "none" where the
# clock's speed does not decide the slack: under set_max_delay, and at a latch that lends time.
proc or3d::period_at { end } {
  set clock [$end target_clk]
  if { $clock eq "NULL" || [$end is_path_delay] || ([$end is_latch_check] && [$end slack] == 0) } { return none }
  [root_clock $clock] period
}

# The clocks of the family whose first one has this name.
proc or3d::family { root } {
  lmap clock [all_clocks] { if { [get_name [root_clock $clock]] ne $root } continue; set clock }
}

# Each clock, the one from which it is generated in the end, and its period.
proc or3d::clock_families { } {
  sta::update_generated_clks
  join [lmap clock [all_clocks] { join [list [get_name $clock] [get_name [root_clock $clock]] [$clock period]] \t }] \n
}

# The worst ends that a family captures, or with no `root` those of all clocks.
proc or3d::clocked_ends { count root } {
  set ends [worst_ends $count max {*}[expr { $root eq "" ? "" : [list -to [family $root]] }]]
  join [lmap end $ends { join [list $end [$end slack] [period_at $end] [$end is_latch_check]] \t }] \n
}

# Each endpoint that misses setup, its slack, and the first clock of the family whose speed could matter to it.
proc or3d::failing_ends { } {
  join [lmap end [worst_ends 1073741824 max -slack_max 0] {
    set is_clocked [expr { [$end target_clk] ne "NULL" && ![$end is_path_delay] }]
    set root [if { $is_clocked } { get_name [root_clock [$end target_clk]] }]
    join [list [get_full_name [$end pin]] [$end slack] $root] \t
  }] \n
}

# For each path a row of its end, slack, period and clock, then one for each pin: its arrival, instance and name.
proc or3d::worst_paths { count kind } {
  set rows {}
  foreach end [lrange [worst_ends $count $kind] 0 $count-1] {
    set clock [expr { [$end target_clk] eq "NULL" ? "" : [get_name [$end target_clk]] }]
    set period [expr { $kind eq "max" ? [period_at $end] : "none" }]
    lappend rows [join [list path $end [$end slack] $period $clock] \t]
    foreach point [get_property $end points] { lappend rows "pin\t[$point arrival]\t[terminal [$point pin]]" }
  }
  join $rows \n
}

# Find the clock from which each generated one is made in the end. It takes timing, so no path may be held meanwhile.
proc or3d::find_root_clocks { } {
  variable masters {}
  dict for {clock source} $sdc::sources {
    lassign $source pin master
    if { $master eq "" } { set master [lsearch -inline -not -exact [get_property $pin clocks] $clock] }
    if { $master ne "" && $clock in [all_clocks] } { dict set masters $clock [lindex $master 0] }
  }
}

proc or3d::root_clock { clock } {
  variable masters
  for { set k 0 } { $k < [dict size $masters] && [dict exists $masters $clock] } { incr k } {
    set clock [dict get $masters $clock]
  }
  return $clock
}

# Give the clocks `common` times the periods of the constraints, but the one named `root` its `own` factor.
# Generated clocks follow by themselves.
proc or3d::scale_clocks { common {root ""} {own 1} } {
  variable waveforms
  variable scales
  foreach clock [all_clocks] {
    if { [$clock is_generated] } continue
    if { ![info exists waveforms($clock)] } { set waveforms($clock) [list [$clock period] {*}[$clock waveform]] }
    set scale [expr { [get_name $clock] eq $root ? $own : $common }]
    if { [info exists scales($clock)] ? $scales($clock) == $scale : $scale == 1 } continue
    set scales($clock) $scale
    set edges [lassign [lmap time $waveforms($clock) { expr { $time * $scale * 1e12 } }] period]
    set is_propagated [$clock is_propagated]
    create_clock -add -name [get_name $clock] -period $period -waveform $edges [$clock sources]
    if { $is_propagated } { set_propagated_clock $clock }
  }
}

# The edges at which a register's clock pin acts. A clock gate has none: the clock only passes through it.
proc or3d::active_edges { vertex } {
  set edges {}
  foreach arcs [sdc::items [$vertex out_edge_iterator]] {
    if { [$arcs role] eq "combinational" && ![[sta::sta_to_db_inst [[$vertex pin] instance]] isBlock] } { return {} }
    if { [$arcs role] in {"Reg Clk to Q" "Latch En to Q"} } {
      foreach arc [$arcs timing_arcs] { dict set edges [string map {^ rise v fall} [$arc from_edge]] "" }
    }
  }
  dict keys $edges
}

# For each clock that reaches a register: its name, its root's, and the least and the greatest latency.
proc or3d::clock_latencies { } {
  sta::worst_slack_cmd max ;# brings the arrivals up to date
  # A path tells its clock only in its tag, where one name may be the end of another. So longer names go first.
  set marks {}
  foreach clock [all_clocks] {
    foreach {sign edge} {^ rise v fall} {
      set mark " [get_name $clock] $sign (clock "
      lappend marks [list [string length $mark] $mark $clock [$clock time $edge]]
    }
  }
  set marks [concat {*}[lsort -integer -decreasing -index 0 $marks]]
  foreach pin [all_registers -clock_pins] {
    set vertex [lindex [$pin vertices] 0]
    if { ![info exists edges([$pin liberty_port])] } { set edges([$pin liberty_port]) [active_edges $vertex] }
    foreach edge $edges([$pin liberty_port]) {
      foreach path [sdc::items [$vertex path_iterator $edge max]] {
        set tag [$path tag]
        if { [string first "genclk)" $tag] >= 0 } continue
        foreach {_ mark clock time} $marks {
          if { [string first $mark $tag] < 0 } continue
          lappend latencies($clock) [expr { [$path arrival] - $time }]
          break
        }
      }
    }
  }
  join [lmap clock [all_clocks] {
    if { ![info exists latencies($clock)] } continue
    set sorted [lsort -real $latencies($clock)]
    join [list [get_name $clock] [get_name [root_clock $clock]] [lindex $sorted 0] [lindex $sorted end]] \t
  }] \n
}

# OpenDB's names of a pin's instance, which a port has not, and of the pin.
proc or3d::terminal { pin } {
  if { [$pin is_top_level_port] } { return "\t[[sta::sta_to_db_port [$pin port]] getName]" }
  set term [sta::sta_to_db_pin $pin]
  return "[[$term getInst] getName]\t[[$term getMTerm] getName]"
}

proc or3d::buffer_cells { } {
  join [lmap cell [get_lib_cells *] { if { ![$cell is_buffer] } continue; $cell name }] \n
}

# A clock gate's output may be a function of its clock and its latch. OpenSTA takes the latch for an enable pin that
# needs a check, and crashes when the clock's arrival changes. Such a gate has its own checks in Liberty.
# Returns the gates' names.
proc or3d::trust_clock_gates { } {
  foreach output [get_lib_pins -quiet -filter direction==output */*/*] {
    set name [[$output cell] name]
    if { [set master [[ord::get_db] findMaster $name]] eq "NULL" } continue
    set is_pin [lmap word [regexp -all -inline {[A-Za-z_][\w\[\]]*} [$output function]] {
      expr { [$master findMTerm $word] ne "NULL" }
    }]
    if { 0 in $is_pin && 1 in $is_pin } { lappend names $name }
  }
  if { ![info exists names] } return
  set gates [lmap cell [get_cells *] {
    if { [$cell liberty_cell] eq "NULL" || [[$cell liberty_cell] name] ni $names } continue
    set cell
  }]
  set_disable_inferred_clock_gating $gates
  join [lmap cell $gates { [sta::sta_to_db_inst $cell] getName }] \n
}

# TritonCTS refuses two clocks on one net, and puts a clock's name into those of its buffers. Where either would do
# harm, each source gets one clock in place of those of the constraints: its fastest, under a plain name.
proc or3d::one_plain_clock_a_source { } {
  set is_plain 1
  set sources {}
  foreach clock [all_clocks] {
    foreach pin [$clock sources] {
      set term [expr { [$pin is_top_level_port] ? [sta::sta_to_db_port [$pin port]] : [sta::sta_to_db_pin $pin] }]
      set net [$term getNet]
      if { [dict exists $sources $net] || ![regexp {^[A-Za-z0-9_]+$} [get_name $clock]] } { set is_plain 0 }
      set is_driver [expr { [$pin is_top_level_port] || [$pin is_driver] }]
      dict lappend sources $net [list [$clock period] $pin $is_driver]
    }
  }
  if { $is_plain } return
  foreach clock [all_clocks] { delete_clock $clock }
  foreach candidates [dict values $sources] {
    set period [lindex [lsort -real -index 0 $candidates] 0 0]
    set pin [lindex [lsort -index 2 $candidates] end 1]
    create_clock -name clock_[incr count] -period [expr { $period * 1e12 }] $pin
  }
}

# Each instance of a buffer: OpenSTA's handle, and OpenDB's name.
proc or3d::buffers { } {
  join [lmap cell [get_cells *] {
    if { [$cell liberty_cell] eq "NULL" || ![[$cell liberty_cell] is_buffer] } continue
    format "%s\t%s" $cell [[sta::sta_to_db_inst $cell] getName]
  }] \n
}

# Each library cell, and the resistance of its output in ohms.
proc or3d::drive_resistances { } {
  join [lmap pin [get_lib_pins -quiet -filter direction==output */*/*] {
    format "%s\t%s" [[$pin cell] name] [sta::resistance_ui_sta [get_property $pin drive_resistance]]
  }] \n
}

# OpenSTA's corners, in their order. A newer one calls them scenes.
proc or3d::corners { } {
  if { [info commands ::sta::scenes] ne "" } { return [sta::scenes] }
  sta::corners
}

# Each instance, and its internal, switching and leakage watts in the corner of this number.
proc or3d::watts { number } {
  set corner [lindex [or3d::corners] $number]
  join [lmap cell [or3d::sdc::items [sta::leaf_instance_iterator]] {
    join [list [[sta::sta_to_db_inst $cell] getName] {*}[lrange [sta::instance_power $cell $corner] 0 2]] \t
  }] \n
}
