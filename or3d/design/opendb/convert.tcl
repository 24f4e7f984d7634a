# Write the loaded database into the working directory, for another OpenROAD to read. See convert.py.
#
# NNNN/*.lef are the technology and the libraries, in order. rest.tcl, which is written last, holds what OpenROAD's
# LEF and DEF writers leave out and a placer needs.

set database [ord::get_db]
set tech [$database getTech]
set units [$tech getDbUnitsPerMicron]
set rest {{set tech [ord::get_db_tech]}}

proc text_of { path } {
  set file [open $path r]
  set text [read $file]
  close $file
  return $text
}

proc save { path text } {
  file mkdir [file dirname $path]
  set file [open $path w]
  puts $file $text
  close $file
}

# Have rest.tcl run `command`, which is Tcl, with these words, which stay text.
proc restore { command args } {
  lappend ::rest "$command $args"
}

proc found { finder name } {
  return "\[$finder [list $name]\]"
}

# The writer takes a master's ORIGIN off some of its shapes, and then still writes that ORIGIN. So it sees none.
proc macro_lef { library } {
  set origins {}
  foreach master [$library getMasters] {
    set frame [$master getPlacementBoundary]
    if { [$frame xMin] || [$frame yMin] } {
      lappend origins $master [expr { -[$frame xMin] }] [expr { -[$frame yMin] }]
      $master setOrigin 0 0
    }
  }
  odb::write_macro_lef $library raw.lef
  set text [text_of raw.lef]
  foreach {master x y} $origins {
    $master setOrigin $x $y
    set head "\nMACRO [$master getName]\n"
    set origin "ORIGIN [expr { 1.0 * $x / $::units }] [expr { 1.0 * $y / $::units }] ;"
    set text [string map [list $head "$head    $origin\n"] $text]
  }
  return [regsub -all -line {^ *ORIGIN 0 0 ;\n} $text {}]
}

# The writer gives an end cap its class from LEF58, which LEF's own syntax lacks.
proc library_lef { library } {
  foreach master [$library getMasters] {
    foreach key {or3d_foreign or3d_origin} {
      if { [set kept [odb::dbStringProperty_find $master $key]] eq "NULL" } { continue }
      set same [found {[ord::get_db] findMaster} [$master getName]]
      restore "odb::dbStringProperty_create $same" $key [$kept getValue]
    }
    if { [string match ENDCAP* [$master getType]] } {
      restore [found {[ord::get_db] findMaster} [$master getName]] setType [$master getType]
    }
  }
  return [regsub -all {CLASS ENDCAP[^;]*;} [macro_lef $library] {CLASS ENDCAP PRE ;}]
}

proc library_name { library } {
  return [regsub -all {[^A-Za-z0-9_-]} [$library getName] _]
}

# The writer gives a technology neither units nor the definitions of its properties, which a library's head has.
set definitions {}
set number 0
foreach library [$database getLibs] {
  set text [library_lef $library]
  save [format %04d [incr number]]/[library_name $library].lef $text
  regexp {PROPERTYDEFINITIONS\n(.*?)END PROPERTYDEFINITIONS} $text -> definitions
}
odb::write_tech_lef $tech raw.lef
set body [text_of raw.lef]
set version [expr { [regexp -line {^SPACING$} $body] ? "5.6" : "5.8" }] ;# later ones have no such section
save 0000/technology.lef "VERSION $version ;\nBUSBITCHARS \"\[\]\" ;\nDIVIDERCHAR \"/\" ;
UNITS\n  DATABASE MICRONS $units ;\nEND UNITS
PROPERTYDEFINITIONS\n${definitions}END PROPERTYDEFINITIONS\n$body"

foreach layer [$tech getLayers] {
  if { ![$layer getRoutingLevel] } { continue }
  set same [found {$tech findLayer} [$layer getName]]
  if { [$layer hasXYPitch] } { restore $same setPitchXY [$layer getPitchX] [$layer getPitchY] }
  restore $same setOffsetXY [$layer getOffsetX] [$layer getOffsetY]
  restore $same setLayerAdjustment [$layer getLayerAdjustment]
}

set chip [$database getChip]
if { $chip ne "NULL" && [set block [$chip getBlock]] ne "NULL" } {
  $block setDefUnits $units ;# coarser ones would round
  write_def design.def
  lappend rest {set block [ord::get_db_block]}
  foreach setting {MinRoutingLayer MaxRoutingLayer MinLayerForClock MaxLayerForClock} {
    restore {$block} set$setting [$block get$setting]
  }
  foreach rule [$block getGlobalConnects] {
    if { [$rule getRegion] ne "NULL" } { continue }
    restore "odb::dbGlobalConnect_create [found {$block findNet} [[$rule getNet] getName]] NULL" \
      [$rule getInstPattern] [$rule getPinPattern]
  }
  if { [set modules [odb::dbStringProperty_find $block or3d_hierarchy]] ne "NULL" } {
    restore {odb::dbStringProperty_create $block or3d_hierarchy} [$modules getValue]
  } elseif { [llength [$block getModInsts]] } {
    save modules.txt [or3d_modules::listing $block]
  }
  # Whether a bus counts up or down.
  foreach bterm [$block getBTerms] {
    if { ![regexp {^(.*)\[\d+\]$} [$bterm getName] -> bus] } { continue }
    set key "bus_msb_first $bus [$block getName]"
    if { ![info exists seen($key)] && [set order [odb::dbBoolProperty_find $block $key]] ne "NULL" } {
      set seen($key) 1
      restore {odb::dbBoolProperty_create $block} $key [$order getValue]
    }
  }
  foreach kind {Inst Net} {
    foreach item [$block get${kind}s] {
      if { [$item isDoNotTouch] } { restore [found "\$block find$kind" [$item getName]] setDoNotTouch 1 }
    }
  }
}
save rest.tcl [join $rest \n]
