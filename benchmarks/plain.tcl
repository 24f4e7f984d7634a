# Measure a result with plain OpenROAD and OpenSTA. Any `openroad -exit` runs this file.

# The dies' sizes and HBTs, from their databases. An HBT is a signal port that both dies have.
set silicon 0
set cores 0
set ports {}
foreach die $dies {
  set database [odb::dbDatabase_create]
  odb::read_db $database $die
  set block [[$database getChip] getBlock]
  set micron [expr { double([$block getDbUnitsPerMicron]) }]
  set silicon [expr { $silicon + [[$block getDieArea] dx] / $micron * [[$block getDieArea] dy] / $micron }]
  set cores [expr { $cores + [[$block getCoreArea] dx] / $micron * [[$block getCoreArea] dy] / $micron }]
  foreach net [$block getNets] {
    if { [$net getSigType] in {POWER GROUND} } { continue }
    foreach port [$net getBTerms] { dict incr ports [$port getName] }
  }
}
puts "figure silicon_um2 $silicon"
puts "figure core_area_um2 $cores"
puts "figure hbts [llength [lsearch -all [dict values $ports] 2]]"

# Only a routed result has the joined files. They are timed under the input's constraints, not those that or3d wrote.
if { $top ne "" } {
  foreach lib $libs { read_liberty $lib }
  foreach lef $lefs { read_lef $lef }
  read_verilog $folder/joined.v
  link_design $top
  read_sdc $sdc
  foreach clock [all_clocks] {
    if { ![get_property $clock is_virtual] } { set_propagated_clock $clock }
  }
  read_spef $folder/joined.spef
  set_cmd_units -time ps
  puts "figure clock_ps [get_property [lindex [all_clocks] 0] period]"
  puts "figure worst_slack_ps [worst_slack -max]"
  puts "figure hold_slack_ps [worst_slack -min]"
  report_power -digits 6
  report_check_types -max_slew -violators
}
