"""The files for LVS and for simulation: SPICE, Verilog that netgen reads, and SDF."""
