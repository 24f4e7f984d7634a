# The commands with which an SDC file gives activities. They only take notes, which activities.py carries out.

namespace eval or3d::activity {
  # Rows, each with a target and then a density and a duty, or neither where the target is unset.
  variable notes {}
  # Where these commands stand, as OpenSTA's warnings put it.
  variable places {}
  # Pins that OpenSTA does not come to when it passes activities on.
  variable stranded {}
}

proc or3d::activity::note { args } {
  lappend ::or3d::activity::notes [join $args \t]
}

proc or3d::activity::note_place { } {
  dict set ::or3d::activity::places "[file tail [info script]] line [sta::sdc_file_line]," ""
}

proc or3d::activity::number { command key text most } {
  if { ![string is double -strict $text] || !($text >= 0 && $text <= $most) } {
    error "$command: $key must be a number from 0 to $most, not '$text'"
  }
  return $text
}

# In switches a second. `-activity` counts them in a cycle of `-clock`, or else of the fastest clock.
proc or3d::activity::density { command words } {
  if { [dict exists $words -activity] == [dict exists $words -density] } { error "$command: give -activity or -density" }
  if { [dict exists $words -density] } {
    return [expr { [number $command -density [dict get $words -density] 1e15] / [sta::time_ui_sta 1.0] }]
  }
  set clocks [expr { [dict exists $words -clock] ? [get_clocks [dict get $words -clock]] : [all_clocks] }]
  if { ![llength $clocks] } { error "$command: -activity counts switches in a cycle, so its clock must come first" }
  expr { [number $command -activity [dict get $words -activity] 1e6] / [shortest_period $clocks] }
}

# In seconds.
proc or3d::activity::shortest_period { clocks } {
  if { 1 in [lmap clock $clocks { $clock is_generated }] } sta::update_generated_clks
  tcl::mathfunc::min inf {*}[lmap clock $clocks { if { [$clock period] <= 0 } continue; $clock period }]
}

proc or3d::activity::pins { words } {
  set found {}
  if { [dict exists $words -input_ports] } {
    foreach port [get_ports [dict get $words -input_ports]] {
      if { [get_property $port direction] eq "output" } continue
      lappend found [or3d::sdc::handle port [[sta::sta_to_db_port $port] getName]]
    }
  }
  if { [dict exists $words -pins] && [llength [or3d::sdc::elements [dict get $words -pins]]] } {
    foreach pin [or3d::sdc::elements [get_pins [dict get $words -pins]]] {
      if { [or3d::sdc::is_token $pin] } { set pin [or3d::sdc::objects [or3d::sdc::ask leaves $pin activity -to]] }
      lappend found {*}$pin
    }
  }
  return $found
}

# No repair may remove a pin that has been given an activity. So this is recorded, as a constraint is.
proc or3d::activity::keep { pin } {
  if { ![$pin is_top_level_port] && ![$pin is_driver] } { set ::or3d::sdc::names_gate_pins 1 }
}
or3d::binding::watch or3d::activity::keep

proc or3d::activity::give { command words } {
  note_place
  sta::parse_key_args $command words keys {-input_ports -pins -activity -density -duty -clock} flags {-global -input}
  sta::check_argc_eq0 $command $words
  set values {}
  if { $command eq "set_power_activity" } {
    set duty [expr { [info exists keys(-duty)] ? [number $command -duty $keys(-duty) 1] : 0.5 }]
    set values [list [density $command [array get keys]] $duty]
  }
  if { ![array size flags] && ![info exists keys(-pins)] && ![info exists keys(-input_ports)] } {
    sta::sta_warn 9003 "$command does nothing without -global, -input, -input_ports or -pins."
  }
  foreach flag [array names flags] { note $flag {*}$values }
  foreach pin [pins [array get keys]] {
    keep $pin
    note pin [or3d::terminal $pin] {*}$values
  }
}

# A relative name starts from the working directory, as in OpenSTA, or else from the folder of the file that has it.
proc or3d::activity::read_file { command words } {
  sta::parse_key_args $command words keys {-scope} flags {-vcd}
  if { [llength $words] != 1 } { error "$command takes one file, and -scope" }
  set name [lindex $words 0]
  set paths [lmap folder [list [pwd] [file dirname [info script]]] { file normalize [file join $folder $name] }]
  foreach path $paths {
    if { ![file exists $path] } continue
    set scope [expr { [info exists keys(-scope)] ? $keys(-scope) : "" }]
    return [note [expr { $command eq "read_saif" ? "saif" : "vcd" }] $path $scope]
  }
  error "$command: there is no file [join [lsort -unique $paths] { or }]"
}

foreach or3d::sdc::command {set_power_activity unset_power_activity} {
  or3d::sdc::wrap $or3d::sdc::command { ::or3d::activity::give $command $args }
}
foreach or3d::sdc::command {read_vcd read_saif read_power_activities} {
  or3d::sdc::wrap $or3d::sdc::command { ::or3d::activity::read_file $command $args }
}

# Each source of a clock, and the clock's name and period.
proc or3d::activity::clock_sources { } {
  set rows {}
  foreach clock [all_clocks] {
    if { [$clock is_generated] } continue
    foreach pin [$clock sources] { lappend rows "[or3d::terminal $pin]\t[get_name $clock]\t[$clock period]" }
  }
  join $rows \n
}

# `rows` has an instance, or nothing for a port, and a pin, a density and a duty for each pin.
proc or3d::activity::set_pins { rows } {
  foreach {instance name density duty} $rows {
    if { $instance eq "" } {
      set pin [or3d::sdc::handle port $name]
    } else {
      set pin [[or3d::sdc::handle cell $instance] find_pin $name]
      if { [is_stranded $pin] } { lappend ::or3d::activity::stranded $pin }
    }
    if { $pin ni {"" NULL} } { sta::set_power_pin_activity $pin $density $duty }
  }
}

# OpenSTA comes to a clocked output only by way of its function, which a memory's has not.
proc or3d::activity::is_stranded { pin } {
  expr { $pin ne "NULL" && [$pin is_driver] && [$pin liberty_port] ne "NULL" && [[$pin liberty_port] function] eq "" }
}

# Have OpenSTA find the activities, which it then keeps. Meanwhile no arc leads to a stranded pin, so it starts there too.
proc or3d::activity::settle { } {
  variable stranded
  if { ![llength $stranded] } return
  set arcs {}
  foreach pin $stranded {
    foreach arc [or3d::sdc::items [[lindex [$pin vertices] end] in_edge_iterator]] {
      if { ![$arc is_disabled_constraint] } { lappend arcs $arc }
    }
  }
  set_disable_timing $arcs
  get_property [lindex $stranded 0] activity
  unset_disable_timing $arcs
  set stranded {}
}
