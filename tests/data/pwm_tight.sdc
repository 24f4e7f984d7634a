# Times are in ps. pwm misses this clock by far, so that tests have negative slacks to look at.
create_clock -name clk -period 150 [get_ports clk]
set_input_delay 0 -clock clk [all_inputs -no_clocks]
set_output_delay 0 -clock clk [all_outputs]
