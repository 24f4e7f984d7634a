# Record the constraints that an SDC file sets, each with the very objects that it was given. binding.py replays them.
#
# This file is sourced before sdc.tcl wraps any command, so it sees a command's words as OpenSTA gets them.

namespace eval or3d::binding {
  variable is_recording 0
  # How many watched commands are under way. Only the outermost is recorded.
  variable depth 0
  # Each command, as JSON.
  variable commands {}
  # The words of the command under way, each with its elements, and the objects that its bare names have found.
  variable words {}
  variable found {}
  # The keys are each pattern with which the file has looked for cells, nets or pins, as JSON.
  variable patterns {}
  # OpenSTA's variables, with the values that they had at the last command.
  variable switches {}
  # What the second name of a library's cell starts with, if it has one. A constraint on either holds for both.
  variable twin ""
}

proc or3d::binding::watch { command } {
  set origin [namespace origin ::$command]
  trace add execution $origin enter or3d::binding::enter
  trace add execution $origin leave [list or3d::binding::leave $command]
}

# The objects are described now, since the command may delete them.
proc or3d::binding::enter { call _ } {
  variable is_recording
  variable depth
  if { !$is_recording || [info coroutine] eq "" || [incr depth] > 1 } return
  note_switches
  variable found {}
  set key ""
  variable words [lmap word [lrange $call 1 end] {
    set role $key
    set key [expr { [regexp {^-[a-z]} $word] ? $word : "" }]
    if { $role in {-name -comment} || [catch { or3d::sdc::elements $word } elements] } { set elements {} }
    list $word [expr { $role ni $::or3d::sdc::text_keys }] [lmap each $elements {
      list $each [expr { [sta::is_object $each] ? [describe $each] : "" }]
    }]
  }]
}

proc or3d::binding::note_found { kind call code result _ } {
  variable is_recording
  variable depth
  if { !$is_recording || [info coroutine] eq "" || $code != 0 } return
  set last [lindex $call end]
  if { $depth } { note_objects $kind $last $result }
  if { $kind eq "other" } return
  if { [llength $call] < 2 || [string match -* $last] || [lindex $call end-1] in {-filter -of_objects} } { set last * }
  if { "-of_objects" in $call && $last eq "*" } return
  foreach pattern [or3d::sdc::elements $last] {
    set flags [lmap flag {-regexp -nocase} { expr { $flag in $call ? "true" : "false" } }]
    if { [regexp {[*?]} $pattern] || "true" in $flags } {
      dict set ::or3d::binding::patterns [json_list [list [json $kind] [json $pattern] {*}$flags]] ""
    }
  }
}

# OpenSTA tries each kind of object in turn for a bare name. The circuit's cells, pins and nets come last.
proc or3d::binding::note_objects { kind name objects } {
  variable found
  set known [expr { [dict exists $found $name] ? [dict get $found $name] : "" }]
  if { [llength [set objects [lmap each $objects { describe $each }]]] } {
    dict set found $name [expr { $known in [list "" $objects] ? $objects : "ambiguous" }]
  } elseif { $kind ne "other" } {
    dict set found $name $known
  }
}

proc or3d::binding::leave { command _ code _ _ } {
  variable is_recording
  variable depth
  variable words
  variable commands
  if { !$is_recording || [info coroutine] eq "" || [incr depth -1] > 0 || $code != 0 } return
  lappend commands [json_list [list [json $command] {*}[lmap word $words { bound_word {*}$word }]]]
}

# A word stays text unless it holds an object, or a name for which OpenSTA has looked.
proc or3d::binding::bound_word { word may_be_bare elements } {
  variable found
  set has_objects 0
  set items {}
  foreach element $elements {
    lassign $element text description
    if { $description ne "" } {
      lappend items $description
    } elseif { $may_be_bare && [dict exists $found $text] && [dict get $found $text] ne "ambiguous" } {
      lappend items {*}[dict get $found $text]
    } else {
      lappend items [json_list [list {"text"} [json $text]]]
      continue
    }
    set has_objects 1
  }
  if { !$has_objects } { return [json $word] }
  if { [llength $items] } { json_list $items } else { json "" }
}

# An object's kind, and the names by which `object` finds it again. Those in the circuit are OpenDB's.
proc or3d::binding::describe { object } {
  switch [set type [sta::object_type $object]] {
    Port { set names [list port [[sta::sta_to_db_port $object] getName]] }
    Pin {
      lassign [split [or3d::terminal $object] \t] instance pin
      set names [expr { $instance eq "" ? [list port_pin $pin] : [list pin $instance $pin] }]
    }
    Instance {
      set names [expr { $object eq [sta::top_instance] ? "top" : [list cell [[sta::sta_to_db_inst $object] getName]] }]
    }
    Net { set names [list net [[sta::sta_to_db_net $object] getName]] }
    Cell { set names design }
    Clock { set names [list clock [get_name $object]] }
    Library - LibertyLibrary { set names [list text [get_name $object]] }
    LibertyCell { set names [list lib_cell {*}[in_library $object]] }
    LibertyPort { set names [list lib_pin {*}[in_library [[$object cell] liberty_cell]] [get_name $object]] }
    TimingArcSet {
      set cell [[[$object from] cell] liberty_cell]
      set names [list lib_arc {*}[in_library $cell] [lsearch -exact [$cell timing_arc_sets] $object]]
    }
    Edge {
      set ends [concat {*}[lmap pin [list [$object from_pin] [$object to_pin]] { split [or3d::terminal $pin] \t }]]
      set names [list arc {*}$ends [lsearch -exact [arcs_between [$object from_pin] [$object to_pin]] $object]]
    }
    default { error "or3d cannot keep a constraint on an object of the type $type" }
  }
  json_list [lmap name $names { json $name }]
}

proc or3d::binding::in_library { cell } {
  variable twin
  list [get_name [$cell liberty_library]] [regsub ^$twin [$cell name] ""]
}

# The patterns for something in a library's cell, and in its twin.
proc or3d::binding::with_twin { library rest } {
  variable twin
  expr { $twin eq "" ? "$library/$rest" : "$library/$rest $library/$twin$rest" }
}

proc or3d::binding::arcs_between { from to } {
  sta::get_timing_edges -from $from -to $to
}

proc or3d::binding::pin { instance name } {
  expr { $instance eq "" ? [or3d::sdc::handle port $name] : [[or3d::sdc::handle cell $instance] find_pin $name] }
}

# OpenSTA's handles for a description. There are none for a cell of a library that is not loaded.
proc or3d::binding::object { kind args } {
  lassign $args name second third
  switch $kind {
    text { set name }
    port { [pin "" $name] port }
    port_pin { pin "" $name }
    pin { pin $name $second }
    cell - net { or3d::sdc::handle $kind $name }
    top { sta::top_instance }
    design { current_design }
    clock { sta::find_clock $name }
    lib_cell { get_lib_cells -quiet [with_twin $name $second] }
    lib_pin { get_lib_pins -quiet [with_twin $name $second/$third] }
    lib_arc { lmap cell [object lib_cell $name $second] { lindex [$cell timing_arc_sets] $third } }
    arc { lindex [arcs_between [pin $name $second] [pin {*}[lrange $args 2 3]]] [lindex $args 4] }
  }
}

proc or3d::binding::objects { descriptions } {
  join [lmap each $descriptions { object {*}$each }]
}

proc or3d::binding::json { text } {
  return "\"[string map {\\ \\\\ \" \\\"} $text]\""
}

proc or3d::binding::json_list { items } {
  return "\[[join $items ,]\]"
}

# The file may have set variables that switch OpenSTA's features on or off.
proc or3d::binding::note_switches { } {
  variable switches
  foreach name [lsort [info globals sta_*]] {
    if { $name in {sta_continue_on_error sta_report_default_digits} } continue
    if { [dict exists $switches $name] && [dict get $switches $name] eq [set ::$name] } continue
    dict set switches $name [set ::$name]
    lappend ::or3d::binding::commands [json_list [list {"set"} [json ::$name] [json [set ::$name]]]]
  }
}

proc or3d::binding::recorded { } {
  note_switches
  json_list $::or3d::binding::commands
}

apply { { } {
  foreach command [array names ::sta::cmd_args] {
    set is_constraint [regexp {^((un)?set_|(create|delete)_\w*clock$|group_path$)} $command]
    # These steer OpenROAD's own estimates and tools, which finishing sets up by itself.
    if { [regexp {^set_(layer_rc|wire_rc|routing_|global_routing|thread)} $command] } continue
    if { $is_constraint && [namespace which ::$command] ne "" } { watch $command }
  }
  watch sta::set_cmd_unit_scale
  foreach {finder kind} {
    get_cells cell get_nets net get_pins pin get_ports_or_pins pin
    get_ports other get_clocks other get_lib_cells other get_lib_pins other
  } {
    trace add execution ::sta::$finder leave [list or3d::binding::note_found $kind]
  }
} ::or3d::binding }
