"""Run or3d from OpenROAD."""
