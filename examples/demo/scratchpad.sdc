# Times are in ps. The inputs come late enough to be held through the clock tree's latency.
create_clock -name clk -period 350 [get_ports clk]
set_input_delay 120 -clock clk [all_inputs -no_clocks]
set_output_delay 0 -clock clk [all_outputs]
# A register that drives another directly meets this in the typical corner, and not in the fast one.
set_clock_uncertainty -hold 26 clk
