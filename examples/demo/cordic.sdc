# Times are in ps. The stack meets this clock, and OpenROAD's 2D placement does not.
create_clock -name clk -period 380 [get_ports clk]
set_input_delay 10 -clock clk [all_inputs -no_clocks]
set_output_delay 0 -clock clk [all_outputs]
