# What an SDC file may say beyond what OpenSTA takes: its units, other tools' forms, and names that OpenSTA cannot find.
#
# The file is read in a coroutine, so that `ask` can put a question about names to names.py and go on with its answer.

namespace eval or3d::sdc {
  # Whether a constraint depends on which pin of a gate a net is on.
  variable names_gate_pins 0
  variable has_max_delay 0
  # What follows one of these keys is no list of objects.
  variable text_keys {
    -name -comment -clock -master_clock -clocks -waveform -edges -edge_shift -lib_cell -library -pin -from_pin
  }
  # By generated clock: the pin and the clock from which it is made.
  variable sources {}
  variable scope ""
  variable end_mark "or3d: the end of the constraints"
}

proc or3d::sdc::read { path } {
  variable end_mark
  if { [catch { read_sdc $path } message] && [string first $end_mark $message] < 0 } { error $message }
}

proc or3d::sdc::ask { args } {
  yield [join $args \t]
}

# From now on `command` runs `body`, which finds the command's words in `args` and may call `$plain`.
proc or3d::sdc::wrap { command body } {
  set plain ::or3d::sdc::plain_[incr ::or3d::sdc::wrapped]
  if { [namespace which ::$command] ne "" } { rename ::$command $plain }
  interp alias {} ::$command {} apply [list {command plain args} $body ::or3d::sdc] $command $plain
}

# The line for a message. OpenSTA's own takes each calling command for a list, and one with `{*}` in it is none.
proc sta::sdc_file_line { } {
  variable include_line
  for { set level [info frame] } { $level > 0 } { incr level -1 } {
    set frame [info frame $level]
    if { [dict get $frame type] eq "source" } { return [dict get $frame line] }
    if { [string match include_file* [dict get $frame cmd]] } { return $include_line }
  }
  return 1
}

# Units. OpenSTA's own set_units only compares them with the library's.

proc or3d::sdc::set_unit { kind text } {
  set symbol [dict get {time s capacitance f resistance ohms? voltage v current a power w distance m} $kind]
  set pattern "^\\s*(\\d*\\.?\\d*(?:e\[-+\]?\\d+)?)\\s*(meg|\[kmunpf\])?$symbol\\s*$"
  if { ![regexp -nocase $pattern $text -> number prefix] || ($number ne "" && !($number > 0)) } {
    error "set_units: '$text' is not a unit of $kind"
  }
  if { $prefix eq "M" && $kind eq "resistance" } { set prefix meg }
  set scale [dict get {meg 1e6 k 1e3 "" 1 m 1e-3 u 1e-6 n 1e-9 p 1e-12 f 1e-15} [string tolower $prefix]]
  sta::set_cmd_unit_scale $kind [expr { $scale * ($number eq "" ? 1 : $number) }]
}

or3d::sdc::wrap set_units {
  sta::parse_key_args $command args keys {-time -capacitance -resistance -voltage -current -power -distance} flags {}
  sta::check_argc_eq0 $command $args
  foreach {key text} [array get keys] { set_unit [string range $key 1 end] $text }
}

foreach {or3d::sdc::command or3d::sdc::kind} {set_time_unit time set_load_unit capacitance} {
  or3d::sdc::wrap $or3d::sdc::command "set kind $or3d::sdc::kind\n[string trim {
    sta::parse_key_args $command args keys {} flags {-nanoseconds -picoseconds -picofarads -femtofarads}
    set names {-nanoseconds ns -picoseconds ps -picofarads pF -femtofarads fF}
    set unit [expr { [array size flags] ? [dict get $names [lindex [array names flags] 0]] : "" }]
    set_unit $kind [lindex $args 0]$unit
  }]"
}

# Other tools' forms.

foreach or3d::sdc::command {exit quit} {
  or3d::sdc::wrap $or3d::sdc::command {
    if { [info coroutine] eq "" } { tailcall $plain {*}$args }
    if { [lindex $args 0] ni {"" 0} } { error "the file gives up with `$command $args`" }
    error $::or3d::sdc::end_mark
  }
}

# These take true or false, before or after their objects.
foreach or3d::sdc::command {set_dont_use set_dont_touch} {
  or3d::sdc::wrap $or3d::sdc::command {
    set at [lsearch -nocase -regexp $args {^(true|false|0|1)$}]
    if { [llength $args] < 2 || $at < 0 } { tailcall $plain {*}$args }
    if { [lindex $args $at] } { tailcall $plain {*}[lreplace $args $at $at] }
    un$command {*}[lreplace $args $at $at]
  }
}

# On a library's cell it means all of that cell's instances.
or3d::sdc::wrap set_dont_touch {
  $plain {*}[lmap word $args {
    if { ![string match *_p_LibertyCell $word] } { set word } else {
      lmap cell [sta::get_cells *] { if { [$cell liberty_cell] ni $word } continue; set cell }
    }
  }]
}

# Hints to a synthesis tool. The wires are or3d's own, so no model of them counts.
foreach or3d::sdc::command {
  set_wire_load_model set_wire_load_mode set_wire_load_selection_group set_wire_load_min_block_size
  set_critical_range set_fix_hold set_fix_multiple_port_nets set_cost_priority
} {
  or3d::sdc::wrap $or3d::sdc::command {}
}

# Commands that this OpenSTA lacks. A collection is a plain list here.
foreach {or3d::sdc::command or3d::sdc::body} {
  get_designs { current_design }
  get_design { current_design }
  sizeof_collection { llength [lindex $args 0] }
  index_collection { lindex {*}$args }
  get_object_name { join [lmap object [lindex $args 0] { get_full_name $object }] }
  foreach_in_collection { tailcall foreach {*}$args }
  add_to_collection { concat {*}[lsearch -all -inline -not -exact $args -unique] }
  append_to_collection {
    lassign [lsearch -all -inline -not -exact $args -unique] name objects
    tailcall lappend $name {*}$objects
  }
  remove_from_collection {
    set is_common [expr { "-intersect" in $args }]
    lassign [lsearch -all -inline -not -exact $args -intersect] objects others
    set patterns [lmap other [elements $others] { expr { [is_handle $other] ? [get_full_name $other] : $other } }]
    set patterns [lmap pattern $patterns { string map {\\ "" [ \\[ ] \\]} $pattern }]
    lmap object $objects {
      set name [string map {\\ ""} [get_full_name $object]]
      set is_named 0
      foreach pattern $patterns {
        if { [string match $pattern $name] || [string match "$pattern\\\[*\\\]" $name] } { set is_named 1 }
      }
      if { $is_named != $is_common } continue
      set object
    }
  }
  filter_collection {
    lassign $args objects condition
    if { ![llength $objects] } return
    set type [sta::object_type [lindex $objects 0]]
    set kinds {Port ports Pin pins Instance cells Net nets Clock clocks LibertyCell lib_cells}
    get_[dict get $kinds $type] -filter $condition $objects
  }
  set_size_only { set_dont_touch [lindex [lsearch -all -inline -not -regexp $args {^(-\w+|true)$}] 0] }
} {
  if { [namespace which ::$or3d::sdc::command] eq "" } { or3d::sdc::wrap $or3d::sdc::command $or3d::sdc::body }
}

# What is not obeyed, or stands in the way of the true figures, is said once for each command.
proc or3d::sdc::say_once { command text } {
  if { [info coroutine] ne "" && [incr ::or3d::sdc::said($command)] == 1 } { sta::sta_warn 9001 "$command $text." }
}

foreach {or3d::sdc::reason or3d::sdc::commands} {
  "clocks get their trees, other nets their buffers, and all are timed with their wires"
    {set_dont_touch_network set_ideal_network set_ideal_net set_ideal_latency set_ideal_transition}
  "area and power are made as small as the clock allows, and are not held against it"
    {set_max_area set_max_dynamic_power set_max_leakage_power}
  "only upper limits on load are repaired and checked" {set_min_capacitance}
  "a port counts for nothing in a net's fanout" {set_fanout_load}
  "there is one supply, and no level shifter or isolation cell is added"
    {set_level_shifter_strategy set_level_shifter_threshold create_voltage_area set_voltage}
} {
  foreach or3d::sdc::command $or3d::sdc::commands {
    or3d::sdc::wrap $or3d::sdc::command [list say_once $or3d::sdc::command "is not obeyed: $or3d::sdc::reason"]
  }
}

foreach or3d::sdc::command {set_assigned_delay set_assigned_transition set_assigned_check set_resistance} {
  or3d::sdc::wrap $or3d::sdc::command {
    say_once $command "stands in place of what the wires and Liberty give, so the sign-off does not check that"
    $plain {*}$args
  }
}
trace add execution sta::set_net_wire_cap enter {apply { { args } {
  or3d::sdc::say_once set_load "on a net stands in place of that net's wires, so the sign-off does not check those"
} }}

or3d::sdc::wrap create_generated_clock {
  set before [all_clocks]
  $plain {*}$args
  sta::parse_key_args $command args keys {-name -source -master_clock} flags {} 0
  set made [lmap clock [all_clocks] { if { $clock in $before } continue; set clock }]
  set master [expr { [info exists keys(-master_clock)] ? [get_clocks $keys(-master_clock)] : "" }]
  foreach clock $made {
    dict set ::or3d::sdc::sources $clock [list [sta::get_port_pin_error -source $keys(-source)] $master]
  }
}

# Names. A module or its pin is a word such as `or3d:pins:u1/d`, until a constraint takes it.

proc or3d::sdc::is_token { word } {
  string match or3d:* $word
}

proc or3d::sdc::is_handle { word } {
  expr { [is_token $word] || [sta::is_object $word] }
}

# The words of a list of any depth, with their backslashes, as OpenSTA takes them.
proc or3d::sdc::elements { text } {
  set found {}
  foreach word [string map {\\ \\\\} $text] {
    if { [regexp {\s} $word] } { lappend found {*}[elements $word] } elseif { $word ne "" } { lappend found $word }
  }
  return $found
}

proc or3d::sdc::items { iterator } {
  set found {}
  while { [$iterator has_next] } { lappend found [$iterator next] }
  $iterator finish
  return $found
}

# OpenSTA's handle of a port's pin, an instance or a net, by its name in OpenDB. Empty if there is none.
proc or3d::sdc::handle { kind name } {
  variable handles
  if { ![info exists handles($kind)] } {
    set top [sta::top_instance]
    switch $kind {
      port { set pairs [lmap pin [items [$top pin_iterator]] { list [sta::sta_to_db_port [$pin port]] $pin }] }
      cell { set pairs [lmap cell [items [sta::leaf_instance_iterator]] { list [sta::sta_to_db_inst $cell] $cell }] }
      net { set pairs [lmap net [items [$top net_iterator]] { list [sta::sta_to_db_net $net] $net }] }
    }
    set handles($kind) {}
    foreach pair $pairs { dict set handles($kind) [[lindex $pair 0] getName] [lindex $pair 1] }
  }
  expr { [dict exists $handles($kind) $name] ? [dict get $handles($kind) $name] : "" }
}

# names.py answers with {kind name ?pin?} for each object.
proc or3d::sdc::objects { answer } {
  lmap each $answer {
    lassign $each kind name pin
    if { $kind eq "token" } {
      set name
    } else {
      if { [set found [handle $kind $name]] ne "" && $pin ne "" } { set found [$found find_pin $pin] }
      if { $found in {"" NULL} } {
        sta::sta_warn 9002 "$kind '$name' not found."
        continue
      }
      set found
    }
  }
}

# get_ports, get_pins, get_cells or get_nets: what OpenSTA finds, and what names.py does.
proc or3d::sdc::find { kind plain words } {
  variable scope
  sta::parse_key_args get_$kind words keys {-hsc -filter -of_objects} flags {-hierarchical -regexp -nocase -quiet}
  set how [array names flags]
  set filter [expr { [info exists keys(-filter)] ? $keys(-filter) : "" }]
  set found {}
  if { [info exists keys(-of_objects)] } {
    set owners [elements $keys(-of_objects)]
    foreach token [lsearch -all -inline $owners or3d:*] { lappend found {*}[objects [ask of $kind $token $filter]] }
    if { [llength [set keys(-of_objects) [lsearch -all -inline -not $owners or3d:*]]] } {
      lappend found {*}[$plain {*}$how {*}[array get keys]]
    }
    return [join $found]
  }
  foreach pattern [expr { [llength $words] ? [elements [lindex $words 0]] : "*" }] {
    if { [is_token $pattern] } {
      lappend found $pattern
      continue
    }
    set own {}
    if { ![sta::is_object $pattern] } {
      if { $kind ne "ports" } { set pattern $scope$pattern }
      set own [objects [ask find $kind $pattern $how $filter]]
    }
    # To OpenSTA a flat design has one level, and the path to a cell is a part of its name.
    if { "-hierarchical" in $how && ![sta::is_object $pattern] && $pattern ne "*" } {
      set below [expr { "-regexp" in $how ? ".*/($pattern)" : "*/$pattern" }]
      lappend own {*}[$plain -quiet {*}[lsearch -all -inline -not $how -hier*] {*}[array get keys] $below]
    }
    set quiet [expr { [llength $own] ? "-quiet" : "" }]
    set theirs [$plain {*}$how {*}$quiet {*}[array get keys] $pattern]
    if { $kind eq "ports" && [llength $own] } { set own [$plain {*}[array get keys] [lmap pin $own { $pin port }]] }
    # A module stands in for its cells only where the pattern means none of them.
    if { $kind eq "cells" && [llength $theirs] && $pattern eq "*" && $filter eq "" } { set own {} }
    lappend found {*}$theirs {*}$own
  }
  join [dict keys [concat {*}[lmap each $found { list $each "" }]]]
}

# The words of a constraint, with modules, their pins and awkward ports turned into what OpenSTA takes.
proc or3d::sdc::resolved { command takes words } {
  variable text_keys
  set key ""
  set result {}
  foreach word $words {
    set role $key
    set key [expr { [regexp {^-[a-z]} $word] ? $word : "" }]
    if { $key eq "" && $role ni $text_keys && ![string is double $word] } {
      set before [elements $word]
      set after [concat {*}[lmap each $before { resolved_one $command $takes $role $each }]]
      if { [join $after] ne [join $before] } {
        set word [join $after]
        # Two pins of modules on one net can become the same pins of cells, which no path passes twice.
        if { $role eq "-through" && [lindex $result end-2] eq $role } {
          set common [lmap each $after { if { $each ni [lindex $result end-1] } continue; set each }]
          if { [llength $common] } { lassign [list [lrange $result 0 end-3] $common] result word; lappend result $role }
        }
      }
    }
    lappend result $word
  }
  return $result
}

proc or3d::sdc::resolved_one { command takes role word } {
  variable awkward
  variable scope
  if { [is_token $word] } { return [objects [ask leaves $word $command $role]] }
  if { [dict exists $awkward $word] && $takes eq "pins" } { return [list [dict get $awkward $word]] }
  if { [sta::is_object $word] } { return [list $word] }
  set may_be_clock [expr { $role ne "" || [regexp {^set_(clock|propagated|max_time|min_pulse)} $command] }]
  if { $may_be_clock && [llength [get_clocks -quiet $word]] } { return [list $word] }
  foreach kind {ports cells pins nets} {
    set is_own [expr { [llength [ask find $kind $word "" ""]] && ($kind eq "ports" || [string first * $word] != 0) }]
    if { $is_own || ($scope ne "" && $kind ne "ports") } {
      set found [get_$kind -quiet $word]
      if { [llength $found] } { return [concat {*}[lmap each $found { resolved_one $command $takes $role $each }]] }
      if { $scope ne "" } continue
    }
    if { [llength [sta::get_$kind -quiet $word]] } { return [list $word] }
  }
  list $scope$word
}

# For a design that has modules, or these ports, which OpenSTA loses on the way from a port to its pin.
proc or3d::sdc::take_own_names { ports } {
  variable awkward {}
  foreach name $ports { dict set awkward [[handle port $name] port] [handle port $name] }
  foreach kind {port pin cell net} {
    foreach command [list get_${kind}s get_$kind] {
      wrap $command "if {\[info coroutine\] eq {}} { tailcall \$plain {*}\$args }; find ${kind}s \$plain \$args"
    }
  }
  foreach command {get_full_name get_name} {
    wrap $command {
      if { ![is_token [lindex $args 0]] } { tailcall $plain {*}$args }
      regsub [expr { $command eq "get_name" ? {^or3d:\w+:(.*/)?} : {^or3d:\w+:} }] [lindex $args 0] ""
    }
  }
  wrap get_property {
    if { ![is_token [lindex $args 0]] } { tailcall $plain {*}$args }
    lassign $args token name
    if { $name in {name full_name} } { return [get_$name $token] }
    if { $name eq "is_hierarchical" } { return 1 }
    error "or3d has flattened [get_full_name $token], and knows no $name of it"
  }
  wrap current_instance {
    if { $args eq ".." } { return [regsub {[^/]*/$} $::or3d::sdc::scope "" ::or3d::sdc::scope] }
    if { [llength $args] && ![llength [set found [get_cells -quiet [lindex $args 0]]]] } { tailcall $plain {*}$args }
    set ::or3d::sdc::scope [expr { [llength $args] ? "[get_full_name [lindex $found 0]]/" : "" }]
  }
  foreach {takes commands} {
    pins {
      create_clock create_generated_clock set_input_delay set_output_delay set_false_path set_multicycle_path
      set_max_delay set_min_delay group_path unset_path_exceptions set_case_analysis set_logic_zero set_logic_one
      set_logic_dc set_clock_latency set_clock_uncertainty set_propagated_clock set_sense set_clock_sense
      set_data_check set_max_time_borrow set_min_pulse_width set_clock_gating_check get_fanin get_fanout
      unset_input_delay unset_output_delay unset_case_analysis unset_clock_latency unset_clock_uncertainty
    }
    ports {
      set_load set_drive set_driving_cell set_input_transition set_max_transition set_max_capacitance set_max_fanout
      set_disable_timing set_timing_derate set_dont_touch unset_dont_touch
    }
  } {
    foreach command $commands {
      wrap $command "if {\[info coroutine\] ne {}} { set args \[resolved \$command $takes \$args\] }; \$plain {*}\$args"
    }
  }
  foreach command {create_clock create_generated_clock} {
    wrap $command {
      set at [lsearch $args or3d:pins:*]
      if { $at >= 0 && "-name" ni $args } {
        set is_source [expr { [lindex $args $at-1] eq "-source" }]
        set at [expr { $is_source ? [lsearch -start $at+1 $args or3d:pins:*] : $at }]
        if { $at >= 0 } { lappend args -name [get_full_name [lindex [lindex $args $at] 0]] }
      }
      $plain {*}$args
    }
  }
}

foreach or3d::sdc::command {
  set_false_path set_multicycle_path set_max_delay set_min_delay set_disable_timing set_case_analysis set_sense
} {
  or3d::sdc::wrap $or3d::sdc::command {
    set pattern [expr { $command in {set_disable_timing set_case_analysis set_sense} ? {_p_(Pin|Inst)|/} : {-\w*thr} }]
    if { $command eq "set_max_delay" } { set ::or3d::sdc::has_max_delay 1 }
    if { [regexp -- $pattern $args] } { set ::or3d::sdc::names_gate_pins 1 }
    $plain {*}$args
  }
}
