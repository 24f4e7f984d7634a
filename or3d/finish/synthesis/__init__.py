"""Physical synthesis: sizes, buffers, skew and clock trees for the 3D wires. Start with `plan.py`."""
