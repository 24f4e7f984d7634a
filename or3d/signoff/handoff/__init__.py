"""The files for later tools: Verilog, stack.odb and 3Dblox."""
