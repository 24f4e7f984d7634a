"""Corners of a stack: Liberty files for each die, and a slowing of each die."""
