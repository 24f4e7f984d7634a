# A netlist in a square floorplan, with rows, tracks and placed IO pins. No instance is placed.
foreach lef $lefs { read_lef $lef }
read_verilog $netlist
link_design $top
initialize_floorplan -utilization $percent -aspect_ratio 1 -core_space $margin -site $site
if { $tracks eq "" } { make_tracks } else { source $tracks }
place_pins -hor_layers $horizontal -ver_layers $vertical
write_def $target
