# ORFS's step evaluate_3d. It times what finish_3d has made again, and changes none of its files.

source [file join [file dirname [file normalize [info script]]] .. tcl or3d.tcl]
source [file join $or3d::root flow_scripts corners.tcl]

set words [or3d::orfs::corner_words EVALUATE_3D]
if { [set sdc [string trim $::env(EVALUATE_3D_SDC)]] ne "" } { lappend words -sdc $sdc }
or3d::log_line "d2d_evaluate $words"

d2d_evaluate -input_dir $::env(RESULTS_DIR)/6_finish_3d {*}$words
