"""Measure a result: global routing, timing, and OpenROAD's 2D placement to compare with."""
