"""Find or install OpenROAD, run it safely, and stand in for its executable."""
