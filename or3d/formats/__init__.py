"""The text formats that or3d reads and writes."""
