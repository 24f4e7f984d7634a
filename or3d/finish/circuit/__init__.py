"""The chip as plain values, and the ways in which it is changed."""
