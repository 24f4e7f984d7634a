# or3d's commands for OpenROAD: d2d_partition, d2d_place, d2d_finish and report_d2d. See docs/tcl.md.
#
# Tcl cannot call Python in OpenROAD, so each command saves the loaded design and runs or3d on it as a child process.

namespace eval or3d {
  variable root [file dirname [file dirname [file normalize [info script]]]]
  variable python [exec sh [file join $root flow_scripts find_python.sh]]
  variable last_output_dir ""
  # The string property that holds an instance's die, and its values by the digit in partition.txt.
  variable tier_property or3d_tier
  variable tier_names {top bottom}
  # Sentences on what the calling flow asks for and or3d does not obey. Each becomes a warning of the result.
  variable not_obeyed {}
}

source [file join $or3d::root tcl timing_inputs.tcl]

proc or3d::fail { id message } {
  # OpenROAD's error logs the message but raises only its code; a script that catches the error wants the cause.
  catch { utl::error PAR $id $message }
  error $message
}

proc or3d::log_line { line } {
  utl::report [string map [list \{ \{\{ \} \}\}] $line] ;# it takes a format
}

# Run or3d/run/tcl_bridge.py. Each line of its output goes to the command `on_line` as it comes, until an error begins.
proc or3d::bridge { on_line args } {
  variable python
  # Not -m: a file in the user's folder must not stand in for a module, and Python 3.10 has no -P.
  set code {import sys; sys.path[:] = filter(None, sys.path)
from or3d.run.tcl_bridge import main; sys.exit(main(*sys.argv[1:]))}
  set pipe [open |[list $python -u -X utf8 -c $code [pid] {*}$args < /dev/null 2>@1] r]
  fconfigure $pipe -encoding utf-8
  set complaint {}
  while { [gets $pipe line] >= 0 } {
    if { [llength $complaint] || [regsub {^error: } $line "" line] } {
      lappend complaint $line
    } else {
      {*}$on_line $line
    }
  }
  if { [catch { close $pipe } reason] } {
    fail 9001 [expr { [llength $complaint] ? [join $complaint \n] : "or3d stopped: $reason" }]
  }
}

# The value that the bridge prints.
proc or3d::ask { args } {
  variable answer {}
  bridge {lappend ::or3d::answer} {*}$args
  return [lindex $answer end]
}

# Tcl key -> {shape usage}, for each setting in or3d/settings.py. The shape is flag, value or list.
set or3d::options [or3d::ask options]

proc or3d::not_obeyed_words { } {
  variable not_obeyed
  return [lmap sentence $not_obeyed { string cat not_obeyed= $sentence }]
}

proc or3d::keys_of_shape { args } {
  variable options
  return [lmap {key option} $options { if { [lindex $option 0] in $args } { set key } else continue }]
}

proc or3d::usage { } {
  variable options
  return "-output_dir dir [join [lmap option [dict values $options] { lindex $option 1 }]]"
}

# A write_db that runs out of room aborts OpenROAD. So a megabyte is written first, to this file in the temporary folder.
proc or3d::require_room { path } {
  set file [open $path w]
  if { [catch { try { puts $file [string repeat x 1000000] } finally { close $file } }] } {
    set folder [file dirname [file dirname $path]]
    fail 9009 "cannot write to the temporary folder $folder: make room there, or set TMPDIR to another folder."
  }
}

# Write the loaded design into the folder `scratch`, and return the bridge's words for it.
# `given` are the user's keys: with -lib or -sdc, even empty, what is loaded of that kind is not wanted.
proc or3d::save_design { scratch given } {
  set stem [file join $scratch input]
  require_room $stem.odb
  write_db $stem.odb
  set words [list design=$stem.odb]
  if { ![info exists ::or3d_wheel] } {
    lappend words writer=[info nameofexecutable]
  }
  if { "-lib" ni $given } {
    foreach path [loaded_liberty] { lappend words loaded_lib=$path }
  }
  if { "-sdc" ni $given && [save_constraints $stem.sdc] } {
    lappend words loaded_sdc=$stem.sdc
  }
  return $words
}

proc or3d::tag_instances { partition_file } {
  variable tier_property
  variable tier_names
  set block [ord::get_db_block]
  set file [open $partition_file r]
  fconfigure $file -encoding utf-8
  while { [gets $file line] >= 0 } {
    set instance [$block findInst [string range $line 0 end-2]]
    if { $instance eq "NULL" } { continue }
    set tier [lindex $tier_names [string index $line end]]
    set property [odb::dbStringProperty_find $instance $tier_property]
    if { $property eq "NULL" } {
      odb::dbStringProperty_create $instance $tier_property $tier
    } else {
      $property setValue $tier
    }
  }
  close $file
}

# parse_key_args keeps only the last value of a key, so the values of a repeated list key are joined first.
proc or3d::with_lists_joined { words list_keys } {
  set rest {}
  set lists {}
  while { [llength $words] } {
    set words [lassign $words word]
    if { $word in $list_keys && [llength $words] } {
      set words [lassign $words value]
      dict lappend lists $word {*}$value
    } else {
      lappend rest $word
    }
  }
  return [list {*}$lists {*}$rest]
}

proc or3d::run { job args } {
  variable options
  set command d2d_$job
  set args [with_lists_joined $args [keys_of_shape list]]
  sta::parse_key_args $command args keys [list -output_dir {*}[keys_of_shape value list]] flags [keys_of_shape flag]
  sta::check_argc_eq0 $command $args
  if { ![info exists keys(-output_dir)] || $keys(-output_dir) eq "" } {
    fail 9002 "$command needs -output_dir."
  }
  set chip [[ord::get_db] getChip]
  if { $chip eq "NULL" || [$chip getBlock] eq "NULL" } {
    fail 9003 "$command needs a loaded design: use read_db, read_def or link_design first."
  }
  set folder [file normalize $keys(-output_dir)]
  unset keys(-output_dir)

  # Every word is name=value, so that none can be taken for a redirection of the pipeline.
  set words [list folder=$folder {*}[not_obeyed_words]]
  foreach {key value} [concat [array get keys] [array get flags]] {
    if { $key eq "-sdc" && $value eq "" } { continue }
    if { [lindex [dict get $options $key] 0] ne "list" } { set value [list $value] }
    foreach item $value { lappend words [string range $key 1 end]=$item }
  }
  set scratch [exec mktemp -d -t or3d.XXXXXXXX]
  # This shell removes the folder when its input closes, which it does even if Ctrl-C or a kill ends OpenROAD.
  set sweeper [open |[list sh -c {trap '' HUP INT TERM; read -r _; rm -rf -- "$1"} sh $scratch] w]
  try {
    bridge log_line $job {*}$words {*}[save_design $scratch [array names keys]]
  } finally {
    close $sweeper
  }
  tag_instances [file join $folder partition.txt]
  note_result $folder
}

proc or3d::note_result { folder } {
  variable last_output_dir $folder
  dict for {name value} [ask metrics folder=$folder] {
    utl::metric_[expr { [string is entier $value] ? "integer" : "float" }] d2d__$name $value
  }
}

sta::define_cmd_args d2d_partition [or3d::usage]

proc d2d_partition { args } {
  or3d::run partition {*}$args
}

sta::define_cmd_args d2d_place [or3d::usage]

proc d2d_place { args } {
  or3d::run place {*}$args
}

sta::define_cmd_args d2d_finish {-input_dir dir -output_dir dir [-rcx_rules file] [-dont_use {pattern ...}]\
  [-corner {name=file,file ...}] [-mixed_corner {bottom/top|all ...}] [-die_mismatch share]\
  [-filler {pattern ...}] [-diode cell] [-tie_high cell] [-tie_low cell]\
  [-gds {file ...}] [-layer_map file] [-fill_rules file] [-gds_allow_empty {pattern ...}] [-cdl {file ...}]\
  [-setup_margin ps] [-hold_margin ps] [-estimate] [-keep_placement] [-compare_2d] [-compare_one_die]\
  [-lef {file ...}] [-lib {file ...}] [-sdc file] [-platform name|file] [-threads n]}

proc d2d_finish { args } {
  set lists {-dont_use -corner -mixed_corner -filler -gds -gds_allow_empty -cdl -lef -lib}
  set args [or3d::with_lists_joined $args $lists]
  set values {-input_dir -output_dir -rcx_rules -diode -tie_high -tie_low -layer_map -fill_rules
    -setup_margin -hold_margin -die_mismatch -sdc -platform -threads}
  sta::parse_key_args d2d_finish args keys [concat $values $lists] \
    flags {-estimate -keep_placement -compare_2d -compare_one_die}
  sta::check_argc_eq0 d2d_finish $args
  foreach key {-input_dir -output_dir} {
    if { ![info exists keys($key)] || $keys($key) eq "" } { or3d::fail 9002 "d2d_finish needs $key." }
  }
  set folder [file normalize $keys(-output_dir)]
  set words [list folder=$folder input_dir=[file normalize $keys(-input_dir)] {*}[or3d::not_obeyed_words]]
  unset keys(-input_dir) keys(-output_dir)
  lappend words {*}[or3d::option_words [concat [array get keys] [array get flags]] $lists]
  or3d::bridge or3d::log_line finish {*}$words
  or3d::note_result $folder
}

sta::define_cmd_args d2d_evaluate {-input_dir dir [-corner {name=file,file ...}] [-mixed_corner {bottom/top|all ...}]\
  [-die_mismatch share] [-compare_2d] [-compare_one_die]\
  [-lef {file ...}] [-lib {file ...}] [-sdc file] [-platform name|file] [-threads n]}

proc d2d_evaluate { args } {
  set lists {-corner -mixed_corner -lef -lib}
  set args [or3d::with_lists_joined $args $lists]
  sta::parse_key_args d2d_evaluate args keys [concat {-input_dir -die_mismatch -sdc -platform -threads} $lists] \
    flags {-compare_2d -compare_one_die}
  sta::check_argc_eq0 d2d_evaluate $args
  if { ![info exists keys(-input_dir)] || $keys(-input_dir) eq "" } { or3d::fail 9002 "d2d_evaluate needs -input_dir." }
  set words [or3d::option_words [concat [array get keys] [array get flags]] $lists]
  or3d::bridge or3d::log_line evaluate folder=[file normalize $keys(-input_dir)] {*}$words
}

# The bridge's NAME=VALUE for each option, and for each item of those that are `lists`.
proc or3d::option_words { options lists } {
  set words {}
  foreach {key value} $options {
    if { $key ni $lists } { set value [list $value] }
    foreach item $value { lappend words [string range $key 1 end]=$item }
  }
  return $words
}

sta::define_cmd_args report_d2d {[-output_dir dir]}

proc report_d2d { args } {
  sta::parse_key_args report_d2d args keys {-output_dir} flags {}
  sta::check_argc_eq0 report_d2d $args
  set folder $or3d::last_output_dir
  if { [info exists keys(-output_dir)] } {
    set folder $keys(-output_dir)
  }
  if { $folder eq "" } {
    or3d::fail 9004 "There is no result yet: run d2d_place or d2d_partition, or give -output_dir."
  }
  or3d::bridge or3d::log_line report folder=[file normalize $folder]
}
