"""What a simulation says of each signal: VCD and SAIF files."""
