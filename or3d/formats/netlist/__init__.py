"""Gate-level Verilog as plain values. slang elaborates it; OpenROAD's linker, which loses things, has no part."""
