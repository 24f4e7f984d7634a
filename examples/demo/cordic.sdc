# Times are in ps. The placed stack meets this clock with a little room.
create_clock -name clk -period 390 [get_ports clk]
set_input_delay 10 -clock clk [all_inputs -no_clocks]
set_output_delay 0 -clock clk [all_outputs]
