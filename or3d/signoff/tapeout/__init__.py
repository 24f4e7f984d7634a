"""What a finished stack needs to be made: the trace of its metal, its joined netlist and wires, and its GDS."""
