# Times are in ps. The finished stack meets this clock, as do the two flat designs that it is compared with.
create_clock -name clk -period 280 [get_ports clk]
set_input_delay 0 -clock clk [all_inputs -no_clocks]
set_output_delay 0 -clock clk [all_outputs]
